package state

import "github.com/allocdb/allocdb/wire"

// Every request is a list of claims. A reserve of names is a list of whole
// claims, a reserve_any is one claim on a pool, and a lock is one claim on a name
// that needn't exist.

// claim is a wire.Claim whose name has been looked up.
type claim struct {
	row    uint32 // of the resource or pool, or 0 if there is none
	amount uint32
	member uint32 // its first, once it has members
	kind   wire.ClaimKind
}

// resolve puts a request's claims in m.claims, and returns how many resources they come to.
func (m *Machine) resolve(c *wire.Command) (size uint64) {
	if m.claims = m.claims[:0]; uint32(c.Count) > m.limits.BundleSize {
		return uint64(c.Count)
	}
	if c.Kind == wire.ReserveAny {
		return m.addClaim(c, wire.ClaimAny, uint32(c.Count), c.Pool)
	}
	for rest := c.Names; len(rest) > 0; {
		var name []byte
		name, rest = rest.Next()
		size += m.addClaim(c, wire.ClaimWhole, 0, name)
	}
	for rest := c.Claims; len(rest) > 0; {
		var next wire.Claim
		next, rest = rest.Next()
		size += m.addClaim(c, next.Kind, next.Amount, next.Name)
	}
	return size
}

func (m *Machine) addClaim(c *wire.Command, kind wire.ClaimKind, amount uint32, name []byte) (size uint64) {
	if m.work += workOfClaim; kind == wire.ClaimAny {
		m.claims = append(m.claims, claim{row: m.findPool(name), amount: amount, kind: kind})
		return uint64(amount)
	}
	row := m.findResource(name)
	if m.resources.At(row).is(isLock) && c.Kind != wire.Lock {
		row = 0
	}
	m.claims = append(m.claims, claim{row: row, amount: amount, kind: kind})
	return 1
}

// judge says why a claim can't be granted now, and whether waiting could help.
func (m *Machine) judge(c *claim, request wire.Kind) (_ wire.Code, mayWait bool) {
	if c.kind == wire.ClaimAny {
		return m.judgeAny(c)
	}
	r := m.resources.At(c.row)
	switch s := m.stockOf(r); {
	case c.row == 0 && request != wire.Lock:
		return wire.ResourceNotFound, false
	case c.row == 0 && m.resources.Len() >= m.limits.Resources:
		return wire.ResourceTableFull, false
	case c.kind == wire.ClaimAmount && (c.amount == 0 || c.amount > s.capacity()):
		return wire.AmountOutOfRange, false
	case r.is(isDrained):
		return wire.ResourceDrained, true
	case r.reservation != 0, c.kind == wire.ClaimWhole && !s.empty(), c.kind == wire.ClaimAmount && !s.fits(c.amount):
		return wire.ResourceBusy, true
	}
	return wire.OK, false
}

func (m *Machine) judgeAny(c *claim) (_ wire.Code, mayWait bool) {
	if c.row == 0 {
		return wire.PoolNotFound, false
	}
	p := m.pools.At(c.row)
	total, free := p.total, p.free.Len
	for _, other := range m.claims {
		if other.kind == wire.ClaimAny {
			continue
		}
		if r := m.resources.At(other.row); r.pool == c.row {
			if total--; r.is(onFree) {
				free--
			}
		}
	}
	if free >= c.amount {
		return wire.OK, false
	}
	// A waiter for more than the whole pool would only keep everyone else out.
	return wire.PoolExhausted, total >= c.amount
}
