package sim

import (
	"slices"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// These checks keep the books as clients would: what each was told that it has,
// until when by the true time, and what it has given back since. The sidecar's own
// counts, and its view of whose hold has ended, play no part.

// checkHolds is for a command that succeeded.
func (w *witness) checkHolds(x *outcome) {
	o := w.oracle
	switch name := string(x.Name); x.Kind {
	case wire.Create, wire.Resize:
		if used, _ := w.promised(x, name); x.Kind == wire.Resize && used > uint64(x.Capacity) {
			w.counts["resizes below what is held"]++
		}
		if x.Kind == wire.Create && slices.ContainsFunc(o.holds, func(p *promise) bool { return p.holds(name) }) {
			w.counts["locks made permanent"]++
		}
		o.capacities[name] = max(x.Capacity, 1)
	case wire.Delete:
		delete(o.capacities, name)
	}
	if p := o.promises[x.ID]; p != nil && p.has != nil {
		w.changeHold(x, p)
	}
	for _, g := range x.Choices.Granted {
		w.checkNewHold(x, o.promises[g.ID])
	}
	for _, p := range o.holds {
		if p.evicted {
			w.checkEvicted(x, p)
		}
	}
}

func (p *promise) holds(name string) bool {
	_, ok := p.has[name]
	return ok
}

// promised returns the units of a resource that are in amounts at x, and all the claims on it.
func (w *witness) promised(x *outcome, name string) (units uint64, claims []wire.ClaimKind) {
	for _, p := range w.oracle.holds {
		if c, ok := p.has[name]; ok && (p.confirmed || x.at < p.until) {
			units, claims = units+uint64(c.Amount), append(claims, c.Kind)
		}
	}
	return units, claims
}

func (w *witness) changeHold(x *outcome, p *promise) {
	switch x.Kind {
	case wire.Extend, wire.Enter, wire.Confirm, wire.Transfer:
		if p.confirmed = p.confirmed || x.Kind == wire.Confirm; p.evicted {
			w.failf("eviction ignored: LSN %d lets the holder %v reservation %d", x.LSN, x.Kind, x.ID)
		}
	case wire.Evict:
		p.evicted = true
	case wire.ReleasePart:
		w.giveBack(x, p)
	case wire.Release, wire.Relinquish, wire.Reclaim, wire.Expire: // checkTiming has seen to it that the time is over
		w.endHold(x, p)
	}
}

func (w *witness) giveBack(x *outcome, p *promise) {
	for _, part := range model.Claims(&x.Command) {
		name := string(part.Name)
		if c := p.has[name]; part.Kind == wire.ClaimAmount && part.Amount < c.Amount {
			c.Amount -= part.Amount
			p.has[name] = c
			w.counts["partial releases of units"]++
		} else if len(p.has) > 1 {
			delete(p.has, name)
			w.counts["partial releases of a resource"]++
		} else {
			w.endHold(x, p)
			w.counts["partial releases that end a hold"]++
		}
	}
}

func (w *witness) endHold(x *outcome, p *promise) {
	o := w.oracle
	if p.evicted && x.Kind == wire.Expire {
		w.counts["evicted holds expired"]++
	} else if p.evicted {
		w.counts["evicted holds released"]++
	}
	for name := range p.has {
		var r wire.Resource
		if o.capacities[name] != 0 {
			continue
		}
		if o.replay.Resource([]byte(name), &r) == wire.ResourceNotFound {
			w.counts["locks that left nothing"]++
		} else if r.ReservationID == 0 && r.Waiters == 0 {
			w.failf("lock left behind: %.8q outlasts its last holder, at LSN %d", name, x.LSN)
		}
	}
	o.holds, p.has = slices.DeleteFunc(o.holds, func(other *promise) bool { return other == p }), nil
}

// checkNewHold insists that there is room for a grant beside all that others still believe they have.
func (w *witness) checkNewHold(x *outcome, p *promise) {
	o, pools := w.oracle, 0
	var v wire.Reservation
	o.replay.Reservation(state.LSN(p.id), &v)
	p.has, p.until = map[string]wire.Claim{}, w.after(x.entry, p.ttl)
	for _, c := range model.Held(&v) {
		if c.Kind == wire.ClaimAny {
			pools++
			continue
		}
		name := string(c.Name)
		used, others := w.promised(x, name)
		whole := func(kind wire.ClaimKind) bool { return kind == wire.ClaimWhole || kind == wire.ClaimPicked }
		switch used += uint64(c.Amount); {
		case p.holds(name), len(others) > 0 && (whole(c.Kind) || slices.ContainsFunc(others, whole)):
			w.failf("double grant: LSN %d gives %.8q to reservation %d, and a whole claim on it is not alone", x.LSN, name, p.id)
		case c.Kind == wire.ClaimAmount && used > uint64(o.capacities[name]):
			w.failf("oversold: with reservation %d, at LSN %d, clients hold %d of the %d units of %.8q", p.id, x.LSN, used, o.capacities[name], name)
		case c.Kind == wire.ClaimAmount && used == uint64(o.capacities[name]) && len(others) > 0:
			w.counts["grants of the last unit"]++
		case slices.Contains(others, wire.ClaimShared):
			w.counts["grants beside a share"]++
		}
		if count(x.Choices.Granted, func(g model.Grant) bool { return slices.Contains(g.Names, name) }) > 1 {
			w.counts["several holders granted by one command"]++
		}
		p.has[name] = wire.Claim{Kind: c.Kind, Amount: c.Amount}
		w.counts["granted: "+claimKinds[c.Kind]]++
	}
	if o.holds = append(o.holds, p); pools > 1 {
		w.counts["grants from several pools"]++
	}
}

// checkEvicted is for a hold that has been neither released nor logged as expired.
func (w *witness) checkEvicted(x *outcome, p *promise) {
	var v wire.Reservation
	if w.oracle.replay.Reservation(state.LSN(p.id), &v); v.State != wire.StateReserved || int(v.Count) != len(p.has) {
		w.failf("evicted early: at LSN %d reservation %d is %v, before its release or its deadline", x.LSN, p.id, v.State)
	}
}
