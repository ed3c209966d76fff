package state

import "github.com/allocdb/allocdb/wire"

// claimBytes is the most that a snapshot adds for a member of a mixed reservation.
const claimBytes = 1 + 5 + 8

// addMember adds a member to v after its last, and returns the new last.
func (m *Machine) addMember(v *reservation, last uint32, b member) uint32 {
	added, row := m.members.Add()
	if b.size = m.resources.At(b.resource).name[0]; v.shape&isMixed != 0 {
		b.size += claimBytes
	}
	*row = b
	m.memberBytes += int64(b.size)
	if last == 0 {
		v.first = added
	} else {
		m.members.Mut(last).next = added
	}
	return added
}

// point changes which resource, if any, a claim on a pool has in a member.
func (m *Machine) point(at, ri uint32) {
	b := m.members.Mut(at)
	was, is := m.resources.At(b.resource).name[0], m.resources.At(ri).name[0]
	b.resource, b.size = ri, b.size-was+is
	m.memberBytes += int64(is) - int64(was)
}

func (m *Machine) removeMember(at uint32) {
	m.memberBytes -= int64(m.members.At(at).size)
	m.members.Remove(at)
}

// dropMembers removes those of v's members that gone picks out.
func (m *Machine) dropMembers(v *reservation, gone func(*member) bool) {
	for from := &v.first; *from != 0; {
		if at := *from; gone(m.members.At(at)) {
			*from = m.members.At(at).next
			m.removeMember(at)
		} else {
			from = &m.members.Mut(at).next
		}
	}
}

// take makes a member hold its resource, which has room for it.
func (m *Machine) take(at uint32) {
	ri := m.members.At(at).resource
	m.relist(ri, m.occupy(at))
}

func (m *Machine) occupy(at uint32) *resource {
	b := m.members.At(at)
	r := m.resources.Mut(b.resource)
	if r.pool != 0 && m.stockOf(r).holders.Len == 0 {
		m.pools.Mut(r.pool).held++
	}
	if !b.partial() {
		r.reservation = b.reservation
		return r
	}
	s := m.stockFor(b.resource)
	m.members.chain.Push(&s.holders, at)
	s.used += b.units
	return r
}

// vacate undoes occupy, and tells the observer. Whoever calls it then passes the resource on.
func (m *Machine) vacate(at uint32, v *reservation, confirmed bool, cause wire.Cause) {
	b := m.members.At(at)
	r := m.resources.Mut(b.resource)
	if b.partial() {
		m.returnUnits(r, b.units, confirmed)
		m.members.chain.Remove(&m.stocks.Mut(r.stock).holders, at)
		m.tidy(b.resource)
	} else {
		r.reservation = 0
	}
	if r.pool != 0 && m.stockOf(r).holders.Len == 0 {
		m.pools.Mut(r.pool).held--
	}
	r.version++
	m.emit(cause, r, v)
}

func (m *Machine) returnUnits(r *resource, units uint32, confirmed bool) {
	s := m.stocks.Mut(r.stock)
	if s.used -= units; confirmed {
		s.confirmed -= units
	}
}

// announce tells each of v's resources, and the observer, what just happened to v.
func (m *Machine) announce(v *reservation, cause wire.Cause) {
	for at := v.first; at != 0; at = m.members.At(at).next {
		ri := m.members.At(at).resource
		if cause != wire.CauseExtended && cause != wire.CauseTransferred && cause != wire.CauseEvicted {
			m.resources.Mut(ri).version++
		}
		m.emit(cause, m.resources.At(ri), v)
	}
}

// memberOf reports whether r is still the resource that v's member was made
// for. After v ended, that one may have been deleted and its row reused.
func (r *resource) memberOf(v *reservation) bool {
	return r.created != 0 && (!v.ended() || r.created <= max(v.id, v.token))
}
