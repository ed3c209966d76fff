package model

import (
	"fmt"
	"slices"
)

// Choices are what the rules leave open, as the real machine settled it in one
// command. The model heeds them only once it has accepted a mixed request or a
// shared lock. Until then the rules fix every order.
//
// Even then they never say who is granted, or how much is set aside. They say which
// of the members that would do for a claim on a pool it has, and in which order
// the grants of one command come.
type Choices struct {
	Granted  []Grant
	SetAside map[string]uint64 // for which waiter, by a pool member's name
}

// Grant is a reservation and the resources that it got.
type Grant struct {
	ID    uint64
	Names []string
}

func (c *Choices) place(v *reservation) int {
	return slices.IndexFunc(c.Granted, func(g Grant) bool { return g.ID == v.id })
}

// chosen returns what the real machine has for v's claim on a pool.
func (m *Model) chosen(v *reservation, pool string) (chosen []*resource) {
	i := m.choices.place(v)
	if i < 0 {
		return m.members(pool, v, func(r *resource) bool { return m.choices.SetAside[r.name] == v.id })
	}
	for _, name := range m.choices.Granted[i].Names {
		if r := m.resources[name]; r != nil && r.pool == pool && !v.names(r) {
			chosen = append(chosen, r)
		}
	}
	return chosen
}

// choose returns the members to set aside for v's claim on a pool: free ones, and
// for what it then lacks, partly held ones. before says whose each was until this command.
func (m *Model) choose(v *reservation, c *claim, before map[*resource]*reservation) []*resource {
	free := m.members(c.pool, v, (*resource).free)
	partly := m.members(c.pool, v, func(r *resource) bool { return r.open() && !r.empty() })
	own := slices.Concat(free, partly)
	if own = own[:min(len(own), int(c.amount))]; !m.mixed {
		return own
	}
	chosen, taken := m.chosen(v, c.pool), 0
	complain := func(format string, args ...any) []*resource {
		if m.disallowed == nil {
			m.disallowed = fmt.Errorf("reservation %d, of pool %.8q, %s", v.id, c.pool, fmt.Sprintf(format, args...))
		}
		return own
	}
	passes := func(among []*resource, better func(*resource) bool) bool {
		return slices.ContainsFunc(among, func(r *resource) bool { return better(r) && !slices.Contains(chosen, r) })
	}
	for _, r := range chosen {
		switch {
		case slices.Contains(free, r):
			if taken++; passes(free, func(other *resource) bool { return other.freeSince != 0 && other.freeSince < r.freeSince }) {
				return complain("takes %.8q before one that has been free for longer", r.name)
			}
		case !slices.Contains(partly, r):
			return complain("has %.8q, which is drained, held whole or owed to an older waiter", r.name)
		case before[r] == nil && passes(partly, func(other *resource) bool { return before[other] == v && len(other.holders) > 0 }):
			// If it could, a stream of readers would keep it going from one member to the next.
			return complain("closes %.8q, and opens one that it was waiting to empty", r.name)
		}
	}
	if want := min(len(free), len(own)); len(chosen) != len(own) || taken != want {
		return complain("has %d members, %d of them free, and is owed %d and %d", len(chosen), taken, len(own), want)
	}
	return chosen
}
