package table

import "iter"

// List is a queue of rows. Its links are in a Chain.
type List struct{ Head, Len uint32 }

type link struct{ prev, next uint32 }

// Chain holds the links of any number of circular lists over one table's rows.
// A row is on at most one of them.
type Chain struct{ Array[link] }

// ChainBytes is the most memory that a Chain over n rows takes.
func ChainBytes(n uint32) int64 { return ArrayBytes[link](n) }

// Push adds row i at the back of l.
func (c *Chain) Push(l *List, i uint32) {
	*c.Mut(i) = link{i, i}
	c.Splice(l, List{Head: i, Len: 1})
}

// PushFront adds row i at the front of l.
func (c *Chain) PushFront(l *List, i uint32) {
	c.Push(l, i)
	l.Head = i
}

// Splice adds all of other at the back of l.
func (c *Chain) Splice(l *List, other List) {
	if l.Len == 0 {
		*l = other
		return
	}
	if other.Len == 0 {
		return
	}
	head, otherHead := c.Mut(l.Head), c.Mut(other.Head)
	tail, otherTail := head.prev, otherHead.prev
	head.prev, otherHead.prev = otherTail, tail
	c.Mut(tail).next = other.Head
	c.Mut(otherTail).next = l.Head
	l.Len += other.Len
}

// Remove takes row i off l.
func (c *Chain) Remove(l *List, i uint32) {
	if l.Len--; l.Len == 0 {
		l.Head = 0
		return
	}
	at := *c.At(i)
	c.Mut(at.prev).next = at.next
	c.Mut(at.next).prev = at.prev
	if l.Head == i {
		l.Head = at.next
	}
}

// All yields l's rows from the front. Only the row just yielded may leave l meanwhile.
func (c *Chain) All(l List) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for i, left := l.Head, l.Len; left > 0; left-- {
			next := c.At(i).next
			if !yield(i) {
				return
			}
			i = next
		}
	}
}

// Backward yields l's rows from the back. l must not change meanwhile.
func (c *Chain) Backward(l List) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for i, left := c.Back(l), l.Len; left > 0 && yield(i); left-- {
			i = c.At(i).prev
		}
	}
}

// PopWas takes the front row off a copy of a list that was made at the Freeze.
func (c *Chain) PopWas(l *List) uint32 {
	i := l.Head
	l.Head, l.Len = c.Was(i).next, l.Len-1
	return i
}

// BeforeWas returns the row that came before row i at the Freeze.
func (c *Chain) BeforeWas(i uint32) uint32 { return c.Was(i).prev }

// Intact reports whether l is a circle of l.Len rows, linked both ways.
func (c *Chain) Intact(l List) bool {
	i := l.Head
	for left := l.Len; left > 0; left-- {
		next := c.At(i).next
		if i == 0 || c.At(next).prev != i || (next == l.Head) != (left == 1) {
			return false
		}
		i = next
	}
	return l.Len > 0 || l.Head == 0
}

// Back returns the last row of l, which must not be empty.
func (c *Chain) Back(l List) uint32 { return c.At(l.Head).prev }
