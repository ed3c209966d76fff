package state

import (
	"fmt"

	"github.com/allocdb/allocdb/wire"
)

// Rules is a version of what commands do. Only a logged command raises it, so
// every command replays under the rules of its time, and a later fix can't
// change a past result. Never change what a released version does: add a
// version, and a method below that says from when on the change holds.
type Rules uint16

const (
	firstRules Rules = 1
	// LatestRules is the highest version that this package applies.
	LatestRules Rules = 3
)

// users: a reservation has one user at a time.
func (r Rules) users() bool { return r >= 2 }

// passOver: a waiter that is away, out of time or can't be satisfied is granted nothing.
func (r Rules) passOver() bool { return r >= 2 }

// roomForHolders: holders go on when the operation table is full.
func (r Rules) roomForHolders() bool { return r >= 2 }

// claims: there are capacities, claims other than whole ones, locks, partial releases and evictions.
func (r Rules) claims() bool { return r >= 3 }

// know reports whether these rules have a client's command.
func (r Rules) know(c *wire.Command) bool {
	return r.claims() || c.Kind < wire.ReserveClaims && c.Capacity == 0 && (r.users() || c.User == 0)
}

// Rules are those in force.
func (m *Machine) Rules() Rules { return m.rules }

func (r Rules) check() error {
	if r > LatestRules {
		return fmt.Errorf("version %d of the rules is %w", r, ErrVersion)
	}
	return nil
}

func (m *Machine) setRules(to Rules) (Result, error) {
	if err := to.check(); err != nil {
		return Result{}, err
	}
	if to <= m.rules {
		return Result{Code: wire.Noop}, nil
	}
	from := m.rules
	if m.rules = to; !from.passOver() {
		// Nothing says who is still there, so nobody is granted until they show it.
		m.away(everyWaiter)
		m.unsettled = true
		m.serveAll()
	}
	return Result{}, nil
}
