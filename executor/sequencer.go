package executor

import (
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

// A chore is something other than a queued command for the sequencer to log.
// Lower ones go first.
type chore uint32

const (
	choreSkip chore = 1 << iota
	choreRules
	choreLimits
	choreAway  // of every waiter
	choreStart // a clock record, synced
	choreClock

	// These open a term, and nothing may overtake them.
	preamble = choreClock - 1
)

// A caller of Commit waits this long for room in the pipe, and then goes back to its connections.
const roomPatience = time.Millisecond

// opening is what a term logs before any client's write.
type opening struct {
	chores chore
	lost   uint32 // LSNs that the last run may have issued and lost
	rules  state.Rules
	limits state.Limits
}

// proposals is the leader's way into the log, which clients can't crowd.
type proposals struct {
	commands *ring.Ring[origin]
	chores   atomic.Uint32
	wake     func() // the sequencer
}

func (p *proposals) ask(c chore) {
	p.chores.Or(uint32(c))
	p.wake()
}

// sequencer makes batches, stamps them with the leader's slot, and gives them to
// the journal. A batch is whatever arrived while the last one was being committed.
// It is a part that goroutines take turns at: its own plays it for the other
// stages, and a caller of Commit for clients.
type sequencer struct {
	journal journal.Journal[origin]
	pipe    *journal.Pipe[origin]
	writes  *ring.Ring[origin]
	local   clock.Clock
	stats   *stats
	opened  func(reign uint64) // called once the opening is logged
	parker  *park.Goroutine
	mailbox mailbox

	offered atomic.Pointer[term]
	begun   atomic.Bool // the opening is logged
	retry   atomic.Bool // there may now be room for it

	taken  atomic.Bool // guards the rest, and the journal
	wanted atomic.Bool // there is work that whoever has taken it may not have seen
	*term              // nil while following
	reign  uint64      // that a member's journal last began, and has not ended; otherwise 0
	ending bool
}

// term is what the sequencer needs for one spell of leading.
type term struct {
	reign     uint64
	clock     *slots.Clock
	proposals *proposals
	opening   opening
	blocked   bool // the opening found the disk full
}

// offer is for the applier. By the time that the sequencer looks, the reign may be over.
func (s *sequencer) offer(t *term) {
	s.offered.Store(t)
	s.parker.Wake()
}

func (s *sequencer) follow() {
	s.term, s.reign = nil, 0
	s.begun.Store(false)
}

// isOpen reports whether the opening is logged. If not, it has another try.
func (s *sequencer) isOpen() bool {
	if s.begun.Load() {
		return true
	}
	s.retry.Store(true)
	s.parker.Wake()
	return false
}

// run is the step of its own goroutine. It reports no work left.
func (s *sequencer) run() bool {
	s.play(nil)
	return false
}

// play steps until there is no work, unless another goroutine is doing that.
func (s *sequencer) play(gather func()) (played bool) {
	for s.wanted.Store(true); s.wanted.Load() && s.taken.CompareAndSwap(false, true); s.taken.Store(false) {
		played = true
		s.wanted.Store(false)
		for s.step() {
			if gather != nil {
				s.pipe.AwaitRoom(roomPatience)
				gather()
			}
		}
	}
	return played
}

// seize keeps every caller of play out, once the one that is inside has left.
func (s *sequencer) seize() {
	for !s.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Millisecond)
	}
}

func (s *sequencer) idle() time.Duration {
	due := s.journal.Due()
	if due == never {
		return park.Forever
	}
	// What is overdue is with another goroutine, or waits for the applier.
	return max(due-s.local.Boot(), time.Millisecond)
}

