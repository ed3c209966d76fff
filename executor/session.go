package executor

import (
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const maxQuery = 512 // above the longest valid query

// Sink takes a session's replies.
type Sink interface {
	// Deliver is given whole frames, and the cost of the requests that are no
	// longer owed a prompt reply: those answered, and those now waiting for
	// something to happen. It runs on the applier, so it must not block, and it
	// must not keep replies.
	Deliver(replies []byte, cost int)
}

// Session is one connection's way to get replies.
type Session struct {
	sink       Sink
	closed     atomic.Bool
	reign      atomic.Uint64 // that admitted it, if a member did
	protocol   atomic.Uint32
	departures atomic.Pointer[departures] // set once it has had a waiter
	departing  atomic.Bool                // it is on that stack
	below      *Session

	bill bill

	// The applier's own, away from the cache lines that the pollers read.
	_     [64]byte
	debt  int // work beyond the ordinary, not yet billed
	out   []byte
	cost  int
	dirty bool
	waits waitList // those that it is a caller of
}

// NewSession returns a session that replies to sink.
func NewSession(sink Sink) *Session { return &Session{sink: sink} }

// Close says that the caller has gone. Writes that were accepted still run.
func (s *Session) Close() {
	s.closed.Store(true)
	if d := s.departures.Load(); d != nil {
		d.note(s)
	}
}

// SetProtocol says which version of the protocol the caller speaks. Until then it is the first.
func (s *Session) SetProtocol(version uint16) { s.protocol.Store(uint32(version)) }

func (s *Session) version() uint16 { return uint16(s.protocol.Load()) }

func (s *Session) hearsObstacles() bool { return s.version() >= 2 }

// Request says where a reply goes. The executor only passes Cost back.
type Request struct {
	Session  *Session
	ID       uint32
	Cost     uint32
	Received time.Duration // by Uptime, for the latency histogram
}

// An origin without a session is an internal command's.
type origin = Request

// Uptime is the time since Open began.
func (e *Executor) Uptime() time.Duration { return e.stats.uptime() }

// Submit queues the body of a write that wire.Validator accepts. Unless it
// returns OK, nothing was queued, and the code is the caller's to send. It
// never blocks. Call Commit after a run of them.
func (e *Executor) Submit(r Request, body []byte) wire.Code {
	switch {
	case len(body) > e.maxCommand:
		return wire.CommandTooLarge
	case e.gate.isFull() && !e.gate.passing.Load() && e.gate.stopCode() == wire.OK:
		return wire.StorageFull
	case e.writes.Push(r, body):
		return wire.OK
	}
	return e.whyNot()
}

// Query is Submit for a valid ping, get, list, await or watch. Call WakeQueries after it.
func (e *Executor) Query(r Request, body []byte) wire.Code {
	if len(body) > maxQuery {
		return wire.CommandTooLarge
	}
	if e.queries.Push(r, body) {
		return wire.OK
	}
	return e.whyNot()
}

func (e *Executor) whyNot() wire.Code {
	if code := e.Health(); code != wire.OK {
		return code
	}
	return wire.Overloaded
}

// Commit logs what was submitted. If another goroutine is logging, it leaves
// that to it and returns at once. Otherwise the caller becomes the sequencer,
// and returns when there is nothing left to log.
func (e *Executor) Commit() { e.CommitGathering(nil) }

// CommitGathering is Commit, and reports whether the caller became the sequencer.
// Between two batches it calls gather, unless that is nil, to submit what has arrived meanwhile.
func (e *Executor) CommitGathering(gather func()) bool { return e.sequencer.play(gather) }

// WakeQueries starts work on what was queried.
func (e *Executor) WakeQueries() { e.applier.parker.Wake() }

// Health is OK, or the reason why the executor is no longer serving.
// That of a member which doesn't lead is Recovering.
func (e *Executor) Health() wire.Code {
	if e.member != nil && e.reign.Load() == 0 {
		return wire.Recovering
	}
	return e.gate.stopCode()
}

// Admit ties a session to a member's present reign, and reports false if it has
// none, or the session was another's. Requests of any other reign's session are
// dropped unanswered, so its connection must be closed when View shows that
// the reign is over. A single sidecar admits all, to reign 0.
func (e *Executor) Admit(s *Session) (reign uint64, ok bool) {
	if reign = e.reign.Load(); e.member == nil {
		return 0, true
	}
	return reign, reign != 0 && (s.reign.CompareAndSwap(0, reign) || s.reign.Load() == reign)
}

// outlived reports whether a request's session is not of this reign.
func (o *Request) outlived(reign uint64) bool {
	return reign != 0 && o.Session != nil && o.Session.reign.Load() != reign
}

// discard drops the requests on a ring, and reports whether there were any.
func discard(from *ring.Ring[origin]) (some bool) {
	for _, _, ok := from.Peek(); ok; _, _, ok = from.Peek() {
		from.Pop()
		some = true
	}
	from.Release()
	return some
}

// Reply starts a reply that is made outside the executor.
func (e *Executor) Reply() wire.Reply {
	return wire.Reply{LSN: e.stats.lsn.Load(), Slot: uint64(e.slot())}
}

func (e *Executor) slot() state.Slot {
	clock := e.clock.Load()
	if clock == nil {
		return state.Slot(e.stats.slot.Load())
	}
	return clock.Slot(clock.Now())
}

// Welcome is what a hello is told: the logged limits, and the first version of the protocol.
func (e *Executor) Welcome() wire.Welcome {
	l := e.stats.limits.Load()
	return wire.Welcome{
		Version: wire.Version, Store: e.folder.Store, SlotNanos: uint64(l.SlotDuration),
		RetryWindow: l.RetrySlots, HistoryWindow: l.HistorySlots, MaxTTL: l.TTLSlots, MaxWait: l.WaitSlots,
		MaxBundleSize: l.BundleSize, MaxCommandBytes: uint32(e.maxCommand),
	}
}

// ReplySize bounds the reply to a request. count is how many resources it asks for.
func (e *Executor) ReplySize(kind wire.Kind, count uint16) uint32 {
	const name, claim, plain = wire.MaxName + 1, wire.MaxName + 6, 256
	bundle := e.stats.limits.Load().BundleSize
	claims := func(resources uint32) uint32 { return claim * (resources + min(resources, wire.MaxPools)) }
	switch {
	case kind == wire.ReserveAny:
		return plain + name*min(uint32(count), bundle)
	case kind == wire.ReserveClaims, kind == wire.Lock:
		return plain + claims(min(uint32(count), bundle))
	case kind == wire.GetReservation, kind == wire.Await, kind == wire.ReleasePart:
		return 2*plain + claims(bundle)
	case kind.IsWrite():
		return plain
	case kind >= wire.ListResources && kind <= wire.Watch:
		return 2*plain + claims(bundle) + state.PageBytes
	}
	return 2 * plain
}

// Explain returns the message that goes with a failure of the executor's.
func Explain(code wire.Code) string {
	switch code {
	case wire.CommandTooLarge:
		return "the request is larger than --max-command-bytes"
	case wire.Overloaded:
		return "the queue is full; retry, or raise --max-submission-queue"
	case wire.StorageFull:
		return "the data volume is full; writes resume when there is room"
	case wire.StorageStalled:
		return "the data volume has stalled, and writes wait for it"
	case wire.SlotOverflow:
		return "the store's clock has run out of slots"
	case wire.LSNExhausted:
		return "the store has run out of LSNs"
	case wire.ShuttingDown:
		return "the sidecar is shutting down"
	case wire.Recovering:
		return "the sidecar is still recovering its state"
	case wire.StorageFailure:
		return "writing the log failed; retry with the same operation id once the sidecar has restarted"
	case wire.EngineHalted:
		return "the sidecar has halted after a storage failure; retry with the same operation id once it has restarted"
	}
	return code.String()
}
