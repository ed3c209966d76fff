package model

import (
	"fmt"
	"slices"
	"strings"

	"github.com/allocdb/allocdb/wire"
)

// Names decodes a run of names.
func Names(encoded wire.Names) (names []string) {
	for len(encoded) > 0 {
		name, rest := encoded.Next()
		names, encoded = append(names, string(name)), rest
	}
	return names
}

func (m *Model) find(id uint64) (*reservation, wire.Code) {
	switch v := m.reservations[id]; {
	case v != nil:
		return v, wire.OK
	case id >= 1 && id <= m.watermark:
		return nil, wire.ReservationRetired
	}
	return nil, wire.ReservationNotFound
}

func (m *Model) count(is func(*reservation) bool) (n uint32) {
	for _, v := range m.live {
		if is(v) {
			n++
		}
	}
	return n
}

func (m *Model) expiringIn(slot uint64) uint32 {
	return m.count(func(v *reservation) bool { return v.state == wire.StateReserved && v.deadline == slot })
}

func (m *Model) countMembers() (n uint32) {
	for _, v := range m.live {
		n += uint32(v.count)
	}
	for _, v := range m.ended {
		for _, c := range v.claims {
			n += uint32(len(c.resources))
		}
	}
	return n
}

// Usage is how much of each limit is taken.
type Usage struct{ Resources, Reservations, Members, Operations, Waiters uint32 }

// Usage counts.
func (m *Model) Usage() Usage {
	return Usage{
		uint32(len(m.resources)), uint32(len(m.reservations)), m.countMembers(), m.countOperations(),
		m.count((*reservation).waiting),
	}
}

// oldest returns nil if r has no holder.
func (r *resource) oldest() *reservation {
	if len(r.holders) == 0 {
		return nil
	}
	return r.holders[0]
}

func (r *resource) state() wire.State {
	if len(r.holders) == 0 {
		return wire.StateAvailable
	}
	return r.oldest().state
}

func (r *resource) counts() wire.Counts {
	if r.capacity == 1 && (len(r.holders) == 0 || r.heldWhole()) {
		return wire.Counts{}
	}
	return wire.Counts{Capacity: uint32(r.capacity), Used: uint32(r.units(r.holders...)), Holders: uint32(len(r.holders))}
}

// Resource answers get_resource.
func (m *Model) Resource(name string) (wire.Resource, wire.Code) {
	r := m.resources[name]
	if r == nil {
		return wire.Resource{}, wire.ResourceNotFound
	}
	out := wire.Resource{
		Name: []byte(name), Pool: []byte(r.pool), State: r.state(), Version: r.version, Drained: r.drained,
		Earmarked: r.owedTo != nil || len(r.owedParts) > 0, Lock: r.lock, Counts: r.counts(),
		Waiters: m.naming(r) + m.count(func(v *reservation) bool { return v.waitsOn(r.pool) }),
	}
	if v := r.oldest(); v != nil {
		out.ReservationID, out.Token, out.Deadline, out.Since, out.Holder = v.id, v.token, v.deadline, v.since, []byte(v.holder)
	}
	return out, wire.OK
}

// shown leaves out what a waiter on a pool has so far, and what has been deleted since.
func (v *reservation) shown(c *claim) []*resource {
	return slices.DeleteFunc(slices.Clone(c.resources), func(r *resource) bool { return v.waiting() && c.onPool() || r.deleted })
}

// Reservation answers get_reservation.
func (m *Model) Reservation(id uint64) (wire.Reservation, wire.Code) {
	v, code := m.find(id)
	if code != wire.OK {
		return wire.Reservation{}, code
	}
	out := wire.Reservation{
		ID: id, Token: v.token, Deadline: v.deadline, Since: v.since, State: v.state, Count: uint16(v.count),
		Holder: []byte(v.holder), Evicted: v.evicted, Reduced: v.reduced,
	}
	for _, c := range v.claims {
		shown, kind, amount := v.shown(c), c.kind, uint32(c.amount)
		if c.onPool() {
			if !v.waiting() {
				amount = uint32(len(shown))
			} else if out.Pool == nil {
				out.Pool = []byte(c.pool)
			}
			if amount > 0 && v.mixed {
				out.Claims = wire.AppendClaim(out.Claims, kind, amount, c.pool)
			}
			kind, amount = wire.ClaimPicked, 0
		}
		for _, r := range shown {
			if out.Names = wire.AppendName(out.Names, []byte(r.name)); v.mixed {
				out.Claims = wire.AppendClaim(out.Claims, kind, amount, r.name)
			}
		}
	}
	return out, wire.OK
}