func (s *sequencer) step() bool {
	served := s.mailbox.serve()
	if s.journal.Tend() {
		return true
	}
	if s.offered.Load() != nil {
		if t := s.offered.Swap(nil); t.reign == s.reign {
			s.term = t
		}
	}
	if s.term == nil {
		return discard(s.writes) || served
	}
	b := s.journal.Claim()
	if b == nil {
		return served
	}
	if s.blocked && s.retry.Swap(false) {
		s.blocked = false
	}
	if owed := chore(s.proposals.chores.Load()); owed != 0 && !s.blocked {
		s.do(owed&-owed, b)
		return true
	}
	s.collect(b, s.proposals.commands, (cap(b.Origins)+1)/2)
	s.collect(b, s.writes, cap(b.Origins))
	if len(b.Origins) == 0 {
		return served
	}
	b.Frame.Type, b.Frame.Count = log.Commands, uint32(len(b.Origins))
	if s.blocked {
		b.Failure = wire.StorageFull
	}
	s.commit(b, s.clock.Now())
	return true
}

func (s *sequencer) collect(b *batch, from *ring.Ring[origin], most int) {
	before, f := from.Taken(), &b.Frame
	for len(b.Origins) < most {
		o, body, ok := from.Peek()
		if !ok || replica.LengthSize+len(body) > cap(f.Payload)-len(f.Payload) {
			break
		}
		// Its client has reconnected, and may have had its retry answered long ago.
		if !o.outlived(s.reign) {
			f.Payload, b.Origins = replica.AppendCommand(f.Payload, body), append(b.Origins, o)
		}
		from.Pop()
	}
	if from.Taken() > before {
		from.Release()
	}
}

func (s *sequencer) do(c chore, b *batch) {
	s.proposals.chores.And(^uint32(c))
	f, now := &b.Frame, s.clock.Now()
	alone := func(command wire.Command) {
		f.Type, f.Count, f.Payload = log.Commands, 1, replica.AppendCommand(f.Payload, command.Append(nil))
		b.Origins = append(b.Origins, origin{})
	}
	switch first := &s.opening; c {
	case choreSkip:
		f.Type, f.Count = log.Skip, first.lost
	case choreRules:
		alone(wire.Command{Kind: wire.SetRules, Rules: uint16(first.rules)})
	case choreLimits:
		command := wire.Command{Kind: wire.SetLimits, Args: first.limits.Append(nil)}
		if first.chores&choreRules == 0 {
			command.Rules = uint16(first.rules)
		}
		alone(command)
	case choreAway:
		alone(wire.Command{Kind: wire.Away})
	case choreStart, choreClock:
		record := s.clock.Record(s.journal.AtRisk())
		if s.ending {
			record.AtRisk = 0
		}
		f.Type, f.Payload, now = log.Clock, record.Append(f.Payload), record.Elapsed
	}
	switch failure := s.commit(b, now); {
	case s.term == nil: // it has just lost the lead
	case failure != wire.OK && c&preamble != 0:
		s.proposals.chores.Or(uint32(c))
		s.blocked = true
	case c == choreStart:
		_ = s.journal.Sync() // a failure halts the engine
		s.begun.Store(true)
		s.opened(s.reign)
	}
}

// commit hands a batch to the journal, which passes on even one that has failed already.
func (s *sequencer) commit(b *batch, now time.Duration) wire.Code {
	f := &b.Frame
	commands, count := f.Type == log.Commands, f.Count
	if b.Time, f.Slot = now, uint64(s.clock.Slot(now)); commands && now == slots.EndOfTime && b.Failure == wire.OK {
		b.Failure = wire.SlotOverflow
	}
	failure := s.journal.Commit(b)
	if commands && failure == wire.OK {
		s.stats.batchSize.observe(uint64(count), 1)
	}
	return failure
}

// mark has the journal note a snapshot, behind the opening. It reports false if it
// must be called again. On a full disk it gives up, since deleting must go ahead.
func (s *sequencer) mark(lsn uint64) bool {
	if s.offered.Load() == nil && s.term == nil {
		return true
	}
	return s.term != nil && s.blocked || (s.begun.Load() || s.reign != 0) && s.journal.Mark(lsn)
}

// finish records a clean stop. settle must step this stage and the applier until neither has work.
func (s *sequencer) finish(settle func()) {
	if !s.begun.Load() {
		return
	}
	s.ending = true
	s.proposals.ask(choreClock)
	for settle(); !s.journal.Seal(); {
		settle()
	}
	settle()
	_ = s.journal.Sync() // a failure halts the engine
}
