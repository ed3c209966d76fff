package state

import (
	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

// A stock is the part of a resource that only a counted, shared or awaited one
// needs. The empty row 0 describes all the others.
type stock struct {
	holders table.List // members that hold a part, oldest grant first
	queue   table.List // members of waiters that name it, oldest first

	extra     uint32 // the capacity, less one
	used      uint32 // units, by the holders of parts
	confirmed uint32 // those of used that have no deadline

	// Of the members in the queue:
	parts    uint32 // those that want a part
	covered  uint32 // those of the parts that are earmarked
	promised uint32 // and their units
	readers  uint32 // the shared claims that are not
	beyond   uint32 // the amounts that are not obtainable
	largest  uint32 // no amount is larger
	short    bool   // a viable amount doesn't fit, and so holds back younger ones
}

func (s *stock) capacity() uint32 { return s.extra + 1 }

// empty reports whether no part is held or earmarked.
func (s *stock) empty() bool { return s.holders.Len == 0 && s.covered == 0 }

// fits reports whether so many units are free, and owed to nobody so far.
func (s *stock) fits(units uint32) bool {
	return !s.short && uint64(s.used)+uint64(s.promised)+uint64(units) <= uint64(s.capacity())
}

func (m *Machine) stockOf(r *resource) *stock { return m.stocks.At(r.stock) }

// stockFor returns a resource's stock for changing, and makes one if need be.
func (m *Machine) stockFor(ri uint32) (s *stock) {
	if at := m.resources.At(ri).stock; at != 0 {
		return m.stocks.Mut(at)
	}
	m.resources.Mut(ri).stock, s = m.stocks.Add()
	return s
}

// tidy drops a resource's stock if it says nothing.
func (m *Machine) tidy(ri uint32) {
	at := m.resources.At(ri).stock
	if s := m.stocks.At(at); at != 0 && s.extra == 0 && s.holders.Len == 0 && s.queue.Len == 0 {
		m.stocks.Remove(at)
		m.resources.Mut(ri).stock = 0
	}
}

func (m *Machine) setCapacity(ri, capacity uint32) {
	m.stockFor(ri).extra = capacity - 1
	m.tidy(ri)
}

// earmarked reports whether a waiter has all of r set aside.
func (m *Machine) earmarked(r *resource) bool {
	return m.reservations.At(r.reservation).state == wire.StateWaiting
}

func (m *Machine) heldWhole(r *resource) bool { return r.reservation != 0 && !m.earmarked(r) }

// holding returns the oldest reservation that holds r, or the empty row 0.
func (m *Machine) holding(r *resource) *reservation {
	if m.heldWhole(r) {
		return m.reservations.At(r.reservation)
	}
	return m.reservations.At(m.members.At(m.stockOf(r).holders.Head).reservation)
}

// obtainable is how many of r's units are free, or held only until a deadline.
func (m *Machine) obtainable(r *resource) uint32 {
	if m.reservations.At(r.reservation).confirmed() {
		return 0
	}
	s := m.stockOf(r)
	return s.capacity() - min(s.confirmed, s.capacity())
}

// counts is zero for a resource of one unit that is free or held whole.
func (m *Machine) counts(r *resource) wire.Counts {
	switch s := m.stockOf(r); {
	case s.extra == 0 && s.holders.Len == 0:
		return wire.Counts{}
	case m.heldWhole(r):
		return wire.Counts{Capacity: s.capacity(), Used: s.capacity(), Holders: 1}
	default:
		return wire.Counts{Capacity: s.capacity(), Used: s.used, Holders: s.holders.Len}
	}
}
