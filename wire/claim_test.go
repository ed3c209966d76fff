package wire

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func claimsOf(claims ...Claim) (c Claims) {
	for _, claim := range claims {
		c = AppendClaim(c, claim.Kind, claim.Amount, claim.Name)
	}
	return c
}

var (
	standing = []byte("standing")
	mixed    = []Claim{{ClaimWhole, 0, seat}, {ClaimAmount, 70000, standing}, {ClaimShared, 0, []byte("schema")}, {ClaimAny, 2, gpus}}
)

func claimRequestSamples() (samples []requestSample) {
	for _, s := range []requestSample{
		{name: "create with a capacity", command: &Command{Kind: Create, Name: standing, Capacity: 1<<32 - 1}},
		{name: "resize", command: &Command{Kind: Resize, Name: standing, Capacity: 500}},
		{name: "reserve_claims", command: &Command{Kind: ReserveClaims, Holder: order, TTL: 3000, Wait: 6000, Count: 4, Claims: claimsOf(mixed...)}},
		{name: "lock by a user", command: &Command{Kind: Lock, Holder: order, TTL: 3000, Count: 1, Claims: claimsOf(mixed[2]), User: 1<<52 + 9}},
		{name: "release_part", command: &Command{Kind: ReleasePart, ID: 41, Holder: order, Count: 2, Claims: claimsOf(mixed[:2]...)}},
		{name: "evict", command: &Command{Kind: Evict, ID: 41}},
		{name: "extend by any user", command: &Command{Kind: Extend, ID: 41, Holder: order, TTL: 3000, AnyUser: true}},
	} {
		s.command.Operation, s.command.FirstSlot = sampleID, 5_000_000_001
		samples = append(samples, s)
	}
	return append(samples, requestSample{name: "list_reservations of a resource", query: &Query{Kind: ListReservations, Resource: standing}})
}

func claimReplySamples() []replySample {
	result := func(code Code) Reply { return Reply{Code: code, LSN: 1<<40 + 90, Slot: 5_000_000_002} }
	with := func(state State, count uint16, claims ...Claim) *Outcome {
		return &Outcome{Reservation: Reservation{
			ID: 41, Token: 43, Deadline: 5_000_006_001, Since: 5_000_000_001, State: state, Count: count, Holder: order, Claims: claimsOf(claims...),
		}}
	}
	granted := with(StateReserved, 5, append(mixed[:4:4], Claim{ClaimPicked, 0, []byte("gpu-0")}, Claim{ClaimPicked, 0, []byte("gpu-1")})...)
	waiting, reduced, evicted := with(StateWaiting, 5, mixed...), with(StateReserved, 1, Claim{ClaimAmount, 3, standing}), with(StateReserved, 1)
	waiting.Reservation.Token, reduced.Reservation.Reduced, evicted.Reservation.Evicted = 0, true, true
	stock := &Resource{
		Version: 3, ReservationID: 41, Token: 43, Deadline: 5_000_006_001, Since: 5_000_000_001,
		State: StateReserved, Name: standing, Holder: order, Counts: Counts{500, 7, 2},
	}
	lock := *stock
	lock.Name, lock.Lock, lock.Counts = []byte("user:42"), true, Counts{}
	event := &Event{
		Position: EventPosition{LSN: 88}, Version: 4, ReservationID: 50, Token: 50, Cause: CauseReleased, State: StateReserved,
		Name: standing, Holder: []byte("order-8"), Counts: Counts{500, 3, 1}, Oldest: Holding{41, 43, order},
	}
	return []replySample{
		{name: "reserve_claims", request: ReserveClaims, reply: result(OK), outcome: granted},
		{name: "reserve_claims waiting", request: ReserveClaims, reply: result(Waiting), outcome: waiting},
		{name: "reserve_claims refused for its second claim", request: ReserveClaims, reply: result(AmountOutOfRange), outcome: &Outcome{Index: 1}},
		{name: "lock", request: Lock, reply: result(OK), outcome: with(StateReserved, 1, mixed[2])},
		{name: "release_part", request: ReleasePart, reply: result(OK), outcome: reduced},
		{name: "release_part refused", request: ReleasePart, reply: result(ResourceNotHeld), outcome: &Outcome{Index: 1}},
		{name: "resize", request: Resize, reply: result(OK), outcome: &Outcome{}},
		{name: "evict", request: Evict, reply: result(OK), outcome: evicted},
		{name: "list_resources", request: ListResources, reply: result(OK), page: &Page{Count: 2}, records: []record{stock, &lock}},
		{name: "watch", request: Watch, reply: result(OK), page: &Page{Next: EventPosition{LSN: 89}, Count: 1}, records: []record{event}},
	}
}

