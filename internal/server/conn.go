package server

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/wire"
)

// The read buffer starts small, and doubles up to readBuffer when a read fills it.
const (
	firstBuffer = 2 << 10
	readBuffer  = 64 << 10
)

// conn is one connection. Apart from out and backup, it is its reader's own.
type conn struct {
	server  *Server
	socket  *net.UnixConn
	out     outbox
	session *executor.Session
	backup  backup
	uid     uint32
	admin   bool
	barred  wire.Code // unless OK, why it may ask for nothing but health

	exec       *executor.Executor // set by the hello
	maxCommand int

	in       []byte // what has been read and not yet handled
	discard  int    // bytes still to come of an oversized request
	timed    bool   // there is a read deadline
	received time.Duration
	done     bool // no more requests are to be read

	replies      []byte // the reader's own answers
	charged      int64  // not yet added to out.owed
	wrote, asked bool   // the executor has yet to be woken for these
	command      wire.Command
	query        wire.Query
	validator    wire.Validator
}

func newConn(s *Server, socket *net.UnixConn) *conn {
	c := &conn{server: s, socket: socket, maxCommand: firstBuffer - wire.HeaderSize}
	c.out.init(socket, s.cfg.IOTimeout)
	c.session = executor.NewSession(&c.out)
	return c
}

func (c *conn) serve() {
	c.in = make([]byte, 0, firstBuffer)
	if c.barred == wire.OK {
		c.expect(c.server.cfg.IOTimeout)
	} else {
		c.expect(probeTimeout)
	}
	for !c.done {
		c.read()
		c.flush()
	}
	// A client may close its sending half and still want its replies.
	c.session.Close()
	c.out.await(1)
	c.out.close()
	c.backup.close()
}

func (c *conn) expect(within time.Duration) {
	c.timed = true
	_ = c.socket.SetReadDeadline(time.Now().Add(within))
}

func (c *conn) read() {
	n, err := c.socket.Read(c.in[len(c.in):cap(c.in)])
	if err != nil {
		if c.done = true; errors.Is(err, os.ErrDeadlineExceeded) {
			c.timeOut()
		}
		return
	}
	c.in = c.in[:len(c.in)+n]
	if c.exec != nil {
		c.received = c.exec.Uptime()
	}
	filled := len(c.in) == cap(c.in)
	rest, progress := c.handleFrames(c.in)
	if room := max(readBuffer, wire.HeaderSize+c.maxCommand); filled && c.exec != nil && cap(c.in) < room {
		c.in = make([]byte, 0, min(2*cap(c.in), room))
	}
	c.in = append(c.in[:0], rest...)

	// The clock runs from the start of a frame, so trickling doesn't stop it.
	switch unfinished := len(c.in) > 0 || c.discard > 0; {
	case c.exec == nil:
	case unfinished && (progress || !c.timed):
		c.expect(c.server.cfg.IOTimeout)
	case !unfinished && c.timed:
		c.timed = false
		_ = c.socket.SetReadDeadline(time.Time{})
	}
}

// handleFrames handles the whole frames in b. It returns the rest, and whether any frame ended.
func (c *conn) handleFrames(b []byte) (rest []byte, progress bool) {
	for !c.done {
		if c.discard > 0 {
			n := min(c.discard, len(b))
			b, c.discard = b[n:], c.discard-n
			progress = progress || c.discard == 0
		}
		if len(b) < wire.HeaderSize {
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
		if len(c.replies) >= flushSize || c.out.owed.Load()+c.charged >= replyBudget {
			c.flush()
			c.done = c.done || !c.out.await(replyBudget)
		}
	}
	return b, progress
}

// flush sets the executor to work on what it was given, and sends the reader's own answers.
func (c *conn) flush() {
	c.out.owed.Add(c.charged)
	if c.asked {
		c.exec.WakeQueries()
	}
	if c.wrote {
		c.exec.WakeWrites()
	}
	if len(c.replies) > 0 {
		c.out.Deliver(c.replies, 0)
	}
	c.replies, c.charged, c.wrote, c.asked = c.replies[:0], 0, false, false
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
}

func (c *conn) turnAway() {
	message := executor.Explain(c.barred)
	switch c.barred {
	case wire.PermissionDenied:
		message = "this user may not connect; see --allow-uid"
	case wire.Overloaded:
		message = "there are too many connections; raise --max-connections"
	}
	c.hangUp(0, c.barred, message)
	c.server.warn("refused a connection", "reason", c.barred.String(), "uid", c.uid)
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
