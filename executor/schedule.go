package executor

import (
	"time"

	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	never = slots.Never
	// While there are holds the applier sleeps no longer than this, since its
	// timer, unlike the slot clock, stops while the machine is suspended.
	lookAhead = 250 * time.Millisecond
	// The clock is logged soon after a start and then ever more rarely, so that
	// time moves on even if the machine keeps rebooting.
	firstClockGap, lastClockGap = 125 * time.Millisecond, 2 * time.Second
	// On a full disk each frame eats into the room that was kept back.
	fullDiskPace = time.Second
)

// schedule is when the leader next has to act by itself, by the boot clock.
// Acting is only ever asking the sequencer to log something.
type schedule struct {
	next time.Duration // the earliest of all

	round, waiters, clock time.Duration
	callers, callersRest  time.Duration // when to compare them with the state, and not before when on a full disk
	clockGap              time.Duration
	scanned               time.Duration // when the waiters last were
	served                time.Duration // the time until then, without spells of being frozen

	proposed   int  // expiries, time-outs and withdrawals that have not come back yet
	unreported bool // a caller's leaving or returning could not be logged
	buf        [32]byte
}

func (s *schedule) init(now time.Duration) {
	*s = schedule{callers: never, clock: now + firstClockGap, clockGap: firstClockGap, scanned: now}
}

func (s *schedule) lookForCallers(at time.Duration) {
	s.callers, s.next = min(s.callers, at), min(s.next, at)
}

// applied plans for what a frame may have changed.
func (l *leader) applied(logged bool) {
	s := &l.schedule
	if logged && s.unreported {
		s.lookForCallers(l.now)
	}
	s.next = min(s.next, l.clock.Due(l.slot()+1))
}

// returned follows one of the sidecar's own commands, whether or not it was logged.
func (l *leader) returned(c *wire.Command, logged bool) {
	switch c.Kind {
	case wire.Expire, wire.TimeOut, wire.Abandon:
		l.schedule.proposed--
	case wire.Away, wire.Back:
		l.callerReported(state.LSN(c.ID), logged)
	case wire.SetLimits:
		l.fitWaits()
		l.doubtAll() // it may have raised the rules too
	case wire.SetRules:
		l.doubtAll()
	}
}

func (l *leader) tick() {
	s, full := &l.schedule, l.gate.isFull()
	s.next = never
	if l.gate.stopCode() != wire.OK {
		return
	}
	// Callers go first, so that no expiry grants to one who has left.
	callers := s.callers
	if full {
		callers = max(callers, s.callersRest)
	}
	if l.now >= callers {
		if s.callers, callers = never, never; l.reportCallers() {
			s.callersRest = l.now + fullDiskPace
		}
	}
	if l.machine.Timed() {
		if !full {
			s.clock = min(s.clock, l.now+lastClockGap)
		}
		if l.now >= s.clock {
			// On a full disk the gap goes on doubling. That takes few frames, and still
			// ages out the records that may be what makes a snapshot too large.
			if s.clockGap *= 2; !full {
				s.clockGap = min(s.clockGap, lastClockGap)
			}
			s.clock = l.now + s.clockGap
			l.proposals.ask(choreClock)
		}
		if s.next = s.clock; full && callers != never && callers == s.callersRest {
			s.round = max(s.round, callers)
		}
		s.next = min(s.next, l.proposeDue(full))
	} else {
		s.clock = l.now + s.clockGap
	}
	s.next = min(s.next, callers, l.endQuietWatches())
	l.stats.publishBacklog(l.machine, l.slot())
}

// proposeDue asks for one tick's expiries, time-outs and withdrawals, and
// returns when there may be more.
func (l *leader) proposeDue(full bool) time.Duration {
	s, slot := &l.schedule, l.slot()
	nextSlot := l.clock.Due(slot + 1)
	// Until the last round is applied, the state still shows it as due.
	if s.proposed > 0 || s.unreported || l.now < s.round {
		return max(nextSlot, s.round)
	}
	// Waiters go first: a flood of expiries must not starve them.
	next := never
	if l.machine.Usage().Waiters == 0 {
		s.waiters, s.scanned = l.now, l.now
	} else {
		if l.now >= s.waiters {
			s.waiters = l.scanWaiters(slot)
		}
		next = s.waiters
	}
	l.machine.Due(slot, func(id state.LSN, deadline state.Slot) bool {
		return l.propose(wire.Command{Kind: wire.Expire, ID: uint64(id), Deadline: uint64(deadline)})
	})
	if s.proposed > 0 {
		if s.round = nextSlot; full {
			s.round = max(nextSlot, l.now+fullDiskPace)
		}
		l.proposals.wake()
		return s.round
	}
	if l.machine.Holds() > 0 {
		next = min(next, l.now+lookAhead)
		if count, oldest := l.machine.Backlog(l.clock.SlotAt(l.now+lookAhead) + 1); count > 0 {
			next = min(next, l.clock.Due(oldest+1))
		}
	}
	// What is due and found no room among the proposals must not be asked for in a tight loop.
	return max(next, min(nextSlot, l.now+time.Millisecond))
}

func (l *leader) propose(c wire.Command) bool {
	s := &l.schedule
	if s.proposed == l.perTick || !l.push(c) {
		return false
	}
	s.proposed++
	return true
}

func (l *leader) push(c wire.Command) bool {
	return l.proposals.commands.Push(origin{}, c.Append(l.schedule.buf[:0]))
}
