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

func (o *origin) present() bool { return o.Session != nil && !o.Session.closed.Load() }

func (w *wait) awaited() bool {
	for i := range asker {
		if w.callers[i].present() {
			return true
		}
	}
	return false
}

// fitWaits keeps a wait for every ticket that the logged limits allow.
func (l *leader) fitWaits() {
	l.waits.grow(int(max(state.Ticket(l.machine.Limits().Waiters), l.machine.Tickets())))
}

// queued notes a new waiter.
func (l *leader) queued(by *Session, res state.Result) {
	_, ticket := l.machine.Await(res.ID)
	l.machine.Outcome(res, false, &l.outcome)
	deadline := state.Slot(l.outcome.Reservation.Deadline)
	l.waits.add(ticket, res.ID, deadline)
	l.waits.seat(ticket, asker, origin{Session: by})
	l.departures.follow(by)
	l.schedule.waiters = min(l.schedule.waiters, l.clock.Due(deadline+1))
}

// callersChanged starts or ends a waiter's grace.
func (l *leader) callersChanged(ticket state.Ticket) {
	w := &l.waits.all[ticket]
	if !w.awaited() {
		l.waits.push(&l.waits.missed, linkOf(ticket, byAbsence))
	} else {
		l.waits.attended(ticket)
	}
}

func (l *leader) await(o origin, id state.LSN) {
	res, ticket := l.machine.Await(id)
	if res.Code != wire.Waiting {
		l.replyAwait(o, res, l.slot())
		return
	}
	for i := range asker {
		if !l.waits.all[ticket].callers[i].present() {
			l.out.discharge(o)
			o.Cost = 0
			l.waits.seat(ticket, i, o)
			l.waits.attended(ticket) // even by a caller who has gone since
			l.callersChanged(ticket)
			l.departures.follow(o.Session)
			l.reportCaller(ticket, id)
			return
		}
	}
	l.out.fail(o, wire.Await, wire.Overloaded, "four callers await this reservation already")
}

func (l *leader) replyAwait(o origin, res state.Result, slot state.Slot) {
	if res.Code == wire.WaitTimeout && o.Session.hearsObstacles() {
		l.outcome.Obstacle = l.machine.WaitObstacle(res.ID)
	}
	l.replyOutcome(o, wire.Await, res, slot)
}

func (l *leader) waitEnded(ticket state.Ticket, id state.LSN) {
	res, _ := l.machine.Await(id)
	for _, o := range l.waits.all[ticket].callers[:asker] {
		if o.present() {
			l.replyAwait(o, res, l.machine.Slot())
		}
	}
	l.waits.end(ticket)
}

func (l *leader) dismissWaits(code wire.Code) {
	for i := range l.waits.all[:l.machine.Tickets()+1] {
		for _, o := range l.waits.all[i].callers[:asker] {
			if o.Session != nil {
				l.out.fail(o, wire.Await, code, Explain(code))
			}
		}
	}
}

// scanWaiters asks for the time-outs and withdrawals that are due, and returns
// when to look again.
func (l *leader) scanWaiters(slot state.Slot) time.Duration {
	s, ws := &l.schedule, &l.waits
	// A long gap means that the sidecar was frozen, and nobody could have come back.
	s.served, s.scanned = s.served+min(l.now-s.scanned, 4*waiterScan), l.now
	ws.sweep(slot, s.served)
	for _, w := range ws.each(ws.overdue) {
		if !l.propose(wire.Command{Kind: wire.TimeOut, ID: uint64(w.id)}) {
			break
		}
	}
	for _, w := range ws.each(ws.lonely) {
		if s.served-w.since < waiterGrace || !w.overdue && !l.propose(wire.Command{Kind: wire.Abandon, ID: uint64(w.id)}) {
			break
		}
	}
	next := l.now + waiterScan
	return min(next, l.clock.Due(ws.firstDeadline(l.clock.SlotAt(next))+1))
}
