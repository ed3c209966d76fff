package linearize

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// A point is an instant within a call: that at which its write ran, or that at
// which its reply was made. They differ after a wait or a retry.
type point struct {
	call  *call
	lsn   uint64
	runs  bool
	rank  int    // its place in the proposed order
	wants string // what the model says the caller learns there
}

// sequential takes the points in their proposed order, each with what the model gave for it.
var sequential = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		p := input.(*point)
		return p.rank == state && p.wants == output, p.rank + 1
	},
}

var errNotLinearizable = errors.New("not linearizable")

// check says why the calls can't have come from one allocator that ran each once.
func check(calls []call, log []model.Entry) error {
	points, err := propose(calls, log)
	if err == nil {
		err = predict(points, log)
	}
	if err != nil {
		return err
	}
	operations := make([]porcupine.Operation, len(points))
	for i, p := range points {
		operations[i] = porcupine.Operation{ClientId: p.call.client, Input: p, Output: p.got(), Call: p.call.began, Return: p.call.end}
	}
	if porcupine.CheckOperations(sequential, operations) {
		return checkExpiries(points, log)
	}
	return fmt.Errorf("%w: a call took effect before one that had returned before it began", errNotLinearizable)
}

// checkExpiries holds the store's clock to the test's. No reply may show a hold's
// expiry sooner than its TTL after the call that set the TTL began.
func checkExpiries(points []*point, log []model.Entry) error {
	// From each point on, the earliest that a call returned.
	known := make([]int64, len(points)+1)
	known[len(points)] = math.MaxInt64
	for i, p := range slices.Backward(points) {
		known[i] = min(known[i+1], p.call.end)
	}
	m, promised, next := model.New(), map[uint64]int64{}, 0
	for _, e := range log {
		a, _ := m.Apply(e) // predict has reported errors
		c := decode(e)
		if c.Kind == wire.Expire && a.Code == wire.OK && known[next] < promised[c.ID] {
			return fmt.Errorf("early: hold %d expired at LSN %d, at least %v too soon", c.ID, e.LSN, time.Duration(promised[c.ID]-known[next]))
		}
		for ; next < len(points) && points[next].lsn == e.LSN; next++ {
			setsTTL := model.IsRequest(c.Kind) || c.Kind == wire.Extend
			if p := points[next]; p.runs && setsTTL && (a.Code == wire.OK || a.Code == wire.Waiting) {
				promised[a.ID] = p.call.began + int64(c.TTL)*int64(slot)
			}
		}
	}
	return nil
}

func decode(e model.Entry) (c wire.Command) {
	_ = c.Decode(e.Body) // predict reports a command that is malformed
	return c
}

// arguments leaves out what the client adds to a command by itself.
func arguments(c wire.Command) []byte {
	c.Operation, c.FirstSlot, c.Acks, c.User, c.AnyUser = wire.OperationID{}, 0, nil, 0, false
	return c.Append(nil)
}

// propose finds each call's place in the log.
func propose(calls []call, log []model.Entry) (points []*point, _ error) {
	commands, first, lockers := map[uint64]wire.Command{}, map[wire.OperationID]uint64{}, map[string]uint64{}
	for _, e := range slices.Backward(log) {
		if c := decode(e); c.Kind.IsWrite() {
			if commands[e.LSN], first[c.Operation] = c, e.LSN; c.Kind == wire.Lock {
				lockers[string(c.Holder)] = e.LSN
			}
		}
	}
	for i := range calls {
		k := &calls[i]
		if !k.unseen {
			points = append(points, &point{call: k, lsn: k.result.LSN})
		}
		lsn := k.result.LSN
		switch id := k.result.Reservation.ID; {
		case !k.command.Kind.IsWrite():
			continue
		case k.command.Kind == wire.Lock:
			lsn = lockers[string(k.command.Holder)]
		case id != 0 && k.command.Wait > 0:
			lsn = id
		}
		logged, ok := commands[lsn]
		if !ok || !bytes.Equal(arguments(logged), arguments(k.command)) {
			return nil, fmt.Errorf("lost: a %v was answered with LSN %d, where the log has no such command", k.command.Kind, lsn)
		}
		points = append(points, &point{call: k, lsn: first[logged.Operation], runs: true})
	}
	slices.SortStableFunc(points, func(a, b *point) int {
		if a.lsn == b.lsn && a.runs != b.runs {
			return map[bool]int{true: -1, false: 1}[a.runs]
		}
		return cmp.Or(cmp.Compare(a.lsn, b.lsn), cmp.Compare(a.call.began, b.call.began))
	})
	return points, nil
}

