package sim

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

// restart is one try at starting the sidecar, perhaps with other flags.
func (w *world) restart() {
	w.drift()
	if w.chaos {
		switch w.rand.IntN(16) {
		case 0, 1:
			w.drawLimits(&w.cfg.Limits)
		case 2, 3:
			w.drawSettings()
		case 4:
			w.clock.stepWall()
		case 5:
			w.damageSnapshot()
		case 6:
			w.recoverWithoutSnapshot()
		case 7:
			w.disk.free()
		}
		if w.cfg.Rules < state.LatestRules && (w.upgradeMatters() || w.oneIn(16)) {
			w.cfg.Rules = pick(w, w.cfg.Rules+1, state.LatestRules, state.LatestRules)
		}
		switch w.rand.IntN(64) {
		case 0, 1:
			w.restore()
		case 2:
			w.restoreInPlace()
		case 3, 4:
			w.backUpFolder()
		}
		switch w.rand.IntN(10) {
		case 0, 1:
			w.disk.arm(crash, 45)
		case 2:
			w.disk.arm(pick(w, ioFaults...), 45)
		}
	}
	w.start()
	w.reap()
}

// upgradeMatters reports whether the latest rules would deal the queue out otherwise.
func (w *world) upgradeMatters() bool {
	v := w.look(w.oracle.replay)
	v.rules = uint16(state.LatestRules)
	if len(v.queue()) == 0 || v.checkQueue(w.oracle.Away) == nil {
		return false
	}
	w.note("upgrades that change the queue")
	return true
}

// start fails the run unless the sidecar either serves the right state or has a reason not to.
func (w *world) start() {
	scan, d := w.survey(), &w.disk
	faults, changes := d.faults, d.changes
	err := w.open()
	switch {
	case err == nil:
	case d.Crashed():
		w.counts["crashes in recovery"]++
		w.kill()
	case strings.HasPrefix(err.Error(), "--") && w.limitsAreTooLow():
		if d.changes != changes {
			w.failf("a start that was refused changed the data folder: %v", err)
		}
		w.cfg.Limits = state.Limits(w.oracle.Limits)
		w.note("lowered limits refused")
	case d.faults != faults, scan.Empty && d.capacity != 0:
		w.note("starts that a fault prevented")
		w.afterExit()
	default:
		w.failf("the sidecar does not start: %v", err)
	}
}

func (w *world) limitsAreTooLow() bool {
	w.advance(math.MaxUint64, math.MaxUint64)
	return !w.oracle.Fits(model.Limits(w.cfg.Limits))
}

func (w *world) open() error {
	j := &w.journal
	recovered := len(j.entries)
	j.started, w.traffic.callers = w.now, map[uint64]*caller{}
	w.traffic.pause = noPause
	w.advance(math.MaxUint64, math.MaxUint64)
	w.traffic.noticeAbsences()
	w.cfg.FS, w.cfg.Clock, w.cfg.Rand = &w.disk, &w.clock, entropy{w.rand}
	w.logf("start with --sync %v, %+v", w.cfg.Sync, w.cfg)
	e, err := executor.Open(context.Background(), w.cfg)
	if err != nil {
		w.logf("start failed: %v", err)
		return err
	}
	w.exec, w.disk.lossy = e, false
	j.policy, j.durable = j.nextPolicy, max(j.durable, recovered)
	if !w.alive() {
		return nil
	}
	e.Interleave(func() {
		for w.alive() && !w.quiet && w.oneIn(2) {
			w.work()
		}
		w.traffic.pause = noPause // the checkpoint steps the other stages itself
	})
	w.follow()
	if w.oracle.applied < recovered {
		w.failf("lost write: recovery stopped at LSN %d, before the end of the log", w.oracle.LSN)
	}
	if j.store = e.Welcome().Store; slices.Contains(j.retired, j.store) {
		w.failf("a restore or repair kept the store id %x", j.store)
	}
	w.traffic.firstLSN = 1
	if recovered > 0 {
		w.traffic.firstLSN += j.entries[recovered-1].LSN
	}
	w.counts["start: "+e.Status().StartupKind]++
	w.audit()
	return nil
}

// reap ends a process that was killed or has halted.
func (w *world) reap() {
	switch {
	case w.exec == nil:
	case w.disk.Crashed():
		w.kill()
	case w.exec.Health() == wire.EngineHalted && w.oneIn(4): // it takes a moment to exit
		w.note("halts")
		w.stop()
	}
}

// kill is SIGKILL or a power loss.
func (w *world) kill() {
	w.counts["crashes"]++
	if w.disk.Restart(); w.oneIn(3) {
		w.note("fault: process killed")
		w.afterExit()
	} else {
		w.losePower()
	}
}

