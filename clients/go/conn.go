package allocdb

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// A request id is the number of a lane, from 1, above the place in that lane's
// window. A lane isn't reused until all of its replies are in, so a late reply
// can't reach another call.
const (
	windowBits = 12
	maxWindow  = 1 << windowBits
	maxLanes   = 1<<(32-windowBits) - 1

	// writeHead is a write's kind, operation id, first slot and count of acknowledgements.
	writeHead = 1 + 16 + 8 + 1

	sweepInterval = 50 * time.Millisecond
)

// longAgo is a deadline that has passed.
var longAgo = time.Unix(1, 0)

type lane struct {
	call *call // nil once the call has stopped listening
	owed int
}

// conn is one connection. Client.mu guards the fields from err on.
type conn struct {
	c         *Client
	socket    *socket
	raw       syscall.RawConn
	welcome   *wire.Welcome
	helloSlot uint64
	maxBody   int
	freshFor  time.Duration
	wake      chan struct{} // to the writer
	reader    reader

	err     error
	slot    uint64 // the latest seen
	staleAt time.Duration
	lanes   []lane
	idle    []int // lanes
	owed    int   // replies

	out     []byte
	queued  uint64 // bytes ever put in out
	offered uint64 // no fewer than the bytes that reached the socket
	writing bool   // the writer has been woken, and will take what is in out

	sweeper  *time.Timer
	sweeping bool
	flushing bool
	wrote    bool // a write was sent since the last sweep
	silent   int  // sweeps since the last reply, while some were owed
}

func newConn(c *Client, s *socket, raw syscall.RawConn, w *wire.Welcome, slot uint64) *conn {
	cn := &conn{
		c: c, socket: s, raw: raw, welcome: w, helloSlot: slot, slot: slot, wake: make(chan struct{}, 1),
		maxBody: int(min(w.MaxCommandBytes, wire.MaxBody)), freshFor: between(0, uint64(w.RetryWindow), w) / 4,
	}
	cn.staleAt, cn.sweeping = monotonic()+cn.freshFor, true
	cn.reader = reader{in: make([]byte, 0, readBufferSize), drain: cn.drain, call: make(chan struct{}, 1)}
	cn.sweeper = time.AfterFunc(sweepInterval, cn.sweep)
	c.workers.Go(func() {
		var writer sync.WaitGroup
		writer.Go(cn.writeLoop)
		cn.readLoop()
		writer.Wait()
		_ = s.Close()
	})
	return cn
}

func (cn *conn) takeLane() (n int, ok bool) {
	if last := len(cn.idle) - 1; last >= 0 {
		n, cn.idle = cn.idle[last], cn.idle[:last]
		return n, true
	}
	if len(cn.lanes) == maxLanes {
		return 0, false
	}
	cn.lanes = append(cn.lanes, lane{})
	return len(cn.lanes) - 1, true
}

func requestID(lane, place int) uint32 { return uint32(lane+1)<<windowBits | uint32(place) }

// send starts an attempt at the window's pending ops. Unless it returns an
// error, k.done gets one signal when the attempt ends.
func (cn *conn) send(k *call, window []op) error {
	n, ok := cn.takeLane()
	if !ok {
		return transient{fmt.Errorf("%d calls are already in flight", maxLanes)}
	}
	first := k.store == nil
	cn.c.acks.takeBack(k)
	k.store, k.welcome, k.epoch, k.unsent = cn.c.store, cn.welcome, cn.c.epoch, false
	k.conn, k.lane, k.window, k.offset = cn, n, window, cn.queued

	b, owed := cn.out, 0
	for i := range window {
		o := &window[i]
		if o.state != pending {
			continue
		}
		start := len(b)
		if lacks := cn.lacks(k, o); lacks != "" {
			k.reject(o, wire.UnsupportedVersion, lacks)
			continue
		} else if !o.kind.IsWrite() {
			o.epoch = cn.c.epoch
			b = append(append(wire.BeginFrame(b, requestID(n, i)), byte(o.kind)), k.argsOf(o)...)
		} else if size := cn.sizeOf(k, o); size <= cn.maxBody {
			if o.wait > 0 && o.turnedAway() && !o.keyed {
				// Time spent outside the queue is part of the wait. A key's command can't change.
				o.wait = max(k.waitEnds-monotonic(), 1)
			}
			cn.stamp(o, first)
			b = cn.appendWrite(wire.BeginFrame(b, requestID(n, i)), k, i, cn.maxBody-size)
		} else {
			k.reject(o, wire.CommandTooLarge, fmt.Sprintf("the command has %d bytes and the limit is %d; name fewer resources, or raise --max-command-bytes", size, cn.maxBody))
			continue
		}
		wire.EndFrame(b, start)
		o.state = inFlight
		owed++
	}
	if owed == 0 {
		cn.detach(k, nil)
		cn.idle = append(cn.idle, n)
		return nil
	}
	cn.lanes[n] = lane{call: k, owed: owed}
	cn.post(b, owed)
	return nil
}

// lacks says why the sidecar can't be sent o, or returns "".
func (cn *conn) lacks(k *call, o *op) string {
	if hasUsers(cn.welcome) {
		return ""
	}
	return k.beyondVersion1(o)
}

