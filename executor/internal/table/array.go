package table

import (
	"cmp"
	"errors"
)

// Array is a fixed number of rows that can be frozen: from Freeze to Thaw, Was
// gives each row as it stood at the freeze, while Mut goes on changing it. A
// row is copied the first time it changes, so a freeze takes constant time and
// its memory follows the number of rows changed.
type Array[T any] struct {
	region[T]
	undo *undo[T] // nil unless frozen
	next *undo[T] // for the next freeze, once Prepare has begun
}

type undo[T any] struct {
	where   region[uint32] // by row: its place in old, or 0 while it is unchanged
	old     region[T]
	saved   uint32
	touched uint32 // rows of where that Prepare has passed
	blank   uint32 // the place of a row of zeros, once there is one
}

// Freezer is an Array of any row type.
type Freezer interface {
	Prepare(top uint32) (ready bool, err error)
	Freeze() error
	Thaw() (release func())
}

// ArrayBytes is the most memory that an Array of n rows takes, frozen or not.
func ArrayBytes[T any](n uint32) int64 { return int64(n+1) * (2*sizeOf[T]() + 4) }

// Grow makes rows 0 to n usable, and keeps rows 0 to top, frozen or not.
func (a *Array[T]) Grow(n, top uint32) error {
	if u := cmp.Or(a.undo, a.next); u != nil {
		if err := errors.Join(u.where.grow(int(n)+1, int(top)+1), u.old.grow(int(n)+2, int(u.saved)+1)); err != nil {
			return err
		}
	}
	return a.grow(int(n)+1, int(top)+1)
}

// At returns row i for reading only.
func (a *Array[T]) At(i uint32) *T { return &a.rows[i] }

// Mut returns row i for changing. The pointer must not be kept across a Freeze.
func (a *Array[T]) Mut(i uint32) *T {
	if a.undo != nil {
		a.save(i)
	}
	return &a.rows[i]
}

func (a *Array[T]) save(i uint32) {
	if u := a.undo; u.where.rows[i] == 0 {
		u.saved++
		u.where.rows[i], u.old.rows[u.saved] = u.saved, a.rows[i]
	}
}

// mutBlank is Mut for a row that has never been used. All such rows share one
// copy, so a table that grows during a Freeze isn't kept twice.
func (a *Array[T]) mutBlank(i uint32) *T {
	if u := a.undo; u != nil && u.where.rows[i] == 0 {
		if u.blank == 0 {
			a.save(i)
			u.blank = u.saved
		}
		u.where.rows[i] = u.blank
	}
	return &a.rows[i]
}

// Was returns row i as it was at the Freeze.
func (a *Array[T]) Was(i uint32) *T {
	if place := a.undo.where.rows[i]; place != 0 {
		return &a.undo.old.rows[place]
	}
	return &a.rows[i]
}

// Prepare takes, a little with each call, the page faults that the first
// changes after a Freeze would otherwise take all at once. It reports whether
// rows up to top are ready.
func (a *Array[T]) Prepare(top uint32) (ready bool, err error) {
	const rowsAPage, pagesACall = 1024, 64
	if a.next == nil {
		u := new(undo[T])
		if u.where, err = allocate[uint32](len(a.rows)); err != nil {
			return false, err
		}
		if u.old, err = allocate[T](len(a.rows) + 1); err != nil {
			u.where.release()
			return false, err
		}
		u.old.spreadFaults() // it is filled in order, so huge pages would gain little
		a.next = u
	}
	u := a.next
	for n := 0; n < pagesACall && u.touched < top; n, u.touched = n+1, u.touched+rowsAPage {
		u.where.rows[u.touched] = 0
	}
	return u.touched >= top, nil
}

// Freeze starts keeping the rows as they are now.
func (a *Array[T]) Freeze() error {
	_, err := a.Prepare(0)
	a.undo, a.next = a.next, nil
	return err
}

// Thaw ends a freeze, or the preparation for one. Giving its memory back can take
// milliseconds, so that is left to release, which any goroutine may call.
func (a *Array[T]) Thaw() (release func()) {
	u := cmp.Or(a.undo, a.next)
	a.undo, a.next = nil, nil
	return func() {
		if u != nil {
			u.where.release()
			u.old.release()
		}
	}
}

// Close gives the memory back.
func (a *Array[T]) Close() {
	a.Thaw()()
	a.release()
}

// Table is an Array whose rows are handed out and taken back. A free row is zero.
type Table[T any] struct {
	Array[T]
	free      region[uint32] // a stack, so the row reused is the one most likely cached
	top, used uint32
}

// TableBytes is the most memory that a Table of n rows takes.
func TableBytes[T any](n uint32) int64 { return ArrayBytes[T](n) + 4*int64(n) }

// Grow makes room for n rows.
func (t *Table[T]) Grow(n uint32) error {
	if err := t.free.grow(int(n), int(t.top-t.used)); err != nil {
		return err
	}
	return t.Array.Grow(n, t.top)
}

// Len is the number of rows in use.
func (t *Table[T]) Len() uint32 { return t.used }

// Top is the highest row that was ever in use.
func (t *Table[T]) Top() uint32 { return t.top }

// Add takes a free row. The caller has checked that there is one.
func (t *Table[T]) Add() (uint32, *T) {
	t.used++
	if t.used > t.top {
		t.top++
		return t.top, t.mutBlank(t.top)
	}
	i := t.free.rows[t.top-t.used]
	return i, t.Mut(i)
}

// Remove frees row i.
func (t *Table[T]) Remove(i uint32) {
	var zero T
	*t.Mut(i) = zero
	t.free.rows[t.top-t.used] = i
	t.used--
}

// Close gives the memory back.
func (t *Table[T]) Close() {
	t.Array.Close()
	t.free.release()
}
