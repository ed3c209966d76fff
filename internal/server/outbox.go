package server

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A connection is not read from while it is owed this many bytes.
	replyBudget = 512 << 10
	// Replies go out in pieces of about this size.
	flushSize = 32 << 10
)

// outbox is a connection's way out. Whoever has replies writes them straight to
// the socket, without blocking. What doesn't fit is left to a goroutine.
type outbox struct {
	socket  *net.UnixConn
	fd      int
	timeout time.Duration

	// owed is the largest size of the replies to requests in flight, plus the backlog.
	owed    atomic.Int64
	waiting atomic.Bool   // the reader wants to hear when it falls
	fell    chan struct{} // holds one signal
	closed  chan struct{}

	mu       sync.Mutex // never held across anything that blocks
	backlog  []byte
	draining bool // a goroutine is writing the backlog, so nobody else may write
	shut     bool // fd is no longer ours
}

func (o *outbox) init(socket *net.UnixConn, timeout time.Duration) {
	o.socket, o.timeout, o.fd = socket, timeout, -1
	o.fell, o.closed = make(chan struct{}, 1), make(chan struct{})
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { o.fd = int(fd) })
	}
}

// Deliver implements executor.Sink.
func (o *outbox) Deliver(replies []byte, cost int) {
	o.mu.Lock()
	if !o.shut && !o.draining && len(replies) > 0 {
		// An error other than a full buffer is left for drain to find again.
		if n, err := unix.Write(o.fd, replies); err == nil {
			replies = replies[n:]
		}
	}
	if !o.shut && len(replies) > 0 {
		o.backlog = append(o.backlog, replies...)
		o.owed.Add(int64(len(replies)))
		if !o.draining {
			o.draining = true
			go o.drain()
		}
	}
	o.mu.Unlock()
	o.repay(cost)
}

func (o *outbox) repay(amount int) {
	if o.owed.Add(-int64(amount)); o.waiting.Load() {
		select {
		case o.fell <- struct{}{}:
		default:
		}
	}
}

// drain writes the backlog for as long as the client keeps taking it.
func (o *outbox) drain() {
	for sent := 0; ; {
		o.mu.Lock()
		o.backlog = o.backlog[:copy(o.backlog, o.backlog[sent:])]
		piece := o.backlog[:min(len(o.backlog), flushSize)]
		o.draining = len(piece) > 0
		o.mu.Unlock()
		o.repay(sent)
		if len(piece) == 0 {
			return
		}
		_ = o.socket.SetWriteDeadline(time.Now().Add(o.timeout))
		var err error
		if sent, err = o.socket.Write(piece); err != nil && sent == 0 {
			o.close()
			return
		}
	}
}

// await waits until less than limit is owed. It reports false if the connection closed first.
func (o *outbox) await(limit int64) bool {
	o.waiting.Store(true)
	defer o.waiting.Store(false)
	for o.owed.Load() >= limit {
		select {
		case <-o.fell:
		case <-o.closed:
			return false
		}
	}
	return true
}

func (o *outbox) close() {
	o.mu.Lock()
	first := !o.shut
	o.shut = true
	o.mu.Unlock()
	if first {
		close(o.closed)
		_ = o.socket.Close()
	}
}
