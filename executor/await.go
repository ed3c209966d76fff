package executor

import (
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	// A waiter is withdrawn after this much serving time without a caller.
	waiterGrace = 5 * time.Second
	// Callers are looked for this often.
	waiterScan = 250 * time.Millisecond
)

// wait is what the executor knows of a waiter beyond the state: who is there to
// hear of its grant. Several callers can be, if they share a key.
type wait struct {
	callers [4]origin
	missed  bool          // at the last scan
	gone    time.Duration // since the first scan that missed them
}

func (o *origin) present() bool { return o.Session != nil && !o.Session.closed.Load() }

func (a *applier) await(o origin, id state.LSN) {
	res, ticket := a.machine.Await(id)
	if res.Code != wire.Waiting {
		a.replyOutcome(o, wire.Await, res, a.e.clock.slot(a.now))
		return
	}
	w := &a.waits[ticket]
	for i := range w.callers {
		if !w.callers[i].present() {
			a.discharge(o)
			o.Cost = 0
			w.callers[i], w.missed, w.gone = o, false, 0
			return
		}
	}
	a.fail(o, wire.Await, wire.Overloaded, "four callers await this reservation already")
}

// WaitEnded pushes the news to those who await it.
func (a *applier) WaitEnded(ticket state.Ticket, id state.LSN) {
	res, _ := a.machine.Await(id)
	for _, o := range a.waits[ticket].callers {
		if o.present() {
			a.replyOutcome(o, wire.Await, res, a.machine.Slot())
		}
	}
	a.waits[ticket] = wait{}
}

// scanWaiters asks for the time-outs and withdrawals that are due, and returns
// when to look again.
func (a *applier) scanWaiters(slot state.Slot) time.Duration {
	s := &a.schedule
	// A long gap means that the sidecar was frozen, and nobody could have come back.
	served := min(a.now-s.scanned, 4*waiterScan)
	s.scanned = a.now
	next := a.now + waiterScan
	a.machine.Waiters(func(ticket state.Ticket, id state.LSN, deadline state.Slot) {
		w := &a.waits[ticket]
		w.note(served)
		switch {
		case deadline < slot:
			a.propose(wire.Command{Kind: wire.TimeOut, ID: uint64(id)})
		case w.gone >= waiterGrace:
			a.propose(wire.Command{Kind: wire.Abandon, ID: uint64(id)})
		}
		next = min(next, a.e.clock.start(deadline+1))
	})
	return next
}

func (w *wait) note(served time.Duration) {
	for i := range w.callers {
		if w.callers[i].present() {
			return
		}
		w.callers[i] = origin{}
	}
	if w.missed {
		w.gone += served
	}
	w.missed = true
}
