package allocdb

import (
	"fmt"
	"math"

	"github.com/allocdb/allocdb/wire"
)

// ClaimKind says how much of what a [Claim] takes.
type ClaimKind string

// The kinds of claim.
const (
	ClaimWhole  ClaimKind = "whole"
	ClaimAmount ClaimKind = "amount"
	ClaimShared ClaimKind = "shared"
	ClaimAny    ClaimKind = "any"
)

var claimKinds = [...]ClaimKind{
	wire.ClaimWhole: ClaimWhole, wire.ClaimAmount: ClaimAmount, wire.ClaimShared: ClaimShared, wire.ClaimAny: ClaimAny,
}

// Claim is one part of a request or a reservation. Make one with [Whole],
// [Amount], [Shared] or [AnyOf].
type Claim struct {
	Kind   ClaimKind
	Name   string // of the resource; "" for ClaimAny
	Pool   string // for ClaimAny
	Amount int    // units for ClaimAmount, resources for ClaimAny, and otherwise 0

	// Resources are those that the claim got: its Name, or members of its Pool.
	// It is empty until the grant, and is ignored in a request.
	Resources []string
}

// Whole claims a resource alone, as a name in [Request.Resources] does.
func Whole(name string) Claim { return Claim{Kind: ClaimWhole, Name: name} }

// Amount claims so many units of a resource's capacity.
func Amount(name string, units int) Claim {
	return Claim{Kind: ClaimAmount, Name: name, Amount: units}
}

// Shared claims a resource together with any number of other shared claims and
// amounts. It takes no units, and keeps out only whole claims.
func Shared(name string) Claim { return Claim{Kind: ClaimShared, Name: name} }

// AnyOf claims count whole resources of a pool, besides any that the request names.
func AnyOf(pool string, count int) Claim { return Claim{Kind: ClaimAny, Pool: pool, Amount: count} }

// String words the claim for people, such as `4 of "standing"`.
func (c Claim) String() string {
	switch c.Kind {
	case ClaimAmount:
		return fmt.Sprintf("%d of %q", c.Amount, c.Name)
	case ClaimShared:
		return fmt.Sprintf("%q, shared", c.Name)
	case ClaimAny:
		return fmt.Sprintf("any %d of the pool %q", c.Amount, c.Pool)
	}
	return fmt.Sprintf("%q", c.Name)
}

func fitsUint32(n int) bool { return n >= 0 && int64(n) <= math.MaxUint32 }

// putClaim checks what the encoding would lose. The sidecar checks the rest.
func (k *call) putClaim(o *op, c *Claim) {
	kind, what, name := wire.ClaimWhole, "resource name", c.Name
	for int(kind) < len(claimKinds) && claimKinds[kind] != c.Kind {
		kind++
	}
	if kind == wire.ClaimAny {
		what, name = "pool name", c.Pool
	}
	switch {
	case int(kind) == len(claimKinds):
		k.invalid(o, fmt.Sprintf("%q is no kind of claim; make claims with Whole, Amount, Shared and AnyOf", c.Kind))
	case c.Name != "" && c.Pool != "":
		k.invalid(o, fmt.Sprintf("a claim has both the resource %q and the pool %q", c.Name, c.Pool))
	case kind == wire.ClaimAny && (c.Amount < 1 || c.Amount > math.MaxUint16):
		k.invalid(o, fmt.Sprintf("the claim for %v needs a count from 1 to %d", *c, math.MaxUint16))
	case !fitsUint32(c.Amount):
		k.invalid(o, fmt.Sprintf("the claim for %v needs an amount from 1 to the resource's capacity", *c))
	}
	k.args = le.AppendUint32(append(k.args, byte(kind)), uint32(c.Amount))
	k.putName(o, what, name)
}

// plain returns r's claims as Resources or as a Pool, if they can be said so.
// Released sidecars take those forms, and a key then matches whichever was used.
func (r *Request) plain() (_ Request, ok bool) {
	p := *r
	p.Claims = nil
	if c := &r.Claims[0]; len(r.Resources)+len(r.Claims) == 1 && c.Kind == ClaimAny {
		p.Pool, p.Count = c.Pool, c.Amount
		return p, c.Name == "" && c.Pool != "" && c.Amount > 0
	}
	for i := range r.Claims {
		if c := &r.Claims[i]; c.Kind != ClaimWhole || c.Pool != "" || c.Amount != 0 {
			return p, false
		}
	}
	p.Resources = append(make([]string, 0, len(r.Resources)+len(r.Claims)), r.Resources...)
	for i := range r.Claims {
		p.Resources = append(p.Resources, r.Claims[i].Name)
	}
	return p, true
}

// addClaims adds a reserve that has Claims, or a lock.
func (k *call) addClaims(kind wire.Kind, r *Request, key string) (o *op) {
	if p, ok := r.plain(); ok && kind != wire.Lock {
		o = k.addReserve(&p, key)
	} else {
		o = k.addTerms(kind, r, len(r.Resources)+len(r.Claims), key)
		for _, name := range r.Resources {
			k.putClaim(o, &Claim{Kind: ClaimWhole, Name: name})
		}
		for i := range r.Claims {
			k.putClaim(o, &r.Claims[i])
		}
	}
	if o.explicit = true; r.Pool != "" || r.Count != 0 {
		k.invalid(o, "a request with claims can't have a pool or a count; add AnyOf(pool, count) to its claims")
	}
	return o
}

