package state

import (
	"cmp"
	"slices"

	"github.com/allocdb/allocdb/wire"
)

// links is what a decoder can put in place only once it has read every reservation.
type links struct {
	parts    []heldPart
	waiters  []pending
	wants    int
	earmarks []uint32 // waiters' members
}

type heldPart struct {
	resource, member uint32
	before           LSN // the holder before it, or 0 for the oldest
}

type pending struct {
	waiter
	pools []claim
}

func (d *decoder) link() {
	for _, part := range []func(){d.linkHolders, d.linkWaiters, d.linkEarmarks} {
		if d.err == nil {
			part()
		}
	}
}

func (d *decoder) linkHolders() {
	m := d.m
	order := func(a, b heldPart) int {
		return cmp.Or(cmp.Compare(a.resource, b.resource), cmp.Compare(a.before, b.before))
	}
	slices.SortFunc(d.parts, order)
	for rest := d.parts; len(rest) > 0; {
		size := 1
		for size < len(rest) && rest[size].resource == rest[0].resource {
			size++
		}
		next := heldPart{resource: rest[0].resource}
		for range size {
			at, found := slices.BinarySearchFunc(rest[:size], next, order)
			if !found || rest[at].member == 0 {
				d.fail("the holders of resource %q are in no order", m.names.get(m.resources.At(next.resource).name[:]))
				return
			}
			b := m.members.At(rest[at].member)
			r, v := m.occupy(rest[at].member), m.reservations.At(b.reservation)
			if rest[at].member, next.before = 0, v.id; v.confirmed() {
				m.stocks.Mut(r.stock).confirmed += b.units
			}
		}
		rest = rest[size:]
	}
}

func (d *decoder) linkWaiters() {
	for _, w := range d.waiters {
		v := d.m.reservations.Mut(w.reservation)
		if d.m.enqueue(v, w.waiter); !d.linkWants(v, w.pools) {
			d.fail("the members of waiter %d don't match its pools", v.id)
			return
		}
	}
}

// linkWants gives each pool in turn its run of v's members, and reports whether they come out even.
func (d *decoder) linkWants(v *reservation, pools []claim) bool {
	var q, left uint32
	for at := v.first; at != 0; at = d.m.members.At(at).next {
		picked := d.m.members.At(at).kind == wire.ClaimPicked
		if picked && left == 0 && len(pools) > 0 {
			left = pools[0].amount
			q, pools = d.m.addWant(v, q, pools[0].row, at, left), pools[1:]
		}
		if picked != (left > 0) {
			return false
		}
		if picked {
			left--
		}
	}
	return left == 0 && len(pools) == 0
}

func (d *decoder) linkEarmarks() {
	m := d.m
	for _, at := range d.earmarks {
		b := m.members.At(at)
		r := m.resources.At(b.resource)
		if b.partial() {
			m.cover(at, m.stocks.Mut(r.stock))
			continue
		}
		q := m.wantFor(b.reservation, b.resource)
		if r.reservation != 0 || (q != 0) != (b.kind == wire.ClaimPicked) || q != 0 && m.wants.At(q).spare != at {
			d.fail("resource %q is taken twice, or by the wrong claim", m.names.get(r.name[:]))
			return
		}
		if m.mark(b.resource, b.reservation, q); q != 0 {
			m.wants.Mut(q).spare = b.next
		}
	}
	for _, at := range d.earmarks {
		m.ripen(m.members.At(at).resource)
	}
	for _, w := range d.waiters {
		v := m.reservations.At(w.reservation)
		m.waiters.Mut(v.waiter).listed = false
		for at := v.first; at != 0; at = m.members.At(at).next {
			if b := m.members.At(at); b.kind == wire.ClaimAmount && !b.covered && m.viable(w.reservation) {
				m.stockFor(b.resource).short = true
			}
		}
	}
	m.complete.Head, m.complete.Len = 0, 0
}