// Pool answers get_pool.
func (m *Model) Pool(name string) (wire.Pool, wire.Code) {
	out := wire.Pool{Name: []byte(name), Waiters: m.count(func(v *reservation) bool { return v.waitsOn(name) })}
	for _, r := range m.resources {
		if r.pool != name {
			continue
		}
		if out.Total++; r.drained {
			out.Drained++
		}
		if len(r.holders) > 0 {
			out.Held++
		}
		if r.free() {
			out.Available++
		}
	}
	if out.Total+out.Waiters == 0 {
		return wire.Pool{}, wire.PoolNotFound
	}
	return out, wire.OK
}

func (v *reservation) waitResult() wire.Code {
	return map[wire.State]wire.Code{
		wire.StateWaiting: wire.Waiting, wire.StateTimedOut: wire.WaitTimeout, wire.StateWithdrawn: wire.WaitWithdrawn,
	}[v.state]
}

// Await says how a reservation's wait stands.
func (m *Model) Await(id uint64) Answer {
	v, code := m.find(id)
	if code != wire.OK {
		return Answer{Code: code}
	}
	return Answer{Code: v.waitResult(), ID: id}
}

// Outcome is what follows an answer in the reply to a request of that kind.
func (m *Model) Outcome(kind wire.Kind, a Answer) wire.Outcome {
	v, code := m.Reservation(a.ID)
	if code != wire.OK {
		v = wire.Reservation{ID: a.ID, State: wire.StateRetired}
	}
	lists := []wire.Kind{wire.ReserveAny, wire.ReserveClaims, wire.Lock, wire.ReleasePart, wire.Await}
	if !slices.Contains(lists, kind) && (kind != wire.Reserve || !v.Reduced) {
		v.Names, v.Claims = nil, nil
	}
	return wire.Outcome{Index: a.Index, Reservation: v}
}

// Live returns the ids of the reservations that have not ended, oldest first.
func (m *Model) Live() (ids []uint64) {
	for _, v := range m.live {
		ids = append(ids, v.id)
	}
	return ids
}

// Identity tells a thing from one that had the same name earlier or later.
type Identity struct {
	Name string
	Born uint64
}

func is(filter []byte, value string) bool { return len(filter) == 0 || string(filter) == value }

// List maps the encoding of each record that a list query matches to what it is a record of.
func (m *Model) List(q *wire.Query, p Protocol) map[string]Identity {
	f := q.Filter
	switch q.Kind {
	case wire.ListPools:
		return m.listPools(f)
	case wire.ListReservations:
		return m.listReservations(f, string(q.Resource), p)
	}
	records := map[string]Identity{}
	for name, r := range m.resources {
		out, _ := m.Resource(name)
		if (f.State == 0 || f.State == out.State || f.State == wire.StateDrained && r.drained) &&
			is(f.Pool, r.pool) && is(f.Holder, string(out.Holder)) && strings.HasPrefix(name, string(f.Prefix)) {
			records[string(p.Resource(out))] = Identity{name, r.born}
		}
	}
	return records
}

func (m *Model) listReservations(f wire.Filter, resource string, p Protocol) map[string]Identity {
	records := map[string]Identity{}
	for id, v := range m.reservations {
		inPool, hasPrefix, hasIt := len(f.Pool) == 0 || v.waitsOn(string(f.Pool)), len(f.Prefix) == 0, resource == ""
		for _, c := range v.claims {
			for _, r := range v.shown(c) {
				inPool, hasPrefix = inPool || is(f.Pool, r.pool), hasPrefix || strings.HasPrefix(r.name, string(f.Prefix))
				hasIt = hasIt || r.name == resource && (f.State != 0 || slices.Contains(m.live, v))
			}
		}
		if inPool && hasPrefix && hasIt && is(f.Holder, v.holder) && (f.State == 0 || f.State == v.state) {
			out, _ := m.Reservation(id)
			records[string(p.Reservation(out))] = Identity{fmt.Sprint("reservation ", id), id}
		}
	}
	return records
}

// listPools dates a pool by the oldest thing that keeps it in being.
func (m *Model) listPools(f wire.Filter) map[string]Identity {
	born := map[string]uint64{}
	note := func(pool string, lsn uint64) {
		if pool != "" && (born[pool] == 0 || lsn < born[pool]) {
			born[pool] = lsn
		}
	}
	for _, r := range m.resources {
		note(r.pool, r.born)
	}
	for _, v := range m.waiters() {
		for _, c := range v.claims {
			note(c.pool, v.id)
		}
	}
	records := map[string]Identity{}
	for name, lsn := range born {
		if is(f.Pool, name) && strings.HasPrefix(name, string(f.Prefix)) {
			out, _ := m.Pool(name)
			records[string(out.Append(nil))] = Identity{name, lsn}
		}
	}
	return records
}

// Watched reports whether a watch with that filter is told of e.
func Watched(f wire.Filter, e *wire.Event) bool {
	return (f.State == 0 || f.State == e.State || f.State == wire.StateDrained && e.Cause == wire.CauseDrained) &&
		is(f.Pool, string(e.Pool)) && is(f.Holder, string(e.Holder)) && strings.HasPrefix(string(e.Name), string(f.Prefix))
}
