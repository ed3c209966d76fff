package model

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

type resource struct {
	name, pool       string
	born, version    uint64
	capacity         uint64
	drained, deleted bool
	lock             bool           // nobody has created it
	holders          []*reservation // in order of grant

	// What deal has set aside of it.
	owedTo    *reservation   // all of it, once it is empty
	owedParts []*reservation // older waiters whose amount or share it has room for
	shortFor  *reservation   // the oldest whose amount it has no room for
	freeSince uint64         // the LSN, or 0 if a waiter has had a claim on it since
}

// A claim by name has its one resource from the start. One on a pool has those
// that are set aside for it, and then those that it got.
type claim struct {
	kind      wire.ClaimKind
	amount    uint64
	pool      string
	resources []*resource
}

func (c *claim) onPool() bool { return c.kind == wire.ClaimAny }

func (c *claim) whole() bool { return c.kind == wire.ClaimWhole || c.onPool() }

// size is how many resources it comes to.
func (c *claim) size() uint64 {
	if c.onPool() {
		return c.amount
	}
	return 1
}

func (v *reservation) size() (n uint64) {
	for _, c := range v.claims {
		n += c.size()
	}
	return n
}

func (v *reservation) resources() (all []*resource) {
	for _, c := range v.claims {
		all = append(all, c.resources...)
	}
	return all
}

// claimOn returns the claim by which v has r, or nil.
func (v *reservation) claimOn(r *resource) *claim {
	for _, c := range v.claims {
		if slices.Contains(c.resources, r) {
			return c
		}
	}
	return nil
}

func (v *reservation) names(r *resource) bool {
	c := v.claimOn(r)
	return c != nil && !c.onPool()
}

func (v *reservation) waitsOn(pool string) bool {
	return v.waiting() && slices.ContainsFunc(v.claims, func(c *claim) bool { return c.onPool() && c.pool == pool })
}

// units is how many of r's some reservations have, or want.
func (r *resource) units(of ...*reservation) (n uint64) {
	for _, v := range of {
		if c := v.claimOn(r); c.whole() {
			n += r.capacity
		} else {
			n += c.amount
		}
	}
	return n
}

// unsold is how many units could be had without a confirmed reservation giving any back.
func (r *resource) unsold() uint64 {
	left := r.capacity
	for _, v := range r.holders {
		if v.state != wire.StateReserved {
			left -= min(left, r.units(v))
		}
	}
	return left
}

func (r *resource) heldWhole() bool { return len(r.holders) > 0 && r.holders[0].claimOn(r).whole() }

func (r *resource) empty() bool { return len(r.holders) == 0 && len(r.owedParts) == 0 }

// open reports whether the next in line may have a part of r, or have it set aside.
func (r *resource) open() bool { return !r.drained && !r.heldWhole() && r.owedTo == nil }

func (r *resource) free() bool { return r.open() && r.empty() }

// admits reports whether the next in line could be granted its claim by name.
func (r *resource) admits(c *claim) bool {
	switch c.kind {
	case wire.ClaimShared:
		return r.open()
	case wire.ClaimAmount:
		return r.open() && r.shortFor == nil && r.units(r.holders...)+r.units(r.owedParts...)+c.amount <= r.capacity
	}
	return r.free()
}

// members returns those of a pool that v doesn't name and that pass, the longest free first.
func (m *Model) members(pool string, v *reservation, pass func(*resource) bool) (found []*resource) {
	for _, r := range m.order {
		if r.pool == pool && pass(r) && !v.names(r) {
			found = append(found, r)
		}
	}
	return found
}

// Claims returns what a request asks for, whichever of the four commands it is.
func Claims(c *wire.Command) []wire.Claim {
	if c.Kind == wire.ReserveAny {
		return []wire.Claim{{Kind: wire.ClaimAny, Amount: uint32(c.Count), Name: c.Pool}}
	}
	return Held(&wire.Reservation{Names: c.Names, Claims: c.Claims})
}

// Held returns a record's claims, though it may have only names.
func Held(v *wire.Reservation) (claims []wire.Claim) {
	for rest := v.Claims; len(rest) > 0; {
		var c wire.Claim
		c, rest = rest.Next()
		claims = append(claims, c)
	}
	for rest := v.Names; len(rest) > 0 && len(v.Claims) == 0; {
		var name []byte
		name, rest = rest.Next()
		claims = append(claims, wire.Claim{Name: name})
	}
	return claims
}

// IsRequest reports whether a command of that kind makes a reservation.
func IsRequest(kind wire.Kind) bool {
	return kind == wire.Reserve || kind == wire.ReserveAny || kind == wire.ReserveClaims || kind == wire.Lock
}

// draft makes a waiter of a request. A resource that it can't find is nil, and a lock's new name isn't in the table yet.
func (m *Model) draft(c *wire.Command) *reservation {
	v := &reservation{
		id: m.LSN, since: m.Slot, deadline: m.Slot + uint64(c.Wait), state: wire.StateWaiting, holder: string(c.Holder), ttl: c.TTL,
	}
	for _, asked := range Claims(c) {
		made, name := &claim{kind: asked.Kind, amount: uint64(asked.Amount)}, string(asked.Name)
		switch r := m.resources[name]; {
		case made.onPool():
			made.pool = name
		case c.Kind != wire.Lock:
			made.resources = []*resource{m.created(name)}
		case r == nil:
			made.resources = []*resource{{name: name, born: m.LSN, capacity: 1, lock: true}}
		default:
			made.resources = []*resource{r}
		}
		v.claims = append(v.claims, made)
		v.mixed = c.Kind == wire.ReserveClaims || made.kind == wire.ClaimShared
	}
	return v
}

