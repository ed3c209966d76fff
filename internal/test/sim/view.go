package sim

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/choices"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

var listKinds = []wire.Kind{wire.ListResources, wire.ListReservations, wire.ListPools}

// view is some of the sidecar's records. Its checks state the guarantees on
// holders and waiters from those alone. They don't know whose an earmark is, so
// they hold even if the sidecar and the model share a mistake in dealing them.
type view struct {
	encoded      [][]byte
	resources    []wire.Resource
	reservations []wire.Reservation
	pools        []wire.Pool
	stocks       []stock // only from look

	rules uint16
	slot  uint64
}

func (v *view) decode(kind wire.Kind, b []byte) (err error) {
	for rest := []byte(nil); len(b) > 0 && err == nil; b = rest {
		switch kind {
		case wire.ListResources:
			v.resources = append(v.resources, wire.Resource{})
			rest, err = v.resources[len(v.resources)-1].Decode(b)
		case wire.ListReservations:
			v.reservations = append(v.reservations, wire.Reservation{})
			rest, err = v.reservations[len(v.reservations)-1].Decode(b)
		default:
			v.pools = append(v.pools, wire.Pool{})
			rest, err = v.pools[len(v.pools)-1].Decode(b)
		}
		v.encoded = append(v.encoded, b[:len(b)-len(rest)])
	}
	return err
}

// look lists all of a state. The view is good until the next look.
func (w *witness) look(m *state.Machine) *view {
	used := m.Usage()
	v := &view{
		rules: uint16(m.Rules()), slot: uint64(m.Slot()), encoded: make([][]byte, 0, 2*used.Resources+used.Reservations),
		resources: make([]wire.Resource, 0, used.Resources), reservations: make([]wire.Reservation, 0, used.Reservations),
	}
	for _, kind := range listKinds {
		records := choices.List(m, kind, w.scratch[kind][:0])
		if err := v.decode(kind, records); err != nil {
			w.failf("%v: %v", kind, err)
		}
		w.scratch[kind] = records
	}
	if err := v.takeStock(); err != nil {
		w.failf("wrong state at LSN %d: %v", m.LSN(), err)
	}
	return v
}

// label names the i-th record of what look returned.
func (v *view) label(i int) string {
	if i < len(v.resources) {
		r := v.resources[i]
		return fmt.Sprintf("resource %.8q, %v for %d, earmarked %t", r.Name, r.State, r.ReservationID, r.Earmarked)
	}
	if i -= len(v.resources); i < len(v.reservations) {
		return fmt.Sprintf("reservation %d, %v", v.reservations[i].ID, v.reservations[i].State)
	}
	return fmt.Sprintf("pool %.8q", v.pools[i-len(v.reservations)].Name)
}

// part is what one reservation has, or wants, of one resource.
type part struct {
	wire.Claim
	of *wire.Reservation
}

func (p part) whole() bool { return p.Kind == wire.ClaimWhole || p.Kind == wire.ClaimPicked }

func (p part) units(capacity uint32) uint64 {
	if p.whole() {
		return uint64(capacity)
	}
	return uint64(p.Amount)
}

// stock is a resource, with its holders as the reservations' records have them.
type stock struct {
	*wire.Resource
	holders    []part
	capacity   uint32
	used, sold uint64
}

func (s *stock) unheld() bool { return len(s.holders) == 0 }

func (s *stock) heldWhole() bool { return slices.ContainsFunc(s.holders, part.whole) }

func (v *view) stock(name []byte) *stock {
	if i := slices.IndexFunc(v.stocks, func(s stock) bool { return bytes.Equal(s.Name, name) }); i >= 0 {
		return &v.stocks[i]
	}
	return nil
}

// takeStock fails if a live reservation has a resource that isn't there.
func (v *view) takeStock() error {
	v.stocks = make([]stock, len(v.resources))
	for i := range v.resources {
		v.stocks[i] = stock{Resource: &v.resources[i], capacity: max(v.resources[i].Counts.Capacity, 1)}
	}
	for i := range v.reservations {
		r := &v.reservations[i]
		if r.State > wire.StateWaiting {
			continue
		}
		for _, c := range model.Held(r) {
			switch s, p := v.stock(c.Name), (part{c, r}); {
			case c.Kind == wire.ClaimAny:
			case s == nil:
				return fmt.Errorf("reservation %d has %.8q, which is no resource", r.ID, c.Name)
			case r.State != wire.StateWaiting:
				if s.holders, s.used = append(s.holders, p), s.used+p.units(s.capacity); r.State != wire.StateReserved {
					s.sold += p.units(s.capacity)
				}
			}
		}
	}
	return nil
}

// checkHolders is given the capacity of each resource that has been created.
func (v *view) checkHolders(created map[string]uint32) error {
	for _, s := range v.stocks {
		counts, capacity := s.Counts.OrPlain(s.State), created[string(s.Name)]
		shown := slices.IndexFunc(s.holders, func(p part) bool { return p.of.ID == s.ReservationID })
		switch {
		case len(s.holders) > 1 && s.heldWhole():
			return fmt.Errorf("double grant: reservations %d and %d both hold %q", s.holders[0].of.ID, s.holders[1].of.ID, s.Name)
		case shown < 0 && (s.ReservationID != 0 || !s.unheld()), int(counts.Holders) != len(s.holders), uint64(counts.Used) != s.used:
			return fmt.Errorf("double grant: %q is reservation %d's and has %+v, but %d reservations hold %d of it",
				s.Name, s.ReservationID, counts, len(s.holders), s.used)
		case slices.ContainsFunc(s.holders, func(p part) bool { return p.of.Since < s.Since }):
			return fmt.Errorf("wrong state: %q shows reservation %d, which is not its oldest", s.Name, s.ReservationID)
		case capacity == 0 && (!s.Lock || s.unheld() && !v.awaited(s.Name)):
			return fmt.Errorf("lock left behind: nobody created %q, and it is no lock that is held or waited for", s.Name)
		case s.capacity != max(capacity, 1) || s.Lock && capacity != 0:
			return fmt.Errorf("wrong state: %q was given %d units and has %d, or is still a lock's", s.Name, capacity, s.capacity)
		}
	}
	return nil
}

func (v *view) awaited(name []byte) bool {
	return slices.ContainsFunc(v.reservations, func(r wire.Reservation) bool {
		return r.State == wire.StateWaiting && slices.ContainsFunc(model.Held(&r), func(c wire.Claim) bool { return bytes.Equal(c.Name, name) })
	})
}

func count[T any](s []T, is func(T) bool) (n int) {
	for _, v := range s {
		if is(v) {
			n++
		}
	}
	return n
}
