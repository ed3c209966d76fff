package journal

import (
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

// Batch is one frame on its way from the sequencer to the applier. An O says
// where a command came from; a journal only carries it along.
type Batch[O any] struct {
	Frame   log.Frame
	Origins []O           // one for each command
	Failure wire.Code     // unless OK, the frame was not logged, and this is its commands' answer
	Time    time.Duration // the store's, at which the frame was made

	// A cluster's journal gives the applier one of these in place of a frame.
	Entry   replica.Logged // committed, unless its index is 0
	Arrived time.Duration  // when the entry reached this process, by the boot clock
	Call    func()         // to be run in its place among the batches
}

// Depth is the number of batches in a Pipe: one is being synced, one applied,
// and one can wait between them.
const Depth = 3

// Pipe is the applier's only source of changes: the next committed batch. A
// journal fills it, and the applier empties it.
type Pipe[O any] struct {
	slots      [Depth]Batch[O]
	wake       func() // the applier
	producer   *park.Thread
	_          [64]byte
	sent, done atomic.Uint64
	awaited    atomic.Bool
	_          [64]byte
}

// NewPipe returns a pipe for batches of at most so many bytes and commands.
func NewPipe[O any](payload, commands int, wakeApplier func()) *Pipe[O] {
	p := &Pipe[O]{wake: wakeApplier, producer: park.NewThread()}
	for i := range p.slots {
		p.slots[i].Frame.Payload = make([]byte, 0, payload)
		p.slots[i].Origins = make([]O, 0, commands)
	}
	return p
}

// Claim returns an empty batch for Send, or nil while the applier is behind.
func (p *Pipe[O]) Claim() *Batch[O] {
	if p.full() {
		return nil
	}
	b := &p.slots[p.sent.Load()%Depth]
	*b = Batch[O]{Frame: log.Frame{Payload: b.Frame.Payload[:0]}, Origins: b.Origins[:0]}
	return b
}

// Send gives the applier the claimed batch.
func (p *Pipe[O]) Send() {
	p.sent.Add(1)
	p.wake()
}

// Next returns the oldest batch, or nil. It is the applier's until Finish.
func (p *Pipe[O]) Next() *Batch[O] {
	done := p.done.Load()
	if done == p.sent.Load() {
		return nil
	}
	return &p.slots[done%Depth]
}

func (p *Pipe[O]) full() bool { return p.sent.Load()-p.done.Load() == Depth }

// AwaitRoom holds the producer up while the pipe is full, for at most the time-out.
func (p *Pipe[O]) AwaitRoom(timeout time.Duration) {
	if !p.full() {
		return
	}
	p.awaited.Store(true)
	for began := time.Now(); p.full() && time.Since(began) < timeout; {
		p.producer.Park(timeout - time.Since(began))
	}
	p.awaited.Store(false)
}

// Finish frees the oldest batch, and reports whether a producer may have left for want of it.
func (p *Pipe[O]) Finish() bool {
	done := p.done.Add(1)
	if p.awaited.Load() {
		p.producer.Wake()
		return false
	}
	return p.sent.Load()-done >= Depth-1
}
