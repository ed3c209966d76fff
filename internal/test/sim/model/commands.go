package model

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

func (m *Model) run(c *wire.Command) Answer {
	switch {
	case IsRequest(c.Kind):
		return m.reserve(c)
	case c.Kind == wire.Create:
		return Answer{Code: m.create(c)}
	case c.Kind == wire.Delete:
		return Answer{Code: m.delete(m.resources[string(c.Name)])}
	case c.Kind == wire.Drain, c.Kind == wire.Undrain, c.Kind == wire.Resize:
		return Answer{Code: m.changeResource(c, m.created(string(c.Name)))}
	}
	v, code := m.find(c.ID)
	if code == wire.OK {
		code = m.permits(c, v)
	}
	if code == wire.OK && c.Kind == wire.ReleasePart {
		return m.releasePart(c, v)
	}
	if code == wire.OK {
		code = m.changeReservation(c, v)
	}
	if code != wire.OK {
		return Answer{Code: code}
	}
	return Answer{ID: v.id}
}

// created returns the resource of that name, unless it is only a lock's.
func (m *Model) created(name string) *resource {
	if r := m.resources[name]; r != nil && !r.lock {
		return r
	}
	return nil
}

func (m *Model) create(c *wire.Command) wire.Code {
	r := m.resources[string(c.Name)]
	switch {
	case r == nil && len(m.resources) >= int(m.Limits.Resources):
		return wire.ResourceTableFull
	case r == nil:
		r = &resource{name: string(c.Name), born: m.LSN}
	case !r.lock:
		return wire.AlreadyExists
	}
	r.pool, r.capacity, r.lock = string(c.Pool), uint64(max(c.Capacity, 1)), false
	m.add(r)
	return wire.OK
}

func (m *Model) add(r *resource) {
	m.resources[r.name] = r
	m.tell(wire.CauseCreated, r, r.oldest())
	m.setFree(r)
}

func (m *Model) delete(r *resource) wire.Code {
	switch {
	case r == nil:
		return wire.ResourceNotFound
	case len(r.holders) > 0 || r.owedTo != nil || m.naming(r) > 0:
		return wire.ResourceBusy
	}
	r.deleted, m.order = true, without(m.order, r)
	delete(m.resources, r.name)
	m.tell(wire.CauseDeleted, r, nil)
	return wire.OK
}

func (m *Model) changeResource(c *wire.Command, r *resource) wire.Code {
	switch {
	case r == nil:
		return wire.ResourceNotFound
	case c.Kind == wire.Resize && r.capacity != uint64(c.Capacity):
		r.capacity = uint64(c.Capacity)
		m.tell(wire.CauseResized, r, r.oldest())
	case c.Kind == wire.Drain && !r.drained:
		r.drained = true
		m.tell(wire.CauseDrained, r, r.oldest())
	case c.Kind == wire.Undrain && r.drained:
		r.drained = false
		m.tell(wire.CauseUndrained, r, r.oldest())
		m.setFree(r)
	}
	return wire.OK
}

// accepts lists the states that each command on a reservation can start from.
var accepts = map[wire.Kind][]wire.State{
	wire.Confirm:     {wire.StateReserved},
	wire.Extend:      {wire.StateReserved},
	wire.Enter:       {wire.StateReserved},
	wire.Transfer:    {wire.StateReserved, wire.StateConfirmed},
	wire.Release:     {wire.StateReserved, wire.StateConfirmed, wire.StateWaiting},
	wire.Relinquish:  {wire.StateReserved, wire.StateWaiting},
	wire.Withdraw:    {wire.StateWaiting},
	wire.ReleasePart: {wire.StateReserved, wire.StateConfirmed},
	wire.Evict:       {wire.StateReserved},
	wire.Revoke:      {wire.StateConfirmed},
	wire.Reclaim:     {wire.StateRevoking},
}

func (m *Model) permits(c *wire.Command, v *reservation) wire.Code {
	if c.Kind != wire.Revoke && c.Kind != wire.Reclaim && c.Kind != wire.Evict {
		switch {
		case v.holder != string(c.Holder):
			return wire.HolderMismatch
		case c.Kind == wire.Withdraw:
		case v.state == wire.StateExpired, v.state == wire.StateReserved && v.deadline < m.Slot:
			return wire.ReservationExpired
		case v.state == wire.StateRevoking, v.state == wire.StateRevoked:
			return wire.ReservationRevoked
		}
	}
	held := v.state == wire.StateConfirmed || v.state == wire.StateReserved && v.deadline >= m.Slot
	if held && c.Kind != wire.Enter && c.User != 0 && v.user != 0 && v.user != c.User {
		return wire.ReservationInUse
	}
	switch {
	case !slices.Contains(accepts[c.Kind], v.state):
		return wire.InvalidState
	case v.evicted && slices.Contains([]wire.Kind{wire.Extend, wire.Enter, wire.Confirm, wire.Transfer}, c.Kind):
		return wire.ReservationRevoked
	case v.reduced && c.Kind == wire.Extend && c.User == 0 && !c.AnyUser: // which is protocol 1's
		return wire.InvalidState
	}
	return wire.OK
}

