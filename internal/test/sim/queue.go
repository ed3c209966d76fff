package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// These are a view's checks of who waits.

type waiter struct {
	*wire.Reservation
	claims []wire.Claim
}

// named returns its claim by name on s, if it has one.
func (w waiter) named(s *stock) (_ part, ok bool) {
	for _, c := range w.claims {
		if c.Kind != wire.ClaimAny && bytes.Equal(c.Name, s.Name) {
			return part{c, w.Reservation}, true
		}
	}
	return part{}, false
}

// demand is how many members it wants of a pool, whichever they are.
func (w waiter) demand(pool []byte) int {
	for _, c := range w.claims {
		if c.Kind == wire.ClaimAny && bytes.Equal(c.Name, pool) {
			return int(c.Amount)
		}
	}
	return 0
}

type queue []waiter

func (q queue) demand(pool []byte) (n int) {
	for _, w := range q {
		n += w.demand(pool)
	}
	return n
}

// named returns the claims by name on s, and the units that the amounts among them come to.
func (q queue) named(s *stock) (parts []part, units uint64) {
	for _, w := range q {
		if p, ok := w.named(s); ok {
			parts, units = append(parts, p), units+uint64(p.Amount)
		}
	}
	return parts, units
}

func (q queue) names(s *stock) bool {
	return slices.ContainsFunc(q, func(w waiter) bool { _, ok := w.named(s); return ok })
}

// members counts those of a pool that are undrained and pass.
func (v *view) members(pool []byte, pass func(*stock) bool) (n int) {
	for i := range v.stocks {
		if s := &v.stocks[i]; bytes.Equal(s.Pool, pool) && !s.Drained && pass(s) {
			n++
		}
	}
	return n
}

func (v *view) waiters() (q queue) {
	for i := range v.reservations {
		if r := &v.reservations[i]; r.State == wire.StateWaiting {
			w := waiter{r, model.Held(r)}
			if len(w.claims) == 0 {
				w.claims = []wire.Claim{{Kind: wire.ClaimAny, Amount: uint32(r.Count), Name: r.Pool}}
			}
			q = append(q, w)
		}
	}
	slices.SortFunc(q, func(a, b waiter) int { return cmp.Compare(a.ID, b.ID) })
	return q
}

// queue returns the waiters that may keep others from a resource, oldest first:
// those that can be satisfied, and under rules 1 the rest too.
func (v *view) queue() queue {
	return slices.DeleteFunc(v.waiters(), func(w waiter) bool {
		return v.rules >= 2 && slices.ContainsFunc(w.claims, func(c wire.Claim) bool {
			if c.Kind == wire.ClaimAny {
				return v.members(c.Name, func(s *stock) bool { return !queue{w}.names(s) }) < int(c.Amount)
			}
			s := v.stock(c.Name)
			return s.Drained || c.Kind == wire.ClaimAmount && s.sold+uint64(c.Amount) > uint64(s.capacity)
		})
	})
}

// checkGrant is for a reservation that the last command granted. Each older
// waiter must have no use for what it got.
func (v *view) checkGrant(id uint64) error {
	older := slices.DeleteFunc(v.queue(), func(w waiter) bool { return w.ID > id })
	for i := range v.stocks {
		s := &v.stocks[i]
		at := slices.IndexFunc(s.holders, func(p part) bool { return p.of.ID == id })
		if at < 0 {
			continue
		}
		got := s.holders[at]
		if got.Amount > 0 && s.used > uint64(s.capacity) {
			return fmt.Errorf("oversold: with reservation %d, %d of the %d units of %.8q are held", id, s.used, s.capacity, s.Name)
		}
		parts, units := older.named(s)
		for _, p := range parts {
			switch {
			case p.whole() && !got.whole():
				return fmt.Errorf("starved writer: reservation %d got a part of %.8q, all of which the older %d waits for", id, s.Name, p.of.ID)
			case got.whole(), got.Amount > 0 && p.Amount > 0 && s.used+units > uint64(s.capacity):
				return fmt.Errorf("waiter overtaken: reservation %d got %.8q, which the older %d waits for", id, s.Name, p.of.ID)
			}
		}
		// Those on its pool need as many others: empty ones if this one was, or else ones that will empty.
		others := v.members(s.Pool, func(other *stock) bool {
			return other != s && (other.unheld() || !got.whole() && other.Earmarked)
		})
		if others < slices.DeleteFunc(slices.Clone(older), func(w waiter) bool { return queue{w}.names(s) }).demand(s.Pool) {
			return fmt.Errorf("waiter overtaken: reservation %d got %.8q, which an older one on its pool waits for", id, s.Name)
		}
	}
	return nil
}