func TestMalformedClaimsAreRefusedByName(t *testing.T) {
	var manyPools []Claim
	for i := range MaxPools + 1 {
		manyPools = append(manyPools, Claim{ClaimAny, 1, fmt.Append(nil, i)})
	}
	for _, c := range []struct {
		kind   Kind
		claims []Claim
		want   string
	}{
		{ReserveClaims, []Claim{mixed[0], {ClaimAny, 1, seat}}, ""}, // a pool may have a resource's name
		{ReserveClaims, manyPools[1:], ""},
		{ReserveClaims, manyPools, "at most 256 pools"},
		{ReserveClaims, nil, "at least one resource"},
		{ReserveClaims, []Claim{mixed[0], mixed[1], {ClaimShared, 0, seat}}, `resource name "seat-21A" is repeated`},
		{ReserveClaims, []Claim{mixed[3], mixed[0], mixed[3]}, `pool name "gpus" is repeated`},
		{ReserveClaims, []Claim{{ClaimAny, 0, gpus}}, "at least one resource"},
		{ReserveClaims, []Claim{{ClaimAny, 1, nil}}, "pool name is empty"},
		{ReserveClaims, []Claim{{ClaimShared, 1, seat}}, "has no amount"},
		{ReserveClaims, []Claim{{ClaimPicked, 0, seat}}, "unknown kind of claim 4"},
		{Lock, mixed[1:2], "a lock is one claim"},
		{Lock, []Claim{mixed[0], mixed[2]}, "a lock is one claim"},
		{ReleasePart, nil, "at least one resource"},
		{ReleasePart, mixed[3:], "names resources"},
	} {
		var command Command
		sent := Command{Kind: c.kind, Holder: order, Count: uint16(len(c.claims)), Claims: claimsOf(c.claims...)}
		err := first(command.Decode(sent.Append(nil)), new(Validator).Check(&command))
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v of %d claims: got %v, want %q", c.kind, len(c.claims), err, c.want)
		}
	}
}

func TestVersion1SeesAResourceHeldByTheOldest(t *testing.T) {
	event := Event{ReservationID: 50, Token: 50, Cause: CauseReleased, State: StateReserved, Name: standing, Holder: seat,
		Counts: Counts{500, 3, 1}, Oldest: Holding{41, 43, order}}
	want := Event{ReservationID: 41, Token: 43, Cause: CauseReleased, State: StateReserved, Name: standing, Holder: order}
	if !event.ForVersion1() || !reflect.DeepEqual(event, want) {
		t.Errorf("got %+v", event)
	}
	for _, cause := range []Cause{CauseResized, CauseEvicted} {
		if (&Event{Cause: cause}).ForVersion1() {
			t.Errorf("version 1 has no cause %v", cause)
		}
	}
}

func TestVersion1SeesWhatAMixedWaiterWantsOfItsFirstPool(t *testing.T) {
	claims := AppendClaim(AppendClaim(AppendClaim(nil, ClaimAmount, 6, standing), ClaimAny, 2, "gpus"), ClaimAny, 4, "ports")
	for pool, want := range map[string]uint16{"gpus": 2, "": 7} { // a granted one has no pool
		v := Reservation{Count: 7, Pool: []byte(pool), Claims: claims}
		if v.ForVersion1(); v.Count != want || v.Claims != nil {
			t.Errorf("with the pool %q, got %+v", pool, v)
		}
	}
}