func (k *call) addReleasePart(id uint64, holder string, parts []Claim, key string) {
	o := k.addByHolder(wire.ReleasePart, id, holder, key)
	k.args = le.AppendUint16(k.args, uint16(len(parts)))
	o.args.end = len(k.args)
	if len(parts) > math.MaxUint16 {
		k.invalid(o, fmt.Sprintf("%d parts are more than the %d that a request can carry", len(parts), math.MaxUint16))
		return
	}
	for i := range parts {
		if k.putClaim(o, &parts[i]); parts[i].Kind == ClaimShared || parts[i].Kind == ClaimAny {
			k.invalid(o, "a part to give back is Whole(name), for all that is held of a resource, or Amount(name, units)")
		}
	}
}

// culprit returns the claim or part that o's refusal is about. Its name is nil if there is none.
func (k *call) culprit(o *op) (c wire.Claim) {
	var out wire.Outcome
	switch o.code {
	case wire.ResourceNotFound, wire.ResourceBusy, wire.ResourceDrained, wire.AmountOutOfRange, wire.ResourceNotHeld,
		wire.PoolNotFound, wire.PoolExhausted:
	default:
		return c
	}
	if !o.isReserve() && o.kind != wire.ReleasePart || out.Decode(k.restOf(o)) != nil {
		return c
	}
	if o.kind == wire.ReserveAny {
		pool, _ := k.bundle(o).Next()
		return wire.Claim{Kind: wire.ClaimAny, Amount: uint32(k.count(o)), Name: pool}
	}
	var rest []byte
	if o.kind == wire.ReleasePart {
		_, rest = wire.Names(k.argsOf(o)[8:]).Next()
		rest = rest[2:]
	} else {
		rest = k.bundle(o)
	}
	for i := uint16(0); len(rest) > 0; i++ {
		if o.kind == wire.Reserve {
			c.Name, rest = wire.Names(rest).Next()
		} else {
			c, rest = wire.Claims(rest).Next()
		}
		if i == out.Index {
			return c
		}
	}
	return wire.Claim{}
}

// readClaims fills in r's claims and resources from a record's claims.
func (r *Reservation) readClaims(claims wire.Claims) {
	n := claims.Len()
	r.Resources = make([]string, 0, n) // never grows, so the claims can share it
	for start := 0; len(claims) > 0; {
		var v wire.Claim
		v, claims = claims.Next()
		name := string(v.Name)
		if int(v.Kind) < len(claimKinds) {
			start = len(r.Resources)
			r.Claims = append(r.Claims, Claim{Kind: claimKinds[v.Kind], Name: name, Amount: int(v.Amount)})
		}
		if len(r.Claims) == 0 {
			continue
		}
		c := &r.Claims[len(r.Claims)-1]
		if v.Kind == wire.ClaimAny {
			c.Name, c.Pool = "", name
			continue
		}
		if r.Resources = append(r.Resources, name); r.Token != 0 {
			c.Resources = r.Resources[start:len(r.Resources):len(r.Resources)]
		}
	}
	// Callers sort Resources, which must not move names between the claims.
	r.Resources = append([]string(nil), r.Resources...)
}

// restoreClaims gives r the claims that o asked for, where the record has only names.
func (k *call) restoreClaims(o *op, r *Reservation) {
	var claims wire.Claims
	kind := wire.ClaimWhole
	if o.kind == wire.ReserveAny {
		pool, _ := k.bundle(o).Next()
		claims, kind = wire.AppendClaim(claims, wire.ClaimAny, uint32(r.Count), pool), wire.ClaimPicked
	}
	for _, name := range r.Resources {
		claims = wire.AppendClaim(claims, kind, 0, name)
	}
	r.readClaims(claims)
}

// beyondVersion1 says what in o a sidecar that speaks only protocol 1 lacks, or "".
func (k *call) beyondVersion1(o *op) string {
	var lacks string
	switch o.kind {
	case wire.Enter:
		return needsUsers
	case wire.ReserveClaims:
		lacks = "amounts, shared claims and mixed requests"
	case wire.Lock:
		lacks = "locks"
	case wire.ReleasePart:
		lacks = "partial releases"
	case wire.Evict:
		lacks = "evict"
	case wire.Resize:
		lacks = "resize"
	case wire.Create:
		if _, capacity := k.created(o); capacity > 1 {
			lacks = "capacities"
		}
	case wire.ListReservations:
		var q wire.Query
		if _ = q.Decode(append([]byte{byte(o.kind)}, k.argsOf(o)...)); len(q.Resource) > 0 {
			lacks = "listing reservations by resource"
		}
	}
	if lacks == "" {
		return ""
	}
	return "this needs a newer sidecar: the one at the socket is too old for " + lacks + "; upgrade it"
}
