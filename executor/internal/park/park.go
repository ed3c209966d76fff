// Package park lets one goroutine sleep until another has work for it. Waking
// a goroutine that is not asleep costs one atomic operation, and is remembered.
package park

import (
	"sync/atomic"
	"time"
)

// Forever is a time-out that never ends.
const Forever time.Duration = 1<<63 - 1

const (
	awake uint32 = iota
	woken
	asleep
)

// Goroutine parks in the Go scheduler, which can then run the sleeper on its
// waker's thread, with no system call.
type Goroutine struct {
	state  atomic.Uint32
	signal chan struct{}
	timer  *time.Timer
}

// NewGoroutine returns a parking place for one goroutine.
func NewGoroutine() *Goroutine {
	p := &Goroutine{signal: make(chan struct{}, 1), timer: time.NewTimer(time.Hour)}
	p.timer.Stop()
	return p
}

// Wake ends the present Park, or else the next.
func (p *Goroutine) Wake() {
	if p.state.Load() != woken && p.state.Swap(woken) == asleep {
		select {
		case p.signal <- struct{}{}:
		default:
		}
	}
}

// Park sleeps until Wake or the time-out. It may return early.
func (p *Goroutine) Park(timeout time.Duration) {
	switch {
	case !p.state.CompareAndSwap(awake, asleep):
	case timeout == Forever:
		<-p.signal
	default:
		p.timer.Reset(timeout)
		select {
		case <-p.signal:
			p.timer.Stop()
		case <-p.timer.C:
		}
	}
	p.state.Store(awake)
}
