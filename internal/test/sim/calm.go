package sim

import (
	"slices"
	"strings"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

// calm ends the faults and checks liveness: all that was held up must now happen.
func (w *world) calm() {
	w.chaos, w.quiet = false, true
	w.disk.disarm()
	w.disk.free()
	w.resume()
	w.traffic.disconnectAll()
	w.pass(longestQuarantine * w.cfg.Limits.SlotDuration)
	w.expectService()
	w.expectTimersToRun()

	w.stop()
	w.cfg.Limits, w.cfg.Rules = roomy(w.cfg.Limits.SlotDuration), state.LatestRules
	w.cfg.SubmissionQueue, w.cfg.QueryQueue, w.cfg.CommandBytes = 32, 32, 1024
	w.disk.volume = 0
	w.disk.free()
	w.resume()
	w.expectService()
	w.expectNoDeadlock()
	w.expectTidyDisk()
	w.audit()
	w.kill()
	w.resume()
	w.afterExit()
}

// resume brings up a healthy process, unless there is one.
func (w *world) resume() {
	if w.exec != nil && w.exec.Health() != wire.OK {
		w.stop()
	}
	for tries := 0; w.exec == nil; tries++ {
		if tries == 2 { // the first may have limits that are too low
			w.failf("stuck: the sidecar does not start after the faults have ended")
		}
		w.start()
	}
}

// idle lets time pass with every stage keeping up, until done or for at most d.
func (w *world) idle(d time.Duration, done func() bool) bool {
	tick := max(w.cfg.Limits.SlotDuration, min(d/40, time.Second))
	for end := w.now + d; ; w.pass(tick) {
		if w.catchUp(); !w.alive() || done() {
			return true
		}
		if w.now > end {
			return false
		}
	}
}

// do sends a write until it has a result.
func (w *world) do(c wire.Command) (code wire.Code, lsn uint64) {
	t := &w.traffic
	conn := t.connect(0)
	conn.slot = w.exec.Reply().Slot
	op := t.newWrite(conn, c)
	if !w.idle(10*time.Second, func() bool {
		t.send(conn, op)
		w.settle()
		return op.inFlight == 0 && !op.last.IsFailure()
	}) {
		w.failf("stuck: 10 s after the last fault a write still gets %v; of %d bytes, these are in use: %v",
			op.last, w.disk.capacity, w.files())
	}
	return op.last, conn.lastLSN
}

func (w *world) expectService() { w.do(wire.Command{Kind: wire.Acknowledge}) }

// expectTimersToRun leaves the sidecar alone. Waits must end, holds expire, and the tables empty.
func (w *world) expectTimersToRun() {
	l, live := w.cfg.Limits, len(w.oracle.Live())
	slots := time.Duration(l.TTLSlots+l.HistorySlots+l.RetrySlots) + time.Duration(2*live+4)
	// On a volume of fixed size, expiry slows down whenever the log has filled it.
	patience := waiterGrace + slots*l.SlotDuration + time.Duration(8+2*live)*time.Second
	if !w.idle(patience, w.oracle.atRest) {
		w.failf("stuck: after %v left alone, the sidecar still uses %+v", patience, w.oracle.Usage())
	}
}

// expectNoDeadlock queues overlapping bundles in opposite orders, and requests
// on their pool, across a restart. Releasing whatever is granted must serve them all.
func (w *world) expectNoDeadlock() {
	pool, holder := []byte("last"), []byte("h")
	expect := func(c wire.Command, want wire.Code) uint64 {
		code, lsn := w.do(c)
		if code != want {
			w.failf("stuck: %s got %v, not %v", describe(&c), code, want)
		}
		return lsn
	}
	for _, name := range "xyz" {
		expect(wire.Command{Kind: wire.Create, Name: []byte{byte(name)}, Pool: pool}, wire.OK)
	}
	request := wire.Command{Kind: wire.ReserveAny, Holder: holder, TTL: 100, Wait: 20_000, Pool: pool, Count: 3}
	queue := []uint64{expect(request, wire.OK)}
	expect(wire.Command{Kind: wire.Confirm, ID: queue[0], Holder: holder}, wire.OK)
	for _, bundle := range []string{"xy", "yx", "", "zyx", "xz"} {
		c := request
		if c.Count = 2; bundle != "" {
			c.Kind, c.Count = wire.Reserve, uint16(len(bundle))
		}
		for _, name := range bundle {
			c.Names = wire.AppendName(c.Names, []byte{byte(name)})
		}
		queue = append(queue, expect(c, wire.Waiting))
	}
	w.traffic.staying = slices.Clone(queue[1:])
	w.linger()
	w.disk.Restart()
	w.afterExit()
	w.resume()
	expect(wire.Command{Kind: wire.Release, ID: queue[0], Holder: holder}, wire.OK)
	for _, i := range w.rand.Perm(len(queue)) {
		w.traffic.await(queue[i])
		w.catchUp()
	}
	// Each overlaps the one before, so the order of service is fixed, whoever came back first.
	for _, id := range queue[1:] {
		if v, _ := w.oracle.Reservation(id); v.State != wire.StateReserved {
			w.failf("stuck: reservation %d is next in line but %v", id, v.State)
		}
		expect(wire.Command{Kind: wire.Release, ID: id, Holder: holder}, wire.OK)
	}
	// A second of quiet makes everything durable, under any policy that syncs by itself.
	if w.idle(time.Second, func() bool { return false }); w.journal.policy.flag != "checkpoint" {
		w.journal.durable = max(w.journal.durable, w.journal.shown)
		w.losePower()
		w.resume()
	}
}

// expectTidyDisk checks that two checkpoints leave nothing of what the faults left.
func (w *world) expectTidyDisk() {
	for range 2 {
		w.expectService()
		w.checkpoint()
	}
	w.step(executor.StagePrepare)
	var segments, free, snapshots int
	for _, f := range w.files() {
		switch {
		case strings.HasSuffix(f.Name, ".wal"):
			segments++
		case strings.HasSuffix(f.Name, ".snap"):
			snapshots++
		case strings.HasSuffix(f.Name, ".free"):
			free++
		case f.Name != logDir+"/spare.tmp":
			w.failf("litter: %s", f.Name)
		}
	}
	if snapshots != 2 || segments > 2 || free > segments {
		w.failf("litter: %d snapshots, %d segments and %d free files remain", snapshots, segments, free)
	}
}
