package executor

import (
	"fmt"
	"time"

	"github.com/allocdb/allocdb/executor/internal/feed"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/wire"
)

const (
	// The longest that the applier spins, which it does only if that would have been enough last time.
	spinLimit = time.Millisecond
	// This many batches of one command in a row are taken for a lone client's.
	loneRun = 4
)

type batch = journal.Batch[origin]

// applier owns the state. It applies committed batches, and between them lets
// the leader, if there is one, and the checkpointer read the state.
type applier struct {
	*replica.Replica
	pipe    *journal.Pipe[origin]
	hasRoom func() // tells the pipe's producer
	local   clock.Clock
	spin    bool
	stats   *stats
	queries *ring.Ring[origin]
	entered func(index, hash uint64) // tells a member's journal of each entry
	failed  func(error)
	parker  *park.Thread
	mailbox mailbox

	events feed.Log
	out    outbox
	leader *leader // nil while following

	now, lastBatch time.Duration // by the boot clock
	stamped        time.Duration // when the entry arrived that last gave the store's time, or else this executor began
	broken         bool          // the state may be half-way through a batch
	singles        int           // batches of one command in a row, each close behind the last
	brisk          bool          // the next idle begins with a spin
}

func (a *applier) start(watchEvents, watchers int) error {
	a.out = outbox{replica: a.Replica, stats: a.stats, dirty: make([]*Session, 0, 1024)}
	a.Machine.Observe(a)
	a.stamped = a.local.Boot()
	return a.events.Init(watchEvents, watchers, uint64(a.Machine.LSN()))
}

func (a *applier) step() bool {
	// The batch is looked for first, so that its slot is not later than now.
	b := a.pipe.Next()
	if a.now = a.local.Boot(); a.leader != nil {
		a.leader.now = a.now
	}
	if b != nil {
		if a.singles = min(a.singles+1, loneRun); len(b.Origins) != 1 || a.now-a.lastBatch >= spinLimit {
			a.singles = 0
		}
		a.brisk, a.lastBatch = a.spin && a.singles == loneRun, a.now
		a.applyBatch(b)
	}
	var led bool
	if a.leader != nil {
		led = a.leader.step()
	} else {
		led = discard(a.queries)
	}
	a.out.flush()
	served := a.mailbox.serve()
	return b != nil || led || served
}

func (a *applier) idle() time.Duration {
	if a.brisk {
		// Waking a thread costs a lone client a sixth of its round trip.
		a.brisk = false
		a.parker.Spin(spinLimit)
	}
	if a.leader == nil || a.leader.schedule.next == never {
		return park.Forever
	}
	return a.leader.schedule.next - a.now
}

func (a *applier) applyBatch(b *batch) {
	switch l := a.leader; {
	case b.Call != nil:
		b.Call()
	case a.broken:
	case l != nil && b.Failure != wire.OK:
		l.failBatch(b)
	case l != nil:
		l.beginBatch(b)
		a.apply(b, l)
	case b.Failure == wire.OK:
		a.apply(b, nil)
	}
	a.out.flush()
	a.stats.publish(a.Replica)
	a.stats.observeLatency(b.Origins)
	if a.leader != nil {
		a.leader.applied(b.Failure == wire.OK)
	}
	clear(b.Origins)
	if a.pipe.Finish() {
		a.hasRoom()
	}
}

func (a *applier) apply(b *batch, to replica.Answerer) {
	if b.Entry.Index != 0 {
		a.applyEntry(b, to)
		return
	}
	if err := a.Apply(&b.Frame, to); err != nil {
		// No command can cause this, only a journal that breaks the log's own rules.
		panic(fmt.Sprintf("executor: the frame at LSN %d, which this process committed, can't be applied: %v", b.Frame.LSN, err))
	}
}

// applyEntry fails only if this member has no memory for the cluster's limits, or doesn't know its rules.
func (a *applier) applyEntry(b *batch, to replica.Answerer) {
	if err := a.ApplyEntry(&b.Entry.Entry, b.Entry.Before, to); err != nil {
		a.broken, a.leader = true, nil
		a.failed(fmt.Errorf("applying entry %d: %w", b.Entry.Index, err))
		return
	}
	if _, _, stamped := b.Entry.Batch(); stamped {
		if a.stamped = max(a.stamped, b.Arrived); a.leader != nil {
			a.leader.timed = true
		}
	}
	a.entered(a.Cluster.Index, a.Cluster.Hash)
}

// Changed records an event.
func (a *applier) Changed(e *wire.Event) { a.events.Add(e) }

// WaitEnded pushes the news to those who await it.
func (a *applier) WaitEnded(ticket state.Ticket, id state.LSN) {
	if a.leader != nil {
		a.leader.waitEnded(ticket, id)
	}
}
