package state

import (
	"fmt"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

// Check returns the first broken invariant. It reads the whole state, so it is
// for restoring, verifying and testing, never for serving.
func (m *Machine) Check() error {
	c := checker{Machine: m, pooled: make([]pool, m.pools.Top()+1), lacking: make([]uint32, m.pools.Top()+1)}
	for _, part := range []func(){c.checkRoot, c.checkResources, c.checkPools, c.checkReservations, c.checkOperations} {
		if part(); c.err != nil {
			return fmt.Errorf("the state at LSN %d is inconsistent: %w", m.lsn, c.err)
		}
	}
	return nil
}

type checker struct {
	*Machine
	err error

	pooled  []pool   // each pool's counts, recounted
	lacking []uint32 // each pool's firstLacking
	// What the resources say, to be matched by what the reservations say.
	taken, sharers, queued, poolQueued uint32
	memberRows, stockRows              uint32
}

func (c *checker) fail(format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

// walk visits a list's rows, once it is known to be a list.
func (c *checker) walk(what string, chain *table.Chain, l table.List, visit func(uint32)) {
	if !chain.Intact(l) {
		c.fail("a list of %s is broken", what)
	}
	for i := range chain.All(l) {
		if c.err != nil {
			return
		}
		visit(i)
	}
}

func (c *checker) checkRoot() {
	if c.limits != (Limits{}) {
		if err := c.CheckLimits(c.limits); err != nil {
			c.fail("%w", err)
		}
	}
	if c.watermark > c.lsn {
		c.fail("the watermark %d is in the future", c.watermark)
	}
	if c.horizon > c.slot || c.horizon+Slot(c.limits.RetrySlots) < c.slot && c.limits.RetrySlots > 0 {
		c.fail("the operation horizon %d doesn't fit slot %d", c.horizon, c.slot)
	}
	if c.unsettled || c.complete.Len > 0 {
		c.fail("a command has left waiters unserved")
	}
	if c.slot < c.quarantine && c.waiting.Len > 0 {
		c.fail("there are waiters during a quarantine")
	}
}

func (c *checker) checkResources() {
	c.eachResource(func(i, _ uint32) {
		if name := c.names.get(c.resources.At(i).name[:]); wire.CheckName(name) != nil || c.findResource(name) != i {
			c.fail("the resource name %q is invalid, repeated or not indexed", name)
		}
	})
	c.walk("pools", &c.pools.chain, c.poolOrder, func(p uint32) { c.lacking[p] = c.firstLacking(p, 0, false) })
	count := c.others.Len
	c.walk("resources", &c.resources.chain, c.others, func(i uint32) { c.checkResource(i, 0, 0) })
	c.walk("pools", &c.pools.chain, c.poolOrder, func(p uint32) {
		count += c.pools.At(p).free.Len + c.pools.At(p).open.Len
		c.walk("resources", &c.resources.chain, c.pools.At(p).free, func(i uint32) { c.checkResource(i, p, onFree) })
		c.walk("resources", &c.resources.chain, c.pools.At(p).open, func(i uint32) { c.checkResource(i, p, onOpen) })
	})
	if count != c.resources.Len() || count != c.resources.index.Len() || c.stockRows != c.stocks.Len() {
		c.fail("%d resources are listed, of %d", count, c.resources.Len())
	}
}

func (c *checker) checkResource(i, pool uint32, place traits) {
	r := c.resources.At(i)
	name, v := c.names.get(r.name[:]), c.reservations.At(r.reservation)
	switch {
	case r.created == 0 || r.created > c.lsn:
		c.fail("resource %q was created at LSN %d", name, r.created)
	case place != c.place(r) || place != r.traits&(onFree|onOpen) || place != 0 && pool != r.pool:
		c.fail("resource %q is on the wrong list", name)
	case r.reservation != 0 && (v.state == 0 || v.ended()):
		c.fail("resource %q is held by a reservation that has ended", name)
	case r.is(isLock) && (r.pool != 0 || r.is(isDrained) || c.stockOf(r).extra != 0 || r.reservation == 0 && r.stock == 0):
		c.fail("the lock %q is unused, or more than a lock", name)
	}
	c.checkMark(i, r, name)
	if r.stock != 0 {
		c.stockRows++
		c.checkHolders(i, r, name)
		c.checkQueue(i, r, name)
	}
	if r.reservation != 0 {
		c.taken++
	}
	counts := &c.pooled[r.pool]
	counts.total++
	if c.holding(r).state != 0 {
		counts.held++
	}
	if r.is(isDrained) {
		counts.drained++
	}
}

func (c *checker) checkPools() {
	c.walk("pools", &c.pools.chain, c.poolOrder, func(i uint32) {
		p, name, counts := c.pools.At(i), c.poolName(i), c.pooled[i]
		switch {
		case wire.CheckName(name) != nil || c.findPool(name) != i:
			c.fail("pool %q can't be found by its name", name)
		case p.total != counts.total || p.held != counts.held || p.drained != counts.drained || p.closing != counts.closing:
			c.fail("the counts of pool %q are wrong", name)
		case p.total == 0 && p.queue.Len == 0:
			c.fail("pool %q is unused", name)
		}
		var last LSN
		c.walk("waiters", &c.wants.chain, p.queue, func(at uint32) {
			w := c.wants.At(at)
			id := c.reservations.At(w.reservation).id
			if w.pool != i || id <= last {
				c.fail("the queue for pool %q is out of order", name)
			}
			last = id
		})
		c.poolQueued += p.queue.Len
	})
	if c.poolOrder.Len != c.pools.Len() || c.poolOrder.Len != c.pools.index.Len() {
		c.fail("%d pools are listed, of %d", c.poolOrder.Len, c.pools.Len())
	}
}

func (c *checker) checkReservations() {
	var count uint32
	list := func(what string, l table.List, belongs func(v, before *reservation) bool) {
		before := c.reservations.At(0)
		c.walk("reservations", &c.reservations.chain, l, func(i uint32) {
			v := c.reservations.At(i)
			if !belongs(v, before) {
				c.fail("reservation %d is out of place in %s", v.id, what)
			}
			c.checkReservation(i, v)
			before = v
		})
		count += l.Len
	}
	list("the waiters", c.waiting, func(v, before *reservation) bool {
		return v.state == wire.StateWaiting && v.id > before.id && v.until <= c.slot+Slot(c.limits.WaitSlots)
	})
	list("the overdue holds", c.wheel.Overdue(), func(v, before *reservation) bool {
		return v.state == wire.StateReserved && v.until < c.slot && v.until >= before.until
	})
	for deadline, l := range c.wheel.Spokes() {
		list("the wheel", l, func(v, _ *reservation) bool {
			return v.state == wire.StateReserved && v.until == Slot(deadline) && v.until <= c.slot+Slot(c.limits.TTLSlots)
		})
	}
	list("the confirmed", c.held, func(v, _ *reservation) bool {
		return v.confirmed() && v.until == 0 && v.shape&isEvicted == 0
	})
	list("the history", c.history, func(v, before *reservation) bool {
		return v.ended() && v.until >= before.until && v.until <= c.slot && v.until+Slot(c.limits.HistorySlots) >= c.slot
	})
	switch {
	case count != c.reservations.Len() || count != c.reservations.index.Len():
		c.fail("%d reservations are listed, of %d", count, c.reservations.Len())
	case c.taken != 0 || c.sharers != 0:
		c.fail("a resource is taken by a reservation that doesn't list it")
	case c.queued != 0 || c.poolQueued != 0 || c.waiting.Len != c.waiters.Len():
		c.fail("the queues don't match the waiters")
	case c.memberRows != c.members.Len():
		c.fail("%d members are in use, but %d are counted", c.memberRows, c.members.Len())
	}
}

func (c *checker) checkReservation(i uint32, v *reservation) {
	var members, taken uint32
	for at := v.first; at != 0 && members <= v.count(); at, members = c.members.At(at).next, members+1 {
		switch b := c.members.At(at); {
		case b.reservation != i:
			c.fail("reservation %d has another's member", v.id)
		case v.ended():
		case b.partial() && v.waiter == 0:
			taken, c.sharers = taken+1, c.sharers-1
		case !b.partial() && c.resources.At(b.resource).reservation == i:
			taken, c.taken = taken+1, c.taken-1
		}
	}
	c.memberRows += members

	found, _ := c.findReservation(v.id)
	count, granted := v.count(), v.waitResult() == wire.OK
	switch {
	case found != i || v.id == 0 || v.id > c.lsn:
		c.fail("reservation %d can't be found by its id, or is in the future", v.id)
	case wire.CheckName(c.names.get(v.holder[:])) != nil:
		c.fail("reservation %d has no valid holder", v.id)
	case granted && (v.token < v.id || v.token > c.lsn), !granted && v.token != 0:
		c.fail("reservation %d has token %d", v.id, v.token)
	case v.since > c.slot || v.until != 0 && v.until < v.since:
		c.fail("the slots of reservation %d are out of order", v.id)
	case (v.user != 0 || v.promised != 0) && (v.user == 0 || !granted || v.ended()), v.state == wire.StateReserved && v.promised > v.until:
		c.fail("reservation %d can't have been promised to a user until slot %d", v.id, v.promised)
	case count == 0, members != count && (granted || !v.ended() || members > count), granted && !v.ended() && taken != count:
		c.fail("reservation %d doesn't have the %d resources that it asked for", v.id, count)
	case !granted && v.shape&(isReduced|isEvicted) != 0:
		c.fail("reservation %d was reduced or evicted without a grant", v.id)
	case (v.waiter != 0) != (v.state == wire.StateWaiting):
		c.fail("reservation %d is %v, and waiter %d", v.id, v.state, v.waiter)
	case v.waiter != 0:
		c.checkWaiter(i, v)
	}
}

func (c *checker) checkOperations() {
	last := c.horizon
	c.walk("operations", &c.operations.chain, c.recorded, func(i uint32) {
		switch op := c.operations.At(i); {
		case c.findOperation(c.hashOperation(&op.id), &op.id) != i:
			c.fail("operation %x can't be found by its id", op.id)
		case op.slot < last || op.slot > c.slot || op.reservation > c.lsn:
			c.fail("operation %x is out of order", op.id)
		case op.code == wire.Waiting || op.code.IsFailure():
			c.fail("operation %x has the result %v", op.id, op.code)
		default:
			last = op.slot
		}
	})
	if count := c.recorded.Len + c.waiting.Len; count != c.operations.Len() || count != c.operations.index.Len() {
		c.fail("%d operations are listed, of %d", count, c.operations.Len())
	}
}
