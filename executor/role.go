package executor

import (
	"encoding/binary"
	"time"

	"github.com/allocdb/allocdb/executor/internal/consensus"
	"github.com/allocdb/allocdb/executor/internal/feed"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/wire"
)

// An executor follows or leads. Following, it only applies what its journal
// commits. Leading, it also owns the store's clock, makes batches, proposes what
// time has made due, and answers sessions. A single sidecar leads from Open to
// Stop. A member's journal says when it does, through host.Lead and host.Follow.

// lead starts a term on the given clock. The opening is logged before any client's write.
// It runs on the applier. A single sidecar has no reign to be confirmed in.
func (e *Executor) lead(reign *consensus.Reign, clock *slots.Clock, first opening) {
	a, t := &e.applier, &term{clock: clock, opening: first}
	t.proposals = &proposals{commands: ring.New[origin](e.cfg.ExpirationsPerTick, ring.CellSize), wake: e.sequencer.parker.Wake}
	if t.proposals.chores.Store(uint32(first.chores | choreStart)); reign != nil {
		t.reign = reign.Number
	}
	e.clock.Store(clock)
	a.leader = &leader{
		machine: a.Machine, events: &a.events, out: &a.out, queries: e.queries, gate: e.gate, stats: e.stats,
		proposals: t.proposals, reign: reign, perTick: e.cfg.ExpirationsPerTick,
		clock: clock, now: e.cfg.Clock.Boot(), watchers: newWatchers(e.cfg.Watchers, &a.events),
		local: e.cfg.Clock, meter: meter{interval: e.cfg.ReadInterval},
		departures: &departures{wake: a.parker.Wake},
		// On a full disk two runs can start from the same position and store time.
		epoch: a.Position.Checksum ^ uint32(clock.Now()+e.cfg.Clock.Wall()) ^ binary.LittleEndian.Uint32(e.folder.Store[:]),
	}
	a.leader.begin()
	e.sequencer.offer(t)
}

// follow ends the term, and answers with code the requests that are waiting for
// something to happen.
func (e *Executor) follow(code wire.Code) {
	if l := e.applier.leader; l != nil {
		l.dismissWaits(code)
		l.dismissWatchers(code)
		l.out.flush()
	}
	e.applier.leader = nil
	e.sequencer.follow()
}

// leader is what the applier does in a term beyond applying. It reads the state
// and never changes it: all that it can do is reply and propose.
type leader struct {
	machine   *state.Machine
	events    *feed.Log
	out       *outbox
	queries   *ring.Ring[origin]
	proposals *proposals
	perTick   int
	gate      *gate
	stats     *stats
	local     clock.Clock
	meter     meter

	reign *consensus.Reign // nil for a single sidecar
	// timed is set once a member's clock has stamped a committed entry. Until then the
	// next leader's clock may be far ahead of it, so a read could overstate the time left.
	timed      bool
	clock      *slots.Clock
	now        time.Duration // by the boot clock, as of this step
	schedule   schedule
	waits      waits
	departures *departures
	watchers   watchers
	epoch      uint32 // marks the list cursors of this term

	batch   *batch // the one being applied
	query   wire.Query
	outcome wire.Outcome
}

func (l *leader) begin() {
	l.schedule.init(l.now)
	l.fitWaits()
	l.machine.Waiters(l.waits.add)
}

func (l *leader) slot() state.Slot { return l.clock.SlotAt(l.now) }

// step does a bounded amount of the work that lies between two batches.
func (l *leader) step() bool {
	answered, watched := l.answerQueries(), l.serveWatchers()
	if l.departures.take() {
		l.seeOff()
	}
	if l.now >= l.schedule.next {
		l.tick()
	}
	return answered || watched || l.watchers.prompt.head != nil
}

// Answer replies to the i-th command of the batch being applied.
func (l *leader) Answer(i int, c *wire.Command, res state.Result) {
	origins := l.batch.Origins
	o := origins[i]
	if o.Session == nil {
		l.out.count(c.Kind, res.Code)
		l.returned(c, true)
		l.billWrite(nil)
		return
	}
	if res.Code == wire.Waiting && !res.Replayed {
		l.queued(o.Session, res)
	}
	if res.Code > wire.Waiting && o.Session.hearsObstacles() {
		l.outcome.Obstacle = l.machine.Obstacle(c, res)
	}
	l.replyOutcome(o, c.Kind, res, l.machine.Slot())
	l.billWrite(o.Session)
	if origins[min(i+1, len(origins)-1)].Session != o.Session {
		l.out.flushEarly(o.Session)
	}
}

// replyOutcome sends a result, with the obstacle that l.outcome has been given, if any.
func (l *leader) replyOutcome(o origin, kind wire.Kind, res state.Result, slot state.Slot) {
	v := &l.outcome.Reservation
	l.machine.Outcome(res, listsResources(kind), &l.outcome)
	switch repeated := kind == wire.Reserve || kind == wire.ReserveAny; {
	case !v.Reduced && !v.Evicted && v.Claims == nil:
	case o.Session.version() >= 2:
		if v.Reduced && kind == wire.Reserve {
			l.machine.Outcome(res, true, &l.outcome)
		}
	case v.Reduced && (repeated || kind == wire.Extend):
		// Such a client would take the names from its own request.
		res.Code, *v = wire.InvalidState, wire.Reservation{}
	default:
		v.ForVersion1()
	}
	reply := wire.Reply{Code: res.Code, Replayed: res.Replayed, LSN: uint64(l.machine.LSN()), Slot: uint64(slot)}
	l.out.send(o, kind, res.Code, l.outcome.Append(reply.Append(wire.BeginFrame(o.Session.out, o.ID))))
	l.outcome.Obstacle.ID = 0
}

// listsResources reports whether a reply names the reservation's resources. The
// others are answers to small requests, and must stay small; see ReplySize.
func listsResources(kind wire.Kind) bool {
	return kind == wire.ReserveAny || kind == wire.Await || kind >= wire.ReserveClaims && kind <= wire.ReleasePart
}

// failBatch answers the commands of a batch that was not logged.
func (l *leader) failBatch(b *batch) {
	payload := b.Frame.Payload
	for _, o := range b.Origins {
		var body []byte
		body, payload, _ = replica.NextCommand(payload)
		if o.Session != nil {
			l.out.fail(o, wire.Kind(body[0]), b.Failure, l.gate.explain(b.Failure))
			continue
		}
		var c wire.Command
		_ = c.Decode(body) // this process encoded it
		l.returned(&c, false)
	}
}
