package state

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

// releasePart gives back some of a reservation. The rest keeps its id, token and deadline.
func (m *Machine) releasePart(c *wire.Command) Result {
	i, v, code := m.owned(c)
	if code == wire.OK && v.state == wire.StateWaiting {
		code = wire.InvalidState
	}
	if code != wire.OK {
		return Result{Code: code}
	}
	left, refusal := m.resolveParts(c, v)
	switch {
	case refusal.Code != wire.OK:
		return refusal
	case left == 0:
		m.endHold(i, wire.StateReleased, wire.CauseReleased)
		return m.done(i, v)
	}
	for _, part := range m.claims {
		if b, r := m.members.Mut(part.member), m.resources.Mut(part.row); part.kind == wire.ClaimWhole {
			m.vacate(part.member, v, v.confirmed(), wire.CauseReleased)
			b.resource = 0
		} else {
			m.returnUnits(r, part.amount, v.confirmed())
			b.units, r.version = b.units-part.amount, r.version+1
			m.emit(wire.CauseReleased, r, v)
		}
	}
	m.dropMembers(v, func(b *member) bool { return b.resource == 0 })
	v.shape = v.shape&^countBits | shape(left) | isReduced
	for _, part := range m.claims {
		m.passOn(part.row, v.confirmed())
	}
	m.serveAll()
	return m.done(i, v)
}

// resolveParts puts what c gives back in m.claims, as whole if it is all that v has
// of a resource. It returns how many resources v would still have.
func (m *Machine) resolveParts(c *wire.Command, v *reservation) (left uint32, refusal Result) {
	m.claims, m.sorted = m.claims[:0], m.sorted[:0]
	for at := v.first; at != 0; at = m.members.At(at).next {
		m.sorted = append(m.sorted, uint64(m.members.At(at).resource)<<32|uint64(at))
	}
	slices.Sort(m.sorted)
	left = v.count()
	for rest := c.Claims; len(rest) > 0; {
		var part wire.Claim
		part, rest = rest.Next()
		ri, index := m.findResource(part.Name), uint16(len(m.claims))
		place, _ := slices.BinarySearch(m.sorted, uint64(ri)<<32)
		if place == len(m.sorted) || uint32(m.sorted[place]>>32) != ri {
			return 0, Result{Code: wire.ResourceNotHeld, Index: index}
		}
		at := uint32(m.sorted[place])
		b := m.members.At(at)
		has := b.units
		if !b.partial() {
			has = m.stockOf(m.resources.At(ri)).capacity()
		}
		switch {
		case part.Kind == wire.ClaimWhole, part.Amount == has && has > 0:
			part.Kind, left = wire.ClaimWhole, left-1
		case part.Amount == 0 || part.Amount > b.units:
			return 0, Result{Code: wire.AmountOutOfRange, Index: index}
		}
		m.claims = append(m.claims, claim{row: ri, amount: part.Amount, member: at, kind: part.Kind})
	}
	return left, Result{}
}