func (w *world) losePower() {
	w.note("fault: power loss")
	w.disk.PowerLoss()
	w.disk.lossy = true
	w.clock.reboot()
	w.pass(pick(w, 0, time.Millisecond, time.Minute))
	w.afterExit()
}

// afterExit forgets the process. It has no open file left to write to.
func (w *world) afterExit() {
	w.disk.Restart()
	w.disk.disarm()
	w.inSnapshot = false
	if e := w.exec; e != nil {
		w.exec = nil
		e.Close()
	}
	w.traffic.disconnectAll()
	if w.disk.lossy && w.oneIn(2) {
		w.disk.Evict()
		w.counts["fault: cache evicted"]++
	}
}

// stop is SIGTERM, or the exit that follows a halt.
func (w *world) stop() {
	w.logf("stop")
	err := w.exec.Stop()
	if w.disk.Crashed() {
		w.kill()
		return
	}
	w.traffic.expectAllAnswered()
	if err == nil {
		w.journal.durable = max(w.journal.durable, w.journal.shown)
		w.counts["clean stops"]++
	}
	w.afterExit()
	if err == nil && w.chaos && w.damaged == "" {
		if w.recoverWithFlip(); w.oneIn(2) {
			w.repair()
		}
	}
	if w.oneIn(3) {
		w.counts["crashes"]++
		w.losePower()
	}
}

// fork copies a world whose sidecar is down, to try something that can't be undone.
func (w *world) fork() *world {
	f := &world{cfg: w.cfg, clock: w.clock, damaged: w.damaged, witness: &witness{
		test: w.test, seed: w.seed, rand: w.rand, counts: w.counts, trace: w.trace, now: w.now,
		journal: w.journal.clone(), oracle: newOracle(), theme: w.theme,
	}}
	f.clock.w = f.witness
	f.mount(w.disk.Clone())
	f.disk.lossy = w.disk.lossy
	f.disk.free()
	f.traffic.init(f)
	f.traffic.operations = w.traffic.operations
	return f
}

// drawDamage returns a byte of the log or of a snapshot.
func (w *world) drawDamage() (path string, offset int64) {
	file := pick(w, w.files()...)
	offset = w.rand.Int64N(file.Size)
	if strings.HasSuffix(file.Name, ".wal") && !w.oneIn(4) {
		offset = offset/4096*4096 + w.rand.Int64N(pick[int64](w, 128, 512)) // most of a segment is padding
	}
	return file.Name, offset
}

func (w *world) flip(path string, offset int64) (undo func()) {
	mask := byte(1) << w.rand.IntN(8)
	toggle := func() { w.operate(func() error { return w.disk.Flip(path, offset, mask) }) }
	toggle()
	w.note("fault: bit flip")
	w.logf("  in %s at %d", path, offset)
	return toggle
}

// recoverWithFlip damages a copy of a cleanly stopped store. The copy must give
// the same state, or else be refused by file and offset, and left alone.
func (w *world) recoverWithFlip() {
	f := w.fork()
	f.survey()
	file, offset := f.drawDamage()
	f.flip(file, offset)
	f.damaged = file
	err := f.open()
	if err == nil {
		f.afterExit()
		return
	}
	inLog, _ := errors.AsType[*log.CorruptionError](err)
	inSnapshot, _ := errors.AsType[*snap.CorruptionError](err)
	if inLog == nil && inSnapshot == nil || !strings.Contains(err.Error(), file) || f.disk.changes != 0 {
		f.failf("after a flip in %s at offset %d, the start made %d changes and said: %v", file, offset, f.disk.changes, err)
	}
	w.note("flips refused")
}

// damageSnapshot flips a bit in the newer of two snapshots, which must cost nothing.
func (w *world) damageSnapshot() {
	infos := w.snapshots()
	for _, info := range infos {
		if info.Path == w.damaged {
			return
		}
	}
	if w.damaged = ""; len(infos) >= 2 {
		w.damaged = infos[0].Path
		w.flip(w.damaged, w.rand.Int64N(infos[0].Size))
	}
}

// recoverWithoutSnapshot starts a copy from its older snapshot, or from the log alone.
func (w *world) recoverWithoutSnapshot() {
	f := w.fork()
	scan, infos := f.survey(), f.snapshots()
	switch {
	case len(infos) == 0:
		return
	case scan.Origin && scan.Start.LSN == 0:
	case len(infos) >= 2 && infos[1].Path != f.damaged:
		infos = infos[:1]
	default:
		return
	}
	for _, info := range infos {
		if err := f.disk.Remove(info.Path); err != nil {
			f.failf("%v", err)
		}
	}
	f.start()
	f.afterExit()
	w.counts["recoveries without the newest snapshot"]++
}
