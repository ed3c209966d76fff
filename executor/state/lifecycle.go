package state

import "github.com/allocdb/allocdb/wire"

// owned finds the reservation that a holder's command is about, and makes the
// checks that all such commands share.
func (m *Machine) owned(c *wire.Command) (uint32, *reservation, wire.Code) {
	i, v, code := m.heldBy(c)
	if code == wire.OK && v.usedByOther(c.User) {
		code = wire.ReservationInUse
	}
	return i, v, code
}

// heldBy is owned, whoever the user is.
func (m *Machine) heldBy(c *wire.Command) (uint32, *reservation, wire.Code) {
	i, code := m.findReservation(LSN(c.ID))
	v := m.reservations.At(i)
	switch {
	case code != wire.OK:
	case string(m.names.get(v.holder[:])) != string(c.Holder):
		code = wire.HolderMismatch
	case v.state == wire.StateExpired, v.state == wire.StateReserved && m.slot > v.until:
		code = wire.ReservationExpired
	case v.state == wire.StateRevoking, v.state == wire.StateRevoked:
		code = wire.ReservationRevoked
	case v.ended():
		code = wire.InvalidState
	default:
		v = m.reservations.Mut(i)
	}
	return i, v, code
}

// needs adds the check that the reservation is in the one state that a command accepts.
func needs(state wire.State, v *reservation, code wire.Code) wire.Code {
	if code == wire.OK && v.state != state {
		return wire.InvalidState
	}
	return code
}

// keeps adds the check that a command which would keep the reservation, or hand it on, may do so.
func keeps(v *reservation, code wire.Code) wire.Code {
	if code == wire.OK && v.shape&isEvicted != 0 {
		return wire.ReservationRevoked
	}
	return code
}

func (m *Machine) confirm(c *wire.Command) Result {
	i, v, code := m.owned(c)
	if code = needs(wire.StateReserved, v, keeps(v, code)); code != wire.OK {
		return Result{Code: code}
	}
	m.wheel.Remove(i, uint64(v.until))
	m.reservations.chain.Push(&m.held, i)
	v.state, v.until = wire.StateConfirmed, 0
	m.announce(v, wire.CauseConfirmed)
	for at := v.first; at != 0 && m.stocks.Len() > 0; at = m.members.At(at).next {
		m.sell(m.members.At(at))
	}
	m.serveAll()
	return m.done(i, v)
}

func (m *Machine) release(c *wire.Command) Result {
	i, v, code := m.owned(c)
	switch {
	case code != wire.OK:
		return Result{Code: code}
	case v.state == wire.StateConfirmed && c.Kind == wire.Relinquish:
		return Result{Code: wire.InvalidState}
	case v.state == wire.StateWaiting:
		m.endWait(i, wire.StateWithdrawn)
	default:
		m.endHold(i, wire.StateReleased, wire.CauseReleased)
	}
	return m.done(i, v)
}

func (m *Machine) extend(c *wire.Command) Result {
	i, v, code := m.owned(c)
	if code = needs(wire.StateReserved, v, keeps(v, code)); code != wire.OK {
		return Result{Code: code}
	}
	if v.shape&isReduced != 0 && c.User == 0 && !c.AnyUser {
		return Result{Code: wire.InvalidState} // a client of protocol 1 would think that it still had everything
	}
	if !m.ttlInRange(c.TTL) {
		return Result{Code: wire.TTLOutOfRange}
	}
	if code = m.prolong(i, v, c.TTL); code != wire.OK {
		return Result{Code: code}
	}
	if c.User != 0 && c.User == v.user {
		m.promise(v, c.User, c.TTL)
	}
	return m.done(i, v)
}

// prolong makes a hold last for at least ttl from now.
func (m *Machine) prolong(i uint32, v *reservation, ttl uint32) wire.Code {
	if deadline := m.slot + Slot(ttl); deadline > v.until {
		if m.bucketFull(deadline) {
			return wire.ExpirationIndexFull
		}
		m.wheel.Remove(i, uint64(v.until))
		m.wheel.Add(i, uint64(deadline))
		v.until = deadline
		m.announce(v, wire.CauseExtended)
	}
	return wire.OK
}

