package state

import "github.com/allocdb/allocdb/wire"

func (m *Machine) waiterOf(i uint32) *waiter { return m.waiters.At(m.reservations.At(i).waiter) }

// wait queues the reservation that has just been made of m.claims.
func (m *Machine) wait(c *wire.Command, i uint32, v *reservation) {
	v.since, v.until = m.slot, m.slot+Slot(c.Wait)
	m.enqueue(v, waiter{reservation: i, ttl: c.TTL})
	var last uint32
	for _, claim := range m.claims {
		if claim.kind == wire.ClaimAny {
			last = m.addWant(v, last, claim.row, claim.member, claim.amount)
		}
	}
	m.gather(i)
}

// enqueue makes v, whose members are in place, the youngest waiter. It has no wants yet.
func (m *Machine) enqueue(v *reservation, w waiter) {
	for at := v.first; at != 0; at = m.members.At(at).next {
		b := m.members.Mut(at)
		if b.kind == wire.ClaimPicked {
			continue
		}
		r, s := m.resources.At(b.resource), m.stockFor(b.resource)
		if m.members.chain.Push(&s.queue, at); r.is(isDrained) {
			w.blocked++
		}
		if b.beyond = b.units > m.obtainable(r); b.beyond {
			w.blocked++
		}
		s.largest = max(s.largest, b.units)
		s.tally(b, true)
	}
	var row *waiter
	v.state = wire.StateWaiting
	v.waiter, row = m.waiters.Add()
	*row = w
	m.reservations.chain.Push(&m.waiting, w.reservation)
}

// tally counts a member that isn't covered into the queue, or out of it.
func (s *stock) tally(b *member, in bool) {
	if b.partial() {
		s.parts = step(s.parts, in)
	}
	if b.kind == wire.ClaimShared {
		s.readers = step(s.readers, in)
	}
	if b.beyond {
		s.beyond = step(s.beyond, in)
	}
	if s.parts == 0 {
		s.largest, s.short = 0, false
	}
}

// dequeue takes v off every queue, and leaves its marks. It returns what the waiter was.
func (m *Machine) dequeue(v *reservation) waiter {
	for at := v.first; at != 0; at = m.members.At(at).next {
		b := m.members.Mut(at)
		if b.kind == wire.ClaimPicked {
			continue
		}
		if b.covered {
			m.uncover(at)
		}
		s := m.stockFor(b.resource)
		m.members.chain.Remove(&s.queue, at)
		s.tally(b, false)
		b.beyond = false
		m.tidy(b.resource)
	}
	w := *m.waiters.At(v.waiter)
	for q := w.wants; q != 0; {
		q = m.removeWant(q)
	}
	m.reservations.chain.Remove(&m.waiting, w.reservation)
	m.waiters.Remove(v.waiter)
	v.waiter = 0
	return w
}

// ready reports whether a waiter is to be granted now.
func (m *Machine) ready(v *reservation, w *waiter) bool {
	return w.earmarks == v.count() && (!m.rules.passOver() || !w.away && m.slot <= v.until)
}

// serve grants waiter i if it is ready.
func (m *Machine) serve(i uint32) {
	if !m.ready(m.reservations.At(i), m.waiterOf(i)) {
		return
	}
	v := m.reservations.Mut(i)
	ticket := Ticket(v.waiter)
	served := m.dequeue(v)
	for at := v.first; at != 0; at = m.members.At(at).next {
		m.take(at)
	}
	// The limit on one deadline's holds doesn't apply here: there is no request to refuse.
	m.grant(i, v, served.ttl)
	m.settle(served.operation, wire.OK, v.until)
	m.waitEnded(ticket, v)
}

// endWait ends a wait without a grant and passes its earmarks on.
func (m *Machine) endWait(i uint32, state wire.State) {
	v := m.reservations.Mut(i)
	ticket := Ticket(v.waiter)
	var freed []uint32
	if m.viable(i) {
		freed = m.giveUp(i)
	}
	w := m.dequeue(v)
	m.dropMembers(v, func(b *member) bool { return b.kind == wire.ClaimPicked })
	m.end(i, v, state)
	m.settle(w.operation, v.waitResult(), 0)
	for _, ri := range freed {
		m.offer(ri)
	}
	m.serveAll()
	m.waitEnded(ticket, v)
}

func (m *Machine) waitEnded(ticket Ticket, v *reservation) {
	if m.observer != nil {
		m.observer.WaitEnded(ticket, v.id)
	}
}

// waitResult is how v's wait stands, or how it ended.
func (v *reservation) waitResult() wire.Code {
	switch v.state {
	case wire.StateWaiting:
		return wire.Waiting
	case wire.StateTimedOut:
		return wire.WaitTimeout
	case wire.StateWithdrawn:
		return wire.WaitWithdrawn
	}
	return wire.OK
}

func (m *Machine) timeOut(id LSN) Result {
	i, _ := m.findReservation(id)
	if v := m.reservations.At(i); v.state != wire.StateWaiting || m.slot <= v.until {
		return Result{Code: wire.Noop}
	}
	m.endWait(i, wire.StateTimedOut)
	return Result{}
}

func (m *Machine) abandon(id LSN) Result {
	i, _ := m.findReservation(id)
	if m.reservations.At(i).state != wire.StateWaiting {
		return Result{Code: wire.Noop}
	}
	m.endWait(i, wire.StateWithdrawn)
	return Result{}
}

// everyWaiter is the id with which away is about them all.
const everyWaiter LSN = 0

// away notes that a waiter's caller has gone. It keeps its place and its
// earmarks, but isn't granted: nobody would use the grant, and taking it back could be early.
func (m *Machine) away(id LSN) Result {
	if id == everyWaiter && m.rules.passOver() {
		for i := range m.reservations.chain.All(m.waiting) {
			m.waiters.Mut(m.reservations.At(i).waiter).away = true
		}
		return Result{}
	}
	i, _ := m.findReservation(id)
	v := m.reservations.At(i)
	if v.waiter == 0 || m.waiters.At(v.waiter).away || !m.rules.passOver() {
		return Result{Code: wire.Noop}
	}
	m.waiters.Mut(v.waiter).away = true
	return Result{}
}

func (m *Machine) back(id LSN) Result {
	i, _ := m.findReservation(id)
	if !m.waiterOf(i).away {
		return Result{Code: wire.Noop}
	}
	m.waiters.Mut(m.reservations.At(i).waiter).away = false
	m.serve(i)
	return Result{}
}
