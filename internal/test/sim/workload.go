package sim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// Few names, so that requests collide. Some are as long as a name can be.
var (
	resourceNames = []string{"a1", long("b3"), "a2", "a3", "b1", "b2", long("c1"), long("c2"), long("é")}
	lockNames     = []string{"a-lock", long("lock")} // which are seldom created
	poolNames     = []string{"gpus", "gpus", long("ports")}
	holderNames   = []string{"job-1", "job-2", long("job-3")}
)

func long(name string) string { return name + strings.Repeat("-", wire.MaxName-len(name)) }

// A theme is a seed's mix of writes. One even mix would seldom build a long
// queue or a quarrel over one reservation, so some seeds do little else.
type theme struct {
	kinds     []wire.Kind // each as often as it is to be drawn
	resources int         // how many of the names are used
	counts    []uint16    // of resources in a request
	queues    bool        // nearly every request waits, and for long
	claims    bool        // resources have capacities
	amounts   bool        // and most claims are for units
}

var themes = []theme{everything, claiming, claiming, claiming, queueing, queueing, sharing, crowding, crowding, selling, locking}

var (
	everything = theme{resources: len(resourceNames), counts: []uint16{1, 1, 1, 1, 2, 2, 2, 3, 5}, kinds: weigh([]int{
		wire.Create: 5, wire.Reserve: 20, wire.ReserveAny: 14, wire.Confirm: 9, wire.Release: 12, wire.Extend: 6,
		wire.Transfer: 4, wire.Revoke: 4, wire.Reclaim: 5, wire.Drain: 3, wire.Undrain: 5, wire.Delete: 3,
		wire.Withdraw: 3, wire.Relinquish: 3, wire.Acknowledge: 1, wire.Enter: 7,
	})}
	queueing = theme{resources: 5, counts: []uint16{1, 2, 2, 3, 3}, queues: true, kinds: weigh([]int{
		wire.Create: 2, wire.Reserve: 12, wire.ReserveAny: 7, wire.Confirm: 2, wire.Release: 10, wire.Drain: 4, wire.Undrain: 12,
		wire.Delete: 1, wire.Withdraw: 2,
	})}
	sharing = theme{resources: 3, counts: []uint16{1, 1, 2}, kinds: weigh([]int{
		wire.Reserve: 6, wire.Enter: 20, wire.Extend: 16, wire.Confirm: 1, wire.Release: 2, wire.Relinquish: 1, wire.Transfer: 1,
		wire.Withdraw: 1,
	})}

	claiming = theme{resources: len(resourceNames), counts: everything.counts, claims: true, kinds: slices.Concat(everything.kinds, weigh([]int{
		wire.ReserveClaims: 30, wire.Lock: 8, wire.ReleasePart: 12, wire.Resize: 5, wire.Evict: 5, wire.Release: 8,
	}))}
	crowding = theme{resources: 5, counts: []uint16{1, 1, 1, 2, 2, 3}, queues: true, claims: true, kinds: weigh([]int{
		wire.Create: 1, wire.Reserve: 2, wire.ReserveAny: 3, wire.ReserveClaims: 24, wire.Lock: 1, wire.Confirm: 6, wire.Release: 16,
		wire.ReleasePart: 6, wire.Resize: 4, wire.Drain: 1, wire.Undrain: 4, wire.Delete: 1, wire.Withdraw: 2, wire.Revoke: 1, wire.Reclaim: 1,
	})}
	selling = theme{resources: 2, counts: []uint16{1, 1, 1, 2}, claims: true, amounts: true, kinds: weigh([]int{
		wire.Create: 1, wire.ReserveClaims: 24, wire.Confirm: 3, wire.Release: 12, wire.ReleasePart: 6, wire.Resize: 3, wire.Withdraw: 1, wire.Evict: 1,
	})}
	locking = theme{resources: 2, counts: []uint16{1, 2}, claims: true, kinds: weigh([]int{
		wire.Create: 1, wire.Lock: 20, wire.Reserve: 6, wire.ReserveClaims: 2, wire.Release: 12, wire.ReleasePart: 6, wire.Extend: 6, wire.Enter: 2,
		wire.Evict: 4, wire.Confirm: 1, wire.Transfer: 1, wire.Withdraw: 2, wire.Delete: 3, wire.Drain: 1, wire.Undrain: 2, wire.Resize: 1,
	})}
)

