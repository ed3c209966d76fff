package executor

import (
	"math"
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	never = time.Duration(math.MaxInt64)
	// While there are holds the applier sleeps no longer than this, since its
	// timer, unlike the slot clock, stops while the machine is suspended.
	lookAhead = 250 * time.Millisecond
	sealAfter = 500 * time.Millisecond
	// The clock is logged soon after a start and then ever more rarely, so that
	// time moves on even if the machine keeps rebooting.
	firstClockGap, lastClockGap = 125 * time.Millisecond, 2 * time.Second
	// On a full disk each frame eats into the room that was kept back.
	fullDiskPace = time.Second
)

// schedule is when the applier next has to act by itself, in the store's time.
// Acting is only ever asking the sequencer to log something.
type schedule struct {
	next time.Duration // the earliest of all

	round, waiters, seal, sync, clock time.Duration
	clockGap                          time.Duration
	scanned                           time.Duration // when the waiters last were

	proposed int // commands that have not come back yet
	buf      [32]byte
}

func (s *schedule) init(now time.Duration) {
	*s = schedule{seal: never, sync: never, clock: now + firstClockGap, clockGap: firstClockGap, scanned: now}
}

// applied plans for what a frame may have changed.
func (s *schedule) applied(a *applier, commands bool) {
	if policy := a.e.cfg.Sync; commands && !policy.never() {
		s.seal = a.now + sealAfter
		if policy.interval > 0 {
			s.sync = min(s.sync, a.now+policy.interval)
		}
	}
	s.next = min(s.next, s.sync, s.seal, a.e.clock.start(a.e.clock.slot(a.now)+1))
}

func (s *schedule) waitersBy(at time.Duration) { s.waiters = min(s.waiters, at) }

func (s *schedule) returned(kind wire.Kind) {
	if kind != wire.SetLimits {
		s.proposed--
	}
}

func (a *applier) tick() {
	s, full := &a.schedule, a.e.full.Load()
	s.next = never
	if a.e.stopCode() != wire.OK {
		return
	}
	if a.now >= s.sync {
		s.sync = never
		a.e.sequencer.ask(choreSync)
	}
	if a.now >= s.seal {
		if s.seal = never; !full {
			a.e.sequencer.ask(choreSeal)
		}
	}
	if a.machine.Timed() {
		if !full {
			s.clock = min(s.clock, a.now+lastClockGap)
		}
		if a.now >= s.clock {
			// On a full disk the gap goes on doubling. That takes few frames, and still
			// ages out the records that may be what makes a snapshot too large.
			if s.clockGap *= 2; !full {
				s.clockGap = min(s.clockGap, lastClockGap)
			}
			s.clock = a.now + s.clockGap
			a.e.sequencer.ask(choreClock)
		}
		s.next = min(s.clock, a.proposeDue(full))
	} else {
		s.clock = a.now + s.clockGap
	}
	s.next = min(s.next, s.sync, s.seal, a.answerQuietWatchers())
	a.publishBacklog()
}

// proposeDue asks for one tick's expiries, time-outs and withdrawals, and
// returns when there may be more.
func (a *applier) proposeDue(full bool) time.Duration {
	s, clock := &a.schedule, &a.e.clock
	slot := clock.slot(a.now)
	nextSlot := clock.start(slot + 1)
	// Until the last round is applied, the state still shows it as due.
	if s.proposed > 0 || a.now < s.round {
		return max(nextSlot, s.round)
	}
	// Waiters go first: there are few, and a flood of expiries must not starve them.
	next := never
	if a.machine.Usage().Waiters == 0 {
		s.waiters, s.scanned = a.now, a.now
	} else {
		if a.now >= s.waiters {
			s.waiters = a.scanWaiters(slot)
		}
		next = s.waiters
	}
	a.machine.Due(slot, func(id state.LSN, deadline state.Slot) bool {
		return a.propose(wire.Command{Kind: wire.Expire, ID: uint64(id), Deadline: uint64(deadline)})
	})
	if s.proposed > 0 {
		if s.round = nextSlot; full {
			s.round = max(nextSlot, a.now+fullDiskPace)
		}
		a.e.sequencer.parker.Wake()
		return s.round
	}
	if a.machine.Holds() > 0 {
		next = min(next, a.now+lookAhead)
		if count, oldest := a.machine.Backlog(clock.slot(a.now+lookAhead) + 1); count > 0 {
			next = min(next, clock.start(oldest+1))
		}
	}
	return next
}

func (a *applier) propose(c wire.Command) bool {
	s := &a.schedule
	if s.proposed == a.e.cfg.ExpirationsPerTick || !a.e.internal.Push(origin{}, c.Append(s.buf[:0])) {
		return false
	}
	s.proposed++
	return true
}
