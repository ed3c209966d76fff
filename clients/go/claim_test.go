package allocdb

import (
	"context"
	"fmt"
	"math"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// newStockRig is a rig that also has "stock", of 10 units.
func newStockRig(t *testing.T, flags ...string) *rig {
	r := newRig(t, flags...)
	check(t, r.direct.Create(t.Context(), "stock", "", WithCapacity(10)))
	return r
}

func claiming(holder string, claims ...Claim) Request {
	return Request{Claims: claims, Holder: holder, TTL: 10 * time.Minute}
}

func (r *rig) claim(holder string, claims ...Claim) Reservation {
	r.t.Helper()
	v, err := r.db.Reserve(r.t.Context(), claiming(holder, claims...))
	check(r.t, err)
	return v
}

func got(c Claim, names ...string) Claim {
	c.Resources = names
	return c
}

func wantClaims(t *testing.T, v Reservation, want ...Claim) {
	t.Helper()
	var names []string
	for _, c := range want {
		names = append(names, c.Resources...)
	}
	if !reflect.DeepEqual(v.Claims, want) || !slices.Equal(v.Resources, names) || v.Count != len(names) {
		t.Fatalf("got %#v, want %#v", v, want)
	}
}

func (r *rig) wantUse(name string, used, holders int) {
	r.t.Helper()
	if v := r.resource(name); v.Used != used || v.Holders != holders {
		r.t.Fatalf("got %+v, want %d units in %d holders", v, used, holders)
	}
}

func TestMixedRequestSaysWhatEachClaimGot(t *testing.T) {
	t.Parallel()
	r, ctx := newStockRig(t), t.Context()
	req := claiming("h", AnyOf("p", 2), Amount("stock", 4), Shared("b"))
	req.Resources = []string{"a"}
	want := []Claim{got(Whole("a"), "a"), got(AnyOf("p", 2), "c", "d"), got(Amount("stock", 4), "stock"), got(Shared("b"), "b")}

	// The reply is lost, so this is read from a replay.
	r.proxy.once(wire.ReserveClaims, true, cut)
	v, err := r.db.Reserve(ctx, req)
	check(t, err)
	wantClaims(t, v, want...)
	read, err := r.db.GetReservation(ctx, v.ID)
	check(t, err)
	wantClaims(t, read, want...)
	r.wantUse("stock", 4, 1)
	r.wantUse("a", 1, 1)
	r.wantUse("b", 0, 1)

	slices.Reverse(read.Resources)
	if !reflect.DeepEqual(read.Claims, want) {
		t.Fatalf("the claims follow a change of Resources: %#v", read.Claims)
	}

	req.Wait = time.Minute
	waiter := start(t, func() (*Hold, error) { return r.db.Hold(ctx, req) })
	r.awaitWaiters("stock", 1)
	for w, err := range r.db.ListReservations(ctx, Filter{State: Waiting}) {
		if check(t, err); len(w.Claims) != 4 || slices.ContainsFunc(w.Claims, func(c Claim) bool { return c.Resources != nil }) {
			t.Fatalf("%#v", w)
		}
	}
	check(t, r.db.Release(ctx, v.ID, "h"))
	h, err := waiter()
	check(t, err)
	wantClaims(t, h.Reservation, want...)
	check(t, h.Release())
}

func TestPlainClaimsShareTheirKeysWithPlainRequests(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	for i, c := range []struct {
		plain Request
		claim Claim
	}{
		{ask("h", "a"), got(Whole("a"), "a")},
		{Request{Pool: "p", Count: 2, Holder: "h", TTL: 10 * time.Minute}, got(AnyOf("p", 2), "b", "c")},
	} {
		key := WithKey(fmt.Sprint(i))
		first, err := r.db.Reserve(ctx, c.plain, key)
		check(t, err)
		again, err := r.db.Reserve(ctx, claiming("h", c.claim), key)
		if check(t, err); first.Claims != nil || again.ID != first.ID {
			t.Fatal(first, again)
		}
		wantClaims(t, again, c.claim)
	}
}

func TestRefusedClaimIsNamed(t *testing.T) {
	t.Parallel()
	r, ctx := newStockRig(t), t.Context()
	held := r.claim("h", Amount("stock", 8), Shared("a"))
	for _, c := range []struct {
		claim                         Claim
		code, resource, pool, mention string
	}{
		{Amount("stock", 3), "resource_busy", "stock", "", `for 3 of "stock", and too few`},
		{Amount("stock", 11), "amount_out_of_range", "stock", "", "whose capacity is 10"},
		{Amount("stock", 0), "amount_out_of_range", "stock", "", "at least 1"},
		{Whole("a"), "resource_busy", "a", "", `"a" is held`},
		{Shared("z"), "resource_not_found", "z", "", `no resource "z"`},
		{AnyOf("q", 1), "pool_not_found", "", "q", `the pool "q"`},
		{AnyOf("p", 3), "pool_exhausted", "", "p", `the pool "p" has too few`},
		{AnyOf("p", 5), "pool_exhausted", "", "p", "only 4 in all"},
		{Amount("stock", -1), "invalid_request", "", "", `-1 of "stock"`},
		{Amount("stock", math.MaxInt), "invalid_request", "", "", "needs an amount"},
		{AnyOf("p", 0), "invalid_request", "", "", "needs a count"},
		{Claim{Name: "a"}, "invalid_request", "", "", "no kind of claim"},
		{Shared("d"), "invalid_request", "", "", `"d" is repeated`},
		{Shared(""), "invalid_request", "", "", "is empty"},
	} {
		_, err := r.db.Reserve(ctx, claiming("x", Shared("d"), c.claim))
		if e := wantRefusal(t, err, c.code, c.mention); e.Resource != c.resource || e.Pool != c.pool {
			t.Errorf("%v: %+v", c.claim, *e)
		}
	}
	both := claiming("x", Shared("d"))
	both.Pool = "p"
	_ = wantRefusal(t, errOf(r.db.Reserve(ctx, both)), "invalid_request", "add AnyOf")

	part := func(c Claim) error { return errOf(r.db.ReleasePart(ctx, held.ID, "h", []Claim{Whole("a"), c})) }
	wantError(t, wantRefusal(t, part(Amount("stock", 9)), "amount_out_of_range", `give back 9 of "stock"`), ErrAmountOutOfRange)
	wantError(t, wantRefusal(t, part(Whole("b")), "resource_not_held", `doesn't hold "b"`), ErrNotHeld)
	_ = wantRefusal(t, part(AnyOf("p", 1)), "invalid_request", "Whole(name)")
	_ = wantRefusal(t, errOf(r.db.ReleasePart(ctx, held.ID, "h", nil)), "invalid_request", "at least one")
	r.wantUse("stock", 8, 1)
	r.wantUse("a", 0, 1)
	r.wantUse("d", 0, 0)
}

func TestCapacityIsSetByCreateAndResize(t *testing.T) {
	t.Parallel()
	r, ctx := newStockRig(t), t.Context()
	check(t, r.db.Create(ctx, "stock", "", ExistOK()))
	check(t, r.db.Create(ctx, "stock", "", ExistOK(), WithCapacity(10)))
	check(t, r.db.Create(ctx, "a", "p", ExistOK(), WithCapacity(1)))
	_ = wantRefusal(t, r.db.Create(ctx, "stock", "", ExistOK(), WithCapacity(1)), "already_exists", "capacity of 10, and was asked for with 1")
	for _, bad := range []int{0, -1, math.MaxInt} {
		_ = wantRefusal(t, r.db.Create(ctx, "new", "", WithCapacity(bad)), "invalid_request", "from 1 to 4294967295")
		_ = wantRefusal(t, r.db.Resize(ctx, "stock", bad), "invalid_request", "from 1 to 4294967295")
	}
	_ = wantRefusal(t, r.db.Resize(ctx, "new", 2), "resource_not_found", `"new"`)

	r.claim("h", Amount("stock", 6))
	check(t, r.db.Resize(ctx, "stock", 5))
	if v := r.resource("stock"); v.Capacity != 5 || v.Used != 6 {
		t.Fatal(v)
	}
	wantError(t, errOf(r.db.Reserve(ctx, claiming("x", Amount("stock", 1)))), ErrBusy)
	check(t, r.db.Resize(ctx, "stock", 7))
	r.claim("x", Amount("stock", 1))
}

func TestPartIsGivenBackOnceAndARepeatReportsTheRest(t *testing.T) {
	t.Parallel()
	r, ctx := newStockRig(t), t.Context()
	tickets := r.claim("h", Amount("stock", 5))
	check(t, r.db.Confirm(ctx, tickets.ID, "h"))
	r.proxy.once(wire.ReleasePart, true, cut)
	left, err := r.db.ReleasePart(ctx, tickets.ID, "h", []Claim{Amount("stock", 2)})
	if check(t, err); !left.Replayed || left.Token != tickets.Token || left.State != Confirmed {
		t.Fatal(left)
	}
	wantClaims(t, left, got(Amount("stock", 3), "stock"))
	if left, err = r.db.ReleasePart(ctx, tickets.ID, "h", []Claim{Whole("stock")}); err != nil || left.State != Released {
		t.Fatal(left, err)
	}
	r.wantUse("stock", 0, 0)

	seats, err := r.db.Reserve(ctx, ask("h", "a", "b", "c"), WithKey("k"))
	check(t, err)
	check(t, errOf(r.db.ReleasePart(ctx, seats.ID, "h", []Claim{Whole("b")})))
	check(t, errOf(r.db.Extend(ctx, seats.ID, "h", time.Minute)))
	if seats, err = r.db.Reserve(ctx, ask("h", "a", "b", "c"), WithKey("k")); err != nil || !slices.Equal(seats.Resources, []string{"a", "c"}) {
		t.Fatal(seats, err)
	}
}

func TestHoldRenewsWhatIsLeftAndEndsWithItsLastPart(t *testing.T) {
	t.Parallel()
	r, ctx, clock := newStockRig(t), t.Context(), new(jumpingClock)
	h, err := r.db.hold(ctx, claiming("h", Whole("a"), Amount("stock", 3)), nil, clock.now)
	check(t, err)
	left, err := h.ReleasePart(ctx, []Claim{Whole("a"), Amount("stock", 1)})
	check(t, err)
	wantClaims(t, left, got(Amount("stock", 2), "stock"))
	clock.jump(holdTTL / 2)
	receive(t, h.Renewed())

	// A renewal is refused before the reply to the last part arrives.
	var last atomic.Pointer[frame]
	r.proxy.set(func(l *link, f *frame) bool {
		if f.reply && f.kind == wire.ReleasePart {
			last.Store(f)
			clock.jump(holdTTL / 2)
			return true
		}
		if !f.reply && h.RenewalErr() != nil {
			if held := last.Swap(nil); held != nil {
				_, _ = l.onward(held).Write(held.raw)
			}
		}
		return false
	})
	if left, err = h.ReleasePart(ctx, []Claim{Whole("stock")}); err != nil || left.State != Released || h.Context().Err() == nil {
		t.Fatal(left, err)
	}
	check(t, h.Release())
	_ = wantRefusal(t, errOf(h.ReleasePart(ctx, []Claim{Whole("stock")})), "invalid_state", "released or confirmed")
}

func TestHoldThatTakesOverHasOnlyWhatIsLeft(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	first, err := r.direct.Reserve(ctx, ask("h", "a", "b"), WithKey("k"))
	check(t, err)
	r.proxy.once(wire.Enter, false, func(*link, *frame) bool {
		if _, err := r.direct.ReleasePart(ctx, first.ID, "h", []Claim{Whole("a")}); err != nil {
			t.Error(err)
		}
		return false
	})
	h, err := r.db.Hold(ctx, claiming("h", Whole("a"), Whole("b")), WithKey("k"))
	check(t, err)
	wantClaims(t, h.Reservation, got(Whole("b"), "b"))
	check(t, h.Release())
}

func TestEvictedHoldIsLostAndKeepsItsResourceUntilItsRelease(t *testing.T) {
	t.Parallel()
	r, ctx, clock := newRig(t), t.Context(), new(jumpingClock)
	h, err := r.db.hold(ctx, ask("h", "a"), []Option{WithKey("k")}, clock.now)
	check(t, err)
	next := start(t, func() (Reservation, error) { return r.direct.Reserve(ctx, waitFor("next", "a")) })
	r.awaitWaiters("a", 1)
	check(t, r.direct.Evict(ctx, h.ID))
	clock.jump(holdTTL / 2)
	receive(t, h.Lost())
	wantError(t, context.Cause(h.Context()), ErrHoldLost, ErrRevoked)
	if v, err := r.db.GetReservation(ctx, h.ID); err != nil || !v.Evicted || v.State != Reserved {
		t.Fatal(v, err)
	}
	wantError(t, wantRefusal(t, errOf(r.db.Reserve(ctx, ask("h", "a"), WithKey("k"))), "reservation_revoked", "is now evicted"), ErrEnded)
	wantError(t, h.Confirm(ctx), ErrHoldLost)
	if v := r.resource("a"); v.Holder != "h" {
		t.Fatal(v)
	}
	wantError(t, h.Release(), ErrHoldLost, ErrRevoked)
	v, err := next()
	check(t, err)
	check(t, r.db.Confirm(ctx, v.ID, "next"))
	_ = wantRefusal(t, r.db.Evict(ctx, v.ID), "invalid_state", "evict needs a reservation that is reserved")
}

func TestListsAndEventsShowSeveralHolders(t *testing.T) {
	t.Parallel()
	r, ctx := newStockRig(t), t.Context()
	first, second := r.claim("first", Amount("stock", 2)), r.claim("second", Amount("stock", 3))
	r.take("other", "a")
	var holders []string
	for v, err := range r.db.ListReservations(ctx, Filter{Resource: "stock"}) {
		check(t, err)
		holders = append(holders, v.Holder)
	}
	if slices.Sort(holders); !slices.Equal(holders, []string{"first", "second"}) {
		t.Fatal(holders)
	}
	for _, err := range r.db.ListResources(ctx, Filter{Resource: "stock"}) {
		_ = wantRefusal(t, err, "invalid_request", "only ListReservations")
	}

	var b Batch
	b.Resize("stock", 20)
	b.ReleasePart(second.ID, "second", []Claim{Amount("stock", 1)})
	b.Evict(first.ID)
	b.Release(first.ID, "first")
	b.Reserve(claiming("third", Amount("stock", 18)))
	check(t, r.db.Do(ctx, &b))
	wantClaims(t, b.Result(1).Reservation, got(Amount("stock", 2), "stock"))
	wantClaims(t, b.Result(4).Reservation, got(Amount("stock", 18), "stock"))

	want := []string{
		"reserved first 2/10 1 first", "reserved second 5/10 2 first", "reserved other 1/1 1 other", "resized first 5/20 2 first",
		"released second 4/20 2 first", "evicted first 4/20 2 first", "released first 2/20 1 second", "reserved third 20/20 2 second",
	}
	var events []string
	for e, err := range r.db.Watch(ctx, Filter{}, first.Token) {
		check(t, err)
		if events = append(events, fmt.Sprintf("%s %s %d/%d %d %s", e.Cause, e.Holder, e.Used, e.Capacity, e.Holders, e.OldestHolder)); e.Holder == "third" {
			break
		}
	}
	if !slices.Equal(events, want) {
		t.Fatalf("%q", events)
	}
}
