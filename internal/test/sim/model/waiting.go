package model

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

func (v *reservation) waiting() bool { return v.state == wire.StateWaiting }

func (m *Model) waiters() []*reservation {
	return slices.DeleteFunc(slices.Clone(m.live), func(v *reservation) bool { return !v.waiting() })
}

// naming counts the waiters that claim r by name.
func (m *Model) naming(r *resource) uint32 {
	return m.count(func(v *reservation) bool { return v.waiting() && v.names(r) })
}

// viable reports whether a waiter could have all it needs as things stand.
func (m *Model) viable(v *reservation) bool {
	return m.Rules < 2 || !slices.ContainsFunc(v.claims, func(c *claim) bool {
		if c.onPool() {
			return c.amount > uint64(len(m.members(c.pool, v, func(r *resource) bool { return !r.drained })))
		}
		return c.resources[0].drained || c.amount > c.resources[0].unsold()
	})
}

// serveWaiters follows a command that has changed something.
func (m *Model) serveWaiters(after wire.Kind) {
	ready := slices.DeleteFunc(m.deal(), func(v *reservation) bool { return m.Rules >= 2 && (v.away || v.deadline < m.Slot) })
	turn := func(v *reservation) (last int) {
		switch {
		case m.mixed:
			return m.choices.place(v)
		case after == wire.Create, after == wire.Drain, after == wire.Undrain:
			return 0 // by age
		}
		for _, r := range v.resources() { // as the last thing that each needed came free
			last = max(last, slices.Index(m.order, r))
		}
		return last
	}
	slices.SortStableFunc(ready, func(a, b *reservation) int { return turn(a) - turn(b) })
	for _, v := range ready {
		m.grant(v)
	}
	for _, r := range slices.Clone(m.order) {
		if r.lock {
			m.delete(r) // unless it is held or waited for
		}
	}
}

// deal takes every earmark back. Then each viable waiter, oldest first, sets aside
// what it can. It returns those that have all they need.
func (m *Model) deal() (complete []*reservation) {
	waiters, before := m.waiters(), map[*resource]*reservation{}
	var returned []*resource
	for _, v := range waiters {
		for _, r := range v.resources() {
			if r.owedTo == v {
				returned = append(returned, r)
			}
			if v.id != m.LSN {
				r.freeSince = 0
			}
		}
	}
	for _, r := range m.order {
		if r.owedTo != nil || len(r.owedParts) > 0 {
			before[r], r.freeSince = r.owedTo, 0
		}
		r.owedTo, r.owedParts, r.shortFor = nil, nil, nil
	}
	// What was set aside came free before anything that still is.
	m.order = append(returned, slices.DeleteFunc(m.order, func(r *resource) bool { return slices.Contains(returned, r) })...)
	for _, v := range waiters {
		for _, c := range v.claims {
			if c.onPool() {
				c.resources = nil
			}
		}
		if m.viable(v) && m.setAside(v, before) {
			complete = append(complete, v)
		}
	}
	return complete
}

// setAside reports whether v, the next in line, has all it needs.
func (m *Model) setAside(v *reservation, before map[*resource]*reservation) bool {
	var has uint64
	for _, c := range v.claims {
		if c.onPool() {
			c.resources = m.choose(v, c, before)
		}
		for _, r := range c.resources {
			admitted := r.admits(c)
			if admitted {
				has++
			}
			switch {
			case !r.open():
			case c.whole():
				r.owedTo = v
			case admitted:
				r.owedParts = append(r.owedParts, v)
			case r.shortFor == nil:
				r.shortFor = v
			}
		}
	}
	return has == v.size()
}

func (m *Model) grant(v *reservation) {
	for _, r := range v.resources() {
		if r.holders, r.owedParts = append(r.holders, v), without(r.owedParts, v); r.owedTo == v {
			r.owedTo = nil
		}
	}
	v.token, v.since, v.deadline = m.LSN, m.Slot, m.Slot+uint64(v.ttl)
	m.change(v, wire.StateReserved, wire.CauseReserved)
	m.endWait(v)
}

func (m *Model) endWait(v *reservation) {
	if v.away = false; v.operation != nil {
		v.operation.answer.Code, v.operation.slot = v.waitResult(), m.Slot
		m.WaitsOver = append(m.WaitsOver, v.id)
	}
}

// setPresence runs away and back.
func (m *Model) setPresence(id uint64, away bool) wire.Code {
	switch v := m.reservations[id]; {
	case m.Rules < 2:
		return wire.Noop
	case id == 0 && away:
		for _, v := range m.waiters() {
			v.away = true
		}
	case v == nil || !v.waiting() || v.away == away:
		return wire.Noop
	default:
		v.away = away
	}
	return wire.OK
}

// Waiters returns the ids of those that wait, oldest first.
func (m *Model) Waiters() (ids []uint64) {
	for _, v := range m.live {
		if v.waiting() {
			ids = append(ids, v.id)
		}
	}
	return ids
}

// Away reports whether the log has a waiter's caller as gone.
func (m *Model) Away(id uint64) bool { return m.reservations[id] != nil && m.reservations[id].away }
