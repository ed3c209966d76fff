package state

import (
	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

// A want is a waiter's claim on a pool, and is on that pool's queue. It has a run
// of the waiter's members, which it points at its earmarks from the front.
type want struct {
	reservation, pool uint32
	next              uint32 // the same waiter's next
	first, spare      uint32 // members: its first, and the first without a resource
	count             uint32
	marks             uint32 // resources that it has earmarked
	ripe              uint32 // those of them that are empty
	named             uint32 // resources of the pool that the waiter claims by name
}

// addWant adds a want to waiter v after its last, and returns the new last.
func (m *Machine) addWant(v *reservation, last, pool, first, count uint32) uint32 {
	q, row := m.wants.Add()
	*row = want{reservation: m.waiters.At(v.waiter).reservation, pool: pool, first: first, spare: first, count: count}
	for at := v.first; at != 0; at = m.members.At(at).next {
		if b := m.members.At(at); b.kind != wire.ClaimPicked && m.resources.At(b.resource).pool == pool {
			row.named++
		}
	}
	m.wants.chain.Push(&m.pools.Mut(pool).queue, q)
	if m.wanted += count; last == 0 {
		m.waiters.Mut(v.waiter).wants = q
	} else {
		m.wants.Mut(last).next = q
	}
	return q
}

func (m *Machine) removeWant(q uint32) (next uint32) {
	row := *m.wants.At(q)
	m.wanted -= row.count
	m.wants.chain.Remove(&m.pools.Mut(row.pool).queue, q)
	m.wants.Remove(q)
	m.dropPoolIfUnused(row.pool)
	return row.next
}

// excludes reports whether a want can't use a resource, because its waiter names it.
func (m *Machine) excludes(row *want, ri uint32) bool {
	for at := m.reservations.At(row.reservation).first; row.named > 0 && at != 0; at = m.members.At(at).next {
		if b := m.members.At(at); b.resource == ri && b.kind != wire.ClaimPicked {
			return true
		}
	}
	return false
}

// wantFor returns the want of waiter i that can use a resource, or 0.
func (m *Machine) wantFor(i, ri uint32) uint32 {
	for q := m.waiterOf(i).wants; q != 0; q = m.wants.At(q).next {
		if row := m.wants.At(q); row.pool == m.resources.At(ri).pool && !m.excludes(row, ri) {
			return q
		}
	}
	return 0
}

// firstLacking returns the oldest viable want that can use a resource of this pool,
// and lacks earmarks or, if ripe is set, empty ones. It returns 0 if there is none.
func (m *Machine) firstLacking(pool, ri uint32, ripe bool) uint32 {
	for q := range m.wants.chain.All(m.pools.At(pool).queue) {
		row := m.wants.At(q)
		if (row.marks < row.count || ripe && row.ripe < row.count) && m.viable(row.reservation) && !m.excludes(row, ri) {
			return q
		}
	}
	return 0
}

// pick earmarks a resource for a want that lacks one.
func (m *Machine) pick(q, ri uint32) {
	row := m.wants.Mut(q)
	m.point(row.spare, ri)
	row.spare = m.members.At(row.spare).next
	m.mark(ri, row.reservation, q)
}

// unpick closes the gap in a want's members that an earmark leaves, which is no longer counted.
func (m *Machine) unpick(q, ri uint32) {
	row := m.wants.Mut(q)
	at, left := row.first, row.marks
	for ; m.members.At(at).resource != ri; left-- {
		at = m.members.At(at).next
	}
	for ; left > 0; at, left = m.members.At(at).next, left-1 {
		m.point(at, m.members.At(m.members.At(at).next).resource)
	}
	m.point(at, 0)
	row.spare = at
}

// gatherAny has a want without earmarks take free resources. For as many as it
// then lacks it takes partly held ones, which nobody younger may join.
func (m *Machine) gatherAny(q uint32) {
	row := m.wants.At(q)
	p := m.pools.At(row.pool)
	for _, list := range [...]*table.List{&p.free, &p.open} {
		for ri := range m.resources.chain.All(*list) {
			if row.marks == row.count {
				return
			}
			if !m.excludes(row, ri) {
				m.pick(q, ri)
				m.ripen(ri)
				m.relist(ri, m.resources.At(ri))
			}
		}
	}
}
