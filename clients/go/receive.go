package allocdb

import (
	"context"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const readBufferSize = 64 << 10

// reader is a part that one goroutine plays at a time. A lone caller reads its
// own replies, since being handed them would wake a second thread. The
// connection's goroutine reads for several callers, and while there are none.
type reader struct {
	// These belong to whoever is reading.
	in    []byte
	cause error
	drain func(fd uintptr) bool

	// Client.mu guards the rest.
	call      chan struct{} // to the connection's goroutine
	taken     bool
	caller    *call // nil unless a caller has taken it
	dismissed bool  // the socket has a deadline that has passed

	lastDone <-chan struct{} // of the last caller's context
	unwatch  func() bool     // nil unless the end of that context dismisses the caller
}

// listen makes sure that someone is reading.
func (cn *conn) listen() {
	if r := &cn.reader; !r.taken && cn.err == nil {
		r.taken = true
		r.call <- struct{}{}
	}
}

func (cn *conn) readLoop() {
	for range cn.reader.call {
		cn.c.mu.Lock()
		cn.read()
		cn.c.mu.Unlock()
	}
}

// readFor reads until k's attempt ends, or leaves that to another goroutine. done is ctx's.
func (cn *conn) readFor(ctx context.Context, done <-chan struct{}, k *call) (ended bool) {
	cn.c.mu.Lock()
	defer cn.c.mu.Unlock()
	r := &cn.reader
	switch {
	case k.conn == nil:
		return true
	case r.taken || cn.c.busy.Load() > 1 || isClosed(done):
		cn.listen()
		return false
	}
	// A context that comes twice stays watched, so that its calls allocate nothing.
	again := done == r.lastDone
	if r.lastDone = done; !again {
		r.stopWatching()
	}
	if done != nil && r.unwatch == nil {
		r.unwatch = context.AfterFunc(ctx, func() {
			cn.c.mu.Lock()
			defer cn.c.mu.Unlock()
			cn.dismiss()
		})
	}
	r.taken, r.caller = true, k
	if cn.read(); !again {
		r.stopWatching()
	}
	return k.conn == nil
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func (r *reader) stopWatching() {
	if r.unwatch != nil {
		r.unwatch()
		r.unwatch = nil
	}
}

// dismiss makes a caller that is reading stop.
func (cn *conn) dismiss() {
	if r := &cn.reader; r.caller != nil {
		r.dismissed = true
		_ = cn.socket.SetReadDeadline(longAgo)
	}
}

// read plays the part that has been taken, and gives it up. It releases Client.mu meanwhile.
func (cn *conn) read() {
	r := &cn.reader
	cn.c.mu.Unlock()
	err := cn.raw.Read(r.drain)
	cn.c.mu.Lock()
	switch {
	case r.cause != nil:
		cn.fail(r.cause)
	case r.dismissed && cn.err == nil:
		_ = cn.socket.SetReadDeadline(time.Time{})
	case err != nil:
		cn.fail(connectionLost(err))
	}
	r.taken, r.caller, r.dismissed = false, nil, false
	if cn.armSweep(); cn.owed > 0 {
		cn.listen()
	}
}

// drain reads what the socket has. Returning false waits until it has more.
func (cn *conn) drain(fd uintptr) bool {
	r := &cn.reader
	for r.cause == nil {
		if len(r.in) == cap(r.in) {
			r.in = slices.Grow(r.in, len(r.in)) // a frame's size is bounded, so this is too
		}
		room := r.in[len(r.in):cap(r.in)]
		switch n, err := cn.socket.tryRead(fd, room); {
		case err == syscall.EAGAIN:
			return false
		case err == syscall.EINTR:
		case err != nil:
			r.cause = connectionLost(err)
		case n == 0:
			r.cause = connectionLost(io.EOF)
		default:
			r.in = r.in[:len(r.in)+n]
			var finished bool
			if finished, r.cause = cn.receive(); finished {
				return true
			}
		}
	}
	return true
}

// receive delivers the whole frames that have been read. finished means that the reader is no longer needed.
func (cn *conn) receive() (finished bool, err error) {
	cn.c.mu.Lock()
	defer cn.c.mu.Unlock()
	if cn.err != nil {
		return true, cn.err
	}
	r := &cn.reader
	rest, seen := r.in, cn.slot
	for len(rest) >= wire.HeaderSize {
		id, size, err := wire.ParseHeader(rest)
		if err != nil {
			return true, protocolError(err)
		}
		end := wire.HeaderSize + size
		if len(rest) < end {
			break
		}
		if err := cn.deliver(id, rest[wire.HeaderSize:end]); err != nil {
			return true, err
		}
		rest = rest[end:]
	}
	if cn.silent = 0; cn.slot > seen {
		cn.staleAt = monotonic() + cn.freshFor
	}
	if r.in = r.in[:copy(r.in, rest)]; r.caller != nil {
		return r.caller.conn == nil, nil
	}
	return cn.owed == 0 && cn.c.busy.Load() <= 1, nil
}

func (cn *conn) deliver(id uint32, body []byte) error {
	var p wire.Reply
	if err := p.Decode(body); err != nil {
		return protocolError(err)
	}
	if id == 0 && p.Code.IsFailure() {
		// It concerns the connection, so the next one may fare better.
		return transient{newFailure(p.Code, p.Rest)}
	}
	n, place := int(id>>windowBits)-1, int(id%maxWindow)
	if n < 0 || n >= len(cn.lanes) || cn.lanes[n].owed == 0 {
		return errStrayReply
	}
	l := &cn.lanes[n]
	k := l.call
	if k != nil {
		if place >= len(k.window) || k.window[place].state != inFlight {
			return errStrayReply
		}
		k.record(&k.window[place], &p)
	}
	cn.slot = max(cn.slot, p.Slot)
	cn.owed--
	if l.owed--; l.owed == 0 {
		cn.idle = append(cn.idle, n)
		if k != nil {
			cn.detach(k, nil)
		}
	}
	return nil
}
