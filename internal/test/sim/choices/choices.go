// Package choices replays a log on the real state machine, to tell the model how
// that settled what the rules leave open.
package choices

import (
	"errors"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// Replay gives m the next entry.
func Replay(m *state.Machine, e model.Entry) (res state.Result, err error) {
	var c wire.Command
	switch {
	case e.Rebuilt:
		err = errors.Join(m.Advance(state.Slot(e.Slot)), m.Quarantine(state.LSN(e.LSN), e.Quarantine))
	case e.Body == nil:
		err = errors.Join(m.Advance(state.Slot(e.Slot)), m.Skip(state.LSN(e.LSN)))
	default:
		if err = c.Decode(e.Body); err == nil {
			res, err = m.Apply(state.LSN(e.LSN), state.Slot(e.Slot), &c)
		}
	}
	return res, err
}

// Record is Replay, and fills in the entry's choices.
func Record(m *state.Machine, e *model.Entry) (state.Result, error) {
	var granted grants
	m.Observe(&granted)
	defer m.Observe(nil)
	res, err := Replay(m, *e)
	if e.Choices = (model.Choices{Granted: granted}); res.Code <= wire.Waiting && m.Usage().Waiters > 0 {
		e.Choices.SetAside = setAside(m)
	}
	return res, err
}

// List appends all of m's records of one kind.
func List(m *state.Machine, kind wire.Kind, records []byte) []byte {
	for from, more := uint32(0), true; more; more = from != 0 {
		records, _, from = m.List(records, &wire.Query{Kind: kind, Protocol: 2}, from)
	}
	return records
}

type grants []model.Grant

func (g *grants) Changed(e *wire.Event) {
	if e.Cause != wire.CauseReserved {
		return
	}
	if n := len(*g); n == 0 || (*g)[n-1].ID != e.ReservationID {
		*g = append(*g, model.Grant{ID: e.ReservationID})
	}
	last := &(*g)[len(*g)-1]
	last.Names = append(last.Names, string(e.Name))
}

func (*grants) WaitEnded(state.Ticket, state.LSN) {}

// setAside asks, for each earmarked member of a pool, whom a refusal would blame.
func setAside(m *state.Machine) map[string]uint64 {
	owners := map[string]uint64{}
	for records := List(m, wire.ListResources, nil); len(records) > 0; {
		var r wire.Resource
		if records, _ = r.Decode(records); r.Earmarked && len(r.Pool) > 0 { // a malformed one ends the list
			request := wire.Command{Kind: wire.Reserve, Count: 1, Names: wire.AppendName(wire.Names(nil), r.Name)}
			owners[string(r.Name)] = m.Obstacle(&request, state.Result{Code: wire.ResourceBusy}).ID
		}
	}
	return owners
}
