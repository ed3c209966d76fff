package sim

import (
	"bytes"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// probe is a copy of the real state, on which to try what no run would log.
type probe struct {
	*state.Machine
	w *witness
}

func (w *witness) probe(encoded []byte) probe {
	m, err := state.Decode(bytes.NewReader(encoded), int64(len(encoded)))
	if err != nil {
		w.failf("the state at LSN %d can't be decoded: %v", w.oracle.LSN, err)
	}
	return probe{m, w}
}

func (p probe) run(c wire.Command) wire.Code {
	lsn, slot := uint64(p.LSN())+1, uint64(p.Slot())
	c.Operation, c.FirstSlot = wire.OperationID{15: 2}.Add(lsn), slot
	return p.w.replay(p.Machine, model.Entry{LSN: lsn, Slot: slot, Body: c.Append(nil)}).Code
}

// expectNoCycle has every caller return and every holder leave, again and again.
// That must serve all the waiters that can be satisfied.
func (w *witness) expectNoCycle(encoded []byte) {
	p := w.probe(encoded)
	defer p.Close()
	l := p.Limits()
	l.Operations += 4 * l.Reservations
	p.run(wire.Command{Kind: wire.SetLimits, Args: l.Append(nil)})
	p.run(wire.Command{Kind: wire.SetRules, Rules: uint16(state.LatestRules)})
	for moved := true; moved; {
		moved = false
		for _, v := range w.look(p.Machine).reservations {
			for _, kind := range map[wire.State][]wire.Kind{
				wire.StateWaiting: {wire.TimeOut, wire.Back}, wire.StateReserved: {wire.Expire, wire.Release},
				wire.StateConfirmed: {wire.Release}, wire.StateRevoking: {wire.Reclaim},
			}[v.State] {
				moved = p.run(wire.Command{Kind: kind, ID: v.ID, Holder: v.Holder, Deadline: v.Deadline}) == wire.OK || moved
			}
		}
	}
	if stuck := w.look(p.Machine).queue(); len(stuck) > 0 {
		w.failf("deadlock: at LSN %d, reservation %d would go on waiting after every holder had left", w.oracle.LSN, stuck[0].ID)
	}
	w.counts["queues served to the end"]++
}

// tryLowerLimits logs limits near what is in use, which a start would check first.
func (w *witness) tryLowerLimits(encoded []byte) {
	p, untouched := w.probe(encoded), w.probe(encoded)
	defer p.Close()
	defer untouched.Close()
	l, used := p.Limits(), p.Usage()
	near := func(limit *uint32, used uint32) {
		if w.oneIn(4) {
			*limit = max(2, used+w.rand.Uint32N(3)) - 1
		}
	}
	near(&l.Resources, used.Resources)
	near(&l.Reservations, used.Reservations)
	near(&l.Members, used.Members)
	near(&l.Operations, used.Operations)
	near(&l.Waiters, used.Waiters)
	near(pick(w, &l.BundleSize, &l.ExpirationBucket, &l.TTLSlots, &l.WaitSlots), 2)
	if l.HistorySlots = min(l.HistorySlots, l.TTLSlots); l.Validate() != nil {
		return
	}
	code, want := p.run(wire.Command{Kind: wire.SetLimits, Args: l.Append(nil)}), wire.OK
	if !w.oracle.Fits(model.Limits(l)) {
		want = wire.InvalidState
	}
	if code != want {
		w.failf("wrong reply to set_limits %+v, with %+v in use: %v; the model says %v", l, used, code, want)
	}
	if code == wire.OK {
		return
	}
	w.replay(untouched.Machine, model.Entry{LSN: uint64(p.LSN()), Slot: uint64(p.Slot())})
	if !bytes.Equal(w.encode(p.Machine), w.encode(untouched.Machine)) {
		w.failf("wrong state: limits that don't fit changed it at LSN %d", w.oracle.LSN)
	}
	w.counts["limits that don't fit"]++
}
