package state

import (
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

// These errors say nothing against the bytes that were being read or applied.
var (
	ErrMemory  = table.ErrMemory
	ErrVersion = errors.New("a newer format than this release reads")
)

// Decode builds a machine from the size bytes that a Snapshot wrote, and checks
// every invariant. Bytes that make no sense give an error; an error of r is
// returned as it is.
func Decode(r io.Reader, size int64) (*Machine, error) {
	d := decoder{m: New(), input: input{r: r, buf: make([]byte, min(max(size, 0), 64<<10)+wire.MaxName)}}
	d.machine(size)
	if d.err == nil {
		d.err = d.m.Check()
	}
	if d.err != nil {
		d.m.Close()
		return nil, d.err
	}
	return d.m, nil
}

// decoder makes only the checks that keep the tables well-formed, and leaves
// their meaning to Check.
type decoder struct {
	input
	m *Machine
	links
}

func (d *decoder) machine(size int64) {
	m := d.m
	if m.rules = Rules(d.byte()); m.rules > LatestRules {
		d.fail("encoding %d is %w", m.rules, ErrVersion)
	} else if m.rules == 0 {
		d.fail("there is no encoding 0")
	}
	limits, err := DecodeLimits(d.bytes(limitsSize))
	if d.err != nil {
		return
	}
	if err = errors.Join(err, m.SetLimits(limits)); err != nil {
		d.fail("its limits are unusable: %w", err)
		return
	}
	m.lsn, m.slot = d.lsn(), Slot(d.number(uint64(MaxSlot)))
	m.watermark, m.horizon, m.quarantine = d.lsn(), d.slot(), d.slot()
	m.wheel.Advance(uint64(m.slot))

	// Every record takes some bytes, so a false count can't claim much memory.
	count := func(limit uint32) uint32 { return uint32(d.number(min(uint64(limit), uint64(size)))) }
	pools, resources := count(limits.pools()), count(limits.Resources)
	reservations, operations := count(limits.Reservations), count(d.operationRows())
	m.resources.index.Expect(resources)
	m.reservations.index.Expect(reservations)
	m.operations.index.Expect(operations)

	d.repeat(pools, d.pool)
	d.repeat(resources, d.resource)
	m.eachResource(func(i, hash uint32) { m.resources.index.Insert(hash, i) })
	d.repeat(reservations, d.reservation)
	d.link()
	d.repeat(operations, func() {
		if i := d.operation(); i != 0 {
			m.operations.chain.Push(&m.recorded, i)
		}
	})
	if d.err == nil && d.fill(1) {
		d.fail("bytes follow the last record")
	}
}

func (d *decoder) operationRows() uint32 {
	if d.m.rules.roomForHolders() {
		return d.m.limits.operationRows()
	}
	return d.m.limits.Operations
}

func (d *decoder) repeat(count uint32, record func()) {
	for ; count > 0 && d.err == nil; count-- {
		record()
	}
}

func (d *decoder) lsn() LSN   { return LSN(d.number(uint64(MaxLSN))) }
func (d *decoder) slot() Slot { return Slot(d.number(uint64(MaxSlot) + math.MaxUint32 + 1)) }

// name copies a name, which may be empty, out of the input's buffer.
func (d *decoder) name(into *longName) []byte {
	size := d.byte()
	if size > wire.MaxName {
		d.fail("a name has %d bytes", size)
	}
	return into[:copy(into[:], d.bytes(int(size)))]
}

func (d *decoder) pool() {
	var buf longName
	name := d.name(&buf)
	if d.m.findPool(name) != 0 {
		d.fail("pool %q appears twice", string(name))
	}
	d.m.addPool(name)
}

func (d *decoder) poolRow() uint32 {
	var buf longName
	name := d.name(&buf)
	if len(name) == 0 {
		return 0
	}
	i := d.m.findPool(name)
	if i == 0 {
		d.fail("pool %q is missing", string(name))
	}
	return i
}

func (d *decoder) resource() {
	var buf longName
	m, name := d.m, d.name(&buf)
	p, flags, version, created := d.poolRow(), traits(d.byte()), d.number(math.MaxUint64), d.lsn()
	known, place := isDrained|onFree, flags&(onFree|onOpen)
	if m.rules.claims() {
		known = storedTraits | flagCounted
	}
	if flags&^known != 0 || place == onFree|onOpen || place != 0 && p == 0 {
		d.fail("resource %q has flags %d", string(name), flags)
	}
	capacity := uint64(1)
	if flags&flagCounted != 0 {
		if capacity = d.number(math.MaxUint32); capacity < 2 {
			d.fail("resource %q is counted, with a capacity of %d", string(name), capacity)
		}
	}
	if d.err != nil {
		return
	}
	i, r := m.addResource(name, created)
	if r.version, r.traits = version, flags&storedTraits; p != 0 {
		m.join(r, p)
	}
	if r.is(isDrained) {
		m.setDrained(r, true)
	}
	if capacity > 1 {
		m.setCapacity(i, uint32(capacity))
	}
	m.resources.chain.Push(m.listOf(r), i)
}

func (d *decoder) reservation() {
	var buf longName
	m, state := d.m, wire.State(d.byte())
	holder := d.name(&buf)
	id, token, until, since := d.lsn(), d.lsn(), d.slot(), d.slot()
	form := shape(d.number(math.MaxUint16))
	if form&countBits > maxBundle || form > countBits && !m.rules.claims() {
		d.fail("reservation %d has the shape %d", id, form)
	}
	members := uint32(d.number(min(uint64(form&countBits), uint64(m.limits.Members-m.members.Len()))))
	if other, _ := m.findReservation(id); other != 0 {
		d.fail("reservation %d appears twice", id)
	}
	if state < wire.StateReserved || state > wire.StateWithdrawn {
		d.fail("reservation %d is in %v", id, state)
	}
	if state == wire.StateReserved && until > m.slot+Slot(m.limits.TTLSlots) {
		d.fail("reservation %d has a deadline beyond the wheel", id)
	}
	if d.err != nil {
		return
	}
	i, v := m.addReservation(id, holder, form)
	v.state, v.token, v.until, v.since = state, token, until, since
	var last uint32
	d.repeat(members, func() { last = d.member(i, v, last) })
	if m.rules.users() {
		if v.user = d.number(math.MaxUint64); v.user != 0 {
			v.promised = d.slot()
		}
	}

	switch state {
	case wire.StateWaiting:
		d.waiter(i, v, members, last)
	case wire.StateReserved:
		m.wheel.Add(i, uint64(until))
	case wire.StateConfirmed, wire.StateRevoking:
		m.reservations.chain.Push(&m.held, i)
	default:
		m.reservations.chain.Push(&m.history, i)
	}
}

// member reads the member of reservation i that follows last, and returns its row.
func (d *decoder) member(i uint32, v *reservation, last uint32) uint32 {
	var buf longName
	m, name := d.m, d.name(&buf)
	b, taken := member{resource: m.findResource(name), reservation: i}, d.number(1) == 1
	if v.shape&isMixed != 0 {
		b.kind, b.units = wire.ClaimKind(d.number(uint64(wire.ClaimPicked))), uint32(d.number(math.MaxUint32))
	}
	waits, r := v.state == wire.StateWaiting, m.resources.At(b.resource)
	switch absent := len(name) == 0 && !taken && (v.ended() || waits && b.kind == wire.ClaimPicked); {
	case b.kind == wire.ClaimAny || (b.units != 0) != (b.kind == wire.ClaimAmount):
		d.fail("reservation %d has a claim of kind %d for %d units", v.id, b.kind, b.units)
	case !absent && !r.memberOf(v):
		d.fail("reservation %d has resource %q, which is missing", v.id, string(name))
	case !waits && taken == v.ended():
		d.fail("reservation %d is %v, which doesn't fit its hold on resource %q", v.id, v.state, string(name))
	case taken && !waits && !b.partial() && r.reservation != 0:
		d.fail("resource %q is taken twice", string(name))
	}
	if d.err != nil {
		return 0
	}
	at := m.addMember(v, last, b)
	switch {
	case !taken:
	case waits:
		d.earmarks = append(d.earmarks, at)
	case b.partial():
		d.parts = append(d.parts, heldPart{b.resource, at, d.lsn()})
	default:
		m.occupy(at)
	}
	return at
}

func (d *decoder) waiter(i uint32, v *reservation, members, last uint32) {
	m, w := d.m, pending{waiter: waiter{reservation: i}}
	if v.shape&isMixed != 0 {
		for p := d.poolRow(); p != 0 && len(w.pools) <= wire.MaxPools; p = d.poolRow() {
			w.pools = append(w.pools, claim{row: p, amount: uint32(d.number(maxBundle))})
		}
	} else if p := d.poolRow(); p != 0 && m.members.Len()+v.count()-members <= m.limits.Members {
		for at := v.first; at != 0; at = m.members.At(at).next {
			m.members.Mut(at).kind = wire.ClaimPicked
		}
		for ; members < v.count(); members++ {
			last = m.addMember(v, last, member{reservation: i, kind: wire.ClaimPicked})
		}
		w.pools = []claim{{row: p, amount: members}}
	}
	w.ttl, w.operation = uint32(d.number(math.MaxUint32)), d.operation()
	w.away = m.rules.passOver() && d.number(1) == 1
	d.waiters, d.wants = append(d.waiters, w), d.wants+len(w.pools)
	if max(len(d.waiters), d.wants) > int(m.limits.Waiters) || members != v.count() {
		d.fail("waiter %d lacks members, or is beyond the limits", v.id)
	}
}

func (d *decoder) operation() uint32 {
	var op operation
	var fingerprint [8]byte
	copy(op.id[:], d.bytes(len(op.id)))
	copy(fingerprint[:], d.bytes(len(fingerprint)))
	op.fingerprint, op.code = binary.LittleEndian.Uint64(fingerprint[:]), wire.Code(d.byte())
	op.slot, op.reservation, op.deadline, op.index = d.slot(), d.lsn(), d.slot(), uint16(d.number(maxBundle))
	m, hash := d.m, d.m.hashOperation(&op.id)
	if m.findOperation(hash, &op.id) != 0 {
		d.fail("operation %x appears twice", op.id)
	}
	if m.operations.Len() >= d.operationRows() {
		d.fail("there are more than %d operations", d.operationRows())
	}
	if d.err != nil {
		return 0
	}
	i, row := m.operations.add(hash)
	*row = op
	return i
}
