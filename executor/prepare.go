package executor

import (
	"errors"
	"fmt"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
)

const fullDiskRetry = 250 * time.Millisecond

// preparer keeps the next segment ready, and stops client writes while there is
// still room to get out of a full disk: the rest of the present segment for
// expiries and restarts, and free space for checkpoints, which shorten the log.
type preparer struct {
	e      *Executor
	parker *park.Goroutine
}

func (p *preparer) init(e *Executor) { p.e, p.parker = e, park.NewGoroutine() }

func (p *preparer) step() bool {
	e := p.e
	if e.stopping.Load() != 0 {
		return false
	}
	wasFull, err := e.full.Load(), p.room()
	prepared := false
	if err == nil && e.log.NeedsSpare() {
		err = e.log.Prepare()
		prepared = err == nil
	}
	if err == nil && !e.sequencer.begun.Load() {
		e.sequencer.retry.Store(true)
		e.sequencer.parker.Wake()
		return prepared
	}
	p.conclude(err)
	return prepared || wasFull != e.full.Load()
}

// check decides whether writes are accepted at the start, without waiting for a segment.
func (p *preparer) check() {
	err := p.room()
	if err == nil && !p.e.sequencer.begun.Load() {
		err = errors.New("the log has no room for another frame")
	}
	p.conclude(err)
}

func (p *preparer) conclude(err error) {
	e := p.e
	switch wasFull := e.full.Swap(err != nil); {
	case err != nil && !wasFull:
		e.cfg.Logger.Error("refusing writes with storage_full until there is room", "error", err)
		e.checkpointer.parker.Wake()
	case err == nil && wasFull:
		e.cfg.Logger.Info("there is room again; accepting writes")
	}
}

// room says why the free space is too little, if it is.
func (p *preparer) room() error {
	e := p.e
	free, err := e.cfg.FS.Free(e.cfg.Dir)
	if err != nil {
		return nil // then the writes themselves will tell
	}
	// The half segment is for what arrives before the next look.
	need := e.checkpointRoom() + e.cfg.SegmentSize/2
	if e.log.NeedsSpare() {
		need += e.cfg.SegmentSize
	}
	if free < need {
		return fmt.Errorf("%s has %d bytes free, and the next segment (--segment-size) and checkpoint need %d", e.cfg.Dir, free, need)
	}
	return nil
}

// checkpointRoom is the free space that not even the log may take, or nothing
// could ever shorten it. A checkpoint needs room for a third snapshot, and the
// two before it may have to catch up with the state first.
func (e *Executor) checkpointRoom() int64 {
	snapshot := e.stats.snapshotSize.Load()
	// A snapshot that is being written is using the room that was kept for it.
	return max(snapshot, 3*snapshot-e.checkpointer.keptBytes.Load()) - min(snapshot, e.checkpointer.writingBytes.Load())
}

func (p *preparer) idle() time.Duration {
	if p.e.full.Load() {
		return fullDiskRetry
	}
	return park.Forever
}
