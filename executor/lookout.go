package executor

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
)

const lookEvery = 500 * time.Millisecond

// lookout notices what other programs do to the data folder. A commit can't: a
// write to a file that has been deleted succeeds. It polls, since no file system
// reports a mount or a parent's renaming, and has a goroutine of its own, since
// filling a segment or writing a snapshot can take many seconds.
type lookout struct {
	folder *folder.Folder
	log    *log.Writer
	gate   *gate
	logger *slog.Logger
	mend   func([]folder.Loss)
	looked func() // the spare or the free space may have gone
	parker *park.Goroutine

	mu       sync.Mutex // for look, which other stages call too
	unlocked bool       // the lock file could not be taken again
}

func (l *lookout) step() bool {
	l.look()
	if l.gate.err() == nil {
		l.relock()
		l.looked()
	}
	return false
}

func (l *lookout) idle() time.Duration { return clock.UntilBeat(lookEvery) }

func (l *lookout) look() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.gate.err() != nil {
		return
	}
	losses, err := l.folder.Inspect(l.log)
	if err != nil {
		l.gate.halt(err)
		l.log.Abandon(err) // or the writes that are queued would still be answered ok
	} else if len(losses) > 0 {
		l.logger.Warn("another program has changed the store's files; taking a checkpoint, so that a start can do without them",
			"file", losses[0].Path, "was", losses[0].What, "files", len(losses))
		l.mend(losses)
	}
}

// relock is no reason to halt if it fails. The folder itself is still locked, and
// the one release that goes by the file alone refuses this log's format.
func (l *lookout) relock() {
	again, err := l.folder.Relock()
	if again {
		l.logger.Warn("the lock file was removed or replaced, and has been taken again", "data", l.folder.Dir)
	} else if err != nil && !l.unlocked {
		l.logger.Warn("the lock file was removed or replaced, and can't be taken again yet; the folder itself is still locked", "error", err)
	}
	l.unlocked = err != nil
}

// mend asks for a checkpoint that stands alone. Halting instead would throw away
// the state in memory, which may be the only whole copy.
func (c *checkpointer) mend(losses []folder.Loss) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.losses = append(c.losses, losses...)
	c.mending = true
	c.parker.Wake()
}

func (c *checkpointer) hasLosses() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.losses) > 0
}

// takeLosses begins a checkpoint.
func (c *checkpointer) takeLosses() []folder.Loss {
	c.mu.Lock()
	defer c.mu.Unlock()
	losses := c.losses
	c.losses = nil
	if slices.ContainsFunc(losses, func(l folder.Loss) bool { return l.Path == c.newest.Path }) {
		c.newest = snap.Info{} // so it is written again even if the log has not moved
	}
	return losses
}

// settleLosses ends a checkpoint, and keeps the losses that it has not made up for.
func (c *checkpointer) settleLosses(losses []folder.Loss, err error) {
	hinders := func(l folder.Loss) bool { return l.Hinders(c.newest, c.position) }
	var unsound *error
	if err == nil {
		// The applier may not yet have left a segment that the log has.
		losses = slices.DeleteFunc(losses, func(l folder.Loss) bool { return l.Segment == 0 || !hinders(l) })
	} else if i := slices.IndexFunc(losses, hinders); i >= 0 {
		unsound = new(fmt.Errorf("%s was %s, and a start may fail until a checkpoint succeeds: %w", losses[i].Path, losses[i].What, err))
	}
	c.unsound.Store(unsound)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.losses = append(losses, c.losses...); len(c.losses) == 0 && c.mending {
		c.mending = false
		c.logger.Info("the store's files are whole again", "lsn", c.newest.LSN)
	}
}

// finishMending waits for the checkpoint that is owed, if one is. If the files are
// then still not enough for a start, the stop is not a clean one.
func (c *checkpointer) finishMending() {
	// More may be lost meanwhile, but a stop must end.
	for tries := 0; tries < 3 && c.isMending(); tries++ {
		done := make(chan struct{})
		c.request(func(snap.Info, error) { close(done) })
		<-done
	}
	if err := c.unsound.Load(); err != nil {
		c.gate.halt(*err)
	}
}

func (c *checkpointer) isMending() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.mending
}
