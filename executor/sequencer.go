package executor

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

// A chore is something other than a client's write for the sequencer to log.
// Lower ones go first.
type chore uint32

const (
	choreSkip chore = 1 << iota
	choreLimits
	choreStart // a clock record, synced
	choreSync
	choreClock
	choreMarker
	choreSeal

	// These are owed from the start, and nothing may overtake them.
	preamble = choreSkip | choreLimits | choreStart
)

// smallestCommand is the least that a command takes in the log.
const smallestCommand = lengthSize + 9

// sequencer gives commands their LSNs and slot, and makes them durable. A batch
// is whatever arrived while the last one was being synced. It is a role: its own
// goroutine plays it for the other stages, and a caller of Commit for clients.
type sequencer struct {
	e          *Executor
	parker     *park.Goroutine
	mailbox    mailbox
	maxCommand int
	chores     atomic.Uint32
	markerLSN  atomic.Uint64
	begun      atomic.Bool // the preamble is logged
	retry      atomic.Bool // there may now be room for it

	role      sync.Mutex  // guards the rest, and the log's end
	wanted    atomic.Bool // there is work that the role's holder may not have seen
	lost      uint32      // LSNs that the last run may have issued and lost
	atRisk    uint32      // as many for this run
	unsynced  uint32      // commands
	blocked   bool        // the preamble found the disk full
	nextCheck int64       // log bytes at which to wake the background stages
	nextLSN   uint64      // or the LSN
	err       error       // why the engine halted
}

func (s *sequencer) init(e *Executor, found *recovery) {
	s.e, s.parker, s.maxCommand = e, park.NewGoroutine(), e.cfg.maxCommand()
	owed := choreStart
	if s.lost = found.clock.atRisk; s.lost > 0 {
		owed |= choreSkip
	}
	if found.machine.Limits() != e.cfg.Limits {
		owed |= choreLimits
	}
	s.chores.Store(uint32(owed))
	s.role.Lock() // until Run, and again after it
	if e.cfg.Sync.weak() {
		// Rotation syncs, so only one segment is at risk. The present one may be of another size.
		present, _ := e.log.Usage()
		s.atRisk = uint32(min(max(e.cfg.SegmentSize, present), log.MaxSegmentSize) / smallestCommand)
	}
}

// ask is for any goroutine.
func (s *sequencer) ask(c chore) {
	s.chores.Or(uint32(c))
	s.parker.Wake()
}

// run steps until there is no work, unless another goroutine is doing that. It reports none left.
func (s *sequencer) run() bool {
	for s.wanted.Store(true); s.wanted.Load() && s.role.TryLock(); s.role.Unlock() {
		s.wanted.Store(false)
		for s.step() {
		}
	}
	return false
}

func (s *sequencer) step() bool {
	served := s.mailbox.serve(s.e)
	b := s.e.pipe.claim()
	if b == nil {
		return served
	}
	if s.blocked && s.retry.Swap(false) {
		s.blocked = false
	}
	if owed := chore(s.chores.Load()); owed != 0 && !s.blocked {
		s.do(owed&-owed, b)
		return true
	}
	s.collect(b, s.e.internal, (cap(b.origins)+1)/2)
	s.collect(b, s.e.writes, cap(b.origins))
	if len(b.origins) == 0 {
		return served
	}
	b.frame.Type, b.frame.Count = log.Commands, uint32(len(b.origins))
	if s.blocked {
		b.failure = wire.StorageFull
	}
	s.commit(b, s.e.clock.now())
	return true
}

func (s *sequencer) collect(b *batch, from *ring.Ring[origin], most int) {
	before := len(b.origins)
	for len(b.origins) < most {
		o, body, ok := from.Peek()
		if !ok || lengthSize+len(body) > cap(b.frame.Payload)-len(b.frame.Payload) {
			break
		}
		b.frame.Payload, b.origins = appendCommand(b.frame.Payload, body), append(b.origins, o)
		from.Pop()
	}
	if len(b.origins) > before {
		from.Release()
	}
}

