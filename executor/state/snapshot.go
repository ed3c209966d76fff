package state

import (
	"encoding/binary"
	"io"
	"math/bits"
	"time"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/executor/internal/wheel"
	"github.com/allocdb/allocdb/wire"
)

// The encoding, which docs/storage.md gives field by field, is a head and then
// four runs of records: pools, resources, reservations and operations. Records
// come in list order and refer to each other by name, so the bytes depend on
// neither row numbers nor capacities, and the order of every queue is implied.
// The first byte is the version of the rules, which says what fields there are.

// pieceWork bounds the steps in one piece, for stretches of the wheel that are empty.
const pieceWork = 16 << 10

// A resource's record has these of its traits, and flagCounted if a capacity follows.
const (
	storedTraits        = isDrained | onFree | onOpen | isLock
	flagCounted  traits = 16
)

// Snapshot encodes the state as it was at one moment, a piece at a time, while
// the machine goes on applying commands between the pieces.
type Snapshot struct {
	m     *Machine
	root  root // as it was; each list is used up as it is written
	hand  wheel.Hand
	pools table.List // those whose lists are still to be written
	open  table.List // of the pool whose free list is being written
	head  []byte
	stage stage
	list  table.List // what is left of the list being written
}

type stage int

const (
	stageHead stage = iota
	stagePools
	stagePooled
	stageOthers
	stageWaiting
	stageOverdue
	stageWheel
	stageHeld
	stageHistory
	stageOperations
	stageDone
)

func (m *Machine) freezers() [15]table.Freezer {
	return [...]table.Freezer{
		&m.resources, &m.resources.chain, &m.reservations, &m.reservations.chain,
		&m.operations, &m.operations.chain, &m.pools, &m.pools.chain,
		&m.members, &m.members.chain, &m.waiters, &m.wants, &m.stocks, &m.names.long, m.wheel.Freezer(),
	}
}

// PrepareSnapshot does a bounded piece of the work that would otherwise slow the
// first commands after Snapshot, and reports whether any is left.
func (m *Machine) PrepareSnapshot() (more bool) {
	// In the order of freezers, whose others are small or changed in few places.
	resources, reservations, operations := m.resources.Top(), m.reservations.Top(), m.operations.Top()
	freezers := m.freezers()
	for i, top := range [...]uint32{resources, resources, reservations, reservations, operations, operations} {
		if ready, err := freezers[i].Prepare(top); !ready {
			return err == nil // Snapshot will meet the error again
		}
	}
	return false
}

// Snapshot starts a snapshot, in constant time. There can be one at a time.
func (m *Machine) Snapshot() (*Snapshot, error) {
	s := &Snapshot{m: m, root: m.root, hand: m.wheel.Hand, pools: m.poolOrder}
	for _, f := range m.freezers() {
		if err := f.Freeze(); err != nil {
			s.End()()
			return nil, err
		}
	}
	s.head = appendNumbers(m.limits.Append([]byte{byte(m.rules)}),
		uint64(m.lsn), uint64(m.slot), uint64(m.watermark), uint64(m.horizon), uint64(m.quarantine),
		uint64(m.pools.Len()), uint64(m.resources.Len()), uint64(m.reservations.Len()), uint64(m.recorded.Len))
	return s, nil
}

// End ends the snapshot, finished or not. Any goroutine may then call release,
// which takes the time to give the snapshot's memory back.
func (s *Snapshot) End() (release func()) {
	var releases []func()
	for _, f := range s.m.freezers() {
		releases = append(releases, f.Thaw())
	}
	return func() {
		for _, release := range releases {
			release()
		}
	}
}

// Append appends the next piece: about size bytes, or less if finding them
// would take longer than writing them. It reports whether that was the last.
func (s *Snapshot) Append(b []byte, size int) (_ []byte, done bool) {
	m, end := s.m, len(b)+size
	if s.stage == stageHead {
		b = append(b, s.head...)
	}
	for work := 0; s.stage != stageDone; work++ {
		switch {
		case s.list.Len == 0:
			s.nextList()
		case s.stage == stagePools:
			b = wire.AppendName(b, s.poolName(m.pools.chain.PopWas(&s.list)))
		case s.stage <= stageOthers:
			b = s.appendResource(b, m.resources.Was(m.resources.chain.PopWas(&s.list)))
		case s.stage <= stageHistory:
			b = s.appendReservation(b, m.reservations.chain.PopWas(&s.list))
		default:
			b = appendOperation(b, m.operations.Was(m.operations.chain.PopWas(&s.list)))
		}
		if len(b) >= end || work >= pieceWork {
			break
		}
	}
	return b, s.stage == stageDone
}

func (s *Snapshot) nextList() {
	var more bool
	switch {
	case s.stage == stagePooled && s.open.Len > 0:
		s.list, s.open, more = s.open, table.List{}, true
	case s.stage == stagePooled && s.pools.Len > 0:
		p := s.m.pools.Was(s.m.pools.chain.PopWas(&s.pools))
		s.list, s.open, more = p.free, p.open, true
	case s.stage == stageWheel:
		s.list, more = s.m.wheel.NextWas(&s.hand)
	}
	if !more {
		s.stage++
		s.list = [stageDone + 1]table.List{
			stagePools: s.root.poolOrder, stageOthers: s.root.others, stageWaiting: s.root.waiting,
			stageOverdue: s.hand.Overdue(), stageHeld: s.root.held, stageHistory: s.root.history,
			stageOperations: s.root.recorded,
		}[s.stage]
	}
}

