package state

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/allocdb/allocdb/wire"
)

// once runs a client's write unless it has run before.
func (m *Machine) once(c *wire.Command) Result {
	m.acknowledge(c.Acks)
	if c.Kind == wire.Acknowledge {
		return Result{}
	}
	hash, fingerprint := m.hashOperation(&c.Operation), xxhash.Sum64(c.Args)+uint64(c.Kind)
	if i := m.findOperation(hash, &c.Operation); i != 0 {
		op := m.operations.At(i)
		if op.fingerprint != fingerprint {
			return Result{Code: wire.OperationConflict}
		}
		return Result{Code: op.code, Replayed: true, Index: op.index, ID: op.reservation}
	}
	if Slot(c.FirstSlot) < m.horizon {
		return Result{Code: wire.RetryWindowPassed}
	}
	full := m.operations.Len() >= m.limits.Operations
	if full && (!m.rules.roomForHolders() || !renews(c.Kind) && !concludes(c.Kind)) {
		return Result{Code: wire.OperationTableFull}
	}
	res := m.execute(c)
	switch {
	case full && res.Code != wire.OK:
		return Result{Code: wire.OperationTableFull} // a refusal that isn't stored might not last
	case full && renews(c.Kind):
		return res
	}
	i, op := m.operations.add(hash)
	op.id, op.fingerprint, op.slot = c.Operation, fingerprint, m.slot
	op.reservation, op.index, op.code = res.ID, res.Index, res.Code
	if v := m.reservations.At(m.rowOf(res)); res.Code == wire.Waiting {
		m.waiters.Mut(v.waiter).operation = i
	} else {
		op.deadline = v.deadline()
		m.operations.chain.Push(&m.recorded, i)
	}
	return res
}

// renews reports whether running a command again only makes a hold later. On a
// full table such a command is not stored.
func renews(k wire.Kind) bool { return k == wire.Extend || k == wire.Enter }

// concludes reports whether a command takes its reservation a step nearer its
// end. That can happen twice, so the table keeps two rows for each reservation.
func concludes(k wire.Kind) bool {
	return k == wire.Confirm || k == wire.Release || k == wire.Relinquish || k == wire.Withdraw
}

func (m *Machine) acknowledge(acks wire.Acks) {
	for len(acks) > 0 {
		var id wire.OperationID
		var count uint16
		id, count, acks = acks.Next()
		for m.work += workOfAck * int(count); count > 0; id, count = id.Add(1), count-1 {
			if i := m.findOperation(m.hashOperation(&id), &id); i != 0 && m.operations.At(i).code != wire.Waiting {
				m.operations.drop(&m.recorded, i)
			}
		}
	}
}

// settle gives a waiter's operation its final result, and starts its retry window.
func (m *Machine) settle(i uint32, code wire.Code, deadline Slot) {
	op := m.operations.Mut(i)
	op.code, op.slot, op.deadline = code, m.slot, deadline
	m.operations.chain.Push(&m.recorded, i)
}

// idRun is a run of 64 operation ids, and its hash.
type idRun struct {
	low, high uint64 // of its last id, so the zero idRun is none
	hash      uint32
}

// hashOperation keeps a run of ids in neighbouring buckets, since a client
// counts its ids up and acknowledges them in order. It remembers the last run,
// which spares most ids the hashing.
func (m *Machine) hashOperation(id *wire.OperationID) uint32 {
	low, high := binary.LittleEndian.Uint64(id[:])|63, binary.LittleEndian.Uint64(id[8:])
	if m.run.low != low || m.run.high != high {
		last := *id
		last[0] |= 63
		m.run = idRun{low, high, uint32(xxhash.Sum64(last[:]))}
	}
	return m.run.hash + uint32(id[0]&63)
}

func (m *Machine) findOperation(hash uint32, id *wire.OperationID) uint32 {
	i := m.operations.index.First(hash)
	for i != 0 && m.operations.At(i).id != *id {
		i = m.operations.index.Next(i)
	}
	return i
}
