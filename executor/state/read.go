package state

import "github.com/allocdb/allocdb/wire"

// What the reads fill in points into the machine, and is valid until its next call.

// Resource describes the resource of that name.
func (m *Machine) Resource(name []byte, out *wire.Resource) wire.Code {
	i := m.findResource(name)
	if i == 0 {
		return wire.ResourceNotFound
	}
	m.describeResource(m.resources.At(i), out)
	return wire.OK
}

// Reservation describes the reservation with that id.
func (m *Machine) Reservation(id LSN, out *wire.Reservation) wire.Code {
	i, code := m.findReservation(id)
	if code == wire.OK {
		m.describeReservation(m.reservations.At(i), true, out)
	}
	return code
}

// Pool describes the pool of that name.
func (m *Machine) Pool(name []byte, out *wire.Pool) wire.Code {
	i := m.findPool(name)
	if i == 0 {
		return wire.PoolNotFound
	}
	m.describePool(m.pools.At(i), out)
	return wire.OK
}

// Outcome describes the result of the command just applied, with its
// reservation as it stands now.
func (m *Machine) Outcome(res Result, withNames bool, out *wire.Outcome) {
	out.Index = res.Index
	i := m.rowOf(res)
	if i == 0 {
		out.Reservation = wire.Reservation{ID: uint64(res.ID), State: wire.StateRetired}
		return
	}
	m.describeReservation(m.reservations.At(i), withNames, &out.Reservation)
}

func (m *Machine) describeResource(r *resource, out *wire.Resource) {
	v, s := m.holding(r), m.stockOf(r)
	*out = wire.Resource{
		Version: r.version, ReservationID: uint64(v.id), Token: uint64(v.token),
		Deadline: uint64(v.until), Since: uint64(v.since), Waiters: s.queue.Len + m.pools.At(r.pool).queue.Len,
		State: max(v.state, wire.StateAvailable), Drained: r.is(isDrained), Earmarked: m.earmarked(r) || s.covered > 0,
		Name: m.names.get(r.name[:]), Pool: m.poolName(r.pool), Holder: m.names.get(v.holder[:]),
		Lock: r.is(isLock), Counts: m.counts(r),
	}
}

func (m *Machine) describeReservation(v *reservation, withNames bool, out *wire.Reservation) {
	out.ID, out.Token, out.Deadline, out.Since = uint64(v.id), uint64(v.token), uint64(v.deadline()), uint64(v.since)
	out.State, out.Count, out.Holder = v.state, uint16(v.count()), m.names.get(v.holder[:])
	out.Evicted, out.Reduced = v.shape&isEvicted != 0, v.shape&isReduced != 0
	out.Pool, out.Names, out.Claims = nil, nil, nil
	if v.waiter != 0 {
		if q := m.waiters.At(v.waiter).wants; q != 0 {
			out.Pool = m.poolName(m.wants.At(q).pool)
		}
	}
	if !withNames {
		return
	}
	m.listed = m.listed[:0]
	for at := v.first; at != 0; at = m.members.At(at).next {
		if r := m.shown(v, at); r != nil {
			m.listed = wire.AppendName(m.listed, m.names.get(r.name[:]))
		}
	}
	if len(m.listed) > 0 {
		out.Names = m.listed
	}
	if v.shape&isMixed != 0 {
		out.Claims = m.describeClaims(v)
	}
}

// shown returns the resource of one of v's members, unless that has been deleted or is only a want's earmark.
func (m *Machine) shown(v *reservation, at uint32) *resource {
	b := m.members.At(at)
	if r := m.resources.At(b.resource); r.memberOf(v) && (v.waiter == 0 || b.kind != wire.ClaimPicked) {
		return r
	}
	return nil
}

func (m *Machine) describeClaims(v *reservation) wire.Claims {
	claims, q := m.listedClaims[:0], m.waiters.At(v.waiter).wants
	var pool uint32 // of the last claim on one
	for at := v.first; at != 0; at = m.members.At(at).next {
		b, r := m.members.At(at), m.shown(v, at)
		if row := m.wants.At(q); row.first == at {
			claims, q = wire.AppendClaim(claims, wire.ClaimAny, row.count, m.poolName(row.pool)), row.next
		}
		if r == nil {
			continue
		}
		if b.kind == wire.ClaimPicked && r.pool != pool {
			pool = r.pool
			claims = wire.AppendClaim(claims, wire.ClaimAny, m.countPicked(v, at, pool), m.poolName(pool))
		}
		claims = wire.AppendClaim(claims, b.kind, b.units, m.names.get(r.name[:]))
	}
	m.listedClaims = claims
	return claims
}

// countPicked counts what a claim on a pool got, from its first member.
func (m *Machine) countPicked(v *reservation, at, pool uint32) (count uint32) {
	for ; m.members.At(at).kind == wire.ClaimPicked; at = m.members.At(at).next {
		if r := m.shown(v, at); r != nil && r.pool != pool {
			break
		} else if r != nil {
			count++
		}
	}
	return count
}

func (m *Machine) describePool(p *pool, out *wire.Pool) {
	*out = wire.Pool{
		Total: p.total, Available: p.free.Len, Held: p.held, Drained: p.drained, Waiters: p.queue.Len,
		Name: m.names.get(p.name[:]),
	}
}

// Usage is how many rows of each table count against its limit.
type Usage struct {
	Resources, Reservations, Members, Operations, Waiters uint32
}

// Usage counts the rows in use.
func (m *Machine) Usage() Usage {
	return Usage{m.resources.Len(), m.reservations.Len(), m.members.Len(), m.operations.Len(), m.waiters.Len()}
}

// UsageAt is what Usage would be once time had moved on to slot, with nothing
// else changed but the history and retry windows, which are those of l.
func (m *Machine) UsageAt(slot Slot, l Limits) Usage {
	used := m.Usage()
	for i := range m.reservations.chain.All(m.history) {
		v := m.reservations.At(i)
		if v.until+Slot(l.HistorySlots) >= slot {
			break
		}
		used.Reservations--
		for at := v.first; at != 0; at = m.members.At(at).next {
			used.Members--
		}
	}
	for i := range m.operations.chain.All(m.recorded) {
		if m.operations.At(i).slot+Slot(l.RetrySlots) >= slot {
			break
		}
		used.Operations--
	}
	return used
}

// QuarantinedUntil is the first slot in which grants are allowed.
func (m *Machine) QuarantinedUntil() Slot { return m.quarantine }