func (s *Snapshot) poolName(i uint32) []byte { return s.m.names.was(s.m.pools.Was(i).name[:]) }

func (s *Snapshot) appendResource(b []byte, r *resource) []byte {
	flags, capacity := r.traits&storedTraits, s.m.stocks.Was(r.stock).capacity()
	if capacity > 1 {
		flags |= flagCounted
	}
	b = wire.AppendName(wire.AppendName(b, s.m.names.was(r.name[:])), s.poolName(r.pool))
	if b = appendNumbers(append(b, byte(flags)), r.version, uint64(r.created)); capacity > 1 {
		b = appendNumbers(b, uint64(capacity))
	}
	return b
}

func (s *Snapshot) appendReservation(b []byte, i uint32) []byte {
	m := s.m
	v := m.reservations.Was(i)
	// A plain waiter on a pool lists only its earmarks, which come first.
	members := uint64(0)
	for at := v.first; at != 0 && (v.waiter == 0 || v.shape&isMixed != 0 || m.members.Was(at).resource != 0); at = m.members.Was(at).next {
		members++
	}
	b = wire.AppendName(append(b, byte(v.state)), m.names.was(v.holder[:]))
	b = appendNumbers(b, uint64(v.id), uint64(v.token), uint64(v.until), uint64(v.since), uint64(v.shape), members)
	for at := v.first; members > 0; at, members = m.members.Was(at).next, members-1 {
		b = s.appendMember(b, v, at)
	}
	if s.root.rules.users() {
		if b = appendNumbers(b, v.user); v.user != 0 {
			b = appendNumbers(b, uint64(v.promised))
		}
	}
	if v.waiter != 0 {
		w := m.waiters.Was(v.waiter)
		b = appendNumbers(s.appendWants(b, v, w), uint64(w.ttl))
		if b = appendOperation(b, m.operations.Was(w.operation)); s.root.rules.passOver() {
			b = append(b, bit(w.away))
		}
	}
	return b
}

func (s *Snapshot) appendMember(b []byte, v *reservation, at uint32) []byte {
	m := s.m
	row := m.members.Was(at)
	r := m.resources.Was(row.resource)
	var name []byte
	if r.memberOf(v) {
		name = m.names.was(r.name[:])
	}
	holdsPart := row.partial() && v.waiter == 0 && !v.ended()
	b = append(wire.AppendName(b, name), bit(name != nil && r.reservation == row.reservation || row.covered || holdsPart))
	if v.shape&isMixed != 0 {
		b = appendNumbers(append(b, byte(row.kind)), uint64(row.units))
	}
	if !holdsPart {
		return b
	}
	// The order of a resource's holders is the one that no list of records implies.
	var before LSN
	if m.stocks.Was(r.stock).holders.Head != at {
		before = m.reservations.Was(m.members.Was(m.members.chain.BeforeWas(at)).reservation).id
	}
	return appendNumbers(b, uint64(before))
}

func (s *Snapshot) appendWants(b []byte, v *reservation, w *waiter) []byte {
	if v.shape&isMixed == 0 {
		return wire.AppendName(b, s.poolName(s.m.wants.Was(w.wants).pool))
	}
	for q := w.wants; q != 0; q = s.m.wants.Was(q).next {
		row := s.m.wants.Was(q)
		b = appendNumbers(wire.AppendName(b, s.poolName(row.pool)), uint64(row.count))
	}
	return append(b, 0)
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func appendOperation(b []byte, op *operation) []byte {
	b = binary.LittleEndian.AppendUint64(append(b, op.id[:]...), op.fingerprint)
	return appendNumbers(append(b, byte(op.code)), uint64(op.slot), uint64(op.reservation), uint64(op.deadline), uint64(op.index))
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

// Encode writes the whole state at once.
func (m *Machine) Encode(w io.Writer) error {
	s, err := m.Snapshot()
	if err != nil {
		return err
	}
	defer func() { s.End()() }()
	var piece []byte
	for done := false; !done && err == nil; {
		piece, done = s.Append(piece[:0], 64<<10)
		_, err = w.Write(piece)
	}
	return err
}

// SnapshotSize is never below the size of the encoding. It also covers the
// resources that waiters on pools have yet to gain, which takes no client's write.
func (m *Machine) SnapshotSize() int64 {
	size := func(most uint64) int64 { return int64(bits.Len64(most|1)+6) / 7 }
	// A command changes a resource once, and a request once more when it is granted.
	lsn, version := size(uint64(m.lsn)), size(2*uint64(m.lsn))
	slot := size(uint64(m.slot) + max(uint64(m.limits.WaitSlots), uint64(maxTTL/time.Millisecond)))
	const head, name, count, capacity, user = 256, 1 + wire.MaxName, 2, 5, binary.MaxVarintLen64
	return head + m.nameBytes + m.holderBytes + m.memberBytes +
		int64(m.pools.Len())*name +
		int64(m.resources.Len())*(3+version+lsn) + int64(m.stocks.Len())*capacity +
		int64(m.reservations.Len())*(3+2*lsn+3*slot+2*count+user) +
		int64(m.members.Len())*2 + int64(m.wanted)*int64(m.longestName) +
		int64(m.waiters.Len())*(count+slot+1) + int64(m.wants.Len())*(name+count) +
		int64(m.operations.Len())*(25+2*slot+lsn+count)
}
