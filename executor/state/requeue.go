package state

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

// Some changes take earmarks away: one to who is viable or to a capacity, and an
// exchange of marks in a pool. The earmarks are then made afresh, for one resource
// if nothing else can depend on it, and otherwise for all waiters.

// serveAll ends a command's changes to the queues. Nobody is granted until all
// earmarks are settled, or one that an older waiter is owed could be among theirs.
func (m *Machine) serveAll() {
	if m.unsettled || m.complete.Len > 0 {
		m.serveComplete()
	}
}

func (m *Machine) serveComplete() {
	if m.unsettled {
		m.unsettled = false
		m.requeue()
	}
	for m.complete.Len > 0 {
		ticket := m.complete.Head
		m.waiters.chain.Remove(&m.complete, ticket)
		w := m.waiters.Mut(ticket)
		w.listed = false
		m.serve(w.reservation)
	}
}

// requeue has every waiter give up its earmarks, and then gather in its turn.
// Where the rule held already, each gets back what it had.
func (m *Machine) requeue() {
	for i := range m.reservations.chain.Backward(m.waiting) {
		for _, ri := range slices.Backward(m.giveUp(i)) {
			r := m.resources.At(ri)
			if m.stockOf(r).short {
				m.stocks.Mut(r.stock).short = false
			}
			if to := m.place(r); to != r.traits&(onFree|onOpen) {
				m.move(ri, to, true)
			}
		}
	}
	for i := range m.reservations.chain.All(m.waiting) {
		m.gather(i)
	}
}

// giveUp takes waiter i's earmarks away. It returns, in the waiter's order, the
// resources on which it may have held others back.
func (m *Machine) giveUp(i uint32) []uint32 {
	m.bundle = m.bundle[:0]
	for at := m.reservations.At(i).first; at != 0; at = m.members.At(at).next {
		b := m.members.At(at)
		ri := b.resource
		switch {
		case b.covered:
			m.uncover(at)
		case b.partial():
		case m.resources.At(ri).reservation != i:
			continue
		default:
			if q := m.unmark(ri); q != 0 {
				m.point(at, 0)
				m.wants.Mut(q).spare = m.wants.At(q).first
			}
		}
		m.bundle = append(m.bundle, ri)
	}
	return m.bundle
}

// clear takes every earmark off a resource, and reports whether a want lost one.
func (m *Machine) clear(ri uint32, r *resource) (picked bool) {
	s := m.stockOf(r)
	for at := range m.members.chain.All(s.queue) {
		if s.covered == 0 {
			break
		}
		if m.members.At(at).covered {
			m.uncover(at)
		}
	}
	if !m.earmarked(r) {
		return false
	}
	q := m.unmark(ri)
	if q != 0 {
		m.unpick(q, ri)
	}
	return q != 0
}

// reopen is offer for a resource whose earmarks may be wrong.
func (m *Machine) reopen(ri uint32) {
	r := m.resources.At(ri)
	if m.unsettled || m.earmarked(r) && m.wantFor(r.reservation, ri) != 0 {
		m.unsettled = true
		m.relist(ri, r)
		return
	}
	m.clear(ri, r)
	m.offer(ri)
}

// reprice follows a change to how many of a resource's units are obtainable, and
// reports whether that decides anything for a waiter.
func (m *Machine) reprice(r *resource) (changed bool) {
	if s := m.stockOf(r); s.parts == 0 || s.beyond == 0 && s.largest <= m.obtainable(r) {
		return false
	}
	s, obtainable := m.stocks.Mut(r.stock), m.obtainable(r)
	s.largest = 0
	for at := range m.members.chain.All(s.queue) {
		b := m.members.At(at)
		s.largest = max(s.largest, b.units)
		beyond := b.units > obtainable
		if beyond == b.beyond {
			continue
		}
		m.members.Mut(at).beyond, s.beyond = beyond, step(s.beyond, beyond)
		if decided, several := m.block(b.reservation, beyond); decided {
			changed, m.unsettled = true, m.unsettled || several
		}
	}
	return changed
}

// block adds to, or takes from, the reasons that waiter i can't be satisfied. It reports
// whether that was the only one, and whether the waiter wants several resources.
func (m *Machine) block(i uint32, more bool) (decided, several bool) {
	v := m.reservations.At(i)
	w := m.waiters.Mut(v.waiter)
	was := w.blocked
	w.blocked = step(was, more)
	return was == 0 || w.blocked == 0, v.count() > 1
}

func step(n uint32, up bool) uint32 {
	if up {
		return n + 1
	}
	return n - 1
}

// decides reports whether making, draining or undraining r has just changed
// whether a waiter for several resources is viable. One for a single resource
// has nothing else to give up or to get back.
func (m *Machine) decides(r *resource) bool {
	var own uint32
	if r.is(isDrained) {
		own = 1
	}
	for at := range m.members.chain.All(m.stockOf(r).queue) {
		if i := m.members.At(at).reservation; m.reservations.At(i).count() > 1 && m.waiterOf(i).blocked == own {
			return true
		}
	}
	p := m.pools.At(r.pool)
	if withIt := p.usable() + own; withIt <= m.limits.BundleSize {
		for q := range m.wants.chain.All(p.queue) {
			if row := m.wants.At(q); row.count+row.named == withIt && m.reservations.At(row.reservation).count() > 1 {
				return true
			}
		}
	}
	return false
}

// passOn is offer for a resource that a holder has given back, confirmed or not.
func (m *Machine) passOn(ri uint32, confirmed bool) {
	if confirmed && m.reprice(m.resources.At(ri)) {
		m.reopen(ri)
	} else {
		m.offer(ri)
	}
}

// sell follows the confirming of a member's reservation.
func (m *Machine) sell(b *member) {
	r := m.resources.At(b.resource)
	if b.kind == wire.ClaimAmount {
		if m.stocks.Mut(r.stock).confirmed += b.units; r.is(onOpen) {
			m.move(b.resource, onOpen, false)
		}
	}
	if r.stock != 0 && m.reprice(r) {
		m.offer(b.resource) // only claims that weren't covered can have dropped out
	}
}
