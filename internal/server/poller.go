package server

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/allocdb/allocdb/executor"
)

// Pollers is the number of goroutines that read the connections. One that has
// read writes goes on to commit them, which spares a hand-over between threads.
// Only one can be committing, so the other is always there to read.
const Pollers = 2

const eventsAtOnce = 128

// An event is the kernel's news of a descriptor. It is not repeated.
type event struct {
	fd               int
	writable, hungUp bool
}

// poller waits for all connections at once. Beside a goroutine for each, that
// saves a read that finds nothing after every request, and a needless wake-up
// whenever a client takes a reply.
type poller struct {
	kernel  kernelQueue
	bell    [2]int // a pipe, rung for the revisits and for stopping
	stopped atomic.Bool
	running sync.WaitGroup

	mu       sync.Mutex
	conns    []*conn // by descriptor
	revisits []*conn
	rings    [16]byte
}

func startPoller(exec *atomic.Pointer[executor.Executor]) (_ *poller, err error) {
	p := new(poller)
	if p.kernel, err = newKernelQueue(); err != nil {
		return nil, fmt.Errorf("making an event queue: %w", err)
	}
	if err = unix.Pipe(p.bell[:]); err != nil {
		p.kernel.close()
		return nil, fmt.Errorf("making a pipe: %w", err)
	}
	if err = errors.Join(unix.SetNonblock(p.bell[0], true), unix.SetNonblock(p.bell[1], true), p.kernel.add(p.bell[0])); err != nil {
		p.stop()
		return nil, fmt.Errorf("watching a pipe: %w", err)
	}
	for range Pollers {
		p.running.Go(func() { p.loop(exec) })
	}
	return p, nil
}

func (p *poller) add(c *conn) error {
	p.mu.Lock()
	if missing := c.out.fd + 1 - len(p.conns); missing > 0 {
		p.conns = append(p.conns, make([]*conn, missing)...)
	}
	p.conns[c.out.fd] = c
	p.mu.Unlock()
	return p.kernel.add(c.out.fd)
}

// remove closes a descriptor. An event for it that is already on its way can
// reach the next connection with that number, which then finds nothing to do.
func (p *poller) remove(fd int) {
	p.mu.Lock()
	if fd < len(p.conns) {
		p.conns[fd] = nil
	}
	p.mu.Unlock()
	_ = unix.Close(fd)
}

// revisit gives c another turn, after those of the connections that are ready now.
func (p *poller) revisit(c *conn) {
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
func (p *poller) ring() { _, _ = unix.Write(p.bell[1], chime) }

var chime = []byte{0}

type turn struct {
	conn *conn
	event
}

func (p *poller) loop(exec *atomic.Pointer[executor.Executor]) {
	defer p.ring() // the next poller must hear of the stop too
	var buffer kernelEvents
	events, turns := make([]event, 0, eventsAtOnce), make([]turn, 0, eventsAtOnce)
	for !p.stopped.Load() {
		events = p.kernel.wait(&buffer, events[:0])
		turns = p.turnsFor(events, turns[:0])
		var wrote, asked bool
		for _, t := range turns {
			w, a := t.conn.turn(t.event)
			wrote, asked = wrote || w, asked || a
		}
		clear(turns)
		if asked {
			exec.Load().WakeQueries()
		}
		if wrote {
			exec.Load().Commit()
		}
	}
}

func (p *poller) turnsFor(events []event, turns []turn) []turn {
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

func (p *poller) stop() {
	p.mu.Lock()
	p.stopped.Store(true)
	p.ring()
	p.mu.Unlock()
	p.running.Wait()
	p.kernel.close()
	_, _ = unix.Close(p.bell[0]), unix.Close(p.bell[1])
}