func weigh(weights []int) (kinds []wire.Kind) {
	for kind, weight := range weights {
		kinds = append(kinds, slices.Repeat([]wire.Kind{wire.Kind(kind)}, weight)...)
	}
	return kinds
}

func (w *witness) name(among []string) []byte { return []byte(pick(w, among...)) }

// drawSlots is mostly short, and now and then out of range.
func (w *witness) drawSlots(limit uint32) uint32 {
	if w.oneIn(25) {
		return pick(w, 0, limit, limit+1, 1<<32-1)
	}
	return 1 + w.rand.Uint32N(min(limit, pick(w, 3, 20, limit, limit)))
}

// drawReservation is mostly a live one, and in the wanted state if there is one.
func (w *witness) drawReservation(wanted wire.State) (id uint64, holder []byte) {
	o := w.oracle
	id = w.rand.Uint64N(o.LSN + 3)
	if live := o.Live(); len(live) > 0 && !w.oneIn(6) {
		for range 4 {
			id = pick(w, live...)
			if v, _ := o.Reservation(id); v.State == wanted {
				break
			}
		}
	} else if n := len(o.Events); n > 0 && !w.oneIn(4) {
		id = o.Events[n-1-w.rand.IntN(min(n, 10))].ReservationID
	}
	if v, code := o.Reservation(id); code == wire.OK && !w.oneIn(12) {
		return id, v.Holder
	}
	return id, w.name(holderNames)
}

var takeAUser = []wire.Kind{
	wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.Lock, wire.Extend, wire.Confirm, wire.Release, wire.ReleasePart, wire.Relinquish, wire.Withdraw,
}

// instead is what a client sends that lacks a command, or whose sidecar does.
var instead = map[wire.Kind]wire.Kind{
	wire.ReserveClaims: wire.Reserve, wire.Lock: wire.Reserve, wire.ReleasePart: wire.Release, wire.Resize: wire.Undrain, wire.Evict: wire.Extend,
}

var startsFrom = map[wire.Kind]wire.State{
	wire.Confirm: wire.StateReserved, wire.Extend: wire.StateReserved, wire.Revoke: wire.StateConfirmed,
	wire.Reclaim: wire.StateRevoking, wire.Withdraw: wire.StateWaiting, wire.Enter: wire.StateReserved,
	wire.Evict: wire.StateReserved, wire.ReleasePart: wire.StateConfirmed,
}

// drawUser is as often the one inside a reservation as not.
func (w *witness) drawUser(id uint64) uint64 {
	if p := w.oracle.promises[id]; p != nil && p.user != 0 && w.oneIn(3) {
		return p.user
	}
	return pick[uint64](w, 1, 2, 3, 1<<64-1)
}

