package state

import "github.com/allocdb/allocdb/wire"

// Several callers can know one reservation and its holder's name, as when a
// task with a key is delivered twice. So a reservation has one user, and another
// takes its place only once all the time that was promised to it has passed.

func (m *Machine) enter(c *wire.Command) Result {
	i, v, code := m.heldBy(c)
	displaces := v.usedByOther(c.User)
	switch code = needs(wire.StateReserved, v, keeps(v, code)); {
	case code != wire.OK:
	case !m.ttlInRange(c.TTL):
		code = wire.TTLOutOfRange
	case v.user != c.User && m.slot < m.quarantine:
		code = wire.Quarantined // a user whom the store has forgotten may be inside
	case displaces && m.slot <= v.promised:
		code = wire.ReservationInUse
	default:
		code = m.prolong(i, v, c.TTL)
	}
	if code != wire.OK {
		return Result{Code: code}
	}
	m.promise(v, c.User, c.TTL)
	if displaces {
		v.token = m.lsn // which fences the last user off
		m.announce(v, wire.CauseTransferred)
	}
	return m.done(i, v)
}

func (m *Machine) promise(v *reservation, user uint64, ttl uint32) {
	v.user, v.promised = user, max(v.promised, m.slot+Slot(ttl))
}

func (v *reservation) usedByOther(user uint64) bool {
	return user != 0 && v.user != 0 && v.user != user
}
