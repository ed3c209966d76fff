package state

import "github.com/allocdb/allocdb/wire"

// checkHolders recounts the holders of a resource's parts.
func (c *checker) checkHolders(i uint32, r *resource, name []byte) {
	s := c.stockOf(r)
	var used, confirmed uint64
	c.walk("holders", &c.members.chain, s.holders, func(at uint32) {
		b := c.members.At(at)
		v := c.reservations.At(b.reservation)
		if b.resource != i || !b.partial() || v.state != wire.StateReserved && !v.confirmed() {
			c.fail("reservation %d is wrongly among the holders of resource %q", v.id, name)
		}
		if used += uint64(b.units); v.confirmed() {
			confirmed += uint64(b.units)
		}
	})
	switch c.sharers += s.holders.Len; {
	case used != uint64(s.used) || confirmed != uint64(s.confirmed):
		c.fail("the units of resource %q are counted wrongly", name)
	case c.heldWhole(r) && !s.empty():
		c.fail("resource %q is held whole, and in part too", name)
	case r.stock != 0 && s.extra == 0 && s.holders.Len == 0 && s.queue.Len == 0:
		c.fail("resource %q has a stock that says nothing", name)
	}
}

// checkMark checks that all of a resource is set aside for the right waiter, or for none.
func (c *checker) checkMark(i uint32, r *resource, name []byte) {
	var oldest uint32
	s := c.stockOf(r)
	if !r.is(isDrained) && !c.heldWhole(r) {
		q := c.lacking[r.pool]
		if c.excludes(c.wants.At(q), i) {
			q = c.firstLacking(r.pool, i, false)
		}
		oldest = c.older(r.reservation, c.older(c.firstNaming(s, true), c.wants.At(q).reservation))
	}
	switch {
	case !c.heldWhole(r) && (r.reservation != oldest || !r.is(isDrained) && c.wantedInExchange(i, r)):
		c.fail("resource %q is not earmarked for the oldest waiter that can use it", name)
	case r.is(isClosing) != (c.earmarked(r) && !s.empty()):
		c.fail("resource %q is wrong about whether it is closing", name)
	case r.is(isClosing) && c.wantFor(r.reservation, i) != 0:
		c.pooled[r.pool].closing++
	}
}

// checkQueue works out afresh which parts of a resource are covered.
func (c *checker) checkQueue(i uint32, r *resource, name []byte) {
	s := c.stockOf(r)
	fresh := stock{extra: s.extra, used: s.used}
	open := !r.is(isDrained) && !c.heldWhole(r)
	var last LSN
	c.walk("waiting members", &c.members.chain, s.queue, func(at uint32) {
		b := c.members.At(at)
		v := c.reservations.At(b.reservation)
		if b.resource != i || v.state != wire.StateWaiting || v.id <= last {
			c.fail("the queue for resource %q is out of order", name)
		}
		last = v.id
		owed := open && b.partial() && c.viable(b.reservation) && c.older(r.reservation, b.reservation) != r.reservation
		if owed && b.kind == wire.ClaimAmount && !fresh.fits(b.units) {
			owed, fresh.short = false, true
		}
		if b.covered != owed || b.beyond != (b.units > c.obtainable(r)) || b.units > s.largest {
			c.fail("waiter %d doesn't have what it is owed of resource %q", v.id, name)
		}
		if b.partial() || b.beyond {
			fresh.tally(b, true)
		}
		if b.covered {
			fresh.covered, fresh.promised = fresh.covered+1, fresh.promised+b.units
		}
		if b.covered && b.kind == wire.ClaimShared {
			fresh.readers--
		}
	})
	fresh.holders, fresh.queue, fresh.confirmed, fresh.largest = s.holders, s.queue, s.confirmed, s.largest
	if !open || r.reservation != 0 {
		fresh.short = s.short // it counts only while all may join
	}
	if c.queued += s.queue.Len; fresh != *s {
		c.fail("the queue for resource %q is counted wrongly", name)
	}
}

func (c *checker) checkWaiter(i uint32, v *reservation) {
	w := c.waiters.At(v.waiter)
	var earmarks, marks, blocked uint32
	for at := v.first; at != 0; at = c.members.At(at).next {
		b := c.members.At(at)
		r := c.resources.At(b.resource)
		if b.covered || r.reservation == i {
			if marks++; b.covered || !r.is(isClosing) {
				earmarks++
			}
		}
		if b.kind != wire.ClaimPicked {
			c.queued--
			blocked += uint32(bit(b.beyond) + bit(r.is(isDrained)))
		}
	}
	for q := w.wants; q != 0 && c.err == nil; q = c.wants.At(q).next {
		c.checkWant(q, v)
	}
	switch op := c.operations.At(w.operation); {
	case w.reservation != i || !c.ttlInRange(w.ttl) || w.listed || w.blocked != blocked:
		c.fail("waiter %d is malformed", v.id)
	case w.earmarks != earmarks || c.ready(v, w) || marks > 0 && !c.viable(i):
		c.fail("waiter %d has %d of the %d resources that it needs, and counts %d", v.id, earmarks, v.count(), w.earmarks)
	case op.code != wire.Waiting || op.reservation != v.id:
		c.fail("waiter %d has no operation", v.id)
	}
}

func (c *checker) checkWant(q uint32, v *reservation) {
	row := c.wants.At(q)
	var ripe uint32
	for at, n := row.first, uint32(0); n < row.count; at, n = c.members.At(at).next, n+1 {
		b := c.members.At(at)
		r := c.resources.At(b.resource)
		marked := r.reservation == row.reservation && c.wantFor(row.reservation, b.resource) == q
		if b.kind != wire.ClaimPicked || marked != (n < row.marks) || !marked && b.resource != 0 || n == row.marks && row.spare != at {
			c.fail("the earmarks of waiter %d in pool %q are out of order", v.id, c.poolName(row.pool))
		}
		if marked && !r.is(isClosing) {
			ripe++
		}
	}
	if c.poolQueued--; ripe != row.ripe {
		c.fail("waiter %d has %d resources of pool %q, and counts %d", v.id, ripe, c.poolName(row.pool), row.ripe)
	}
}
