// Package model is a second implementation of the allocator's rules, which the
// simulator and the linearizability test hold the real one to. It is plain maps
// and slices, counts by looking, and shares only the wire encoding. After each
// command it deals all earmarks out afresh; see Choices for what it has to be told.
package model

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// Limits are the arguments of set_limits, in their logged order.
type Limits struct {
	SlotDuration time.Duration

	Resources, Reservations, Members, BundleSize, Operations, ExpirationBucket, Waiters uint32
	TTLSlots, WaitSlots, HistorySlots, RetrySlots                                       uint32
}

// Entry is one step of a log: a command, or without a Body just the passing of
// slots and LSNs.
type Entry struct {
	LSN, Slot uint64
	Body      []byte
	Choices   Choices

	// A restore or repair has no Body either. LSN is then its floor.
	Rebuilt    bool
	Quarantine uint32 // in slots
}

// Commands splits the payload of a frame of commands.
func Commands(lsn, slot uint64, payload []byte) (entries []Entry) {
	for rest := slices.Clone(payload); len(rest) > 0; lsn++ {
		end := 4 + binary.LittleEndian.Uint32(rest)
		entries, rest = append(entries, Entry{LSN: lsn, Slot: slot, Body: rest[4:end]}), rest[end:]
	}
	return entries
}

// Answer is what a command comes to.
type Answer struct {
	Code     wire.Code
	Replayed bool
	Ran      bool   // a client's write was carried out or refused
	Full     bool   // though the operation table was full
	Unstored bool   // and its result is not kept, so that a retry runs again
	Index    uint16 // of the claim that a refusal is about
	ID       uint64 // of the reservation concerned
}

type reservation struct {
	id, token, deadline, since, endedIn uint64

	state  wire.State
	holder string
	count  int // of resources
	claims []*claim

	mixed            bool // its record shows claims, and not just names
	evicted, reduced bool

	user, promised uint64 // who is inside, and until which slot

	// Until it is granted.
	away      bool
	ttl       uint32
	operation *operation
}

type operation struct {
	command string
	slot    uint64
	answer  Answer
}

// Model is the state after some entries.
type Model struct {
	LSN, Slot uint64
	Limits    Limits
	Rules     uint16
	Events    []wire.Event // all that there have been
	WaitsOver []uint64     // the reservations whose wait the last entry ended

	resources    map[string]*resource
	order        []*resource // all of them; the free ones among them are longest free first
	reservations map[uint64]*reservation
	live         []*reservation // oldest first
	ended        []*reservation // in order of ending
	operations   map[wire.OperationID]*operation
	watermark    uint64
	horizon      uint64
	quarantine   uint64 // the first slot after it
	largest      int    // the most resources that a request has had; it spares counting a long history

	mixed      bool // some reservation has been, so that choices count
	choices    Choices
	disallowed error // the first of them that the rules don't allow
}

// New returns the state before the first entry.
func New() *Model {
	return &Model{
		Rules:        1,
		resources:    map[string]*resource{},
		reservations: map[uint64]*reservation{},
		operations:   map[wire.OperationID]*operation{},
	}
}

// Apply takes the next entry. An error means that no sound log has it.
func (m *Model) Apply(e Entry) (a Answer, err error) {
	if e.Slot < m.Slot || e.LSN < m.LSN || e.Body != nil && e.LSN != m.LSN+1 {
		return a, fmt.Errorf("LSN %d in slot %d follows LSN %d in slot %d", e.LSN, e.Slot, m.LSN, m.Slot)
	}
	m.LSN, m.Slot, m.WaitsOver, m.choices, m.disallowed = e.LSN, e.Slot, nil, e.Choices, nil
	m.age()
	if e.Rebuilt {
		m.rebuild(e.Quarantine)
	}
	if e.Body == nil {
		return a, nil
	}
	var c wire.Command
	if err := c.Decode(e.Body); err != nil {
		return a, err
	}
	switch {
	case c.Kind == wire.SetLimits:
		a.Code, err = m.setLimits(&c)
	case c.Kind == wire.SetRules:
		a.Code = m.setRules(c.Rules)
	case c.Kind == wire.Away, c.Kind == wire.Back:
		a.Code = m.setPresence(c.ID, c.Kind == wire.Away)
	case m.Rules < RulesFor(&c):
		a.Code = wire.InvalidState
	case c.Kind.IsWrite():
		a = m.write(&c)
	default:
		a.Code = m.timer(&c)
	}
	if a.Code <= wire.Waiting && !a.Replayed && c.Kind != wire.Acknowledge {
		m.serveWaiters(c.Kind)
	}
	return a, errors.Join(err, m.disallowed)
}

// RulesFor returns the first version of the rules that has a client's command.
func RulesFor(c *wire.Command) uint16 {
	switch {
	case c.Capacity != 0, slices.Contains([]wire.Kind{wire.ReserveClaims, wire.Lock, wire.ReleasePart, wire.Resize, wire.Evict}, c.Kind):
		return 3
	case c.User != 0:
		return 2
	}
	return 1
}

