package model

import (
	"slices"

	"github.com/allocdb/allocdb/wire"
)

// Obstacles lists what protocol 2 may give as the reason for an answer to c,
// which for an await is nil. The zero Obstacle is among them if it may give none.
func (m *Model) Obstacles(c *wire.Command, a Answer) []wire.Obstacle {
	var none wire.Obstacle
	switch {
	case a.Code == wire.WaitTimeout && m.reservations[a.ID] != nil:
		return append(earmarkers(m.reservations[a.ID].resources()...), none)
	case c == nil:
	case (a.Code == wire.InvalidState || a.Code == wire.ReservationInUse) && m.reservations[c.ID] != nil:
		v := m.reservations[c.ID]
		if a.Code == wire.ReservationInUse {
			return []wire.Obstacle{v.obstacle(v.promised)}
		}
		return []wire.Obstacle{v.obstacle(v.deadline)}
	case a.Replayed:
	case a.Code == wire.ResourceBusy && IsRequest(c.Kind):
		if found := earmarkers(m.resources[string(Claims(c)[a.Index].Name)]); len(found) > 0 {
			return found
		}
	case a.Code == wire.ResourceBusy:
		return append(earmarkers(m.resources[string(c.Name)]), none)
	case a.Code == wire.PoolExhausted:
		pool := string(Claims(c)[a.Index].Name)
		return append(earmarkers(slices.DeleteFunc(slices.Clone(m.order), func(r *resource) bool { return r.pool != pool })...), none)
	}
	return []wire.Obstacle{none}
}

func earmarkers(resources ...*resource) (found []wire.Obstacle) {
	for _, r := range resources {
		for _, v := range append([]*reservation{r.owedTo, r.shortFor}, r.owedParts...) {
			if v != nil {
				found = append(found, v.obstacle(v.deadline))
			}
		}
	}
	return found
}

func (v *reservation) obstacle(until uint64) wire.Obstacle {
	return wire.Obstacle{ID: v.id, State: v.state, Until: until, Holder: []byte(v.holder)}
}
