package state

import "github.com/allocdb/allocdb/wire"

func (m *Machine) reserve(c *wire.Command) Result {
	size := m.resolve(c)
	if code := m.checkTerms(c, size); code != wire.OK {
		return Result{Code: code}
	}
	mustWait, pools := false, uint32(0)
	for i := range m.claims {
		if code, mayWait := m.judge(&m.claims[i], c.Kind); mayWait && c.Wait > 0 {
			mustWait = true
		} else if code != wire.OK {
			return Result{Code: code, Index: uint16(i)}
		}
		if m.claims[i].kind == wire.ClaimAny {
			pools++
		}
	}
	switch {
	case m.reservations.Len() >= m.limits.Reservations:
		return Result{Code: wire.ReservationTableFull}
	case m.members.Len()+uint32(size) > m.limits.Members:
		return Result{Code: wire.MemberTableFull}
	case mustWait && (m.waiters.Len() >= m.limits.Waiters || m.wants.Len()+pools > m.limits.Waiters):
		return Result{Code: wire.WaiterTableFull}
	case !mustWait && m.bucketFull(m.slot+Slot(c.TTL)):
		return Result{Code: wire.ExpirationIndexFull}
	}
	i, v := m.admit(c, shape(size))
	if m.handled = i; mustWait {
		m.wait(c, i, v)
		return Result{Code: wire.Waiting, ID: v.id}
	}
	m.takeAll(pools > 0)
	if m.grant(i, v, c.TTL); c.User != 0 {
		m.promise(v, c.User, c.TTL)
	}
	return Result{ID: v.id}
}

func (m *Machine) checkTerms(c *wire.Command, size uint64) wire.Code {
	switch {
	case size > uint64(m.limits.BundleSize):
		return wire.BundleTooLarge
	case !m.ttlInRange(c.TTL):
		return wire.TTLOutOfRange
	case c.Wait > m.limits.WaitSlots:
		return wire.WaitOutOfRange
	case m.slot < m.quarantine:
		return wire.Quarantined
	}
	return wire.OK
}

func (m *Machine) ttlInRange(ttl uint32) bool { return ttl >= 1 && ttl <= m.limits.TTLSlots }

func (m *Machine) bucketFull(deadline Slot) bool {
	return m.wheel.Count(uint64(deadline)) >= m.limits.ExpirationBucket
}

// admit makes a reservation of m.claims, which has taken nothing yet.
func (m *Machine) admit(c *wire.Command, form shape) (uint32, *reservation) {
	if c.Kind == wire.ReserveClaims || m.claims[0].kind == wire.ClaimShared {
		form |= isMixed
	}
	if c.Kind == wire.Lock && m.claims[0].row == 0 {
		only, _ := c.Claims.Next()
		m.claims[0].row = m.makeLock(only.Name)
	}
	i, v := m.addReservation(m.lsn, c.Holder, form)
	var last uint32
	for n := range m.claims {
		claim := &m.claims[n]
		if claim.kind != wire.ClaimAny {
			last = m.addMember(v, last, member{resource: claim.row, reservation: i, units: claim.amount, kind: claim.kind})
			claim.member = last
			continue
		}
		for range claim.amount {
			if last = m.addMember(v, last, member{reservation: i, kind: wire.ClaimPicked}); claim.member == 0 {
				claim.member = last
			}
		}
	}
	return i, v
}

// takeAll takes what m.claims ask for. The names go first, so that no pool offers one of them.
func (m *Machine) takeAll(pools bool) {
	for _, c := range m.claims {
		if c.kind != wire.ClaimAny {
			m.take(c.member)
		}
	}
	if !pools {
		return
	}
	for _, c := range m.claims {
		for at, left := c.member, c.amount; c.kind == wire.ClaimAny && left > 0; at, left = m.members.At(at).next, left-1 {
			m.point(at, m.pools.At(c.row).free.Head)
			m.take(at)
		}
	}
}

func (m *Machine) addReservation(id LSN, holder []byte, form shape) (uint32, *reservation) {
	i, v := m.reservations.add(hashID(id))
	v.id, v.shape = id, form
	m.names.set(v.holder[:], holder)
	m.holderBytes += int64(len(holder))
	return i, v
}

// grant starts the hold of a reservation that has taken all of its resources.
func (m *Machine) grant(i uint32, v *reservation, ttl uint32) {
	v.state, v.token, v.since, v.until = wire.StateReserved, m.lsn, m.slot, m.slot+Slot(ttl)
	m.wheel.Add(i, uint64(v.until))
	m.announce(v, wire.CauseReserved)
}

func (m *Machine) done(i uint32, v *reservation) Result {
	m.handled = i
	return Result{ID: v.id}
}

// rowOf returns the row of a result's reservation, or 0 if it has none or that has retired.
func (m *Machine) rowOf(res Result) (i uint32) {
	if res.ID == 0 {
		return 0
	}
	if i = m.handled; m.reservations.At(i).id != res.ID {
		i, _ = m.findReservation(res.ID)
	}
	return i
}

func (v *reservation) deadline() Slot {
	if v.ended() {
		return 0
	}
	return v.until
}
