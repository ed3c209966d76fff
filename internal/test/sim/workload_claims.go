package sim

import (
	"math"
	"slices"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

var claimKinds = [...]string{"whole", "amount", "shared", "any", "picked"}

// drawCapacity is now and then so large that two amounts overflow 32 bits.
func (w *witness) drawCapacity() uint32 {
	return pick[uint32](w, 1, 2, 3, 3, 4, 5, 5, 8, math.MaxUint32)
}

// drawAmount is mostly within the limit, and often small or all of it.
func (w *witness) drawAmount(limit uint32) uint32 {
	if limit = max(limit, 1); w.oneIn(20) {
		return pick(w, 0, limit+1, math.MaxUint32)
	}
	return pick(w, 1, 1, min(2, limit), 1+w.rand.Uint32N(limit), 1+w.rand.Uint32N(limit), limit)
}

// drawRequest says what c, which has a count, asks for.
func (w *witness) drawRequest(c *wire.Command, names []string) {
	switch c.Kind {
	case wire.ReserveAny:
		c.Pool = w.name(poolNames)
		return
	case wire.Lock:
		c.Count, c.Claims = 1, wire.AppendClaim(nil, pick(w, wire.ClaimWhole, wire.ClaimShared, wire.ClaimShared), 0, c.Name)
		return
	}
	pools := slices.Compact(slices.Clone(poolNames))
	if w.oneIn(4) {
		slices.Reverse(pools)
	}
	for _, i := range w.rand.Perm(len(names))[:c.Count] {
		name := names[i]
		if c.Count == 1 && w.theme.claims && w.oneIn(4) {
			name = string(c.Name) // which may be a lock's
		}
		if c.Kind == wire.Reserve {
			c.Names = wire.AppendName(c.Names, []byte(name))
			continue
		}
		n := w.intN(12)
		if w.theme.amounts && !w.oneIn(6) {
			n = 11
		}
		switch {
		case n < 3 && len(pools) > 0:
			c.Claims, pools = wire.AppendClaim(c.Claims, wire.ClaimAny, pick[uint32](w, 1, 1, 2), pools[0]), pools[1:]
		case n < 4:
			c.Claims = wire.AppendClaim(c.Claims, wire.ClaimWhole, 0, name)
		case n < 7:
			c.Claims = wire.AppendClaim(c.Claims, wire.ClaimShared, 0, name)
		default:
			c.Claims = wire.AppendClaim(c.Claims, wire.ClaimAmount, w.drawAmount(w.oracle.capacities[name]), name)
		}
	}
}

// drawParts mostly gives back some of what a reservation has.
func (w *witness) drawParts(c *wire.Command) {
	c.ID, c.Holder = w.drawReservation(pick(w, wire.StateReserved, wire.StateReserved, wire.StateConfirmed))
	v, _ := w.oracle.Reservation(c.ID)
	has := slices.DeleteFunc(model.Held(&v), func(held wire.Claim) bool { return held.Kind == wire.ClaimAny })
	if len(has) == 0 || w.oneIn(10) && !slices.Contains(model.Names(v.Names), string(c.Name)) {
		has = append(has, wire.Claim{Name: c.Name})
	}
	c.Count = uint16(min(len(has), pick(w, 1, 1, 1, 2, 5)))
	for _, i := range w.rand.Perm(len(has))[:c.Count] {
		kind, amount := wire.ClaimWhole, uint32(0)
		if has[i].Kind == wire.ClaimAmount && !w.oneIn(4) {
			kind, amount = wire.ClaimAmount, w.drawAmount(has[i].Amount)
		} else if w.oneIn(8) {
			kind, amount = wire.ClaimAmount, w.drawAmount(w.oracle.capacities[string(has[i].Name)])
		}
		c.Claims = wire.AppendClaim(c.Claims, kind, amount, has[i].Name)
	}
}