// checkQueue insists that nothing stands idle without a reason.
func (v *view) checkQueue(away func(id uint64) bool) error {
	q, unnamed := v.queue(), map[string]int{}
	for i := range v.stocks {
		if s := &v.stocks[i]; s.Earmarked && !q.names(s) {
			if unnamed[string(s.Pool)]++; unnamed[string(s.Pool)] > q.demand(s.Pool) {
				return fmt.Errorf("idle earmark: %.8q is set aside, though no waiter that can be satisfied needs it", s.Name)
			}
		}
	}
	for i, w := range q {
		lacks := slices.ContainsFunc(w.claims, func(c wire.Claim) bool { return !v.surelyFree(c, q[:i+1]) })
		if !lacks && (v.rules < 2 || !away(w.ID) && w.Deadline >= v.slot) {
			return fmt.Errorf("needless wait: all that reservation %d needs is free and owed to nobody older", w.ID)
		}
	}
	return nil
}

// surelyFree is for a claim of the last in q. It supposes that the older ones have made the choices that are worst for it.
func (v *view) surelyFree(c wire.Claim, q queue) bool {
	if c.Kind == wire.ClaimAny {
		return v.members(c.Name, func(s *stock) bool { return s.unheld() && !q.names(s) }) >= q.demand(c.Name)
	}
	s, older := v.stock(c.Name), q[:len(q)-1]
	parts, units := older.named(s)
	switch {
	case s.Drained, s.heldWhole(), slices.ContainsFunc(parts, part.whole), s.Earmarked && older.demand(s.Pool) > 0:
		return false
	case c.Kind == wire.ClaimWhole:
		return s.unheld() && len(parts) == 0
	}
	return c.Kind == wire.ClaimShared || s.used+units+uint64(c.Amount) <= uint64(s.capacity)
}

// countSituations notes those in which the checks of claims have something to decide.
func (v *view) countSituations(counts Counts) {
	note := func(situation string, reached bool) {
		if reached {
			counts[situation]++
		}
	}
	all, q := v.waiters(), v.queue()
	for _, w := range q {
		note("a waiter on several pools", count(w.claims, func(c wire.Claim) bool { return c.Kind == wire.ClaimAny }) > 1)
	}
	for i := range v.stocks {
		s := &v.stocks[i]
		_, wanted := all.named(s)
		parts, viable := q.named(s)
		note("an amount that only a refund could give", wanted > viable && s.sold > 0 && s.sold < uint64(s.capacity) && !s.Drained)
		note("a waiter behind an evicted hold", len(parts) > 0 && slices.ContainsFunc(s.holders, func(p part) bool { return p.of.Evicted }))
		if s.unheld() || s.heldWhole() {
			continue
		}
		note("a partly held member set aside", s.Earmarked && len(parts) == 0)
		if len(parts) > 1 {
			room := func(p part) bool { return s.used+uint64(p.Amount) <= uint64(s.capacity) }
			note("a reader behind a waiting writer", parts[0].whole() && parts[1].Kind == wire.ClaimShared)
			note("a small amount behind a large one", parts[1].Amount > 0 && room(parts[1]) && !room(parts[0]))
		}
	}
}