func (w *witness) drawCommand(l state.Limits, protocol uint16) wire.Command {
	names := resourceNames[:w.theme.resources]
	c := wire.Command{Kind: pick(w, w.theme.kinds...), Name: w.name(names), TTL: w.drawSlots(l.TTLSlots)}
	switch {
	case int(w.oracle.replay.Usage().Resources) < min(7, len(names)) && w.oneIn(2):
		c.Kind = wire.Create
	case len(w.oracle.Live()) == 0 && w.oneIn(2):
		c.Kind = pick(w, wire.Reserve, wire.ReserveAny)
	case c.Kind == wire.Enter && protocol < 2:
		c.Kind = wire.Extend
	}
	claims := w.theme.claims && protocol >= 2 && (w.oracle.Rules >= 3 || w.oneIn(10))
	if old, ok := instead[c.Kind]; ok && !claims {
		c.Kind = old
	}
	if w.theme.claims && (c.Kind == wire.Lock || w.oneIn(6)) && w.oneIn(2) {
		c.Name = w.name(lockNames)
	}
	switch c.Kind {
	case wire.Create:
		if !w.oneIn(4) {
			c.Pool = w.name(poolNames)
		}
		if claims && !w.oneIn(4) {
			c.Capacity = w.drawCapacity()
		}
	case wire.Resize:
		c.Capacity = w.drawCapacity()
	case wire.ReleasePart:
		w.drawParts(&c)
	case wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.Lock:
		c.Holder, c.Count = w.name(holderNames), pick(w, w.theme.counts...)
		if w.theme.queues && !w.oneIn(4) {
			c.Wait = l.WaitSlots
		} else if w.oneIn(2) {
			c.Wait = w.drawSlots(l.WaitSlots)
		}
		w.drawRequest(&c, names)
	default:
		c.ID, c.Holder = w.drawReservation(startsFrom[c.Kind])
		c.To = w.name(holderNames)
	}
	if c.Kind == wire.Enter || protocol >= 2 && slices.Contains(takeAUser, c.Kind) && w.oneIn(2) {
		c.User = w.drawUser(c.ID)
	}
	return c
}

func (w *witness) drawQuery(watchAt wire.EventPosition, protocol uint16) wire.Query {
	q := wire.Query{Kind: pick(w, wire.Ping, wire.GetResource, wire.GetReservation, wire.GetPool, wire.ListResources,
		wire.ListReservations, wire.ListPools, wire.Await, wire.Await, wire.Await, wire.Watch, wire.Watch)}
	q.Limit, q.Name = pick[uint16](w, 0, 1, 3), w.name(resourceNames)
	if w.theme.claims {
		q.Name = w.name(pick(w, resourceNames[:w.theme.resources], resourceNames[:w.theme.resources], lockNames))
	}
	if q.Kind == wire.ListReservations && protocol >= 2 && w.oneIn(3) {
		q.Resource = q.Name
	}
	switch q.Kind {
	case wire.Ping:
	case wire.Await:
		q.ID, _ = w.drawReservation(wire.StateWaiting)
	case wire.Watch:
		q.From = pick(w, watchAt, watchAt, wire.EventPosition{},
			wire.EventPosition{LSN: w.oracle.LSN + 3 - w.rand.Uint64N(min(w.oracle.LSN+3, 20)), Index: w.rand.Uint32N(2)})
	case wire.GetPool:
		q.Name = w.name(poolNames)
	default:
		q.ID, _ = w.drawReservation(0)
		q.RequiredLSN = pick(w, 0, 0, w.oracle.LSN, w.oracle.LSN+1)
	}
	if w.oneIn(4) {
		q.Filter.State = wire.State(1 + w.rand.IntN(int(wire.StateDrained)))
	}
	if w.oneIn(5) {
		q.Filter.Pool = w.name(poolNames)
	}
	if w.oneIn(6) {
		q.Filter.Holder = w.name(holderNames)
	}
	if w.oneIn(5) {
		q.Filter.Prefix = w.name([]string{"a", "b3", "g"})
	}
	return q
}

func describe(c *wire.Command) string {
	text := fmt.Sprintf("%v op=%d id=%d name=%s pool=%s capacity=%d holder=%s user=%d ttl=%d wait=%d first=%d", c.Kind,
		le.Uint64(c.Operation[:]), c.ID, c.Name, c.Pool, c.Capacity, c.Holder, c.User, c.TTL, c.Wait, c.FirstSlot)
	for _, claim := range model.Claims(c) {
		text += fmt.Sprintf(" [%s %s %d]", claimKinds[claim.Kind], claim.Name, claim.Amount)
	}
	return strings.ReplaceAll(text, "--", "")
}