func (m *Model) age() {
	for len(m.ended) > 0 && m.Slot > m.ended[0].endedIn+uint64(m.Limits.HistorySlots) {
		m.watermark = max(m.watermark, m.ended[0].id)
		delete(m.reservations, m.ended[0].id)
		m.ended = m.ended[1:]
	}
	if window := uint64(m.Limits.RetrySlots); window != 0 && m.Slot > m.horizon+window {
		m.horizon = m.Slot - window
	}
}

func (m *Model) rebuild(quarantine uint32) {
	for _, v := range slices.Backward(m.waiters()) {
		m.end(v, wire.StateWithdrawn, 0)
	}
	if m.serveWaiters(wire.Abandon); quarantine > 0 {
		m.quarantine = max(m.quarantine, m.Slot+uint64(quarantine)+1)
	}
}

func (m *Model) setLimits(c *wire.Command) (wire.Code, error) {
	var l Limits
	if _, err := binary.Decode(c.Args, binary.LittleEndian, &l); err != nil || !m.Fits(l) {
		return wire.InvalidState, err
	}
	m.Limits = l
	m.age()
	m.setRules(c.Rules)
	return wire.OK, nil
}

func (m *Model) setRules(version uint16) wire.Code {
	if version <= m.Rules {
		return wire.Noop
	}
	knewCallers := m.Rules >= 2
	if m.Rules = version; !knewCallers {
		m.setPresence(0, true)
	}
	return wire.OK
}

// Fits reports whether a restart may change the limits to l.
func (m *Model) Fits(l Limits) bool {
	owed := uint32(0) // operations that holders and waiters may yet need to store
	for _, v := range m.live {
		owed += map[wire.State]uint32{wire.StateWaiting: 2, wire.StateReserved: 2, wire.StateConfirmed: 1}[v.state]
		left := max(v.deadline, m.Slot) - m.Slot
		switch {
		case v.count > int(l.BundleSize),
			v.state == wire.StateWaiting && (left > uint64(l.WaitSlots) || v.ttl > l.TTLSlots),
			v.state == wire.StateReserved && left > uint64(l.TTLSlots):
			return false
		case v.state == wire.StateReserved && v.deadline >= m.Slot && l.ExpirationBucket < m.Limits.ExpirationBucket &&
			m.expiringIn(v.deadline) > l.ExpirationBucket:
			return false
		}
	}
	used := m.Usage()
	return (m.Limits.SlotDuration == 0 || m.Limits.SlotDuration == l.SlotDuration) &&
		used.Resources <= l.Resources && used.Reservations <= l.Reservations && used.Members <= l.Members &&
		waiterRows(m.waiters()) <= l.Waiters && used.Operations+owed <= l.Operations+2*l.Reservations &&
		(l.Operations >= m.Limits.Operations || used.Operations <= l.Operations)
}

func (m *Model) remembers(op *operation) bool {
	return op != nil && (op.answer.Code == wire.Waiting || op.slot >= m.horizon)
}

func (m *Model) countOperations() uint32 {
	for id, op := range m.operations {
		if !m.remembers(op) {
			delete(m.operations, id)
		}
	}
	return uint32(len(m.operations))
}

func (m *Model) write(c *wire.Command) Answer {
	for acks := c.Acks; len(acks) > 0; {
		first, count, rest := acks.Next()
		for n := range uint64(count) {
			if op := m.operations[first.Add(n)]; op != nil && op.answer.Code != wire.Waiting {
				delete(m.operations, first.Add(n))
			}
		}
		acks = rest
	}
	command, op := c.Kind.String()+" "+string(c.Args), m.operations[c.Operation]
	switch known := m.remembers(op); {
	case c.Kind == wire.Acknowledge:
		return Answer{}
	case known && op.command != command:
		return Answer{Code: wire.OperationConflict}
	case known:
		a := op.answer
		a.Replayed = true
		return a
	case c.FirstSlot < m.horizon:
		return Answer{Code: wire.RetryWindowPassed}
	}
	full := len(m.operations) >= int(m.Limits.Operations) && m.countOperations() >= m.Limits.Operations
	renews := c.Kind == wire.Extend || c.Kind == wire.Enter
	settles := slices.Contains([]wire.Kind{wire.Confirm, wire.Release, wire.Relinquish, wire.Withdraw}, c.Kind)
	if full && (m.Rules < 2 || !renews && !settles) {
		return Answer{Code: wire.OperationTableFull}
	}
	a := m.run(c)
	switch {
	case full && a.Code != wire.OK: // it has changed nothing
		return Answer{Code: wire.OperationTableFull}
	case full && renews:
		a.Ran, a.Full, a.Unstored = true, true, true
		return a
	}
	op = &operation{command, m.Slot, a}
	m.operations[c.Operation] = op
	if a.Code == wire.Waiting {
		m.reservations[a.ID].operation = op
	}
	a.Ran, a.Full = true, full
	return a
}
