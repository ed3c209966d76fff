package state

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/allocdb/allocdb/wire"
)

var claimSeeds = flag.Uint64("claim-seeds", 24, "how many seeds the random claims get")

var crowded = func() Limits {
	l := tight
	l.Resources, l.Reservations, l.Members, l.BundleSize, l.Waiters = 8, 60, 200, 5, 12
	l.Operations, l.ExpirationBucket, l.TTLSlots, l.WaitSlots = 400, 30, 7, 12
	return l
}()

// claimCommand is randomCommand with every kind of claim, on few names.
func claimCommand(rng *rand.Rand, m *Machine) *wire.Command {
	c := randomCommand(rng, m)
	name := func(n int) []byte { return fmt.Appendf(nil, "r%d%s", n, bytes.Repeat([]byte("x"), n%4/3*100)) }
	c.Name, c.AnyUser = name(rng.IntN(7)), true
	if i, _ := m.findReservation(LSN(c.ID)); i != 0 {
		c.Holder = bytes.Clone(m.names.get(m.reservations.At(i).holder[:]))
	}
	add := func(kind wire.ClaimKind, name []byte) {
		amount := [...]uint32{wire.ClaimAmount: 1 + rng.Uint32N(3), wire.ClaimAny: 1 + rng.Uint32N(2)}[kind]
		c.Claims, c.Count = wire.AppendClaim(c.Claims, kind, amount, name), c.Count+1
	}
	begin := func(kind wire.Kind) { c.Kind, c.Names, c.Count = kind, nil, 0 }
	switch n := rng.IntN(60); {
	case n < 16:
		begin(wire.ReserveClaims)
		c.Wait = min(rng.Uint32N(24), 12)
		for _, n := range rng.Perm(9)[:1+rng.IntN(5)/2] {
			if n < 7 {
				add(oneOf(rng, wire.ClaimWhole, wire.ClaimAmount, wire.ClaimAmount, wire.ClaimShared, wire.ClaimShared), name(n))
			} else {
				add(wire.ClaimAny, fmt.Appendf(nil, "p%d%s", n-7, bytes.Repeat([]byte("x"), (n-7)*100)))
			}
		}
	case n < 19:
		begin(wire.Lock)
		add(oneOf(rng, wire.ClaimWhole, wire.ClaimShared), name(4+rng.IntN(5)))
	case n < 23:
		begin(wire.ReleasePart)
		i, _ := m.findReservation(LSN(c.ID))
		for at := m.reservations.At(i).first; at != 0; at = m.members.At(at).next {
			if r := m.shown(m.reservations.At(i), at); r != nil && rng.IntN(2) == 0 {
				add(oneOf(rng, wire.ClaimWhole, wire.ClaimAmount), m.names.get(r.name[:]))
			}
		}
		if c.Count == 0 {
			add(wire.ClaimWhole, c.Name)
		}
	case n < 24:
		c.Kind, c.Capacity = wire.Resize, 1+rng.Uint32N(6)
	case n < 25:
		c.Kind = oneOf(rng, wire.Evict, wire.Away, wire.Back, wire.Back)
	case n < 28:
		c.Kind = oneOf(rng, wire.Undrain, wire.Release, wire.Confirm)
	case c.Kind == wire.Create:
		c.Capacity = rng.Uint32N(7)
	}
	return c
}

// situations names the rarer states that m is in.
func situations(m *Machine, seen map[string]bool) {
	for i := range m.pools.chain.All(m.poolOrder) {
		seen["a pool's member is closing"] = seen["a pool's member is closing"] || m.pools.At(i).closing > 0
	}
	for i := range m.stocks.Top() {
		s := m.stocks.At(i + 1)
		seen["an amount is beyond reach"] = seen["an amount is beyond reach"] || s.beyond > 0
		seen["an amount holds others back"] = seen["an amount holds others back"] || s.short
		seen["more is held than the capacity"] = seen["more is held than the capacity"] || s.used > s.capacity()
	}
}

