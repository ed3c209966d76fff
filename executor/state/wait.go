package state

import "github.com/allocdb/allocdb/wire"

// Waiting is first come, first served, by one rule: a resource that is neither
// held nor drained is earmarked for the oldest waiter that can use it. A waiter
// is granted once it has all that it needs. Nothing that the oldest waiter
// needs can go to anyone else, so it is always served in the end, and no cycle
// of waiters can form.

// enqueue makes v, whose members are in place, the youngest waiter.
func (m *Machine) enqueue(v *reservation, w waiter) {
	var row *waiter
	v.state = wire.StateWaiting
	v.waiter, row = m.waiters.Add()
	*row = w
	m.reservations.chain.Push(&m.waiting, w.reservation)
	if w.pool != 0 {
		m.waiters.chain.Push(&m.pools.Mut(w.pool).queue, v.waiter)
		return
	}
	for at := v.first; at != 0; at = m.members.At(at).next {
		m.members.chain.Push(&m.resources.Mut(m.members.At(at).resource).queue, at)
	}
}

// dequeue takes v off every queue. It returns what the waiter was.
func (m *Machine) dequeue(v *reservation) waiter {
	w := *m.waiters.At(v.waiter)
	m.reservations.chain.Remove(&m.waiting, w.reservation)
	if w.pool != 0 {
		m.waiters.chain.Remove(&m.pools.Mut(w.pool).queue, v.waiter)
		m.dropPoolIfUnused(w.pool)
	} else {
		for at := v.first; at != 0; at = m.members.At(at).next {
			m.members.chain.Remove(&m.resources.Mut(m.members.At(at).resource).queue, at)
		}
	}
	m.waiters.Remove(v.waiter)
	v.waiter = 0
	return w
}

// oldestWaiter returns the row of the oldest waiting reservation that can use r, or 0.
func (m *Machine) oldestWaiter(r *resource) uint32 {
	named := m.members.At(r.queue.Head).reservation
	pooled := m.waiters.At(m.pools.At(r.pool).queue.Head).reservation
	if named == 0 || pooled != 0 && m.reservations.At(pooled).id < m.reservations.At(named).id {
		return pooled
	}
	return named
}

// offer passes on a resource, which is on the list of others, if it has just
// become grantable: to a waiter, or else to its pool's free list.
func (m *Machine) offer(ri uint32) {
	r := m.resources.At(ri)
	if !r.grantable() {
		return
	}
	i := m.oldestWaiter(r)
	if i == 0 {
		if r.pool != 0 {
			m.resources.chain.Remove(&m.others, ri)
			m.resources.chain.Push(&m.pools.Mut(r.pool).free, ri)
		}
		return
	}
	m.resources.Mut(ri).reservation = i
	v := m.reservations.Mut(i)
	ticket, w := Ticket(v.waiter), m.waiters.Mut(v.waiter)
	if w.pool != 0 {
		w.last = m.addMember(i, v, w.last, ri)
	}
	if w.earmarks++; w.earmarks < uint32(v.count) {
		return
	}
	// The limit on one deadline's holds doesn't apply here: there is no request to refuse.
	served := m.dequeue(v)
	m.grant(i, v, served.ttl)
	m.settle(served.operation, wire.OK, v.until)
	m.waitEnded(ticket, v)
}

// takeBack removes the earmark from a resource that is being drained.
func (m *Machine) takeBack(ri uint32, r *resource) {
	v := m.reservations.Mut(r.reservation)
	w := m.waiters.Mut(v.waiter)
	r.reservation = 0
	w.earmarks--
	if w.pool == 0 {
		return
	}
	var before uint32
	from := &v.first
	for m.members.At(*from).resource != ri {
		before = *from
		from = &m.members.Mut(before).next
	}
	gone := *from
	*from = m.members.At(gone).next
	m.members.Remove(gone)
	if w.last == gone {
		w.last = before
	}
}

// endWait ends a wait without a grant and passes its earmarks on.
func (m *Machine) endWait(i uint32, state wire.State) {
	v := m.reservations.Mut(i)
	ticket := Ticket(v.waiter)
	w := m.dequeue(v)
	m.end(i, v, state)
	m.settle(w.operation, v.waitResult(), 0)
	for at := v.first; at != 0; at = m.members.At(at).next {
		if ri := m.members.At(at).resource; m.resources.At(ri).reservation == i {
			m.resources.Mut(ri).reservation = 0
			m.offer(ri)
		}
	}
	if w.pool != 0 {
		m.dropMembers(v)
		m.membersUsed -= uint32(v.count)
	}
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
