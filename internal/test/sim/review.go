package sim

import (
	"errors"
	"fmt"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/choices"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// Review is for the log of a real process. It fills in each entry's choices, and
// makes a view's checks of holders and waiters after each command.
func Review(log []model.Entry, counts Counts) error {
	machine, m, capacities := state.New(), model.New(), map[string]uint32{}
	defer machine.Close()
	for i := range log {
		e := &log[i]
		res, err := choices.Record(machine, e)
		_, disallowed := m.Apply(*e)
		var c wire.Command
		if err == nil && c.Decode(e.Body) == nil && res.Code <= wire.Waiting && !res.Replayed {
			switch c.Kind {
			case wire.Create, wire.Resize:
				capacities[string(c.Name)] = max(c.Capacity, 1)
			case wire.Delete:
				delete(capacities, string(c.Name))
			}
			err = reviewState(machine, m, e.Choices.Granted, capacities, counts)
		}
		if err = errors.Join(err, disallowed); err != nil {
			return fmt.Errorf("%w, at LSN %d", err, e.LSN)
		}
	}
	return nil
}

// reviewState leaves out the ended reservations, of which a real store has thousands.
func reviewState(machine *state.Machine, m *model.Model, granted []model.Grant, capacities map[string]uint32, counts Counts) error {
	live := m.Live()
	v := &view{rules: m.Rules, slot: m.Slot, reservations: make([]wire.Reservation, len(live))}
	for i, id := range live {
		var r wire.Reservation
		if code := machine.Reservation(state.LSN(id), &r); code != wire.OK {
			return fmt.Errorf("wrong state: reservation %d is %v", id, code)
		}
		_, _ = v.reservations[i].Decode(r.Append(nil)) // a copy, since r points into the machine
	}
	if err := errors.Join(v.decode(wire.ListResources, choices.List(machine, wire.ListResources, nil)), v.takeStock()); err != nil {
		return err
	}
	v.countSituations(counts)
	faults := []error{v.checkHolders(capacities), v.checkQueue(m.Away)}
	for _, g := range granted {
		faults = append(faults, v.checkGrant(g.ID))
	}
	return errors.Join(faults...)
}