func (m *Model) changeReservation(c *wire.Command, v *reservation) wire.Code {
	switch {
	case v.waiting():
		m.end(v, wire.StateWithdrawn, 0)
	case c.Kind == wire.Release, c.Kind == wire.Relinquish:
		m.end(v, wire.StateReleased, wire.CauseReleased)
	case c.Kind == wire.Reclaim:
		m.end(v, wire.StateRevoked, wire.CauseReclaimed)
	case c.Kind == wire.Confirm:
		v.deadline = 0
		m.change(v, wire.StateConfirmed, wire.CauseConfirmed)
	case c.Kind == wire.Revoke:
		m.change(v, wire.StateRevoking, wire.CauseRevoked)
	case c.Kind == wire.Evict:
		if !v.evicted {
			v.evicted = true
			m.change(v, v.state, wire.CauseEvicted)
		}
	case c.Kind == wire.Transfer:
		v.holder, v.token = string(c.To), m.LSN
		m.change(v, v.state, wire.CauseTransferred)
	default:
		return m.renew(c, v)
	}
	return wire.OK
}

// renew runs extend and enter.
func (m *Model) renew(c *wire.Command, v *reservation) wire.Code {
	until, displaces := m.Slot+uint64(c.TTL), c.Kind == wire.Enter && v.user != 0 && v.user != c.User
	switch {
	case c.TTL == 0 || c.TTL > m.Limits.TTLSlots:
		return wire.TTLOutOfRange
	case c.Kind == wire.Enter && v.user != c.User && m.Slot < m.quarantine:
		return wire.Quarantined
	case displaces && v.promised >= m.Slot:
		return wire.ReservationInUse
	case until > v.deadline && m.expiringIn(until) >= m.Limits.ExpirationBucket:
		return wire.ExpirationIndexFull
	case until > v.deadline:
		v.deadline = until
		m.change(v, v.state, wire.CauseExtended)
	}
	if c.Kind == wire.Enter || c.User != 0 && c.User == v.user {
		v.user, v.promised = c.User, max(v.promised, until)
	}
	if displaces {
		v.token = m.LSN
		m.change(v, v.state, wire.CauseTransferred)
	}
	return wire.OK
}

// timer runs a command that the sidecar logged by itself.
func (m *Model) timer(c *wire.Command) wire.Code {
	switch v := m.reservations[c.ID]; {
	case v == nil:
		return wire.Noop
	case c.Kind == wire.Expire && v.state == wire.StateReserved && v.deadline == c.Deadline && v.deadline < m.Slot:
		m.end(v, wire.StateExpired, wire.CauseExpired)
	case c.Kind == wire.TimeOut && v.waiting() && v.deadline < m.Slot:
		m.end(v, wire.StateTimedOut, 0)
	case c.Kind == wire.Abandon && v.waiting():
		m.end(v, wire.StateWithdrawn, 0)
	default:
		return wire.Noop
	}
	return wire.OK
}

// end takes a cause only for a reservation that was granted.
func (m *Model) end(v *reservation, state wire.State, cause wire.Cause) {
	v.deadline, v.promised, v.endedIn = 0, 0, m.Slot
	m.live, m.ended = without(m.live, v), append(m.ended, v)
	for _, r := range v.resources() {
		if !v.waiting() || r.owedTo == v {
			r.holders = without(r.holders, v)
			m.setFree(r)
		}
	}
	if !v.waiting() {
		m.change(v, state, cause)
		return
	}
	v.state, v.claims = state, slices.DeleteFunc(v.claims, (*claim).onPool)
	m.endWait(v)
}

// setFree puts r behind all that are free.
func (m *Model) setFree(r *resource) { m.order, r.freeSince = append(without(m.order, r), r), m.LSN }

func (m *Model) change(v *reservation, state wire.State, cause wire.Cause) {
	changed := v.state != state
	v.state = state
	for _, r := range v.resources() {
		if changed {
			r.version++
		}
		m.tell(cause, r, v)
	}
}

func (m *Model) tell(cause wire.Cause, r *resource, v *reservation) {
	e := wire.Event{
		Position: wire.EventPosition{LSN: m.LSN}, Cause: cause, State: r.state(), Version: r.version,
		Name: []byte(r.name), Pool: []byte(r.pool), Counts: r.counts(),
	}
	if oldest := r.oldest(); oldest != nil && e.Counts.Capacity != 0 {
		e.Oldest = wire.Holding{ID: oldest.id, Token: oldest.token, Holder: []byte(oldest.holder)}
	}
	if n := len(m.Events); n > 0 && m.Events[n-1].Position.LSN == m.LSN {
		e.Position.Index = m.Events[n-1].Position.Index + 1
	}
	if v != nil {
		e.ReservationID, e.Token, e.Holder = v.id, v.token, []byte(v.holder)
	}
	m.Events = append(m.Events, e)
}

func without[T comparable](s []T, gone T) []T {
	return slices.DeleteFunc(s, func(v T) bool { return v == gone })
}
