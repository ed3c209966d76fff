package state

import "github.com/allocdb/allocdb/wire"

// Waiting is first come, first served, by one rule: what is not held of an
// undrained resource goes to the viable waiters that can use it, in order of age.
//
// The oldest that wants it whole has it marked, which holds back all younger
// claims. The mark is closing until the resource is empty, and then ripe. Older
// claims on a part are covered as far as the units go. A waiter is granted once
// all its marks are ripe and all its parts covered.
//
// Nothing that the oldest viable waiter needs can go to anyone else, so it is
// always served in the end, and no cycle of waiters can form.
//
// The functions here only add earmarks. A change that could take one away starts
// afresh, in requeue.go.

// viable reports whether waiter i would have all it needs if its resources' holders let go.
func (m *Machine) viable(i uint32) bool {
	w := m.waiterOf(i)
	viable := w.blocked == 0
	for q := w.wants; viable && q != 0; q = m.wants.At(q).next {
		row := m.wants.At(q)
		viable = row.count+row.named <= m.pools.At(row.pool).usable()
	}
	return viable || !m.rules.passOver()
}

// firstNaming returns the row of the oldest viable waiter in a resource's queue, or 0.
func (m *Machine) firstNaming(s *stock, wholeOnly bool) uint32 {
	if wholeOnly && s.parts == s.queue.Len {
		return 0
	}
	for at := range m.members.chain.All(s.queue) {
		if b := m.members.At(at); (!wholeOnly || !b.partial()) && m.viable(b.reservation) {
			return b.reservation
		}
	}
	return 0
}

// older picks one of two reservations' rows, of which either may be 0.
func (m *Machine) older(a, b uint32) uint32 {
	if a == 0 || b != 0 && m.reservations.At(b).id < m.reservations.At(a).id {
		return b
	}
	return a
}

// offer passes on a resource of which more may have come free: to waiters, and
// what is left to its pool. Whoever calls it then calls serveAll.
func (m *Machine) offer(ri uint32) {
	r := m.resources.At(ri)
	if m.waiting.Len > 0 && !r.is(isDrained) && !m.heldWhole(r) {
		m.allot(ri, r)
	}
	if m.relist(ri, r); r.is(isLock) && r.reservation == 0 && r.stock == 0 {
		m.remove(ri)
	}
}

func (m *Machine) allot(ri uint32, r *resource) {
	if m.unsettled || m.wantedInExchange(ri, r) {
		m.unsettled = true
		return
	}
	if r.reservation == 0 {
		named, q := m.firstNaming(m.stockOf(r), true), m.firstLacking(r.pool, ri, false)
		if m.older(named, m.wants.At(q).reservation) != named {
			m.pick(q, ri)
		} else if named != 0 {
			m.mark(ri, named, 0)
		}
	}
	if m.stockOf(r).parts > 0 {
		m.coverOlderThan(r.reservation, m.stocks.Mut(r.stock))
	}
	m.ripen(ri)
}

// wantedInExchange reports whether a resource without holders is owed to a want
// that has all its marks, some of which are still closing.
func (m *Machine) wantedInExchange(ri uint32, r *resource) bool {
	s := m.stockOf(r)
	if m.pools.At(r.pool).closing == 0 || s.holders.Len > 0 {
		return false
	}
	row := m.wants.At(m.firstLacking(r.pool, ri, true))
	i := row.reservation
	return i != 0 && i != r.reservation && row.marks == row.count && m.older(i, m.older(r.reservation, m.firstNaming(s, false))) == i
}

// coverOlderThan covers what it can of the parts that waiters older than marker, or any if that is 0, ask for.
func (m *Machine) coverOlderThan(marker uint32, s *stock) {
	s.short = false
	for at := range m.members.chain.All(s.queue) {
		b := m.members.At(at)
		if m.older(marker, b.reservation) == marker || s.short && s.readers == 0 {
			return
		}
		if b.partial() && !b.covered && m.viable(b.reservation) {
			m.tryCover(at, s)
		}
	}
}

func (m *Machine) tryCover(at uint32, s *stock) {
	if b := m.members.At(at); b.kind == wire.ClaimShared || s.fits(b.units) {
		m.cover(at, s)
	} else {
		s.short = true
	}
}

func (m *Machine) cover(at uint32, s *stock) {
	b := m.members.Mut(at)
	b.covered, s.covered, s.promised = true, s.covered+1, s.promised+b.units
	if b.kind == wire.ClaimShared {
		s.readers--
	}
	m.countEarmark(b.reservation)
}

func (m *Machine) uncover(at uint32) {
	b := m.members.Mut(at)
	s := m.stockFor(b.resource)
	b.covered, s.covered, s.promised = false, s.covered-1, s.promised-b.units
	if b.kind == wire.ClaimShared {
		s.readers++
	}
	m.waiters.Mut(m.reservations.At(b.reservation).waiter).earmarks--
}

// mark sets all of a resource aside for waiter i, by name or else for its want q.
func (m *Machine) mark(ri, i, q uint32) {
	r := m.resources.Mut(ri)
	if r.reservation, r.traits = i, r.traits|isClosing; q != 0 {
		m.wants.Mut(q).marks++
		m.pools.Mut(r.pool).closing++
	}
}

// ripen counts a closing mark once its resource is empty.
func (m *Machine) ripen(ri uint32) {
	if r := m.resources.At(ri); !r.is(isClosing) || !m.stockOf(r).empty() {
		return
	}
	r := m.resources.Mut(ri)
	r.traits &^= isClosing
	if q := m.wantFor(r.reservation, ri); q != 0 {
		m.wants.Mut(q).ripe++
		m.pools.Mut(r.pool).closing--
	}
	m.countEarmark(r.reservation)
}

// unmark undoes mark and ripen, and returns the want that lost the mark, if any.
func (m *Machine) unmark(ri uint32) (q uint32) {
	r := m.resources.Mut(ri)
	if !r.is(isClosing) {
		m.waiters.Mut(m.reservations.At(r.reservation).waiter).earmarks--
	}
	if q = m.wantFor(r.reservation, ri); q != 0 {
		row := m.wants.Mut(q)
		if row.marks--; r.is(isClosing) {
			m.pools.Mut(r.pool).closing--
		} else {
			row.ripe--
		}
	}
	r.reservation, r.traits = 0, r.traits&^isClosing
	return q
}

func (m *Machine) countEarmark(i uint32) {
	v := m.reservations.At(i)
	w := m.waiters.Mut(v.waiter)
	if w.earmarks++; w.earmarks == v.count() && !w.listed {
		w.listed = true
		m.waiters.chain.Push(&m.complete, v.waiter)
	}
}

// gather has waiter i, which has no earmarks, take what older waiters have left.
func (m *Machine) gather(i uint32) {
	if !m.viable(i) {
		return
	}
	for at := m.reservations.At(i).first; at != 0; at = m.members.At(at).next {
		b := m.members.At(at)
		r := m.resources.At(b.resource)
		switch {
		case b.kind == wire.ClaimPicked || r.reservation != 0 || r.is(isDrained):
			continue
		case b.partial():
			m.tryCover(at, m.stocks.Mut(r.stock))
		default:
			m.mark(b.resource, i, 0)
			m.ripen(b.resource)
		}
		m.relist(b.resource, r)
	}
	for q := m.waiterOf(i).wants; q != 0; q = m.wants.At(q).next {
		m.gatherAny(q)
	}
}
