package executor

import (
	"fmt"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

const (
	// A session's replies go out early when the batch moves on to another
	// session and there are this many bytes, so its client can get going.
	earlyFlush = 2 << 10
	// And in any case at this many.
	maxUnflushed = 32 << 10
	// The longest that the applier spins, which it does only if that would have been enough last time.
	spinLimit = 250 * time.Microsecond
)

// applier owns the state. It applies durable batches, answers reads between
// them, and tells the sequencer what time has made due.
type applier struct {
	*replica
	e       *Executor
	parker  *park.Thread
	mailbox mailbox

	now       time.Duration // as of this step
	lastBatch time.Duration
	brisk     bool // single commands are following each other closely
	schedule  schedule
	waits     []wait
	events    events
	watchers  []watcher
	nextWatch int    // the watcher to serve first
	epoch     uint32 // marks the list cursors of this run

	batch   *batch
	dirty   []*Session // those with replies to flush
	tally   tally
	query   wire.Query
	outcome wire.Outcome
}

func (a *applier) init(e *Executor) {
	a.e, a.parker, a.now = e, park.NewThread(), e.clock.now()
	a.position = e.log.End()
	// On a full disk two runs can start from the same position and store time.
	a.epoch = a.position.Checksum ^ uint32(a.now+e.cfg.Clock.Wall()) ^ le.Uint32(e.store[:])
	a.waits = make([]wait, 1+max(state.Ticket(e.cfg.Limits.Waiters), a.machine.Tickets()))
	a.watchers = make([]watcher, 0, e.cfg.Watchers)
	a.dirty = make([]*Session, 0, 1024)
	a.events.init(e.cfg.WatchEvents, a.machine.LSN())
	a.schedule.init(a.now)
	a.machine.Observe(a)
	a.publish()
}

func (a *applier) step() bool {
	// The batch is looked for first, so that its slot is not later than now.
	b := a.e.pipe.next()
	a.now = a.e.clock.now()
	if b != nil {
		a.brisk, a.lastBatch = a.e.cfg.Spin && len(b.origins) == 1 && a.now-a.lastBatch < spinLimit, a.now
		a.applyBatch(b)
	}
	answered, watched := a.answerQueries(), a.serveWatchers()
	if a.now >= a.schedule.next {
		a.tick()
	}
	a.flush()
	served := a.mailbox.serve(a.e)
	return b != nil || answered || watched || served
}

func (a *applier) idle() time.Duration {
	if a.brisk {
		// Waking a thread costs a lone client a sixth of its round trip.
		a.brisk = false
		a.parker.Spin(spinLimit)
	}
	if a.schedule.next == never {
		return park.Forever
	}
	return a.schedule.next - a.now
}

func (a *applier) applyBatch(b *batch) {
	if b.failure != wire.OK {
		a.failBatch(b)
	} else {
		a.batch = b
		if err := a.apply(&b.frame, a); err != nil {
			panic(fmt.Sprintf("executor: the frame at LSN %d, which this process logged, can't be applied: %v", b.frame.LSN, err))
		}
	}
	a.flush()
	a.publish()
	a.e.stats.observeLatency(b.origins, a.e.Uptime())
	a.schedule.applied(a, b.failure == wire.OK && b.frame.Type == log.Commands)
	clear(b.origins)
	if a.e.pipe.finish() {
		a.e.sequencer.parker.Wake()
	}
}

func (a *applier) failBatch(b *batch) {
	payload := b.frame.Payload
	for _, o := range b.origins {
		var body []byte
		body, payload, _ = nextCommand(payload)
		if kind := wire.Kind(body[0]); o.Session != nil {
			a.fail(o, kind, b.failure, Explain(b.failure))
		} else {
			a.schedule.returned(kind)
		}
	}
}

func (a *applier) answer(i int, c *wire.Command, res state.Result) {
	o := a.batch.origins[i]
	if o.Session == nil {
		a.count(c.Kind, res.Code)
		a.schedule.returned(c.Kind)
		return
	}
	if res.Code == wire.Waiting && !res.Replayed {
		a.schedule.waitersBy(a.e.clock.start(a.machine.Slot() + state.Slot(c.Wait) + 1))
	}
	a.replyOutcome(o, c.Kind, res, a.machine.Slot())

	next := a.batch.origins[min(i+1, len(a.batch.origins)-1)]
	if next.Session != o.Session && len(o.Session.out) >= earlyFlush {
		a.deliver(o.Session)
	}
}

func (a *applier) replyOutcome(o origin, kind wire.Kind, res state.Result, slot state.Slot) {
	a.machine.Outcome(res, kind == wire.ReserveAny || kind == wire.Await, &a.outcome)
	reply := wire.Reply{Code: res.Code, Replayed: res.Replayed, LSN: uint64(a.machine.LSN()), Slot: uint64(slot)}
	a.send(o, kind, res.Code, a.outcome.Append(reply.Append(wire.BeginFrame(o.Session.out, o.ID))))
}

func (a *applier) fail(o origin, kind wire.Kind, code wire.Code, message string) {
	a.send(o, kind, code, wire.AppendFailure(o.Session.out, o.ID, code, message))
}

// send takes the session's output with one more frame on its end.
func (a *applier) send(o origin, kind wire.Kind, code wire.Code, out []byte) {
	s := o.Session
	wire.EndFrame(out, len(s.out))
	s.out = out
	a.count(kind, code)
	a.discharge(o)
	if len(out) >= maxUnflushed {
		a.deliver(s)
	}
}

// discharge gives a request's cost back with the next flush.
func (a *applier) discharge(o origin) {
	s := o.Session
	if s.cost += int(o.Cost); !s.dirty {
		s.dirty, a.dirty = true, append(a.dirty, s)
	}
}

func (a *applier) deliver(s *Session) {
	if len(s.out) == 0 && s.cost == 0 {
		return
	}
	// Whoever has seen a reply must not then see an older status.
	a.publishTally()
	if a.e.stats.lsn.Load() != uint64(a.machine.LSN()) {
		a.publish()
	}
	s.sink.Deliver(s.out, s.cost)
	s.out, s.cost = s.out[:0], 0
}

func (a *applier) flush() {
	for i, s := range a.dirty {
		a.deliver(s)
		s.dirty, a.dirty[i] = false, nil
	}
	a.dirty = a.dirty[:0]
}

// dismiss answers the requests that are waiting for something to happen.
func (a *applier) dismiss(code wire.Code) {
	for i := range a.waits[:a.machine.Tickets()+1] {
		for _, o := range a.waits[i].callers {
			if o.Session != nil {
				a.fail(o, wire.Await, code, Explain(code))
			}
		}
		a.waits[i] = wait{}
	}
	for i := range a.watchers {
		a.fail(a.watchers[i].origin, wire.Watch, code, Explain(code))
	}
	a.watchers = a.watchers[:0]
	a.flush()
}
