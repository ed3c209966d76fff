package executor

import (
	"sync/atomic"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

// A waiter is granted only while its caller is there. Apply knows nothing of
// connections, so the leader logs each leaving and returning as it sees it.

// departures tells the leader which sessions that had a waiter have closed.
type departures struct {
	top   atomic.Pointer[Session] // of a stack, which any goroutine may push on
	taken *Session                // the leader's own
	wake  func()
}

func (d *departures) follow(s *Session) {
	if s.departures.Store(d); s.closed.Load() {
		d.push(s)
	}
}

func (d *departures) push(s *Session) {
	if !s.departing.CompareAndSwap(false, true) {
		return
	}
	for s.below = d.top.Load(); !d.top.CompareAndSwap(s.below, s); {
		s.below = d.top.Load()
	}
}

func (d *departures) note(s *Session) {
	d.push(s)
	d.wake()
}

// take reports whether there are any for seeOff.
func (d *departures) take() bool {
	if d.top.Load() != nil {
		d.taken = d.top.Swap(nil)
	}
	return d.taken != nil
}

// seeOff takes the sessions that have closed off their waits.
func (l *leader) seeOff() {
	for d := l.departures; d.taken != nil; {
		s := d.taken
		d.taken, s.below = s.below, nil
		s.departing.Store(false)
		for k := range l.waits.each(s.waits) {
			l.waits.seat(k.ticket(), int(k%linksPerWait), origin{})
			l.callersChanged(k.ticket())
			l.doubt(k.ticket())
		}
	}
	l.schedule.lookForCallers(l.now)
}

// doubt has the next reportCallers look at a waiter.
func (l *leader) doubt(ticket state.Ticket) { l.waits.push(&l.waits.doubtful, linkOf(ticket, byDoubt)) }

// doubtAll follows a command that may have marked every waiter as away.
func (l *leader) doubtAll() {
	l.machine.Waiters(func(ticket state.Ticket, _ state.LSN, _ state.Slot) { l.doubt(ticket) })
	l.schedule.lookForCallers(l.now)
}

// correction is the command that would make the state agree with who is there, or 0.
func (l *leader) correction(ticket state.Ticket) wire.Kind {
	w := &l.waits.all[ticket]
	here := w.awaited() || w.callers[asker].present()
	switch present, tracked := l.machine.Present(ticket); {
	case !tracked || w.reported || here == present || l.gate.stopCode() != wire.OK:
		return 0
	case here:
		return wire.Back
	}
	return wire.Away
}

func (l *leader) report(kind wire.Kind, ticket state.Ticket, id state.LSN) {
	w := &l.waits.all[ticket]
	if w.reported = l.push(wire.Command{Kind: kind, ID: uint64(id)}); w.reported {
		l.proposals.wake()
	} else {
		l.doubt(ticket)
		l.schedule.unreported = true
	}
}

// reportCaller is reportCallers for one waiter.
func (l *leader) reportCaller(ticket state.Ticket, id state.LSN) {
	switch kind := l.correction(ticket); {
	case kind == 0:
	case l.gate.isFull():
		l.doubt(ticket)
		l.schedule.lookForCallers(l.now) // which is paced
	default:
		l.report(kind, ticket, id)
	}
}

// reportCallers proposes every correction, and reports whether there were any.
func (l *leader) reportCallers() (found bool) {
	l.schedule.unreported = false
	for k, w := range l.waits.each(l.waits.doubtful) {
		if kind := l.correction(k.ticket()); kind != 0 {
			found = true
			if l.report(kind, k.ticket(), w.id); !w.reported {
				break
			}
		}
		l.waits.remove(&l.waits.doubtful, k)
	}
	return found
}

// callerReported follows an away or a back. The caller may have come or gone again meanwhile.
func (l *leader) callerReported(id state.LSN, logged bool) {
	res, ticket := l.machine.Await(id)
	if res.Code == wire.Waiting {
		if l.waits.all[ticket].reported = false; !logged {
			l.doubt(ticket)
		}
	}
	switch {
	case !logged:
		l.schedule.unreported = true
		l.schedule.lookForCallers(l.now + fullDiskPace)
	case res.Code == wire.Waiting:
		l.reportCaller(ticket, id)
	case id == 0: // every waiter
		l.doubtAll()
	}
}
