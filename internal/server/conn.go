package server

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/wire"
)

// The read buffer starts small, and doubles up to readBuffer when a read fills it.
const (
	firstBuffer = 2 << 10
	readBuffer  = 64 << 10
)

// conn is one connection. It has no goroutine: a poller gives it a turn when
// there is news, and a turn does a bounded amount of work and never blocks.
type conn struct {
	server  *Server
	pipe    pipe
	out     outbox
	session *executor.Session
	backup  backup
	peer    door.Peer
	remote  *remote // nil for a socket's

	mu         sync.Mutex         // guards the rest
	barred     wire.Code          // unless OK, why it may ask for nothing but health
	exec       *executor.Executor // set by the hello
	told       wire.Welcome       // the executor's, at the hello
	protocol   uint16
	maxCommand int

	in      []byte   // what has been read and not yet handled
	discard int      // bytes still to come of an oversized request
	late    deadline // for the hello, or for the rest of a frame
	share   *share
	rest    deadline // until which it is not read from
	paused  bool     // in may hold whole frames, and a later turn is arranged
	hungUp  bool     // the client will send no more than the socket holds
	done    bool     // no more requests are to be read
	closed  bool

	activity door.Activity // by the executor's Uptime

	replies   []byte    // its own answers
	charged   int64     // not yet added to out.owed
	work      door.Work // of this turn
	command   wire.Command
	query     wire.Query
	validator wire.Validator
}

func newConn(s *Server, p pipe, peer door.Peer) *conn {
	c := &conn{server: s, pipe: p, peer: peer, maxCommand: firstBuffer - wire.HeaderSize}
	c.out.init(p, s.cfg.IOTimeout)
	c.backup.idle = deadline{lock: &c.backup.mu, expire: c.backup.drop}
	c.session, c.late = executor.NewSession(&c.out), deadline{lock: &c.mu, expire: c.timeOut}
	c.share, c.rest = new(share), deadline{lock: &c.mu, expire: p.revisit}
	return c
}

func (c *conn) turn(e door.Event) door.Work {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return 0
	}
	c.work, c.hungUp = 0, c.hungUp || e.HungUp
	if e.Writable {
		c.out.resume()
	}
	if c.account(0); c.paused {
		c.consume()
	}
	if !c.paused && !c.done {
		c.read()
	}
	c.settle()
	return c.work
}

// settle sends the connection's own answers, and closes it if it is finished.
func (c *conn) settle() {
	c.flush()
	if c.done {
		// A client may close its sending half and still want its replies.
		c.session.Close()
		c.late.stop()
	}
	if c.out.shut.Load() || c.done && c.out.below(1) {
		c.close()
	}
}

func (c *conn) close() {
	if c.closed {
		return
	}
	c.closed = true
	c.late.stop()
	c.rest.stop()
	c.session.Close()
	c.out.close()
	c.backup.close()
	c.server.door.Leave(c) // first, so that a client which sees the close finds its place free
	c.pipe.close()
}

// locked runs f for a goroutine that is no poller, unless the connection has closed.
func (c *conn) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		f()
	}
}

func (c *conn) read() {
	room := c.in[len(c.in):cap(c.in)]
	n, err := c.pipe.receive(room)
	if n == 0 {
		c.done = err != unix.EAGAIN
		return
	}
	if c.in = c.in[:len(c.in)+n]; n >= bulkRead {
		c.work |= inBulk
	}
	if c.exec != nil {
		c.activity.Received = c.exec.Uptime()
		c.server.crowd.note(c.share, c.activity.Received)
	}
	c.consume()
	if most := max(readBuffer, wire.HeaderSize+c.maxCommand); n == len(room) && c.exec != nil && cap(c.in) < most {
		c.in = append(make([]byte, 0, min(2*cap(c.in), most)), c.in...)
	}
	// A short read has emptied the socket, and there will be an event for whatever comes next.
	if (n == len(room) || c.hungUp) && !c.paused {
		c.pipe.revisit()
	}
}

func (c *conn) consume() {
	// Clients fit their requests to the limits, and only a new hello can tell them of a change.
	if c.remote != nil && c.exec != nil && c.exec.Welcome() != c.told {
		c.done = true
	}
	rest, progress := c.handleFrames(c.in)
	c.in = append(c.in[:0], rest...)
	// The clock runs from the start of a frame, so trickling doesn't stop it.
	switch unfinished := !c.paused && (len(c.in) > 0 || c.discard > 0); {
	case c.exec == nil:
	case !unfinished:
		c.late.clear()
	case progress || !c.late.isSet():
		c.late.set(c.server.cfg.IOTimeout)
	}
}

// handleFrames handles the whole frames in b, unless it has to pause. It returns
// the rest, and whether any frame ended.
func (c *conn) handleFrames(b []byte) (rest []byte, progress bool) {
	for c.paused = false; !c.done; {
		if c.discard > 0 {
			n := min(c.discard, len(b))
			b, c.discard = b[n:], c.discard-n
			progress = progress || c.discard == 0
		}
		if len(b) < wire.HeaderSize {
			break
		}
		if c.paused = c.mustPause(); c.paused {
			break
		}
		id, size, err := wire.ParseHeader(b)
		switch {
		case err != nil:
			c.hangUp(0, wire.InvalidRequest, err.Error())
		case size > c.maxCommand && c.exec == nil:
			c.hangUp(id, wire.InvalidRequest, "the first request must be a hello")
		case size > c.maxCommand:
			c.fail(id, 0, wire.CommandTooLarge, fmt.Sprintf("the request has %d bytes, and --max-command-bytes allows %d", size, c.maxCommand))
			b, c.discard = b[wire.HeaderSize:], size
		case len(b) < wire.HeaderSize+size:
			return b, progress
		default:
			c.handle(id, b[wire.HeaderSize:][:size])
			b, progress = b[wire.HeaderSize+size:], true
		}
	}
	return b, progress
}

// mustPause reports whether the connection has had its share for now, and if so arranges its next turn.
func (c *conn) mustPause() bool {
	switch {
	case c.resting():
		return true
	case len(c.replies) >= flushSize:
		c.pipe.revisit()
		return true
	case c.out.owed.Load()+c.charged < replyBudget:
		return false
	}
	c.flush()
	return !c.out.below(replyBudget)
}

func (c *conn) flush() {
	c.out.owed.Add(c.charged)
	if len(c.replies) > 0 {
		c.out.Deliver(c.replies, 0)
	}
	c.replies, c.charged = c.replies[:0], 0
}

func (c *conn) timeOut() {
	switch timeout := c.server.cfg.IOTimeout; {
	case c.barred != wire.OK:
		c.turnAway()
	case c.exec == nil:
		c.hangUp(0, wire.InvalidRequest, fmt.Sprintf("no hello came within %v", timeout))
	default:
		c.hangUp(0, wire.InvalidRequest, fmt.Sprintf("a request was left half-sent for %v", timeout))
	}
	c.settle()
}

func (c *conn) turnAway() {
	c.hangUp(0, c.barred, door.Explain(c.barred))
	c.server.door.Refused(c.peer, c.barred)
}

func (c *conn) fail(id uint32, kind wire.Kind, code wire.Code, message string) {
	c.replies = wire.AppendFailure(c.replies, id, code, message)
	c.count(kind, code)
}

func (c *conn) count(kind wire.Kind, code wire.Code) {
	if e := c.server.exec.Load(); e != nil {
		e.Count(kind, code)
	}
}

func (c *conn) hangUp(id uint32, code wire.Code, message string) {
	c.fail(id, wire.Hello, code, message)
	c.done = true
}
