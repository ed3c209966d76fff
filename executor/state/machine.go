// Package state is the allocator's state machine. It has no clock, randomness,
// I/O, goroutine or lock, so the same commands always give the same state, and
// applying one allocates nothing. One goroutine uses a Machine at a time.
//
// Row numbers depend on history and never reach a result or a snapshot; every
// order that matters is a list.
package state

import (
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/executor/internal/wheel"
	"github.com/allocdb/allocdb/wire"
)

// Machine is the whole state. Close it to give its memory back.
type Machine struct {
	root

	resources    keyed[resource]
	reservations keyed[reservation]
	operations   keyed[operation]
	pools        keyed[pool]
	members      counted[member]
	waiters      counted[waiter]
	wants        counted[want]
	stocks       table.Table[stock]
	names        names
	wheel        wheel.Wheel

	observer Observer
	event    wire.Event
	run      idRun
	handled  uint32 // the row of the last Result's reservation, to save looking it up
	work     int    // see TakeWork
	warmth   uint32 // what Warm read, so that the reads aren't optimised away

	// These are empty between commands; see serveAll.
	complete  table.List // waiters that have got their last earmark
	unsettled bool       // all earmarks are to be made afresh

	// Scratch.
	claims       []claim     // of the command being applied
	bundle       []uint32    // rows of resources
	sorted       []uint64    // members by resource
	listed       wire.Names  // of the reservation last described
	listedClaims wire.Claims // the same
}

// root is the state that is not in a table. A snapshot copies it whole.
type root struct {
	rules      Rules
	limits     Limits
	lsn        LSN
	slot       Slot
	watermark  LSN  // the highest id dropped from the history
	horizon    Slot // operations of earlier slots may have been dropped
	quarantine Slot // nothing is granted before it

	poolOrder table.List // pools, oldest first
	others    table.List // resources that are on no pool's list
	waiting   table.List // reservations, oldest first
	held      table.List // confirmed and revoking reservations
	history   table.List // ended reservations, in order of ending
	recorded  table.List // operations, oldest first

	wanted      uint32 // members that belong to wants
	nameBytes   int64  // of resources and their pools, for SnapshotSize
	holderBytes int64
	memberBytes int64
	longestName uint8 // of any resource that there has been
}

// Observer hears of changes as they are applied. It may read the machine, and
// must not change it or keep what it is given.
type Observer interface {
	Changed(*wire.Event)
	WaitEnded(w Ticket, id LSN)
}

// Result is a command's answer. With a fifth field the compiler would keep it
// in memory rather than registers, which slows every command.
type Result struct {
	Code     wire.Code
	Replayed bool
	Index    uint16 // of the name that a refusal is about
	ID       LSN    // of the reservation concerned
}

// New returns a machine under the first rules and without limits, which
// refuses everything until it is given some.
func New() *Machine {
	m := &Machine{root: root{rules: firstRules}}
	_ = m.Grow(Limits{}) // empty tables need no mapping, so this can't fail
	return m
}

// Close gives the memory back.
func (m *Machine) Close() {
	m.resources.close()
	m.reservations.close()
	m.operations.close()
	m.pools.close()
	m.members.close()
	m.waiters.close()
	m.wants.close()
	m.stocks.Close()
	m.names.long.Close()
	m.wheel.Close()
}

// Observe sets the observer.
func (m *Machine) Observe(o Observer) { m.observer = o }

// LSN is that of the last command applied.
func (m *Machine) LSN() LSN { return m.lsn }

// Slot is the latest that the machine has been told of.
func (m *Machine) Slot() Slot { return m.slot }

// Limits are those in force.
func (m *Machine) Limits() Limits { return m.limits }

// Apply runs a command that wire.Validator accepts, with the next LSN. Whatever
// the state, the answer is a Result. An error means that the command can't have
// come from a sound log, or is ErrVersion or ErrMemory: this process can't
// follow the log. Whoever logs limits calls Grow first, to rule out the last.
func (m *Machine) Apply(lsn LSN, slot Slot, c *wire.Command) (Result, error) {
	if lsn != m.lsn+1 || lsn > MaxLSN {
		return Result{}, fmt.Errorf("LSN %d can't follow %d", lsn, m.lsn)
	}
	if slot != m.slot {
		if err := m.Advance(slot); err != nil {
			return Result{}, err
		}
		m.TakeWork() // what time has outdated is not this command's doing
	}
	m.lsn = lsn
	m.event.Position = wire.EventPosition{LSN: uint64(lsn)}
	switch c.Kind {
	case wire.Expire:
		return m.expire(LSN(c.ID), Slot(c.Deadline)), nil
	case wire.TimeOut:
		return m.timeOut(LSN(c.ID)), nil
	case wire.Abandon:
		return m.abandon(LSN(c.ID)), nil
	case wire.Away:
		return m.away(LSN(c.ID)), nil
	case wire.Back:
		return m.back(LSN(c.ID)), nil
	case wire.SetLimits:
		return m.setLimits(c)
	case wire.SetRules:
		return m.setRules(Rules(c.Rules))
	}
	if !m.rules.know(c) {
		return Result{Code: wire.InvalidState}, nil
	}
	return m.once(c), nil
}

