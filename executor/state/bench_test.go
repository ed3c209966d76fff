package state

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/allocdb/allocdb/wire"
)

// driver applies commands as a client that acknowledges each with the next.
type driver struct {
	testing.TB
	m       *Machine
	body    []byte
	acks    wire.Acks
	decoded wire.Command
}

func newDriver(tb testing.TB, resources uint32) *driver {
	d := &driver{TB: tb, m: limited(tb, Limits{
		SlotDuration: time.Second, Resources: resources, Reservations: 1 << 20, Members: 1 << 22, BundleSize: 256,
		Operations: 1 << 20, ExpirationBucket: 1 << 20, Waiters: 16, TTLSlots: longTTL, WaitSlots: 100, HistorySlots: 1, RetrySlots: 100,
	})}
	tb.Cleanup(d.m.Close)
	for i := range resources {
		d.do(wire.OK, wire.Command{Kind: wire.Create, Name: fmt.Appendf(nil, "gpu-%020d", i), Pool: gpus})
	}
	return d
}

const longTTL = 3600

var gpus, job = []byte("gpus"), []byte("job")

func (d *driver) do(want wire.Code, c wire.Command) uint64 {
	lsn := d.m.lsn + 1
	d.acks = d.acks[:0].Append(wire.OperationID{}.Add(uint64(lsn-1)), 1)
	c.Operation, c.FirstSlot, c.Acks = wire.OperationID{}.Add(uint64(lsn)), uint64(d.m.slot), d.acks
	d.body = c.Append(d.body[:0])
	if err := d.decoded.Decode(d.body); err != nil {
		d.Fatal(err)
	}
	res, err := d.m.Apply(lsn, Slot(lsn/1000), &d.decoded)
	if err != nil || res.Code != want {
		d.Fatalf("%v: %v, %v", c.Kind, res.Code, err)
	}
	return uint64(res.ID)
}

func TestApplyAllocatesNothing(t *testing.T) {
	d := newDriver(t, 2)
	d.do(wire.OK, wire.Command{Kind: wire.SetRules, Rules: uint16(LatestRules)})
	long := fmt.Appendf(nil, "%0128d", 1)
	names := wire.AppendName(nil, long)
	one, shared := wire.AppendClaim(nil, wire.ClaimAmount, 1, long), wire.AppendClaim(nil, wire.ClaimShared, 0, long)
	mixed := wire.AppendClaim(wire.AppendClaim(nil, wire.ClaimAmount, 3, long), wire.ClaimAny, 1, gpus)
	cycle := func() {
		d.do(wire.OK, wire.Command{Kind: wire.Drain, Name: long})
		d.do(wire.OK, wire.Command{Kind: wire.Delete, Name: long})
		d.do(wire.OK, wire.Command{Kind: wire.Create, Name: long, Pool: gpus})
		first := d.do(wire.OK, wire.Command{Kind: wire.Reserve, Names: names, Count: 1, Holder: job, TTL: 9})
		second := d.do(wire.Waiting, wire.Command{Kind: wire.ReserveAny, Pool: gpus, Count: 2, Holder: job, TTL: 9, Wait: 9})
		third := d.do(wire.Waiting, wire.Command{Kind: wire.Reserve, Names: names, Count: 1, Holder: job, TTL: 9, Wait: 9})
		d.do(wire.OK, wire.Command{Kind: wire.Withdraw, ID: third, Holder: job})
		d.do(wire.OK, wire.Command{Kind: wire.Extend, ID: first, Holder: job, TTL: 20})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: first, Holder: job})
		d.do(wire.OK, wire.Command{Kind: wire.Transfer, ID: second, Holder: job, To: long})
		d.do(wire.OK, wire.Command{Kind: wire.Confirm, ID: second, Holder: long})
		d.do(wire.OK, wire.Command{Kind: wire.Revoke, ID: second})
		d.do(wire.OK, wire.Command{Kind: wire.Reclaim, ID: second})
		d.do(wire.OK, wire.Command{Kind: wire.Resize, Name: long, Capacity: 5})
		buyer := d.do(wire.OK, wire.Command{Kind: wire.ReserveClaims, Claims: mixed, Count: 2, Holder: job, TTL: 9})
		later := d.do(wire.Waiting, wire.Command{Kind: wire.ReserveClaims, Claims: mixed, Count: 2, Holder: job, TTL: 9, Wait: 9})
		d.do(wire.OK, wire.Command{Kind: wire.Confirm, ID: buyer, Holder: job})
		d.do(wire.OK, wire.Command{Kind: wire.ReleasePart, ID: buyer, Holder: job, Claims: one, Count: 1})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: buyer, Holder: job})
		d.do(wire.OK, wire.Command{Kind: wire.Evict, ID: later})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: later, Holder: job})
		d.do(wire.OK, wire.Command{Kind: wire.Delete, Name: long})
		reader := d.do(wire.OK, wire.Command{Kind: wire.Lock, Claims: shared, Count: 1, Holder: job, TTL: 9})
		d.do(wire.OK, wire.Command{Kind: wire.Create, Name: long, Pool: gpus})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: reader, Holder: job})
	}
	d.do(wire.OK, wire.Command{Kind: wire.Delete, Name: fmt.Appendf(nil, "gpu-%020d", 0)})
	d.do(wire.OK, wire.Command{Kind: wire.Create, Name: long, Pool: gpus})
	// One run of many cycles, since AllocsPerRun rounds an average down.
	if n := testing.AllocsPerRun(1, func() {
		for range 500 {
			cycle()
		}
	}); n != 0 {
		t.Fatalf("%v allocations", n)
	}
}

