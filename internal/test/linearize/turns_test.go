package linearize

import (
	"fmt"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/wire"
)

func create(i int) wire.Command {
	r := resources[i]
	return wire.Command{Kind: wire.Create, Name: []byte(r.name), Pool: []byte(r.pool), Capacity: r.capacity}
}

func oneOf[T any](c *client, among ...T) T { return among[c.IntN(len(among))] }

// turn is one short story, which leaves nothing blocked for good.
func (c *client) turn() {
	i := c.IntN(len(resources))
	name := []byte(resources[i].name)
	switch n := c.IntN(100); {
	case n < 60:
		c.hold()
	case n < 70:
		c.lock()
	case n < 72:
		c.do(wire.Command{Kind: wire.Drain, Name: name}, 0)
		if c.do(wire.Command{Kind: wire.Delete, Name: name}, 0).result.Code == "ok" {
			c.do(create(i), 0)
		}
		c.do(wire.Command{Kind: wire.Undrain, Name: name}, 0)
	case n < 74:
		c.do(wire.Command{Kind: wire.Resize, Name: name, Capacity: 1 + c.Uint32N(3)}, 0)
		c.do(wire.Command{Kind: wire.Resize, Name: name, Capacity: max(resources[i].capacity, 1)}, 0)
	case n < 75:
		c.do(wire.Command{Kind: wire.Create, Name: []byte(locks[0])}, 0)
		c.do(wire.Command{Kind: wire.Delete, Name: []byte(locks[0])}, 0)
	case n < 80:
		c.do(wire.Command{Kind: wire.GetPool, Name: []byte(oneOf(c, pools...))}, 0)
	default:
		if n >= 96 {
			name = []byte(oneOf(c, locks...))
		}
		// Meddle with whoever has it.
		if seen := c.do(wire.Command{Kind: wire.GetResource, Name: name}, 0).resource; seen.ReservationID != 0 && n < 88 {
			kind := oneOf(c, wire.GetReservation, wire.Release, wire.Reclaim)
			c.do(wire.Command{Kind: kind, ID: seen.ReservationID, Holder: []byte(oneOf(c, seen.Holder, "stranger"))}, 0)
		}
	}
}

// request is for one or two resources by name or from a pool, or else is mixed.
func (c *client) request() wire.Command {
	r := wire.Command{Holder: fmt.Append(nil, "client-", c.number), Count: oneOf[uint16](c, 1, 1, 1, 2), TTL: 100}
	switch r.Kind = oneOf(c, wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.ReserveClaims); r.Kind {
	case wire.ReserveAny:
		r.Pool = []byte(oneOf(c, pools...))
	case wire.Reserve:
		for _, i := range c.Perm(len(resources))[:r.Count] {
			r.Names = wire.AppendName(r.Names, resources[i].name)
		}
	default:
		r.Count = 0
		add := func(kind wire.ClaimKind, amount uint32, name string) {
			r.Claims, r.Count = wire.AppendClaim(r.Claims, kind, amount, name), r.Count+1
		}
		// There is always a part, or the client would send one of the other two commands.
		if part := resources[oneOf(c, 0, 1, 6, 8, 8)]; c.IntN(3) == 0 || part.capacity == 0 {
			add(wire.ClaimShared, 0, part.name)
		} else {
			add(wire.ClaimAmount, 1+c.Uint32N(oneOf(c, 2, 3, part.capacity)), part.name)
		}
		for _, i := range c.Perm(len(pools))[:oneOf(c, 0, 0, 0, 1, 2)] {
			add(wire.ClaimAny, 1, pools[i])
		}
		if c.IntN(8) == 0 {
			add(wire.ClaimWhole, 0, "seat-1")
		}
	}
	return r
}

func (c *client) hold() {
	request := c.request()
	var cancelAfter time.Duration
	if n := c.IntN(36); n < 10 {
		// The longest outlasts a restart, so its caller has to come back for it.
		request.Wait = []uint32{1, 20, 20, 1000}[n/3]
		cancelAfter = []time.Duration{0, 0, slot, 0}[n/3]
	}
	abandon := c.IntN(10) == 0
	if abandon {
		request.TTL = 1
	}
	granted := c.do(request, cancelAfter).result
	if granted.Code != "ok" || abandon {
		return
	}
	holder := request.Holder
	for _, kind := range oneOf(c, [][]wire.Kind{
		{wire.Release}, {wire.Confirm, wire.Release}, {wire.Extend, wire.Release},
		{wire.Transfer, wire.Release}, {wire.Confirm, wire.Revoke, wire.Reclaim},
		{wire.Relinquish}, {wire.Confirm, wire.Relinquish, wire.Release},
		{wire.ReleasePart, wire.Extend, wire.Release}, {wire.Confirm, wire.ReleasePart, wire.GetReservation, wire.Release},
		{wire.Evict, oneOf(c, wire.Extend, wire.Confirm, wire.Transfer, wire.GetReservation), wire.Release},
	}...) {
		next := wire.Command{Kind: kind, ID: granted.Reservation.ID, Holder: holder, To: []byte("heir"), TTL: 150}
		if kind == wire.ReleasePart {
			next.Count, next.Claims = 1, c.partOf(granted.Reservation)
		}
		if c.do(next, 0).result.Code == "ok" && kind == wire.Transfer {
			holder = next.To
		}
	}
}

func (c *client) partOf(r allocdb.Reservation) wire.Claims {
	if len(r.Claims) > 0 && r.Claims[0].Kind == allocdb.ClaimAmount && c.IntN(4) > 0 {
		return wire.AppendClaim(nil, wire.ClaimAmount, 1+c.Uint32N(2), r.Claims[0].Name)
	}
	return wire.AppendClaim(nil, wire.ClaimWhole, 0, oneOf(c, append([]string{"seat-1"}, r.Resources...)...))
}

// lock has a holder of its own, by which its request is found in the log.
func (c *client) lock() {
	request := wire.Command{
		Kind: wire.Lock, Holder: fmt.Append(nil, "locker-", c.number, "/", c.keys), TTL: 100, Wait: oneOf[uint32](c, 0, 1, 20, 20),
		Count: 1, Claims: wire.AppendClaim(nil, oneOf(c, wire.ClaimWhole, wire.ClaimShared, wire.ClaimShared), 0, oneOf(c, locks...)),
	}
	if h := c.do(request, 0).hold; h != nil {
		c.do(wire.Command{Kind: oneOf(c, wire.GetReservation, wire.Release, wire.Evict), ID: h.ID, Holder: request.Holder}, 0)
		_ = h.Release() // which fails if the hold has ended already
	}
}
