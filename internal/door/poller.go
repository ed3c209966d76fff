package door

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/allocdb/allocdb/internal/clock"
)

// Pollers is the number of goroutines that read the connections. One that has
// read requests goes on to commit or send them, which spares a hand-over between
// threads. Only one can be doing that, so the other is there to read meanwhile.
const Pollers = 2

const (
	eventsAtOnce = 128
	restMillis   = 1
)

// An Event is the kernel's news of a descriptor. It is not repeated.
type Event struct {
	fd               int
	Writable, HungUp bool
}

// Work is what a round of turns has left to do, as bits that are the Poller's owner's to define.
type Work uint8

// Polled is a connection as a Poller knows it.
type Polled struct {
	// Turn does a bounded amount of work, and never blocks.
	Turn   func(Event) Work
	listed bool // for a revisit; the poller's lock guards it
}

// Poller waits for all connections at once. Beside a goroutine for each, that
// saves a read that finds nothing after every request, and a needless wake-up
// whenever a client takes a reply.
type Poller struct {
	owner   Owner
	kernel  kernelQueue
	bell    [2]int // a pipe, rung for the revisits and for stopping
	resting atomic.Bool
	stopped atomic.Bool
	running sync.WaitGroup

	mu       sync.Mutex
	conns    []*Polled // by descriptor
	revisits []*Polled
	rings    [16]byte
}

// Owner does the work that turns leave. Any poller may call it.
type Owner struct {
	// Start follows each round of turns that leaves work, and never blocks. It may be nil.
	Start func(Work)
	// Finish comes next. It may call gather for a further round, of the connections
	// that are ready now; that work is then its own to finish. If it reports that
	// it has left everything to someone who gathers, this poller may rest.
	Finish func(work Work, gather func()) (mayRest bool)
}

// StartPoller starts polling.
func StartPoller(owner Owner) (_ *Poller, err error) {
	p := &Poller{owner: owner}
	if p.kernel, err = newKernelQueue(); err != nil {
		return nil, fmt.Errorf("making an event queue: %w", err)
	}
	if err = unix.Pipe(p.bell[:]); err != nil {
		p.kernel.close()
		return nil, fmt.Errorf("making a pipe: %w", err)
	}
	if err = errors.Join(unix.SetNonblock(p.bell[0], true), unix.SetNonblock(p.bell[1], true), p.kernel.add(p.bell[0])); err != nil {
		p.Stop()
		return nil, fmt.Errorf("watching a pipe: %w", err)
	}
	for range Pollers {
		p.running.Go(p.loop)
	}
	return p, nil
}

// Add gives c a turn whenever there is news of fd.
func (p *Poller) Add(fd int, c *Polled) error {
	p.mu.Lock()
	if missing := fd + 1 - len(p.conns); missing > 0 {
		p.conns = append(p.conns, make([]*Polled, missing)...)
	}
	p.conns[fd] = c
	p.mu.Unlock()
	return p.kernel.add(fd)
}

// WatchWritable says whether room to write counts as news.
func (p *Poller) WatchWritable(fd int, on bool) error { return p.kernel.watchWritable(fd, on) }

// Remove closes a descriptor. An event for it that is already on its way can
// reach the next connection with that number, which then finds nothing to do.
func (p *Poller) Remove(fd int) {
	p.mu.Lock()
	if fd < len(p.conns) {
		p.conns[fd] = nil
	}
	p.mu.Unlock()
	_ = unix.Close(fd)
}

// Revisit gives c another turn, after those of the connections that are ready now.
func (p *Poller) Revisit(c *Polled) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !c.listed && !p.stopped.Load() {
		c.listed, p.revisits = true, append(p.revisits, c)
		if len(p.revisits) == 1 {
			p.ring()
		}
	}
}

// If the pipe is full, it has been rung enough.
func (p *Poller) ring() { _, _ = unix.Write(p.bell[1], chime) }

var chime = []byte{0}

type turn struct {
	conn *Polled
	Event
}

func (p *Poller) loop() {
	defer p.ring() // the next poller must hear of the stop too
	var buffer kernelEvents
	events, turns := make([]Event, 0, eventsAtOnce), make([]turn, 0, eventsAtOnce)
	var yielder clock.Yielder
	round := func(wait bool) (work Work) {
		yielder.Pass()
		events = p.kernel.poll(&buffer, events[:0], wait)
		turns = p.turnsFor(events, turns[:0])
		for _, t := range turns {
			work |= t.conn.Turn(t.Event)
		}
		if clear(turns); work != 0 && p.owner.Start != nil {
			p.owner.Start(work)
		}
		return work
	}
	gather := func() { round(false) }
	for !p.stopped.Load() {
		if work := round(true); work != 0 && p.owner.Finish(work, gather) {
			p.rest()
		}
	}
}

// rest keeps one poller out of the kernel's queue for a moment. There every request
// would wake it, which costs more than reading the request does.
func (p *Poller) rest() {
	if p.resting.CompareAndSwap(false, true) {
		_, _ = unix.Poll(nil, restMillis) // Go's timers would take two more threads
		p.resting.Store(false)
	}
}

func (p *Poller) turnsFor(events []Event, turns []turn) []turn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range events {
		if e.fd == p.bell[0] {
			_, _ = unix.Read(e.fd, p.rings[:])
			for _, c := range p.revisits {
				c.listed, turns = false, append(turns, turn{conn: c})
			}
			clear(p.revisits)
			p.revisits = p.revisits[:0]
		} else if e.fd < len(p.conns) && p.conns[e.fd] != nil {
			turns = append(turns, turn{p.conns[e.fd], e})
		}
	}
	return turns
}

// Stop waits for the turns in progress.
func (p *Poller) Stop() {
	p.mu.Lock()
	p.stopped.Store(true)
	p.ring()
	p.mu.Unlock()
	p.running.Wait()
	p.kernel.close()
	_, _ = unix.Close(p.bell[0]), unix.Close(p.bell[1])
}
