package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/choices"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// verdict is the reply that a command, or the end of a wait, calls for.
type verdict struct {
	model.Entry
	model.Answer
	kind      wire.Kind
	outcome   wire.Outcome
	obstacles []wire.Obstacle // any one of which protocol 2 may add
}

// oracle is the model, kept level with the executor, and what it takes to check
// the guarantees that span commands. After a loss it is rebuilt from the journal.
type oracle struct {
	*model.Model
	applied     int // entries
	lastCommand int // entries up to the last command among them

	verdicts map[uint64]verdict // of writes, by LSN
	waitEnds map[uint64]verdict // by reservation
	promises map[uint64]*promise
	ran      map[string]uint64 // the LSN at which each operation did
	tokens   map[string]uint64 // the latest on each resource

	capacities map[string]uint32 // of the resources that have been created
	holds      []*promise        // that have been granted, and have not ended

	quarantine       time.Duration // that begins with the next start
	quarantinedUntil time.Duration

	replay *state.Machine // has only ever been given the log
}

func newOracle() *oracle {
	return &oracle{
		Model: model.New(), verdicts: map[uint64]verdict{}, waitEnds: map[uint64]verdict{},
		promises: map[uint64]*promise{}, ran: map[string]uint64{}, tokens: map[string]uint64{}, replay: state.New(),
		capacities: map[string]uint32{},
	}
}

func (w *witness) advance(lsn, slot uint64) {
	o := w.oracle
	for range upTo(w.journal.entries[o.applied:], lsn, slot) {
		e := &w.journal.entries[o.applied]
		if o.applied++; e.Body != nil {
			o.lastCommand = o.applied
		}
		w.apply(e)
	}
}

// apply leaves the real machine's choices in e, for the models that come later.
func (w *witness) apply(e *entry) {
	o := w.oracle
	x, events, waiters := &outcome{}, len(o.Events), o.replay.Usage().Waiters
	c := &x.Command
	if e.Body != nil && c.Decode(e.Body) == nil {
		o.replay.Reservation(state.LSN(c.ID), &x.before)
		x.before.Holder = slices.Clone(x.before.Holder)
	}
	res, err := choices.Record(o.replay, &e.Entry)
	if err != nil {
		w.failf("LSN %d can't be replayed: %v", e.LSN, err)
	}
	x.entry, x.Code, x.Replayed = *e, res.Code, res.Replayed
	rules := o.Rules
	a, err := o.Apply(e.Entry)
	if o.Rules != rules && waiters > 0 {
		w.counts[fmt.Sprintf("upgrades with waiters: rules %d to %d", rules, o.Rules)]++
	}
	if e.Rebuilt {
		o.quarantine = time.Duration(e.Quarantine) * o.Limits.SlotDuration
	} else if o.quarantine > 0 {
		o.quarantine, o.quarantinedUntil = 0, max(o.quarantinedUntil, e.started+o.quarantine)
	}
	if e.Body != nil {
		if w.trace != nil {
			w.logf("apply %d in slot %d: %s: %+v", e.LSN, e.Slot, describe(c), a)
		}
		w.judge(x, waiters) // first, since it names the guarantee that is broken
	}
	if err != nil {
		w.failf("the log has what the model rejects, at LSN %d: %v", e.LSN, err)
	}
	if e.Body == nil {
		return
	}
	w.checkTokens(o.Events[events:])

	if c.Kind.IsWrite() {
		o.verdicts[e.LSN] = verdict{e.Entry, a, c.Kind, o.Outcome(c.Kind, a), o.Obstacles(c, a)}
	}
	for _, id := range o.WaitsOver {
		o.waitEnds[id] = awaitVerdict(o.Model, id)
	}
	if a.Full {
		w.counts["on a full operation table: "+c.Kind.String()]++
	}
	if a.Ran {
		key := string(c.Operation[:]) + c.Kind.String() + string(c.Args)
		if first, again := o.ran[key]; again {
			w.failf("second execution: %s ran at LSN %d and again at %d", describe(c), first, e.LSN)
		}
		if !a.Unstored { // all that a repeated renewal can do is free a resource later
			o.ran[key] = e.LSN
		}
	}
}

// judge runs the checks that go by the real machine's answer. waiters is how many there were before.
func (w *witness) judge(x *outcome, waiters uint32) {
	o, kind := w.oracle, x.Kind.String()
	if x.Code == wire.OperationTableFull {
		w.checkFullTable(x)
	}
	if x.Kind == wire.SetLimits && x.Code != wire.OK && !w.replicated { // a leader's may be overtaken by a write
		w.failf("a start accepted limits that LSN %d then refuses", x.LSN)
	}
	if x.Code == wire.ReservationRevoked && x.before.Evicted {
		w.counts["refused after an eviction: "+kind]++
	}
	if x.Code == wire.InvalidState && o.Rules < model.RulesFor(&x.Command) {
		w.counts["commands that the rules lack"]++
	}
	if x.Replayed || x.Code != wire.OK && x.Code != wire.Waiting {
		return
	}
	if x.Kind.IsWrite() {
		w.keepPromises(x)
	} else {
		w.checkTiming(x)
		w.counts["logged: "+kind]++
	}
	if x.Kind != wire.Acknowledge {
		if w.checkHolds(x); waiters+o.replay.Usage().Waiters > 0 {
			w.checkWaiting(x)
		}
	}
	if w.inSnapshot {
		w.counts["during a snapshot: "+kind]++
	}
}

func awaitVerdict(o *model.Model, id uint64) verdict {
	a := o.Await(id)
	return verdict{model.Entry{LSN: o.LSN}, a, wire.Await, o.Outcome(wire.Await, a), o.Obstacles(nil, a)}
}

func (w *witness) replay(m *state.Machine, e model.Entry) state.Result {
	res, err := choices.Replay(m, e)
	if err != nil {
		w.failf("LSN %d can't be replayed: %v", e.LSN, err)
	}
	return res
}

// atRest reports whether nothing is left that time alone would end or age out.
func (o *oracle) atRest() bool {
	for _, id := range o.Live() {
		if v, _ := o.Reservation(id); v.Deadline != 0 {
			return false
		}
	}
	used := o.Usage()
	return used.Operations == 0 && int(used.Reservations) == len(o.Live())
}
