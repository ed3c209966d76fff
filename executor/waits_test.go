package executor

import (
	"fmt"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// crowded is a rig with so many patient waiters, all awaited, on a hundred held seats.
func crowded(t testing.TB, waiters int) *rig {
	const seats = 100
	r := newBusyRig(t, seats, func(c *Config) { c.Limits.Waiters = uint32(waiters + 100) })
	r.ok(holderCommand(wire.Confirm, r.ok(reserveAnyCommand(seats, time.Minute)).ID, "h"))
	first := r.e.Reply().LSN + 1
	r.many(waiters, func(i int) wire.Command {
		return waitCommand(fmt.Sprint("seat-", i%seats), 30*time.Minute+time.Duration(i)*rigSlot)
	})
	for id := range uint64(waiters) {
		r.send(r.e.Query, (&wire.Query{Kind: wire.Await, ID: first + id}).Append(nil))
		r.settle(StageApply)
	}
	r.pass(time.Second)
	return r
}

// comeAndGo has one caller time out in each of so many slots, and another hang up.
func (r *rig) comeAndGo(slots int) {
	for range slots {
		r.session = NewSession(r)
		id := r.want(wire.Waiting, waitCommand("seat-0", rigSlot)).ID
		await := r.send(r.e.Query, (&wire.Query{Kind: wire.Await, ID: id}).Append(nil))
		r.session = NewSession(r)
		r.want(wire.Waiting, waitCommand("seat-1", rigSlot))
		r.session.Close()
		if r.pass(2 * rigSlot); r.answer(await).Code != wire.WaitTimeout {
			r.t.Fatal("a wait did not time out")
		}
	}
}

func TestTimeOutsAndDeparturesDoNotWalkTheOtherWaiters(t *testing.T) {
	const slots = 100
	for _, waiters := range []int{100, 10_000} {
		r := crowded(t, waiters)
		l := r.e.applier.leader
		before := l.waits.visits
		r.comeAndGo(slots)
		if visits := l.waits.visits - before; visits > 12*slots || int(l.machine.Usage().Waiters) != waiters {
			t.Errorf("beside %d waiters, %d time-outs took %d visits, and left %d", waiters, 2*slots, visits, l.machine.Usage().Waiters)
		}
	}
}

func TestWaitsLongerThanTheWheelEndOnTime(t *testing.T) {
	r := newRig(t).start()
	r.ok(createCommand("seat", ""))
	r.ok(reserveCommand("h", time.Minute, "seat"))
	var awaits []uint32
	for _, wait := range []time.Duration{44, 300, 556} { // which share a spoke
		id := r.want(wire.Waiting, waitCommand("seat", wait*rigSlot)).ID
		awaits = append(awaits, r.send(r.e.Query, (&wire.Query{Kind: wire.Await, ID: id}).Append(nil)))
	}
	for i, gap := range []time.Duration{44, 255, 255} {
		if r.pass(gap * rigSlot); r.replies[awaits[i]] != nil {
			t.Fatalf("wait %d ended early", i)
		}
		if r.pass(rigSlot); r.answer(awaits[i]).Code != wire.WaitTimeout {
			t.Fatalf("wait %d did not time out", i)
		}
	}
}

// BenchmarkTimeOuts compares the cost of time-outs and hang-ups beside few waiters and beside many.
func BenchmarkTimeOuts(b *testing.B) {
	const turns, slots = 20, 100
	var took [2]time.Duration
	rigs := []*rig{crowded(b, 1600), crowded(b, 160_000)}
	for range turns {
		for i, r := range rigs {
			began := time.Now()
			r.comeAndGo(slots)
			took[i] += time.Since(began)
		}
	}
	b.ReportMetric(took[0].Seconds()*1e6/(turns*slots), "µs-at-1600")
	b.ReportMetric(took[1].Seconds()*1e6/(turns*slots), "µs-at-160000")
	b.ReportMetric(float64(took[1])/float64(took[0]), "many/few")
	b.ReportMetric(0, "ns/op")
}
