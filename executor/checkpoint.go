package executor

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

const (
	// The applier encodes this much of a snapshot between two batches.
	snapshotPiece = 32 << 10
	// The least time before a failed checkpoint is tried again unasked.
	checkpointRetry = time.Second
	longestRest     = 50 * time.Millisecond
)

// checkpointer writes snapshots while the other stages go on, and deletes what
// they make unnecessary. Two snapshots and the log since the older are kept.
type checkpointer struct {
	e      *Executor
	parker *park.Goroutine

	mu       sync.Mutex
	requests []func(snap.Info, error)

	keptBytes, writingBytes atomic.Int64

	newest    snap.Info
	position  log.Position // of newest
	written   int64        // what log.Written was then; negative if that was before this run
	notBefore time.Duration
	retryAt   time.Duration // the same, while a checkpoint would make room for writes
	asked     bool          // for the checkpoint in progress
	piece     []byte
}

func (c *checkpointer) init(e *Executor, found *recovery) {
	c.e, c.parker = e, park.NewGoroutine()
	c.newest, c.position, c.written = found.loaded, found.scan.Start, -found.scan.Bytes
	for _, info := range found.snapshots[:min(2, len(found.snapshots))] {
		c.keptBytes.Add(info.Size)
	}
	if len(found.damaged) > 0 {
		c.requests = append(c.requests, func(snap.Info, error) {}) // to have two sound ones again
	}
}

// Checkpoint asks for a snapshot that holds every write answered so far. done
// is called once, on the checkpointer, before that file can be deleted.
func (e *Executor) Checkpoint(done func(snap.Info, error)) {
	c := &e.checkpointer
	c.mu.Lock()
	err := c.interrupted()
	if err == nil {
		c.requests = append(c.requests, done)
	}
	c.mu.Unlock()
	if err != nil {
		done(snap.Info{}, err)
	}
	c.parker.Wake()
}

func (c *checkpointer) interrupted() error {
	if code := c.e.stopCode(); code != wire.OK {
		return errors.New(Explain(code))
	}
	return nil
}

// debt is how many times over the log has grown enough to call for a checkpoint.
func (c *checkpointer) debt() int64 {
	cfg := &c.e.cfg
	commands := int64(c.e.stats.loggedLSN.Load()) - int64(c.position.LSN)
	return max((c.e.log.Written()-c.written)/cfg.CheckpointBytes, commands/cfg.CheckpointCommands)
}

// idle is how long until a checkpoint is due unasked.
func (c *checkpointer) idle() time.Duration {
	_, segments := c.e.log.Usage()
	freesRoom := c.e.full.Load() && segments > 1
	switch {
	case c.e.stopCode() != wire.OK, !freesRoom && c.debt() < 1:
		return park.Forever
	case freesRoom:
		return max(0, c.retryAt-c.e.clock.now())
	}
	return max(0, c.notBefore-c.e.clock.now())
}

func (c *checkpointer) step() bool {
	c.mu.Lock()
	requests := c.requests
	c.requests = nil
	c.mu.Unlock()
	if len(requests) == 0 && c.idle() > 0 {
		return false
	}
	e, began := c.e, c.e.Uptime()
	c.asked = len(requests) > 0
	err := c.checkpoint()
	c.notBefore, c.retryAt = e.clock.now()+e.cfg.CheckpointInterval, 0
	if err == nil {
		e.stats.checkpointed(c.newest.LSN, began, e.Uptime())
		e.cfg.Logger.Debug("checkpoint", "lsn", c.newest.LSN, "bytes", c.newest.Size)
	} else if c.interrupted() == nil {
		c.retryAt = e.clock.now() + checkpointRetry
		c.notBefore = max(c.notBefore, c.retryAt)
		e.stats.checkpointFailures.Add(1)
		e.cfg.Logger.Error("a checkpoint failed; serving goes on, and the log grows until one succeeds", "error", err)
	}
	for _, done := range requests {
		done(c.newest, err)
	}
	e.preparer.parker.Wake()
	return true
}

