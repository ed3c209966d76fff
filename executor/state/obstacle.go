package state

import "github.com/allocdb/allocdb/wire"

// A refusal looks at this many of a pool's waiters for the one in its way, and
// then at about as many names of the oldest of all waiters.
const obstacleWork = 16

// Obstacle describes the reservation that the refusal of c, just applied, is due
// to. Its ID is 0 if there is none. It points into the machine, as a read does.
func (m *Machine) Obstacle(c *wire.Command, res Result) wire.Obstacle {
	var i uint32
	switch {
	case res.Code == wire.InvalidState, res.Code == wire.ReservationInUse:
		i, _ = m.findReservation(LSN(c.ID))
	case res.Code == wire.WaitTimeout:
		return m.WaitObstacle(res.ID)
	case res.Replayed:
	case res.Code == wire.ResourceBusy && c.Kind != wire.Delete:
		m.resolve(c)
		i = m.earmarker(m.resources.At(m.claims[res.Index].row))
	case res.Code == wire.PoolExhausted:
		m.resolve(c)
		i = m.poolEarmarker(m.claims[res.Index].row, m.claims[res.Index].amount)
	}
	out := m.describeObstacle(i)
	if res.Code == wire.ReservationInUse {
		out.Until = uint64(m.reservations.At(i).promised)
	}
	return out
}

// WaitObstacle is Obstacle for a wait that has timed out.
func (m *Machine) WaitObstacle(id LSN) wire.Obstacle {
	i, _ := m.findReservation(id)
	v := m.reservations.At(i)
	for at := v.first; at != 0; at = m.members.At(at).next {
		if r := m.resources.At(m.members.At(at).resource); r.memberOf(v) && m.earmarker(r) != 0 {
			return m.describeObstacle(m.earmarker(r))
		}
	}
	return wire.Obstacle{}
}

// earmarker returns the row of a waiter that holds others back from r, or 0.
func (m *Machine) earmarker(r *resource) uint32 {
	if m.earmarked(r) {
		return r.reservation
	}
	s, work := m.stockOf(r), 0
	for at := range m.members.chain.All(s.queue) {
		if work++; r.reservation != 0 || s.covered == 0 && !s.short || work > obstacleWork {
			break
		}
		if i := m.members.At(at).reservation; m.viable(i) {
			return i
		}
	}
	return 0
}

func (m *Machine) poolEarmarker(pool, wanted uint32) uint32 {
	p, work := m.pools.At(pool), 0
	if wanted > p.usable() {
		return 0
	}
	for at := range m.wants.chain.All(p.queue) {
		if row := m.wants.At(at); row.marks > 0 {
			return row.reservation
		}
		if work++; work == obstacleWork {
			break
		}
	}
	work = 0
	for i := range m.reservations.chain.All(m.waiting) {
		for at := m.reservations.At(i).first; at != 0; at, work = m.members.At(at).next, work+1 {
			if r := m.resources.At(m.members.At(at).resource); r.pool == pool && (r.reservation == i || m.members.At(at).covered) {
				return i
			}
		}
		if work++; work >= obstacleWork {
			break
		}
	}
	return 0
}

func (m *Machine) describeObstacle(i uint32) wire.Obstacle {
	v := m.reservations.At(i)
	return wire.Obstacle{ID: uint64(v.id), State: v.state, Until: uint64(v.deadline()), Holder: m.names.get(v.holder[:])}
}