// predict runs the model. Besides the calls' own writes, each once, it lets
// through only the sidecar's timers, the withdrawal of a cancelled wait, and what
// the client sends by itself to keep a lock and to leave it.
func predict(points []*point, log []model.Entry) error {
	m, answers, cancelled := model.New(), map[*call]model.Answer{}, map[uint64]bool{}
	next, locked := 0, map[uint64]bool{}
	for _, e := range log {
		a, err := m.Apply(e)
		if err != nil {
			return err
		}
		c, claims := decode(e), 0
		for ; next < len(points) && points[next].lsn == e.LSN; next++ {
			p := points[next]
			if p.rank = next; p.runs {
				answers[p.call], claims = a, claims+1
				cancelled[e.LSN], locked[e.LSN] = p.call.cancelled, c.Kind == wire.Lock
			} else if p.wants = expected(m, p.call, answers[p.call]); p.wants != p.got() {
				return fmt.Errorf("%w: at LSN %d, a %v returned %q, not %q", errNotLinearizable, p.lsn, p.call.command.Kind, p.got(), p.wants)
			}
		}
		upkeep := locked[c.ID] && slices.Contains([]wire.Kind{wire.Enter, wire.Extend, wire.Relinquish}, c.Kind)
		if a.Ran && claims == 0 && !upkeep && (c.Kind != wire.Withdraw || !cancelled[c.ID]) {
			return fmt.Errorf("ran twice, or unasked: the %v at LSN %d is no call's first run", c.Kind, e.LSN)
		}
		if claims > 1 || claims == 1 && !a.Ran {
			return fmt.Errorf("lost: %d calls were answered for the %v at LSN %d, which came to %v", claims, c.Kind, e.LSN, a.Code)
		}
	}
	if next < len(points) {
		return fmt.Errorf("lost: a reply had LSN %d, which the log doesn't", points[next].lsn)
	}
	return nil
}

// expected is what the model would have a call return now, given how its write was answered.
func expected(m *model.Model, k *call, a model.Answer) string {
	want := call{command: k.command}
	name := string(k.command.Name)
	switch k.command.Kind {
	case wire.GetResource:
		var r wire.Resource
		if r, a.Code = m.Resource(name); a.Code == wire.OK {
			counts := r.Counts.OrPlain(r.State)
			want.resource = allocdb.Resource{
				Capacity: int(counts.Capacity), Used: int(counts.Used), Holders: int(counts.Holders), Lock: r.Lock,
				Name: name, Pool: string(r.Pool), State: allocdb.State(r.State.String()), Version: r.Version, Drained: r.Drained,
				Earmarked: r.Earmarked, Waiters: int(r.Waiters), ReservationID: r.ReservationID, Token: r.Token, Holder: string(r.Holder),
			}
		}
	case wire.GetPool:
		var p wire.Pool
		p, a.Code = m.Pool(name)
		want.pool = allocdb.Pool{
			Name: string(p.Name), Total: int(p.Total), Available: int(p.Available), Held: int(p.Held), Drained: int(p.Drained), Waiters: int(p.Waiters),
		}
	case wire.GetReservation:
		_, a.Code = m.Reservation(k.command.ID)
		a.ID = k.command.ID
	}
	if a.Code == wire.Waiting {
		a = m.Await(a.ID)
	}
	want.result.Code = a.Code.String()
	if v, code := m.Reservation(a.ID); code == wire.OK {
		r := &want.result.Reservation
		*r = allocdb.Reservation{
			ID: v.ID, Token: v.Token, State: allocdb.State(v.State.String()), Holder: string(v.Holder),
			Resources: model.Names(v.Names), Claims: clientClaims(v.Claims), Count: int(v.Count), Evicted: v.Evicted,
		}
		// The client calls a hold expired once the reply's slot is past its deadline, logged or not.
		if late := k.result.Replayed || k.command.Wait > 0; late && r.State == allocdb.Reserved && k.result.Reservation.State == allocdb.Expired {
			r.State = allocdb.Expired
		}
	}
	if claims := model.Claims(&k.command); len(claims) > 0 && slices.Contains(aboutAClaim, a.Code) {
		want.subject = string(claims[a.Index].Name)
	}
	return want.summary()
}

var aboutAClaim = []wire.Code{
	wire.ResourceBusy, wire.ResourceDrained, wire.ResourceNotFound, wire.AmountOutOfRange, wire.ResourceNotHeld, wire.PoolExhausted, wire.PoolNotFound,
}

func (p *point) got() string {
	if p.runs {
		return ""
	}
	return p.call.summary()
}

// summary is what a call returned, less its LSN and times.
func (k call) summary() string {
	r := k.result.Reservation
	text := fmt.Sprintf("%s id=%d token=%d %s %s count=%d evicted=%t", k.result.Code, r.ID, r.Token, r.State, r.Holder, r.Count, r.Evicted)
	k.resource.Age, k.resource.TimeLeft, k.resource.LSN, k.pool.LSN = 0, 0, 0, 0
	switch k.command.Kind {
	case wire.Reserve:
		return text + " " + k.subject
	case wire.ReserveAny, wire.ReserveClaims, wire.Lock, wire.ReleasePart, wire.GetReservation:
		// A whole claim shows in Resources, with or without Claims.
		parts := slices.DeleteFunc(slices.Clone(r.Claims), func(c allocdb.Claim) bool { return c.Kind == allocdb.ClaimWhole })
		return fmt.Sprint(text, r.Resources, parts, k.subject)
	case wire.GetResource:
		return fmt.Sprintf("%s %+v", text, k.resource)
	case wire.GetPool:
		return fmt.Sprintf("%s %+v", text, k.pool)
	}
	return text
}
