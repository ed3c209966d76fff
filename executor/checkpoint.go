package executor

import (
	"errors"
	"io"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

const (
	// The least time before a failed checkpoint is tried again unasked.
	checkpointRetry = time.Second
	longestRest     = 50 * time.Millisecond
)

// checkpointer writes snapshots while the other stages go on, and deletes what
// they make unnecessary. Two snapshots and the log since the older are kept.
type checkpointer struct {
	folder                    *folder.Folder
	log                       *log.Writer
	gate                      *gate
	stats                     *stats
	local                     clock.Clock
	logger                    *slog.Logger
	pieceSize                 int
	everyBytes, everyCommands int64
	interval                  time.Duration

	onApplier   *mailbox
	replica     *replica.Replica // only for calls on the applier
	onSequencer *mailbox
	sync        func() error // these two only for calls on the sequencer
	mark        func(lsn uint64) bool

	look       func() // for what others have done to the files
	finished   func()
	parker     *park.Goroutine
	threaded   bool
	stepOthers func() // in place of waiting, unless threaded

	mu       sync.Mutex
	requests []func(snap.Info, error)
	losses   []folder.Loss // that no checkpoint has made up for yet
	mending  bool          // there are some, or a checkpoint has taken them

	unsound atomic.Pointer[error] // set while a start would need a lost file, once a checkpoint has failed

	newest    snap.Info
	position  log.Position  // of newest
	entry     replica.Entry // the last that it holds, if it is a member's
	written   int64         // what log.Written was then; negative if that was before this run
	notBefore time.Duration // by the boot clock
	retryAt   time.Duration // the same, while a checkpoint would make room for writes or make up for a loss
	asked     bool          // for the checkpoint in progress
	piece     []byte
}

func (c *checkpointer) start(found *folder.Recovery) {
	c.newest, c.position, c.written = found.Loaded, found.Scan.Start, -found.Scan.Bytes
	c.entry = found.LoadedEntry
	for _, info := range found.Snapshots[:min(2, len(found.Snapshots))] {
		c.stats.keptBytes.Add(info.Size)
	}
	if len(found.Damaged) > 0 {
		c.requests = append(c.requests, func(snap.Info, error) {}) // to have two sound ones again
	}
}

// Checkpoint asks for a snapshot that holds every write answered so far. done
// is called once, on the checkpointer, before that file can be deleted.
func (e *Executor) Checkpoint(done func(snap.Info, error)) { e.checkpointer.request(done) }

// OpenSnapshot opens what a checkpoint wrote, in this executor's own folder whatever its path now leads to.
func (e *Executor) OpenSnapshot(info snap.Info) (vfs.File, error) { return e.folder.OpenSnapshot(info) }

func (c *checkpointer) request(done func(snap.Info, error)) {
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
	if code := c.gate.stopCode(); code != wire.OK {
		return errors.New(Explain(code))
	}
	return nil
}

// debt is how many times over the log has grown enough to call for a checkpoint.
func (c *checkpointer) debt() int64 {
	commands := int64(c.stats.loggedLSN.Load()) - int64(c.newest.LSN)
	return max((c.log.Written()-c.written)/c.everyBytes, commands/c.everyCommands)
}

// idle is how long until a checkpoint is due unasked.
func (c *checkpointer) idle() time.Duration {
	_, segments := c.log.Usage()
	urgent := c.gate.isFull() && segments > 1 || c.hasLosses()
	switch {
	case c.gate.stopCode() != wire.OK, !urgent && c.debt() < 1:
		return park.Forever
	case urgent:
		return max(0, c.retryAt-c.local.Boot())
	}
	return max(0, c.notBefore-c.local.Boot())
}

func (c *checkpointer) step() bool {
	c.mu.Lock()
	requests := c.requests
	c.requests = nil
	c.mu.Unlock()
	if len(requests) == 0 && c.idle() > 0 {
		return false
	}
	began := c.stats.uptime()
	c.asked = len(requests) > 0 || c.hasLosses()
	losses, entry := c.takeLosses(), c.entry.Index
	err := c.checkpoint(len(losses) > 0)
	if err != nil {
		c.look() // for the true cause
	}
	if vfs.IsNoSpace(err) {
		_ = c.log.Shed(math.MaxInt64) // a quota may not show in the free space
	}
	c.settleLosses(losses, err)
	c.notBefore, c.retryAt = c.local.Boot()+c.interval, 0
	if err == nil {
		if entry != 0 && entry == c.entry.Index {
			// A member's log also grows by ballots and by entries that are not committed. No checkpoint shortens that.
			c.written, c.retryAt = c.log.Written(), c.local.Boot()+checkpointRetry
		}
		c.stats.checkpointed(c.newest.LSN, began, c.stats.uptime())
		c.logger.Debug("checkpoint", "lsn", c.newest.LSN, "bytes", c.newest.Size)
	} else if c.interrupted() == nil {
		c.retryAt = c.local.Boot() + checkpointRetry
		c.notBefore = max(c.notBefore, c.retryAt)
		c.stats.checkpointFailures.Add(1)
		c.logger.Error("a checkpoint failed; serving goes on, and the log grows until one succeeds", "error", err)
	}
	for _, done := range requests {
		done(c.newest, err)
	}
	c.finished()
	return true
}

// checkpoint keeps the previous snapshot and the log since, unless alone is set.
func (c *checkpointer) checkpoint(alone bool) error {
	if err := c.interrupted(); err != nil {
		return err
	}
	previous, previousAt := c.newest, c.position
	if err := c.writeSnapshot(); err != nil {
		return err
	}
	if alone {
		previous, previousAt = snap.Info{}, c.position
	} else if c.newest.Path == previous.Path {
		if !c.gate.isFull() {
			return nil // the log has not moved
		}
		// Not even a marker fits any more. The next snapshot would be a copy of
		// this one, so it stands in for both, as the only way to make room.
		previous = snap.Info{}
	}
	c.stats.keptBytes.Store(previous.Size + c.newest.Size)

	var err error
	for marked := false; !marked; {
		c.call(c.onSequencer, new(func() {
			if marked = c.mark(c.newest.LSN); marked {
				err = c.sync()
			}
		}))
	}
	if err != nil {
		return err
	}
	// Nothing is deleted that isn't this store's, or that a start might need after all.
	if c.look(); c.gate.err() != nil || c.hasLosses() {
		return c.gate.err()
	}
	if err := c.folder.Prune(c.newest, previous); err != nil {
		return err
	}
	began := c.stats.uptime()
	return c.log.Trim(previousAt, func() {
		c.rest(c.stats.uptime() - began)
		began = c.stats.uptime()
	})
}

// rest follows some work, so that a checkpoint which nobody is waiting for
// takes at most a fifth of the applier's time and of the disk's.
func (c *checkpointer) rest(worked time.Duration) {
	if c.threaded && !c.asked && !c.gate.isFull() && c.interrupted() == nil {
		time.Sleep(min(4*worked, longestRest))
	}
}

func (c *checkpointer) writeSnapshot() (err error) {
	r := c.replica
	var rules state.Rules
	var frozen *state.Snapshot
	var at, label log.Position
	var entry replica.Entry
	more := true
	for prepare := func() { more = r.Machine.PrepareSnapshot() }; more; {
		c.call(c.onApplier, &prepare)
	}
	written := c.log.Written()
	c.call(c.onApplier, new(func() {
		at, label, entry = r.Position, r.Label(), r.LastEntry()
		if rules = r.Machine.Rules(); r.Machine.Limits() == (state.Limits{}) {
			err = errors.New("the store has not logged its limits yet")
		} else if at != c.position || entry.Index != c.entry.Index || c.newest.Path == "" {
			frozen, err = r.Machine.Snapshot()
			c.piece = r.AppendHead(c.piece[:0], false)
		}
	}))
	if frozen == nil {
		return err
	}
	defer func() {
		var release func()
		c.call(c.onApplier, new(func() { release = frozen.End() }))
		release()
		c.stats.writingBytes.Store(0)
	}()
	// A snapshot must never be ahead of the durable log.
	c.call(c.onSequencer, new(func() { err = c.sync() }))
	if err != nil {
		return err
	}
	info, err := c.folder.WriteSnapshot(label, rules, func(w io.Writer) error { return c.stream(frozen, w) })
	if err == nil {
		c.newest, c.position, c.written = info, at, written+vfs.BlockSize // its own marker must not call for the next
		c.entry = entry
	}
	return err
}

func (c *checkpointer) stream(frozen *state.Snapshot, w io.Writer) (err error) {
	// A small state still takes several pieces, so tests and simulations see them interleave.
	size, done := min(int(c.stats.snapshotSize.Load()/4), c.pieceSize), false
	var began time.Duration
	encode := func() {
		began = c.stats.uptime()
		c.piece, done = frozen.Append(c.piece, size)
	}
	for !done && err == nil {
		c.call(c.onApplier, &encode)
		if _, err = w.Write(c.piece); err == nil {
			err = c.interrupted()
		}
		c.stats.writingBytes.Add(int64(len(c.piece)))
		c.piece = c.piece[:0]
		c.rest(c.stats.uptime() - began)
	}
	return err
}

// call has another stage run f, and waits for that.
func (c *checkpointer) call(box *mailbox, f *func()) {
	box.call.Store(f)
	box.wake()
	for box.call.Load() != nil {
		if c.threaded {
			c.parker.Park(park.Forever)
		} else {
			c.stepOthers()
		}
	}
}