func TestClaimsKeepEveryInvariantThroughSnapshots(t *testing.T) {
	seen := map[string]bool{}
	for seed := range *claimSeeds {
		rng := rand.New(rand.NewPCG(seed, 8))
		live, restored := underLatestRules(t, crowded), underLatestRules(t, crowded)
		var snapshot *Snapshot
		var got, want []byte
		for step := range 1500 {
			c, slot := claimCommand(rng, live), live.slot+Slot(rng.IntN(16)/15)
			res := apply(t, live, live.lsn+1, slot, c)
			seen[c.Kind.String()+" "+res.Code.String()] = true
			if other := apply(t, restored, live.lsn, slot, c); other != res {
				t.Fatalf("seed %d: %v at LSN %d gave %+v and %+v", seed, c.Kind, live.lsn, res, other)
			}
			if err := live.Check(); err != nil {
				t.Fatalf("seed %d, after %v: %v", seed, c.Kind, err)
			}
			situations(live, seen)
			if snapshot != nil {
				var done bool
				if got, done = snapshot.Append(got, 150); done {
					snapshot.End()()
					if snapshot = nil; !bytes.Equal(got, want) {
						t.Fatalf("seed %d: the snapshot that ended at LSN %d saw later commands", seed, live.lsn)
					}
				}
			} else if step%7 == 0 {
				if restored, want = reloaded(t, restored), encoded(t, live); !bytes.Equal(want, encoded(t, restored)) {
					t.Fatalf("seed %d: the states differ at LSN %d", seed, live.lsn)
				}
				if int64(len(want)) > live.SnapshotSize() {
					t.Fatalf("seed %d: a snapshot of %d bytes was estimated at %d", seed, len(want), live.SnapshotSize())
				}
				snapshot, _ = live.Snapshot()
				got = got[:0]
			}
		}
		live.Close()
		restored.Close()
	}
	for _, want := range []string{
		"reserve_claims ok", "reserve_claims waiting", "reserve_claims amount_out_of_range", "lock ok", "lock waiting",
		"release_part ok", "release_part resource_not_held", "resize ok", "evict ok", "confirm reservation_revoked",
		"a pool's member is closing", "an amount is beyond reach", "an amount holds others back", "more is held than the capacity",
	} {
		if !seen[want] {
			t.Errorf("the workload never gave: %s", want)
		}
	}
}

func TestDecodeSurvivesNonsenseAmongClaims(t *testing.T) {
	rng, m := rand.New(rand.NewPCG(1, 9)), underLatestRules(t, crowded)
	for seen := map[string]bool{}; !seen["a pool's member is closing"] || m.waiting.Len < 4; situations(m, seen) {
		clear(seen)
		apply(t, m, m.lsn+1, m.slot+Slot(rng.IntN(8)/7), claimCommand(rng, m))
	}
	good := encoded(t, m)
	for at := range good {
		if good[at] != 'x' {
			bad := bytes.Clone(good)
			bad[at] ^= 1 << (at % 3)
			survive(t, bad)
		}
	}
}

func TestOlderRulesRefuseClaims(t *testing.T) {
	m := limited(t, crowded)
	apply(t, m, 1, 0, &wire.Command{Kind: wire.SetRules, Rules: 2})
	name, claims := []byte("a"), wire.AppendClaim(nil, wire.ClaimWhole, 0, "a")
	for _, c := range []wire.Command{
		{Kind: wire.Create, Name: name, Capacity: 2}, {Kind: wire.Lock, Holder: name, TTL: 1, Count: 1, Claims: claims},
	} {
		if res := apply(t, m, m.lsn+1, 0, &c); res.Code != wire.InvalidState || m.resources.Len() != 0 {
			t.Errorf("%v gave %v", c.Kind, res.Code)
		}
	}
}

// eventStates notes the resource's state in each event.
type eventStates []wire.State

func (s *eventStates) Changed(e *wire.Event) { *s = append(*s, e.State) }
func (*eventStates) WaitEnded(Ticket, LSN)   {}

func TestAMemberSetAsideShowsAsAvailableWhenItsLastShareGoes(t *testing.T) {
	for _, leaves := range []string{"release ID ann", "release_part ID ann g1"} {
		p := &player{t: t, m: underLatestRules(t, crowded)}
		var states eventStates
		for i, line := range []string{
			"create g1 gpus", "create seat", "reserve_claims g1:shared,seat ann 5", "reserve_any gpus 1 bob 5 wait=9", leaves,
		} {
			states = nil
			p.m.Observe(&states)
			line = strings.Replace(line, "ID", fmt.Sprint(p.m.lsn-1), 1)
			p.play(strings.Fields(fmt.Sprint(p.m.lsn+1, " 0 k", i, " ", line)))
		}
		if len(states) < 2 || states[0] != wire.StateAvailable || states[len(states)-1] != wire.StateReserved {
			t.Errorf("%s: the events show %v", leaves, states)
		}
		p.m.Close()
	}
}
