package state

import (
	"encoding/binary"
	"errors"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

// A resource is on one of its pool's lists, or else on the machine's list of
// others. It fills a cache line.
type resource struct {
	version     uint64
	created     LSN
	reservation uint32 // the one that holds it whole or, if that one is waiting, has it marked
	pool        uint32 // 0 for none
	stock       uint32 // 0 if it needs none
	traits      traits
	name        [35]byte
}

type traits uint8

const (
	isDrained traits = 1 << iota
	onFree
	onOpen
	isLock    // nobody has created it
	isClosing // it is marked, and not empty yet
)

func (r *resource) is(t traits) bool { return r.traits&t != 0 }

// A reservation is on one list, by its state: waiting, the wheel, held or history.
type reservation struct {
	id       LSN
	token    LSN
	until    Slot // the last slot of the wait or hold; 0 once confirmed; the slot of ending once ended
	since    Slot
	user     uint64 // who is using it, of those who share the holder's name; 0 if nobody has said
	promised Slot   // the last slot that the user was told it has
	first    uint32 // its first member
	waiter   uint32 // while waiting
	shape    shape
	state    wire.State
	holder   [37]byte // a UUID fits
}

// shape is a reservation's number of resources, with three flags above it.
type shape uint16

const (
	countBits shape = 1<<13 - 1
	isMixed   shape = 1 << 13 // its members' kinds matter; those of another are as good as whole
	isReduced shape = 1 << 14 // it has given a part back
	isEvicted shape = 1 << 15
)

func (v *reservation) count() uint32 { return uint32(v.shape & countBits) }

func (v *reservation) ended() bool { return v.state >= wire.StateReleased }

// confirmed reports whether v holds its resources without a deadline.
func (v *reservation) confirmed() bool {
	return v.state == wire.StateConfirmed || v.state == wire.StateRevoking
}

// A member ties a reservation to a resource. That of an ended reservation can
// outlive its resource; see memberOf. A waiter has all its members from the
// start: those that name a resource are on its queue, and the rest are its wants'.
type member struct {
	resource, reservation, next uint32
	units                       uint32 // of an amount
	kind                        wire.ClaimKind
	size                        uint8 // for SnapshotSize
	covered                     bool  // a waiter's part that is earmarked
	beyond                      bool  // a waiter's amount that is not obtainable
}

// partial reports whether b leaves room for others.
func (b *member) partial() bool { return b.kind == wire.ClaimAmount || b.kind == wire.ClaimShared }

// A waiter is the part of a reservation that only a waiting one needs.
type waiter struct {
	reservation uint32
	operation   uint32
	wants       uint32 // the first
	ttl         uint32
	earmarks    uint32 // members that are ripe or covered
	blocked     uint32 // members that are drained, and those that are beyond
	away        bool   // its caller is known to have gone
	listed      bool   // it is on the list of the complete
}

// An operation is on the machine's list, oldest first, unless its code is
// Waiting: then its retry window has not started.
type operation struct {
	id          wire.OperationID
	fingerprint uint64
	slot        Slot
	reservation LSN
	deadline    Slot
	index       uint16
	code        wire.Code
}

// chained is a table whose rows can be on lists.
type chained[T any] struct {
	table.Table[T]
	chain table.Chain
}

func chainedBytes[T any](n uint32) int64 { return table.TableBytes[T](n) + table.ChainBytes(n) }

func (t *chained[T]) grow(n uint32) error { return errors.Join(t.Grow(n), t.chain.Grow(n, t.Top())) }

func (t *chained[T]) close() {
	t.Close()
	t.chain.Close()
}

// keyed is a chained table whose rows can also be looked up.
type keyed[T any] struct {
	chained[T]
	index table.Index
}

func keyedBytes[T any](n uint32) int64 { return chainedBytes[T](n) + table.IndexBytes(n) }

func (t *keyed[T]) grow(n uint32) error {
	return errors.Join(t.chained.grow(n), t.index.Grow(n, t.Top()))
}

func (t *keyed[T]) add(hash uint32) (uint32, *T) {
	i, row := t.Add()
	t.index.Insert(hash, i)
	return i, row
}

// drop frees row i, which is on list l.
func (t *keyed[T]) drop(l *table.List, i uint32) {
	t.chain.Remove(l, i)
	t.index.Remove(i)
	t.Remove(i)
}

func (t *keyed[T]) close() {
	t.chained.close()
	t.index.Close()
}

type longName [wire.MaxName]byte

// names stores a name in a row's field: a length byte, and then the name if it
// fits, or else the number of a longName.
type names struct {
	long table.Table[longName]
}

func (n *names) set(field, name []byte) {
	field[0] = byte(len(name))
	if len(name) < len(field) {
		copy(field[1:], name)
		return
	}
	i, long := n.long.Add()
	copy(long[:], name)
	binary.LittleEndian.PutUint32(field[1:], i)
}

func longRow(field []byte) (uint32, bool) {
	return binary.LittleEndian.Uint32(field[1:]), int(field[0]) >= len(field)
}

func (n *names) get(field []byte) []byte {
	if i, ok := longRow(field); ok {
		return n.long.At(i)[:field[0]]
	}
	return field[1 : 1+field[0]]
}

// was is get for a field as it stood at the freeze.
func (n *names) was(field []byte) []byte {
	if i, ok := longRow(field); ok {
		return n.long.Was(i)[:field[0]]
	}
	return field[1 : 1+field[0]]
}

func (n *names) free(field []byte) {
	if i, ok := longRow(field); ok {
		n.long.Remove(i)
	}
}