// An extend without a user would be protocol 1's, which a partial release rules out.
func (cn *conn) sendsUser(k *call, o *op) bool {
	return (k.user != 0 || o.kind == wire.Extend) && hasUsers(cn.welcome)
}

// sizeOf returns the size of a write's body without acknowledgements.
func (cn *conn) sizeOf(k *call, o *op) int {
	size := writeHead + o.args.end - o.args.start
	if cn.sendsUser(k, o) {
		size += 8
	}
	return size
}

// stamp gives a write its id and its first slot.
func (cn *conn) stamp(o *op, first bool) {
	c := cn.c
	if o.serial == 0 && !o.keyed && o.kind != wire.Acknowledge {
		c.usedIDs++
		o.serial = c.usedIDs
	}
	if first || o.epoch == 0 {
		o.firstSlot = cn.slot
	} else if o.epoch != c.epoch {
		// A restart can lose slots that were never logged.
		o.firstSlot = min(o.firstSlot, cn.helloSlot)
	}
	o.epoch, cn.wrote = c.epoch, true
}

func (cn *conn) appendWrite(b []byte, k *call, place, room int) []byte {
	o := &k.window[place]
	b = append(b, byte(o.kind))
	if id := &cn.c.firstID; o.serial != 0 {
		b = le.AppendUint64(le.AppendUint64(b, le.Uint64(id[:])+o.serial), le.Uint64(id[8:]))
	} else {
		b = append(b, o.key[:]...)
	}
	b = le.AppendUint64(b, o.firstSlot)
	if cn.c.acks.ids == 0 {
		b = append(b, 0)
	} else {
		b = cn.c.appendAcks(b, k, place, room)
	}
	terms := len(b) + int(o.ttlAt)
	b = append(b, k.argsOf(o)...)
	if o.ttlAt != 0 {
		le.PutUint32(b[terms:], toSlots(o.ttl, cn.welcome))
		if o.wait > 0 {
			le.PutUint32(b[terms+4:], toSlots(o.wait, cn.welcome))
		}
	}
	if cn.sendsUser(k, o) {
		b = le.AppendUint64(b, k.user)
	}
	return b
}

// post sends b, which is cn.out with some requests appended.
func (cn *conn) post(b []byte, requests int) {
	cn.queued += uint64(len(b) - len(cn.out))
	cn.out, cn.owed = b, cn.owed+requests
	cn.armSweep()
	cn.flush()
}

// detach ends k's attempt. Replies that are still owed will be dropped.
func (cn *conn) detach(k *call, err error) {
	cn.lanes[k.lane].call = nil
	k.conn, k.err, k.unsent = nil, err, cn.err != nil && k.offset >= cn.offered
	k.done <- struct{}{}
}

func (cn *conn) interrupt(err error, which func(*call) bool) {
	for i := range cn.lanes {
		if k := cn.lanes[i].call; k != nil && which(k) {
			if cn.detach(k, err); k == cn.reader.caller {
				cn.dismiss()
			}
		}
	}
}

// fail ends the connection and every attempt on it.
func (cn *conn) fail(err error) {
	if cn.err != nil {
		return
	}
	cn.err, cn.c.conn = err, nil
	cn.interrupt(err, func(*call) bool { return true })
	cn.sweeper.Stop()
	cn.reader.stopWatching()
	close(cn.wake)
	close(cn.reader.call)
	// Close would wait for the reader, which may be waiting for our lock. This
	// wakes it instead, and the connection's goroutine closes the socket.
	cn.socket.interrupt()
}

func (cn *conn) armSweep() {
	if !cn.sweeping && cn.err == nil {
		cn.sweeping = true
		cn.sweeper.Reset(sweepInterval)
	}
}

// sweep does all that is timed, so that calls need no timers. It stops running
// when the connection is idle.
func (cn *conn) sweep() {
	c := cn.c
	c.mu.Lock()
	defer c.mu.Unlock()
	if cn.sweeping = false; cn.err != nil {
		return
	}
	cn.listen() // for the end of a connection that has gone idle
	now := monotonic()
	cn.interrupt(errTimedOut, func(k *call) bool { return k.deadline != 0 && k.deadline <= now })
	if cn.owed > 0 {
		cn.probe()
	}
	if !cn.wrote && !cn.flushing && c.acks.ids > fewAcks && cn.err == nil {
		cn.flushing = true
		c.workers.Go(func() {
			c.flushAcks(c.life)
			c.mu.Lock()
			defer c.mu.Unlock()
			cn.flushing = false
		})
	}
	if cn.owed > 0 || cn.wrote {
		cn.armSweep()
	}
	cn.wrote = false
}

// probe tells a slow reply from a dead connection: a live sidecar answers a
// ping even while its disk stalls. Counting sweeps, not time, keeps a pause of
// this process from looking like silence.
func (cn *conn) probe() {
	patience := max(int(cn.c.timeout/4/sweepInterval), 4)
	switch cn.silent++; cn.silent {
	case patience:
		if n, ok := cn.takeLane(); ok {
			cn.lanes[n] = lane{owed: 1}
			b := append(wire.BeginFrame(cn.out, requestID(n, 0)), byte(wire.Ping))
			wire.EndFrame(b, len(cn.out))
			cn.post(b, 1)
		}
	case 2 * patience:
		cn.fail(connectionLost(errors.New("it stopped answering")))
	}
}
