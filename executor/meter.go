package executor

import "sync/atomic"

// A request of a few bytes can be a lot of work. So the leader counts the work of
// each, in the units of state.Machine.TakeWork. It uses the count to answer reads
// in the middle of a long batch, and passes it on to the session's server.
const (
	workOfRequest  = 24
	workOfDelivery = 400 // a write to a socket
	bytesPerWork   = 32  // of replies

	// A request may take this much beyond workOfRequest, on average, before its session is billed.
	ordinaryWork = 64
	// The average is taken over enough to cover a client that saves up its acknowledgements.
	tolerance = 16 << 10
)

// meter is the leader's count of work.
type meter struct {
	bytes      uint64 // as of the last measure
	interval   int    // Config.ReadInterval
	untilReads int
	reading    int // the work of the reads answered since the last pause began
}

// bill is what a session has taken beyond an ordinary one.
type bill struct {
	excess, weight atomic.Int64
}

// TakeExcess returns the session's work since the last call beyond what as many
// ordinary requests take, and that of its heavier recent requests, each.
// A unit is about 10 ns.
func (s *Session) TakeExcess() (total, each int64) {
	if b := &s.bill; b.excess.Load() != 0 {
		total = b.excess.Swap(0)
	}
	return total, s.bill.weight.Load()
}

func (s *Session) charge(work int) {
	s.debt = max(0, s.debt+work-ordinaryWork)
	b, excess := &s.bill, int64(max(0, s.debt-tolerance))
	if weight := b.weight.Load(); excess|weight != 0 {
		s.debt -= int(excess)
		b.excess.Add(excess)
		b.weight.Store(max(excess, weight*3/4))
	}
}

// measure returns the work done since it was last called.
func (l *leader) measure() int {
	sent := int(l.out.bytes - l.meter.bytes)
	l.meter.bytes = l.out.bytes
	return l.machine.TakeWork() + l.events.TakeWork() + sent/bytesPerWork
}

// beginBatch leaves what came before it on nobody's bill.
func (l *leader) beginBatch(b *batch) {
	l.batch, l.meter.untilReads = b, l.meter.interval
	l.measure()
}

func (l *leader) billRead(s *Session) {
	work := l.measure()
	s.charge(work)
	l.meter.reading += workOfRequest + work
}

// billWrite follows each command of a batch. s is nil for the sidecar's own.
func (l *leader) billWrite(s *Session) {
	work := l.measure()
	if s != nil {
		s.charge(work)
	}
	if l.meter.untilReads -= workOfRequest + work; l.meter.untilReads <= 0 {
		l.pauseForReads()
	}
}

// pauseForReads answers reads and watchers between two commands of a batch. The whole batch
// is committed, so the state there is one that every replay passes through.
func (l *leader) pauseForReads() {
	m := &l.meter
	if _, _, asked := l.queries.Peek(); !asked && !l.stirWatchers() {
		m.untilReads = m.interval / 4
		return
	}
	// A read must not be told a slot from before it arrived.
	l.now, m.reading = l.local.Boot(), 0
	if answered := l.answerQueries(); l.serveWatchers() || answered {
		m.reading += len(l.out.dirty) * workOfDelivery
		l.out.flush()
	}
	// However many read, the batch gets two thirds of the applier.
	m.untilReads = max(m.interval, 2*m.reading)
}
