package state

import "github.com/allocdb/allocdb/executor/internal/table"

type pool struct {
	free  table.List // resources that could be granted whole, longest free first
	open  table.List // resources that only parts are taken of, the likeliest to empty first
	queue table.List // wants, oldest first

	total, held, drained uint32
	closing              uint32 // resources that its wants have earmarked, and that have yet to empty
	name                 [40]byte
}

func (p *pool) usable() uint32 { return p.total - p.drained }

func (m *Machine) addPool(name []byte) uint32 {
	i, p := m.pools.add(hashName(name))
	m.names.set(p.name[:], name)
	m.pools.chain.Push(&m.poolOrder, i)
	return i
}

func (m *Machine) dropPoolIfUnused(i uint32) {
	if p := m.pools.At(i); p.total == 0 && p.queue.Len == 0 {
		m.names.free(p.name[:])
		m.pools.drop(&m.poolOrder, i)
	}
}

// place says which of its pool's lists r belongs on: onFree, onOpen, or 0 for neither.
func (m *Machine) place(r *resource) traits {
	switch {
	case r.pool == 0 || r.reservation != 0 || r.is(isDrained):
		return 0
	case m.stockOf(r).empty():
		return onFree
	}
	return onOpen
}

// listOf returns the list that r is on, for changing.
func (m *Machine) listOf(r *resource) *table.List {
	switch {
	case r.is(onFree):
		return &m.pools.Mut(r.pool).free
	case r.is(onOpen):
		return &m.pools.Mut(r.pool).open
	}
	return &m.others
}

// relist moves a resource to the list that it belongs on, unless it is there.
func (m *Machine) relist(ri uint32, r *resource) {
	if r.pool != 0 {
		m.relistInPool(ri, r)
	}
}

func (m *Machine) relistInPool(ri uint32, r *resource) {
	if to := m.place(r); to != r.traits&(onFree|onOpen) {
		// Holders with a deadline will leave, which can't be said of a waiter or a sale.
		s := m.stockOf(r)
		m.move(ri, to, to == onOpen && s.holders.Len > 0 && s.confirmed == 0)
	}
}

func (m *Machine) move(ri uint32, to traits, toFront bool) {
	r := m.resources.Mut(ri)
	m.resources.chain.Remove(m.listOf(r), ri)
	if r.traits = r.traits&^(onFree|onOpen) | to; toFront {
		m.resources.chain.PushFront(m.listOf(r), ri)
	} else {
		m.resources.chain.Push(m.listOf(r), ri)
	}
}
