package executor

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

const fullDiskRetry = 250 * time.Millisecond

// preparer keeps the next segment ready, and stops client writes while there is
// still room to get out of a full disk: the rest of the present segment for
// expiries and restarts, and free space for checkpoints, which shorten the log.
type preparer struct {
	folder      *folder.Folder
	log         *log.Writer
	segmentSize int64
	gate        *gate
	stats       *stats
	logger      *slog.Logger
	isOpen      func() bool // the term's opening is logged; if not, it is tried again
	becameFull  func()
	look        func()        // halts the engine if the folder is lost
	unsound     func() *error // why the files are not enough for a start, if they aren't
	parker      *park.Goroutine
}

func (p *preparer) step() bool {
	if p.gate.stopCode() != wire.OK {
		return false
	}
	wasFull, err := p.gate.isFull(), p.room()
	prepared := false
	if err == nil && p.log.NeedsSpare() {
		err = p.log.Prepare()
		prepared = err == nil
	}
	if err == nil && !p.isOpen() {
		return prepared
	}
	p.conclude(err)
	return prepared || wasFull != p.gate.isFull()
}

// check decides whether writes are accepted at the start, without waiting for a segment.
func (p *preparer) check() {
	err := p.room()
	if err == nil && !p.isOpen() {
		err = errors.New("the log has no room for another frame")
	}
	p.conclude(err)
}

func (p *preparer) conclude(err error) {
	var reason *string
	if err != nil {
		if p.look(); p.gate.err() != nil {
			return // it is not for want of room
		}
		reason = new(err.Error())
	}
	switch wasFull := p.gate.full.Swap(reason) != nil; {
	case err != nil && !wasFull:
		p.logger.Error("refusing writes with storage_full until there is room", "error", err)
		p.becameFull()
	case err == nil && wasFull:
		p.logger.Info("there is room again; accepting writes")
	}
}

// room says why the free space is too little, if it is.
func (p *preparer) room() error {
	if err := p.unsound(); err != nil {
		return *err
	}
	// The half segment is for what arrives before the next look.
	need := p.stats.checkpointRoom() + p.segmentSize/2
	_ = p.log.Shed(need) // what it can't delete is not free below
	if p.log.NeedsSpare() {
		need += max(0, p.segmentSize-p.log.Reusable())
	}
	free, err := p.folder.Free()
	if err != nil {
		return nil // then the writes themselves will tell
	}
	if free < need {
		return fmt.Errorf("%s has %d bytes free, and the next segment (--segment-size) and checkpoint need %d", p.folder.Dir, free, need)
	}
	return nil
}

// checkpointRoom is the free space that not even the log may take, or nothing
// could ever shorten it. A checkpoint needs room for a third snapshot, and the
// two before it may have to catch up with the state first.
func (s *stats) checkpointRoom() int64 {
	// A file takes whole blocks, and may need one more for its name or its extents.
	snapshot := (snap.FileSize(slots.RecordSize+s.snapshotSize.Load())/vfs.BlockSize + 2) * vfs.BlockSize
	// A snapshot that is being written is using the room that was kept for it.
	return max(snapshot, 3*snapshot-s.keptBytes.Load()) - min(snapshot, s.writingBytes.Load())
}

func (p *preparer) idle() time.Duration {
	if p.gate.isFull() {
		return fullDiskRetry
	}
	return park.Forever
}

// explain is Explain, with the figures of a storage_full, for a write that was already queued.
func (g *gate) explain(code wire.Code) string {
	if reason := cmp.Or(g.full.Load(), g.refused.Load()); reason != nil && code == wire.StorageFull {
		return Explain(code) + " (" + *reason + ")"
	}
	return Explain(code)
}

// swelling wakes the preparer whenever the state has grown by a step. The log's
// growth is no guide to that: a short command can take hundreds of long names.
type swelling struct {
	step, least int64
	wake        func()
}

func (s *swelling) reached(size int64) {
	if size < s.least {
		s.least = size
	} else if size-s.least >= s.step {
		s.least = size
		s.wake()
	}
}

// growth wakes the preparer and the checkpointer whenever the log has grown by a step.
type growth struct {
	log      *log.Writer
	bytes    int64
	commands uint64
	stats    *stats
	wake     func()

	segment, nextLSN uint64
	nextBytes        int64
}

func (g *growth) appended(end log.Position, failure wire.Code) {
	if written := g.log.Written(); written >= g.nextBytes || end.LSN >= g.nextLSN || end.Segment != g.segment || failure != wire.OK {
		g.segment, g.nextLSN, g.nextBytes = end.Segment, end.LSN+g.commands, written+g.bytes
		g.stats.loggedLSN.Store(end.LSN)
		g.wake()
	}
}
