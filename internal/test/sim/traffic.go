package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/wire"
)

// connection follows the protocol's rules for clients, and nothing more kindly than that.
type connection struct {
	greeting
	w       *world
	session *executor.Session
	pending map[uint32]*request // nil once it is closed
	awaits  []*request          // among those
	unheard []*request          // the awaits that the applier has yet to take, oldest first
}

// traffic is all of a single sidecar's clients.
type traffic struct {
	agenda
	w           *world
	connections [3]*connection
	requests    uint32
	firstLSN    uint64 // of this process

	callers  map[uint64]*caller
	staying  []uint64 // the waiters whose callers await them, and come back to do so again
	absent   []uint64 // shared with the journal
	pause    pause
	troubled time.Duration // when the disk last was
}

func (t *traffic) init(w *world) {
	t.w, t.agenda, t.callers = w, newAgenda(w.witness), map[uint64]*caller{}
}

func (t *traffic) connect(i int) *connection {
	if t.connections[i] == nil {
		slot := t.w.exec.Reply().Slot
		c := &connection{w: t.w, pending: map[uint32]*request{}, greeting: greeting{hello: slot, slot: slot}}
		c.protocol = min(uint16(t.w.cfg.Rules), pick[uint16](t.w, 1, 2, 2, 2)) // the release had neither
		c.session, t.connections[i] = executor.NewSession(c), c
		c.session.SetProtocol(c.protocol)
	}
	return t.connections[i]
}

// disconnect loses the replies that are owed. What was accepted may still run.
func (t *traffic) disconnect(i int) {
	c := t.connections[i]
	if c == nil {
		return
	}
	c.session.Close()
	for _, id := range slices.Sorted(maps.Keys(c.pending)) {
		if r := c.pending[id]; r.write != nil {
			t.w.counts["fault: reply lost"]++
			t.unanswered(r)
		}
	}
	for _, r := range c.awaits {
		if !slices.Contains(c.unheard, r) {
			t.caller(r.query.ID).alone = t.w.now
		}
	}
	c.pending, t.connections[i] = nil, nil
}

func (t *traffic) disconnectAll() {
	for i := range t.connections {
		t.disconnect(i)
	}
	for _, l := range t.listings {
		l.stale = true
	}
}

func (t *traffic) expectAllAnswered() {
	for _, c := range t.connections {
		if c != nil && len(c.pending) > 0 {
			t.w.failf("the sidecar stopped with %d requests unanswered", len(c.pending))
		}
	}
}

func (t *traffic) act() {
	w := t.w
	if !w.alive() {
		return
	}
	i := w.rand.IntN(len(t.connections))
	switch c, n := t.connect(i), w.rand.IntN(100); {
	case n < 58:
		t.send(c, t.newWrite(c, w.drawCommand(w.cfg.Limits, c.protocol)))
	case n < 72 && len(t.retries) > 0:
		if op := t.drawRetry(&c.greeting); op != nil {
			t.send(c, op)
		}
	case n < 92:
		t.query(c, t.drawRead(c.protocol))
	case n < 97:
		t.attend()
	default:
		t.disconnect(i)
	}
}

// flood sends writes faster than they are logged, so that batches fill. They may
// be mostly the smallest there is, which puts many LSNs into little log.
func (t *traffic) flood() {
	w := t.w
	c, size := t.connect(0), min(w.cfg.BatchSize, w.cfg.SubmissionQueue)
	for batches := 1 + w.rand.IntN(2); batches > 0 && w.alive(); batches-- {
		for range size {
			command := wire.Command{Kind: wire.Acknowledge}
			if w.rand.IntN(size) < 16 {
				command = w.drawCommand(w.cfg.Limits, c.protocol)
			}
			t.send(c, t.newWrite(c, command))
		}
		w.step(executor.StageSequence)
		w.step(executor.StageApply)
		c = t.connect(0)
	}
}

func (t *traffic) newWrite(c *connection, command wire.Command) *write {
	if t.w.oneIn(3) {
		c.slot = t.w.exec.Reply().Slot // a ping
	}
	return t.begin(&c.greeting, command)
}

func (t *traffic) send(c *connection, op *write) {
	r := t.attempt(&c.greeting, op)
	t.requests++
	if code := t.w.exec.Submit(executor.Request{Session: c.session, ID: t.requests}, []byte(r.body)); code != wire.OK {
		c.answerWrite(r, &wire.Reply{Code: code})
		return
	}
	if c.pending[t.requests] = r; t.w.oneIn(12) {
		t.remember(op) // an impatient client retries while this attempt is on its way
	}
}

func (t *traffic) query(c *connection, r *request) {
	t.requests++
	from := executor.Request{Session: c.session, ID: t.requests}
	if r.query.Kind == wire.Await {
		from.Cost = 1 // which comes back when the applier takes it
	}
	if code := t.w.exec.Query(from, r.query.Append(nil)); code != wire.OK {
		c.answerQuery(r, &wire.Reply{Code: code})
		return
	}
	if c.pending[t.requests] = r; r.query.Kind == wire.Await {
		c.awaits, c.unheard = append(c.awaits, r), append(c.unheard, r)
		t.absent = slices.DeleteFunc(slices.Clone(t.absent), func(id uint64) bool { return id == r.query.ID })
	}
}
