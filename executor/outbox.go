package executor

import (
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/wire"
)

const (
	// A session's replies go out early when the batch moves on to another
	// session and there are this many bytes, so its client can get going.
	earlyFlush = 2 << 10
	// And in any case at this many.
	maxUnflushed = 32 << 10
)

// outbox gathers the applier's replies, and hands each session's over in one piece.
type outbox struct {
	replica *replica.Replica
	stats   *stats
	dirty   []*Session // those with replies to flush
	bytes   uint64     // of all replies so far
	tally   tally
}

// tally counts a run of equal results with one atomic operation. One for each
// would make the applier wait, each time, for all of its stores to reach the cache.
type tally struct {
	kind wire.Kind
	code wire.Code
	n    uint64
}

func (x *outbox) fail(o origin, kind wire.Kind, code wire.Code, message string) {
	x.send(o, kind, code, wire.AppendFailure(o.Session.out, o.ID, code, message))
}

// send takes the session's output with one more frame on its end.
func (x *outbox) send(o origin, kind wire.Kind, code wire.Code, out []byte) {
	s := o.Session
	wire.EndFrame(out, len(s.out))
	x.bytes += uint64(len(out) - len(s.out))
	s.out = out
	x.count(kind, code)
	x.discharge(o)
	if len(out) >= maxUnflushed {
		x.deliver(s)
	}
}

// discharge gives a request's cost back with the next flush.
func (x *outbox) discharge(o origin) {
	s := o.Session
	if s.cost += int(o.Cost); !s.dirty {
		s.dirty, x.dirty = true, append(x.dirty, s)
	}
}

func (x *outbox) flushEarly(s *Session) {
	if len(s.out) >= earlyFlush {
		x.deliver(s)
	}
}

func (x *outbox) deliver(s *Session) {
	if len(s.out) == 0 && s.cost == 0 {
		return
	}
	// Whoever has seen a reply must not then see an older status.
	x.publishTally()
	if x.stats.lsn.Load() != uint64(x.replica.Machine.LSN()) {
		x.stats.publish(x.replica)
	}
	s.sink.Deliver(s.out, s.cost)
	s.out, s.cost = s.out[:0], 0
}

func (x *outbox) flush() {
	for i, s := range x.dirty {
		x.deliver(s)
		s.dirty, x.dirty[i] = false, nil
	}
	x.dirty = x.dirty[:0]
	x.publishTally()
}

func (x *outbox) count(kind wire.Kind, code wire.Code) {
	if t := &x.tally; t.kind != kind || t.code != code {
		x.publishTally()
		t.kind, t.code = kind, code
	}
	x.tally.n++
}

func (x *outbox) publishTally() {
	if t := &x.tally; t.n > 0 {
		x.stats.count(t.kind, t.code, t.n)
		t.n = 0
	}
}