// judge says why one of v's claims can't be granted at once, and whether it may wait.
func (m *Model) judge(v *reservation, c *claim) (_ wire.Code, mayWait bool) {
	if c.onPool() {
		if _, code := m.Pool(c.pool); code != wire.OK || uint64(len(m.members(c.pool, v, (*resource).free))) >= c.amount {
			return code, false
		}
		return wire.PoolExhausted, uint64(len(m.members(c.pool, v, func(*resource) bool { return true }))) >= c.amount
	}
	switch r := c.resources[0]; {
	case r == nil:
		return wire.ResourceNotFound, false
	case m.resources[r.name] == nil && len(m.resources) >= int(m.Limits.Resources):
		return wire.ResourceTableFull, false
	case c.kind == wire.ClaimAmount && (c.amount == 0 || c.amount > r.capacity):
		return wire.AmountOutOfRange, false
	case r.drained:
		return wire.ResourceDrained, true
	case !r.admits(c):
		return wire.ResourceBusy, true
	}
	return wire.OK, false
}

func (m *Model) reserve(c *wire.Command) Answer {
	l, v := m.Limits, m.draft(c)
	switch {
	case v.size() > uint64(l.BundleSize):
		return Answer{Code: wire.BundleTooLarge}
	case c.TTL == 0 || c.TTL > l.TTLSlots:
		return Answer{Code: wire.TTLOutOfRange}
	case c.Wait > l.WaitSlots:
		return Answer{Code: wire.WaitOutOfRange}
	case m.Slot < m.quarantine:
		return Answer{Code: wire.Quarantined}
	}
	waits := false
	for i, claim := range v.claims {
		code, mayWait := m.judge(v, claim)
		if code != wire.OK && (!mayWait || c.Wait == 0) {
			return Answer{Code: code, Index: uint16(i)}
		}
		waits = waits || code != wire.OK
	}
	v.count = int(v.size())
	m.largest = max(m.largest, v.count)
	switch {
	case len(m.reservations) >= int(l.Reservations):
		return Answer{Code: wire.ReservationTableFull}
	case (len(m.reservations)+1)*m.largest > int(l.Members) && m.countMembers()+uint32(v.count) > l.Members:
		return Answer{Code: wire.MemberTableFull}
	case waits && waiterRows(append(m.waiters(), v)) > l.Waiters:
		return Answer{Code: wire.WaiterTableFull}
	case !waits && m.expiringIn(m.Slot+uint64(c.TTL)) >= l.ExpirationBucket:
		return Answer{Code: wire.ExpirationIndexFull}
	}
	if c.Kind == wire.Lock && v.resources()[0].born == m.LSN {
		m.add(v.resources()[0])
	}
	// Every request joins the queue. One that needn't wait is served within this command.
	m.reservations[v.id], m.live, m.mixed = v, append(m.live, v), m.mixed || v.mixed
	if waits {
		return Answer{Code: wire.Waiting, ID: v.id}
	}
	if c.User != 0 {
		v.user, v.promised = c.User, m.Slot+uint64(c.TTL)
	}
	return Answer{ID: v.id}
}

// waiterRows is how much of the limit on waiters some take. It bounds them, and also their claims on pools.
func waiterRows(waiters []*reservation) uint32 {
	pools := 0
	for _, v := range waiters {
		for _, c := range v.claims {
			if c.onPool() {
				pools++
			}
		}
	}
	return uint32(max(len(waiters), pools))
}

func (m *Model) releasePart(c *wire.Command, v *reservation) Answer {
	parts, gone := Claims(c), 0
	for i, part := range parts {
		r := m.resources[string(part.Name)]
		has := v.claimOn(r)
		switch amount := uint64(part.Amount); {
		case has == nil:
			return Answer{Code: wire.ResourceNotHeld, Index: uint16(i)}
		case part.Kind == wire.ClaimWhole, amount > 0 && amount == r.units(v):
			parts[i].Kind, gone = wire.ClaimWhole, gone+1
		case has.kind != wire.ClaimAmount || amount == 0 || amount > has.amount:
			return Answer{Code: wire.AmountOutOfRange, Index: uint16(i)}
		}
	}
	if gone == v.count {
		m.end(v, wire.StateReleased, wire.CauseReleased)
		return Answer{ID: v.id}
	}
	v.count, v.reduced = v.count-gone, true
	for _, part := range parts {
		r := m.resources[string(part.Name)]
		if has := v.claimOn(r); part.Kind == wire.ClaimWhole {
			has.resources, r.holders = without(has.resources, r), without(r.holders, v)
			m.setFree(r)
		} else {
			has.amount -= uint64(part.Amount)
		}
		r.version++
		m.tell(wire.CauseReleased, r, v)
	}
	return Answer{ID: v.id}
}