func TestAMillionLocksLeaveNothingBehind(t *testing.T) {
	d := newDriver(t, 2)
	d.do(wire.OK, wire.Command{Kind: wire.SetRules, Rules: uint16(LatestRules)})
	for i := range 2 {
		d.do(wire.OK, wire.Command{Kind: wire.Delete, Name: fmt.Appendf(nil, "gpu-%020d", i)})
	}
	var name []byte
	var claims wire.Claims
	for i := range int64(1_000_000) {
		name = strconv.AppendInt(append(name[:0], "a name that is too long to fit in a row: "[:i%2*41]...), i, 10)
		claims = wire.AppendClaim(claims[:0], wire.ClaimKind(i%3/2)*wire.ClaimShared, 0, name)
		id := d.do(wire.OK, wire.Command{Kind: wire.Lock, Claims: claims, Count: 1, Holder: job, TTL: 9})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: id, Holder: job})
	}
	if m := d.m; m.resources.Len()+m.stocks.Len()+m.names.long.Len() != 0 || m.nameBytes != 0 || m.Check() != nil {
		t.Fatalf("%d resources, %d stocks and %d long names are left: %v", m.resources.Len(), m.stocks.Len(), m.names.long.Len(), m.Check())
	}
}

// inTurns times the same cycle on two machines, and reports the second's cost over the first's.
func inTurns(b *testing.B, drivers [2]*driver, cycle func(*driver)) {
	var took [2]time.Duration
	const cycles = 50_000
	for b.Loop() {
		for i, d := range drivers {
			began := time.Now()
			for range cycles {
				cycle(d)
			}
			took[i] += time.Since(began)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(took[0])/float64(b.N*cycles), "ns/small")
	b.ReportMetric(float64(took[1])/float64(b.N*cycles), "ns/large")
	b.ReportMetric(float64(took[1])/float64(took[0]), "large/small")
}

// BenchmarkManyHolders reports the cost of a claim on a resource with 100,000
// holders over that on one with 10. Each cycle takes a unit, confirms it and gives
// one back: the same unit, or that of a holder drawn at random, whose rows are cold.
func BenchmarkManyHolders(b *testing.B) {
	drivers, holders := [2]*driver{newDriver(b, 1), newDriver(b, 1)}, map[*driver][]uint64{}
	name, rng := fmt.Appendf(nil, "gpu-%020d", 0), rand.New(rand.NewPCG(1, 1))
	unit := wire.AppendClaim(nil, wire.ClaimAmount, 1, name)
	buy := func(d *driver) uint64 {
		id := d.do(wire.OK, wire.Command{Kind: wire.ReserveClaims, Claims: unit, Count: 1, Holder: job, TTL: 9})
		return d.do(wire.OK, wire.Command{Kind: wire.Confirm, ID: id, Holder: job})
	}
	for i, d := range drivers {
		d.do(wire.OK, wire.Command{Kind: wire.SetRules, Rules: uint16(LatestRules)})
		d.do(wire.OK, wire.Command{Kind: wire.Resize, Name: name, Capacity: 1 << 20})
		for range [...]int{10, 100_000}[i] {
			holders[d] = append(holders[d], buy(d))
		}
	}
	release := func(d *driver, id uint64) { d.do(wire.OK, wire.Command{Kind: wire.Release, ID: id, Holder: job}) }
	b.Run("same", func(b *testing.B) { inTurns(b, drivers, func(d *driver) { release(d, buy(d)) }) })
	b.Run("random", func(b *testing.B) {
		inTurns(b, drivers, func(d *driver) {
			leaver := &holders[d][rng.IntN(len(holders[d]))]
			release(d, *leaver)
			*leaver = buy(d)
		})
	})
}

// BenchmarkReserveAny reports the cost of reserving and releasing any two of a
// pool of 1,000,000 over that in a pool of 1,000, timed in turns.
func BenchmarkReserveAny(b *testing.B) {
	inTurns(b, [2]*driver{newDriver(b, 1000), newDriver(b, 1_000_000)}, func(d *driver) {
		id := d.do(wire.OK, wire.Command{Kind: wire.ReserveAny, Pool: gpus, Count: 2, Holder: job, TTL: 9})
		d.do(wire.OK, wire.Command{Kind: wire.Release, ID: id, Holder: job})
	})
}

// BenchmarkSnapshotPause takes snapshots of 1,000,000 held resources, with a
// batch of 1,024 scattered extends after each piece. It reports the longest
// single step of the snapshot's, and the longest batch, which pays for the rows
// that it has to copy. Both are the thread's CPU time, so that a busy machine
// doesn't count.
func BenchmarkSnapshotPause(b *testing.B) {
	const n = 1_000_000
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	d := newDriver(b, n)
	ids := make([]uint64, n)
	for i := range ids {
		ids[i] = d.do(wire.OK, wire.Command{Kind: wire.ReserveAny, Pool: gpus, Count: 1, Holder: job, TTL: longTTL})
	}
	var step, batch time.Duration
	timed := func(longest *time.Duration, f func()) {
		var began, ended unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &began)
		f()
		_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &ended)
		*longest = max(*longest, time.Duration(ended.Nano()-began.Nano()))
	}
	var piece []byte
	for b.Loop() {
		for more := true; more; {
			timed(&step, func() { more = d.m.PrepareSnapshot() })
		}
		var s *Snapshot
		var err error
		if timed(&step, func() { s, err = d.m.Snapshot() }); err != nil {
			b.Fatal(err)
		}
		for done := false; !done; {
			timed(&step, func() { piece, done = s.Append(piece[:0], 32<<10) })
			timed(&batch, func() {
				for range 1024 {
					d.do(wire.OK, wire.Command{Kind: wire.Extend, ID: ids[d.m.lsn*7919%n], Holder: job, TTL: longTTL})
				}
			})
		}
		var release func()
		timed(&step, func() { release = s.End() })
		release()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(step.Seconds()*1e3, "longest-step-ms")
	b.ReportMetric(batch.Seconds()*1e3, "longest-batch-ms")
}