func (s *sequencer) do(c chore, b *batch) {
	s.chores.And(^uint32(c))
	f, now := &b.frame, s.e.clock.now()
	switch c {
	case choreSync:
		s.sync()
		return
	case choreSkip:
		f.Type, f.Count = log.Skip, s.lost
	case choreLimits:
		command := wire.Command{Kind: wire.SetLimits, Args: s.e.cfg.Limits.Append(nil)}
		f.Type, f.Count, f.Payload = log.Commands, 1, appendCommand(f.Payload, command.Append(nil))
		b.origins = append(b.origins, origin{})
	case choreStart, choreClock:
		record := s.e.clock.record(s.atRisk)
		f.Type, f.Payload, now = log.Clock, record.append(f.Payload), record.elapsed
	case choreMarker:
		f.Type, f.Payload = log.Marker, le.AppendUint64(f.Payload, s.markerLSN.Load())
	case choreSeal:
		s.sync() // a seal vouches only for what is durable
		f.Type = log.Seal
	}
	switch failure := s.commit(b, now); {
	case failure != wire.OK && c&preamble != 0:
		s.chores.Or(uint32(c))
		s.blocked = true
	case c == choreStart:
		s.sync()
		s.begun.Store(true)
		s.e.preparer.parker.Wake()
	}
}

// commit logs a batch, unless it has failed already, and hands it to the applier.
func (s *sequencer) commit(b *batch, now time.Duration) wire.Code {
	if b.failure == wire.OK {
		b.failure = s.append(&b.frame, now)
	}
	failure := b.failure
	s.e.pipe.send()
	s.e.applier.parker.Wake()

	if written, lsn := s.e.log.Written(), s.e.log.End().LSN; written >= s.nextCheck || lsn >= s.nextLSN || failure != wire.OK {
		cfg := &s.e.cfg
		s.nextCheck = written + min(cfg.SegmentSize/8, cfg.CheckpointBytes/8, 2<<20)
		s.nextLSN = lsn + uint64(cfg.CheckpointCommands/8)
		s.e.stats.loggedLSN.Store(lsn)
		s.e.preparer.parker.Wake()
		s.e.checkpointer.parker.Wake()
	}
	return failure
}

func (s *sequencer) append(f *log.Frame, now time.Duration) wire.Code {
	end := s.e.log.End()
	switch {
	case s.err != nil:
		return wire.EngineHalted
	case end.LSN+uint64(f.Count) > uint64(state.MaxLSN):
		return wire.LSNExhausted
	case now == endOfTime && f.Type == log.Commands:
		return wire.SlotOverflow
	}
	// Markers and seals leave the state alone, so they don't move its time.
	f.LSN, f.Slot = end.LSN+1, end.Slot
	if f.Type != log.Marker && f.Type != log.Seal {
		f.Slot = max(f.Slot, uint64(s.e.clock.slot(now)))
	}
	began := s.e.Uptime()
	var err error
	if f.End, err = s.e.log.Append(f.Type, f.Count, f.Slot, f.Payload); err != nil {
		if errors.Is(err, log.ErrFull) {
			return wire.StorageFull
		}
		s.halt(err)
		return wire.StorageFailure
	}
	if f.End.Segment != end.Segment {
		s.nextCheck = 0
	}
	if f.Type != log.Commands {
		return wire.OK
	}
	s.e.stats.batchSize.observe(uint64(f.Count), 1)
	policy := s.e.cfg.Sync
	if !policy.weak() {
		s.e.stats.syncTime.observe(uint64(s.e.Uptime()-began), 1)
	} else if s.unsynced += f.Count; policy.commands > 0 && s.unsynced >= policy.commands && !s.sync() {
		return wire.StorageFailure
	}
	return wire.OK
}

// sync makes the whole log durable, and reports whether it is.
func (s *sequencer) sync() bool {
	if s.err != nil {
		return false
	}
	began := s.e.Uptime()
	if err := s.e.log.Sync(); err != nil {
		s.halt(err)
		return false
	}
	if s.unsynced > 0 {
		s.e.stats.syncTime.observe(uint64(s.e.Uptime()-began), 1)
	}
	s.unsynced = 0
	return true
}

// halt follows a failed write or sync. What the disk now holds is unknown, and
// only recovery can find out.
func (s *sequencer) halt(err error) {
	s.err = err
	s.e.refuse(wire.EngineHalted)
	if s.e.onHalt != nil {
		s.e.onHalt()
	}
}

// finish records a clean stop. The applier has nothing left.
func (s *sequencer) finish() {
	if s.err == nil && s.begun.Load() {
		s.atRisk = 0
		s.ask(choreClock | choreSeal)
		s.e.settle()
		s.sync()
	}
}