func (m *Machine) transfer(c *wire.Command) Result {
	i, v, code := m.owned(c)
	if code = keeps(v, code); code != wire.OK {
		return Result{Code: code}
	}
	if v.state == wire.StateWaiting {
		return Result{Code: wire.InvalidState}
	}
	m.names.free(v.holder[:])
	m.names.set(v.holder[:], c.To)
	m.holderBytes += int64(len(c.To) - len(c.Holder))
	v.token = m.lsn
	m.announce(v, wire.CauseTransferred)
	return m.done(i, v)
}

func (m *Machine) withdraw(c *wire.Command) Result {
	i, v, code := m.owned(c)
	if code == wire.ReservationExpired || code == wire.ReservationRevoked {
		code = wire.InvalidState // to the caller these all mean the same: the wait is over
	}
	if code = needs(wire.StateWaiting, v, code); code != wire.OK {
		return Result{Code: code}
	}
	m.endWait(i, wire.StateWithdrawn)
	return m.done(i, v)
}

// evict frees nothing: the holder may be at work until it releases, or its deadline passes.
func (m *Machine) evict(id LSN) Result {
	i, code := m.findReservation(id)
	if code = needs(wire.StateReserved, m.reservations.At(i), code); code != wire.OK {
		return Result{Code: code}
	}
	v := m.reservations.Mut(i)
	if v.shape&isEvicted == 0 {
		v.shape |= isEvicted
		m.announce(v, wire.CauseEvicted)
	}
	return m.done(i, v)
}

func (m *Machine) revoke(id LSN) Result {
	i, code := m.findReservation(id)
	if code = needs(wire.StateConfirmed, m.reservations.At(i), code); code != wire.OK {
		return Result{Code: code}
	}
	v := m.reservations.Mut(i)
	v.state = wire.StateRevoking
	m.announce(v, wire.CauseRevoked)
	return m.done(i, v)
}

func (m *Machine) reclaim(id LSN) Result {
	i, code := m.findReservation(id)
	v := m.reservations.At(i)
	if code = needs(wire.StateRevoking, v, code); code != wire.OK {
		return Result{Code: code}
	}
	m.endHold(i, wire.StateRevoked, wire.CauseReclaimed)
	return m.done(i, v)
}

func (m *Machine) expire(id LSN, deadline Slot) Result {
	i, _ := m.findReservation(id)
	if v := m.reservations.At(i); v.state != wire.StateReserved || v.until != deadline || m.slot <= deadline {
		return Result{Code: wire.Noop}
	}
	m.endHold(i, wire.StateExpired, wire.CauseExpired)
	return Result{}
}

// endHold ends a granted reservation and passes its resources on.
func (m *Machine) endHold(i uint32, state wire.State, cause wire.Cause) {
	v := m.reservations.Mut(i)
	confirmed := v.confirmed()
	if confirmed {
		m.reservations.chain.Remove(&m.held, i)
	} else {
		m.wheel.Remove(i, uint64(v.until))
	}
	m.end(i, v, state)
	for at := v.first; at != 0; at = m.members.At(at).next {
		m.vacate(at, v, confirmed, cause)
	}
	for at := v.first; at != 0; at = m.members.At(at).next {
		m.passOn(m.members.At(at).resource, confirmed)
	}
	m.serveAll()
}

func (m *Machine) end(i uint32, v *reservation, state wire.State) {
	v.state, v.until, v.user, v.promised = state, m.slot, 0, 0
	m.reservations.chain.Push(&m.history, i)
}

// retire drops an ended reservation from the history.
func (m *Machine) retire(i uint32) {
	v := m.reservations.Mut(i)
	m.watermark = max(m.watermark, v.id)
	for at := v.first; at != 0; {
		next := m.members.At(at).next
		m.removeMember(at)
		at = next
	}
	m.holderBytes -= int64(v.holder[0])
	m.names.free(v.holder[:])
	m.reservations.drop(&m.history, i)
}
