package executor

import (
	"fmt"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const largeBundle = 256

// newBusyRig has room for large bundles and many waiters, and a pool of so many seats.
func newBusyRig(t testing.TB, seats int, changes ...func(*Config)) *rig {
	r := newRig(t)
	l := &r.cfg.Limits
	l.Resources, l.Reservations, l.Members, l.Operations, l.BundleSize, l.Waiters = 1<<19, 1<<18, 1<<19, 1<<19, largeBundle, 1<<18
	l.ExpirationBucket, r.cfg.SegmentSize, r.cfg.ExpirationsPerTick = 1<<18, 1<<20, 4096
	for _, change := range changes {
		change(&r.cfg)
	}
	r.start().many(seats, func(i int) wire.Command { return createCommand(fmt.Sprint("seat-", i), "seats") })
	return r
}

// many makes n writes, and forgets their replies.
func (r *rig) many(n int, command func(i int) wire.Command) {
	for i := range n {
		if r.submit(command(i)); i%64 == 63 || i == n-1 {
			r.settle(StageSequence, StageApply, StagePrepare)
			clear(r.replies)
		}
	}
}

func reserveAnyCommand(count uint16, ttl time.Duration) wire.Command {
	return wire.Command{Kind: wire.ReserveAny, Pool: []byte("seats"), Count: count, Holder: []byte("h"), TTL: inSlots(ttl)}
}

func waitCommand(name string, wait time.Duration) wire.Command {
	c := reserveCommand("w", time.Minute, name)
	c.Wait = inSlots(wait)
	return c
}

func unknownAcks(int) wire.Command {
	return wire.Command{Kind: wire.Acknowledge, Acks: wire.Acks(nil).Append(wire.OperationID{15: 9}, wire.MaxAcks)}
}

// watching is a Sink that calls a function after each delivery.
type watching struct {
	*rig
	delivered func()
}

func (w watching) Deliver(replies []byte, cost int) {
	w.rig.Deliver(replies, cost)
	w.delivered()
}

func TestReadsAreAnsweredWithinALongBatch(t *testing.T) {
	r := newBusyRig(t, largeBundle)
	id := r.ok(reserveAnyCommand(largeBundle, time.Minute)).ID
	holder := func(i int) []byte { return fmt.Append(nil, "h", i) }
	first := r.ok(wire.Command{Kind: wire.Transfer, ID: id, Holder: []byte("h"), To: holder(0)}).LSN
	const transfers = 200
	for i := range transfers {
		r.submit(wire.Command{Kind: wire.Transfer, ID: id, Holder: holder(i), To: holder(i + 1)})
	}
	r.settle(StageSequence)

	// The reader asks again as soon as it is answered.
	var asked uint32
	last := first
	ask := func() {
		asked = r.send(r.e.Query, (&wire.Query{Kind: wire.GetResource, Name: []byte("seat-9")}).Append(nil))
	}
	r.session = NewSession(watching{r, func() {
		reply := r.reply(asked)
		var seat wire.Resource
		_, err := seat.Decode(reply.Rest)
		if r.must(err); reply.LSN > last+12 || string(seat.Holder) != string(holder(int(reply.LSN-first))) {
			t.Fatalf("after LSN %d, a read saw holder %s at LSN %d", last, seat.Holder, reply.LSN)
		}
		if last = reply.LSN; last < first+transfers {
			ask()
		}
	}})
	ask()
	if r.settle(StageApply); last != first+transfers {
		t.Fatalf("the last read was at LSN %d", last)
	}
}

func TestReadsCannotStopABatch(t *testing.T) {
	r := newBusyRig(t, 3000)
	for i := range 250 {
		r.submit(reserveCommand("h", time.Minute, fmt.Sprint("seat-", i)))
	}
	r.settle(StageSequence)
	r.session = NewSession(r)
	for range 100 {
		r.send(r.e.Query, (&wire.Query{Kind: wire.ListResources, Filter: wire.Filter{Holder: []byte("nobody")}}).Append(nil))
	}
	if r.e.Step(StageApply); len(r.replies) < 250 || len(r.replies) > 250+3 {
		t.Fatalf("a batch of 250 writes and the reads beside it gave %d replies", len(r.replies))
	}
}

func TestSessionsAreBilledForWorkBeyondTheOrdinary(t *testing.T) {
	r := newBusyRig(t, 3000)
	large := r.stamp(reserveAnyCommand(largeBundle, time.Minute))
	id := r.ok(large).ID
	r.ok(createCommand("wanted", ""))
	r.ok(reserveCommand("h", time.Minute, "wanted"))
	r.many(2000, func(int) wire.Command { return waitCommand("wanted", time.Hour) })

	const n = 400
	writes := func(command func(i int) wire.Command) func() { return func() { r.many(n, command) } }
	reads := func(q wire.Query) func() {
		return func() {
			for range n {
				r.ask(q)
			}
		}
	}
	var last uint64
	var taken []string
	for i := range largeBundle {
		taken = append(taken, fmt.Sprint("seat-", i))
	}
	for _, c := range []struct {
		name   string
		billed bool
		run    func()
	}{
		{"transfers", true, writes(func(int) wire.Command {
			return wire.Command{Kind: wire.Transfer, ID: id, Holder: []byte("h"), To: []byte("h")}
		})},
		{"extends", true, writes(func(i int) wire.Command {
			return wire.Command{Kind: wire.Extend, ID: id, Holder: []byte("h"), TTL: inSlots(time.Minute) + uint32(i)}
		})},
		{"replays", true, writes(func(int) wire.Command { return large })},
		{"reserves of many", true, func() {
			for range n / 4 {
				r.ok(holderCommand(wire.Release, r.ok(reserveAnyCommand(largeBundle, time.Minute)).ID, "h"))
			}
		}},
		{"refusals of many names", true, writes(func(int) wire.Command { return reserveCommand("h", time.Minute, taken...) })},
		{"unknown acknowledgements", true, writes(unknownAcks)},
		{"drains", true, writes(func(i int) wire.Command {
			return wire.Command{Kind: wire.Drain + wire.Kind(i%2), Name: []byte("wanted")}
		})},
		{"lists of nothing", true, reads(wire.Query{Kind: wire.ListResources, Filter: wire.Filter{Holder: []byte("nobody")}})},
		{"large gets", true, reads(wire.Query{Kind: wire.GetReservation, ID: id})},
		{"small gets", false, reads(wire.Query{Kind: wire.GetResource, Name: []byte("wanted")})},
		{"small lists", false, reads(wire.Query{Kind: wire.ListPools})},
		{"small bundles with saved-up acknowledgements", false, func() {
			for i := range 2 * n {
				if c := reserveAnyCommand(4, time.Minute); i%2 == 0 {
					last = r.ok(c).ID
				} else if c = holderCommand(wire.Release, last, "h"); i%n != 1 {
					r.ok(c)
				} else {
					c.Acks = unknownAcks(0).Acks
					r.ok(c)
				}
			}
		}},
	} {
		r.session = NewSession(r)
		c.run()
		if total, each := r.session.TakeExcess(); c.billed != (total > 0) || c.billed != (each > 0) {
			t.Errorf("%s were billed %d, and %d each", c.name, total, each)
		}
	}
}

func TestNobodyIsBilledForWhatTimeOutdates(t *testing.T) {
	r := newBusyRig(t, largeBundle)
	for range 200 {
		r.ok(holderCommand(wire.Release, r.ok(reserveAnyCommand(largeBundle, time.Minute)).ID, "h"))
	}
	r.clock.advance(time.Minute)
	r.session = NewSession(r)
	r.ok(createCommand("late", ""))
	if total, _ := r.session.TakeExcess(); total != 0 || r.e.Machine().Usage().Members != 0 {
		t.Fatalf("the first write after the history had aged was billed %d", total)
	}
}