func (m *Machine) execute(c *wire.Command) Result {
	switch c.Kind {
	case wire.Create:
		return m.create(c)
	case wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.Lock:
		return m.reserve(c)
	case wire.Confirm:
		return m.confirm(c)
	case wire.Release, wire.Relinquish:
		return m.release(c)
	case wire.ReleasePart:
		return m.releasePart(c)
	case wire.Extend:
		return m.extend(c)
	case wire.Enter:
		return m.enter(c)
	case wire.Transfer:
		return m.transfer(c)
	case wire.Withdraw:
		return m.withdraw(c)
	case wire.Evict:
		return m.evict(LSN(c.ID))
	case wire.Revoke:
		return m.revoke(LSN(c.ID))
	case wire.Reclaim:
		return m.reclaim(LSN(c.ID))
	case wire.Resize:
		return m.resize(c.Name, c.Capacity)
	case wire.Drain:
		return m.drain(c.Name)
	case wire.Undrain:
		return m.undrain(c.Name)
	case wire.Delete:
		return m.delete(c.Name)
	}
	panic("state: " + c.Kind.String() + " is not a command")
}

// Advance moves time on, and drops the history and operations that it outdates.
// It frees no resource: only a logged command does that.
func (m *Machine) Advance(slot Slot) error {
	if slot < m.slot || slot > MaxSlot {
		return fmt.Errorf("slot %d can't follow %d", slot, m.slot)
	}
	m.slot = slot
	m.wheel.Advance(uint64(slot))
	m.forget()
	return nil
}

func (m *Machine) forget() {
	for m.history.Len > 0 && m.reservations.At(m.history.Head).until+Slot(m.limits.HistorySlots) < m.slot {
		m.retire(m.history.Head)
	}
	if window := Slot(m.limits.RetrySlots); window > 0 && m.slot > window {
		m.horizon = max(m.horizon, m.slot-window)
	}
	for m.recorded.Len > 0 && m.operations.At(m.recorded.Head).slot < m.horizon {
		m.operations.drop(&m.recorded, m.recorded.Head)
	}
}

// Skip burns LSNs up to and including last, so that ids and tokens which a lost
// part of the log may have issued are never issued again.
func (m *Machine) Skip(last LSN) error {
	if last < m.lsn || last > MaxLSN {
		return fmt.Errorf("LSN %d can't follow %d", last, m.lsn)
	}
	m.lsn = last
	return nil
}

// Quarantine is for a state that may have forgotten grants. It skips to floor,
// withdraws every waiter, and refuses new grants for so many slots.
func (m *Machine) Quarantine(floor LSN, slots uint32) error {
	if err := m.Skip(floor); err != nil {
		return err
	}
	// Youngest first: an older waiter has no use for its earmarks, so none is granted.
	for m.waiting.Len > 0 {
		m.endWait(m.reservations.chain.Back(m.waiting), wire.StateWithdrawn)
	}
	if slots > 0 {
		m.quarantine = max(m.quarantine, m.slot+Slot(slots)+1)
	}
	return nil
}

func hashName(name []byte) uint32 { return uint32(xxhash.Sum64(name)) }

// hashID keeps runs of 64 ids in neighbouring buckets, since ids are made and
// retired in order, and scatters the runs so that no stride can crowd a bucket.
func hashID(id LSN) uint32 { return uint32(uint64(id>>6)*0x9E3779B97F4A7C15>>32) + uint32(id&63) }

func (m *Machine) findResource(name []byte) uint32 {
	i := m.resources.index.First(hashName(name))
	for i != 0 && string(m.names.get(m.resources.At(i).name[:])) != string(name) {
		i = m.resources.index.Next(i)
	}
	return i
}

func (m *Machine) findPool(name []byte) uint32 {
	i := m.pools.index.First(hashName(name))
	for i != 0 && string(m.poolName(i)) != string(name) {
		i = m.pools.index.Next(i)
	}
	return i
}

func (m *Machine) findReservation(id LSN) (uint32, wire.Code) {
	for i := m.reservations.index.First(hashID(id)); i != 0; i = m.reservations.index.Next(i) {
		if m.reservations.At(i).id == id {
			return i, wire.OK
		}
	}
	if id != 0 && id <= m.watermark {
		return 0, wire.ReservationRetired
	}
	return 0, wire.ReservationNotFound
}

// poolName is empty for pool 0.
func (m *Machine) poolName(i uint32) []byte { return m.names.get(m.pools.At(i).name[:]) }

// emit tells the observer that r changed, on account of reservation v, which may be row 0.
func (m *Machine) emit(cause wire.Cause, r *resource, v *reservation) {
	if m.observer == nil {
		return
	}
	e := &m.event
	e.Cause, e.State, e.Version = cause, wire.StateAvailable, r.version
	if e.Counts.Capacity != 0 {
		e.Counts, e.Oldest = wire.Counts{}, wire.Holding{}
	}
	if r.stock != 0 {
		oldest := m.holding(r)
		if e.State, e.Counts = max(oldest.state, wire.StateAvailable), m.counts(r); e.Counts.Capacity != 0 {
			e.Oldest = wire.Holding{ID: uint64(oldest.id), Token: uint64(oldest.token), Holder: m.names.get(oldest.holder[:])}
		}
	} else if r.reservation != 0 && v.state != 0 && !r.is(isClosing) {
		e.State = v.state // a resource without a stock has no other holder, and none if its last share has just gone
	}
	e.ReservationID, e.Token = uint64(v.id), uint64(v.token)
	e.Name, e.Pool, e.Holder = m.names.get(r.name[:]), m.poolName(r.pool), m.names.get(v.holder[:])
	m.observer.Changed(e)
	e.Position.Index++
}