func (c *checkpointer) checkpoint() error {
	if err := c.interrupted(); err != nil {
		return err
	}
	e, previous, previousAt := c.e, c.newest, c.position
	if err := c.writeSnapshot(); err != nil {
		return err
	}
	if c.newest.Path == previous.Path {
		if !e.full.Load() {
			return nil // the log has not moved
		}
		// Not even a marker fits any more. The next snapshot would be a copy of
		// this one, so it stands in for both, as the only way to make room.
		previous = snap.Info{}
	}
	c.keptBytes.Store(previous.Size + c.newest.Size)

	// On a full disk the marker may not be logged, and deleting must go ahead all the same.
	e.sequencer.markerLSN.Store(c.newest.LSN)
	e.sequencer.ask(choreMarker)
	var err error
	for logged := false; !logged; {
		c.onSequencer(func() {
			s := &e.sequencer
			logged = s.blocked || chore(s.chores.Load())&choreMarker == 0
			if logged && !s.sync() {
				err = s.err
			}
		})
	}
	if err != nil {
		return err
	}
	keep := []string{c.newest.Path}
	if previous.Path != "" {
		keep = append(keep, previous.Path)
	}
	if err := snap.Prune(e.cfg.FS, snapDir(e.cfg.Dir), keep...); err != nil {
		return err
	}
	began := e.Uptime()
	return e.log.Trim(previousAt, func() {
		c.rest(e.Uptime() - began)
		began = e.Uptime()
	})
}

// rest follows some work, so that a checkpoint which nobody is waiting for
// takes at most a fifth of the applier's time and of the disk's.
func (c *checkpointer) rest(worked time.Duration) {
	if c.e.threaded && !c.asked && !c.e.full.Load() && c.interrupted() == nil {
		time.Sleep(min(4*worked, longestRest))
	}
}

func (c *checkpointer) writeSnapshot() (err error) {
	e, a := c.e, &c.e.applier
	var frozen *state.Snapshot
	var at log.Position
	more := true
	for prepare := func() { more = a.machine.PrepareSnapshot() }; more; {
		c.call(&a.mailbox, a.parker, &prepare)
	}
	written := e.log.Written()
	c.onApplier(func() {
		if at = a.position; a.machine.Limits() == (state.Limits{}) {
			err = errors.New("the store has not logged its limits yet")
		} else if at != c.position || c.newest.Path == "" {
			frozen, err = a.machine.Snapshot()
			c.piece = a.clock.append(c.piece[:0])
		}
	})
	if frozen == nil {
		return err
	}
	defer func() {
		var release func()
		c.onApplier(func() { release = frozen.End() })
		release()
		c.writingBytes.Store(0)
	}()
	// A snapshot must never be ahead of the durable log.
	c.onSequencer(func() {
		if !e.sequencer.sync() {
			err = e.sequencer.err
		}
	})
	if err != nil {
		return err
	}
	info, err := snap.Write(e.cfg.FS, snapDir(e.cfg.Dir), snap.Meta{Store: e.store, Position: at},
		func(w io.Writer) error { return c.stream(frozen, w) })
	if err == nil {
		c.newest, c.position, c.written = info, at, written+vfs.BlockSize // its own marker must not call for the next
	}
	return err
}

func (c *checkpointer) stream(frozen *state.Snapshot, w io.Writer) (err error) {
	// A small state still takes several pieces, so tests and simulations see them interleave.
	size, done := int(min(c.e.stats.snapshotSize.Load()/4, snapshotPiece)), false
	var began time.Duration
	encode := func() {
		began = c.e.Uptime()
		c.piece, done = frozen.Append(c.piece, size)
	}
	for !done && err == nil {
		c.call(&c.e.applier.mailbox, c.e.applier.parker, &encode)
		if _, err = w.Write(c.piece); err == nil {
			err = c.interrupted()
		}
		c.writingBytes.Add(int64(len(c.piece)))
		c.piece = c.piece[:0]
		c.rest(c.e.Uptime() - began)
	}
	return err
}

func (c *checkpointer) onApplier(f func()) { c.call(&c.e.applier.mailbox, c.e.applier.parker, &f) }

func (c *checkpointer) onSequencer(f func()) {
	c.call(&c.e.sequencer.mailbox, c.e.sequencer.parker, &f)
}

// call has another stage run f, and waits for that.
func (c *checkpointer) call(box *mailbox, stage parker, f *func()) {
	e := c.e
	box.call.Store(f)
	stage.Wake()
	for box.call.Load() != nil {
		if e.threaded {
			c.parker.Park(park.Forever)
			continue
		}
		if e.between != nil {
			e.between()
		}
		e.sequencer.step()
		e.applier.step()
	}
}
