package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/gateway"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// client has one connection at a time. Replies take time to reach it, so it keeps
// a model of its own, which goes no further than the last one that it has read.
type client struct {
	f       *fleet
	line    *line // nil while it has none
	model   *model.Model
	applied int // of the journal's entries
}

// line is a connection to a gateway. It implements gateway.Socket.
type line struct {
	greeting
	gateway  *outpost
	conn     *gateway.Conn
	in, out  []byte
	closed   bool
	requests uint32
	pending  map[uint32]*request

	leader *process // nil until the welcome
	term   uint64
}

func (l *line) Read(b []byte) (int, error) {
	n := copy(b, l.out)
	l.out = l.out[n:]
	return n, nil
}

func (l *line) Write(b []byte) (int, error) {
	l.in = append(l.in, b...)
	return len(b), nil
}

func (l *line) Close() { l.closed = true }

func (f *fleet) newClient() *client { return &client{f: f, model: model.New()} }

func (c *client) act() {
	f, a, l := c.f, &c.f.agenda, c.line
	switch n := f.intN(100); {
	case f.ledger.committed == nil:
		return
	case l == nil:
		c.connect()
		return
	case n < 2:
		c.hangUp()
		return
	case l.leader == nil:
		return
	case len(f.wanted) > 0 && f.oneIn(2):
		c.send(&request{query: wire.Query{Kind: wire.Await, ID: f.wanted[0]}})
		f.wanted = f.wanted[1:]
	case n < 55:
		for range c.drawBurst() {
			c.send(a.attempt(&l.greeting, a.begin(&l.greeting, f.drawCommand(state.Limits(f.oracle.Limits), l.protocol))))
		}
	case n < 72 && len(a.retries) > 0:
		if op := a.drawRetry(&l.greeting); op != nil {
			c.send(a.attempt(&l.greeting, op))
		}
	default:
		c.read(a.drawRead(l.protocol))
	}
	c.push()
}

// drawBurst is now and then a flood, so that a record may need several frames.
func (c *client) drawBurst() int {
	if c.f.oneIn(300) {
		return 400
	}
	return pick(c.f, 1, 1, 1, 2, 5)
}

func (c *client) connect() {
	f, g := c.f, pick(c.f, c.f.gateways...)
	if f.paused(g.site) {
		return
	}
	c.line = &line{gateway: g, pending: map[uint32]*request{}}
	c.line.conn = g.core.Accept(f.now, c.line, true, wire.OK)
	c.send(&request{query: wire.Query{Kind: wire.Hello, MinVersion: 1, MaxVersion: min(f.oracle.Rules, pick[uint16](f, 1, 2, 2, 2))}})
	c.push()
}

// read goes on with a listing on the connection that began it, or in another term, where its cursor must have expired.
func (c *client) read(r *request) {
	switch l := r.listing; {
	case l == nil:
	case l.query.Cursor == 0:
		l.on = c.line
	case l.on.term != c.line.term:
		l.stale = true
	case l.on != c.line:
		c.f.agenda.listings = append(c.f.agenda.listings, l)
		return
	}
	c.send(r)
}

func (c *client) send(r *request) {
	l := c.line
	l.requests++
	l.pending[l.requests], r.sent, r.floor = r, c.f.now, c.f.seen
	if awaited := c.f.ledger.awaited; r.query.Kind == wire.Await {
		awaited[r.query.ID] = max(awaited[r.query.ID], l.term)
	}
	start := len(l.out)
	if l.out = wire.BeginFrame(l.out, l.requests); r.write != nil {
		l.out = append(l.out, r.body...)
	} else {
		l.out = r.query.Append(l.out)
	}
	if wire.EndFrame(l.out, start); r.write != nil && c.f.oneIn(12) {
		c.f.agenda.remember(r.write) // an impatient client retries while this attempt is on its way
	}
}

func (c *client) push() {
	if g := c.line.gateway; !c.f.paused(g.site) {
		g.settle()
	}
}

func (c *client) hangUp() {
	if l := c.line; l != nil && !c.f.paused(l.gateway.site) {
		l.gateway.core.Close(l.conn)
		l.gateway.settle()
	}
}

// drop loses the replies that are owed.
func (c *client) drop() {
	l := c.line
	for _, id := range slices.Sorted(maps.Keys(l.pending)) {
		if r := l.pending[id]; r.write != nil {
			c.f.counts["writes left in doubt"]++
			c.f.agenda.unanswered(r)
		} else if r.query.Kind == wire.Await && !c.f.oneIn(4) {
			c.f.wanted = append(c.f.wanted, r.query.ID)
		}
	}
	c.line = nil
}

// exchange has the gateway take what the client has sent, and checks what it has given.
func (c *client) exchange() {
	f, l := c.f, c.line
	if len(l.out) > 0 && !l.closed {
		l.gateway.core.Turn(f.now, l.conn, false)
	}
	// A client whose hello has been refused has left, and doesn't read the gateway's parting words.
	for len(l.in) >= wire.HeaderSize && (l.leader != nil || len(l.pending) > 0) {
		id, size, err := wire.ParseHeader(l.in)
		if err == nil && len(l.in) < wire.HeaderSize+size {
			break
		}
		var reply wire.Reply
		if err == nil {
			err = reply.Decode(l.in[wire.HeaderSize:][:size])
		}
		r := l.pending[id]
		if err != nil || r == nil {
			f.failf("a reply to request %d is malformed, or its second: %v (%s %q)", id, err, reply.Code, reply.Rest)
		}
		delete(l.pending, id)
		f.absorb(l.in[:wire.HeaderSize+size])
		l.in = l.in[wire.HeaderSize+size:]
		c.hear(r, &reply)
	}
	if l.closed {
		c.drop()
	}
}

func (c *client) hear(r *request, reply *wire.Reply) {
	f, l := c.f, c.line
	if f.counts["code: "+reply.Code.String()]++; r.write != nil {
		defer f.agenda.settled(r, reply.Code)
	}
	switch {
	case reply.Code.IsFailure():
		c.failed(r, reply.Code)
		return
	case r.query.Kind == wire.Hello:
		var welcome wire.Welcome
		if err := welcome.Decode(reply.Rest); err != nil {
			f.failf("a welcome is malformed: %v", err)
		}
		l.greeting = greeting{protocol: welcome.Version, hello: reply.Slot, slot: reply.Slot}
		l.leader, l.term = l.gateway.leader()
		return
	case reply.LSN > f.oracle.LSN:
		f.failf("lost write: a reply has LSN %d, and no member has applied more than %d", reply.LSN, f.oracle.LSN)
	case reply.LSN < r.floor || reply.LSN == r.floor && r.write != nil:
		f.failf("stale read: a reply has LSN %d, though a client had heard of %d before it was asked for", reply.LSN, r.floor)
	}
	f.seen, l.slot = max(f.seen, reply.LSN), max(l.slot, reply.Slot)
	if r.write == nil {
		c.checkRead(r, reply)
	} else if err := f.checkResult(&l.greeting, r, reply); err != nil {
		f.failf("%v", err)
	} else if reply.Code == wire.Waiting && !reply.Replayed && !f.oneIn(3) {
		f.wanted = append(f.wanted, reply.LSN)
	}
}

// failed holds a definite failure to being true, and any to having a cause.
func (c *client) failed(r *request, code wire.Code) {
	f, l := c.f, c.line
	excused := code == wire.Overloaded || code == wire.ShuttingDown || code == wire.EngineHalted
	switch code {
	case wire.Recovering:
		excused = r.query.Kind == wire.Hello
	case wire.CommandTooLarge:
		excused = len(r.body) > 512
	case wire.StorageFull:
		excused = l.leader.disk.limited || l.leader.disk.faults > l.leader.faults
	}
	switch {
	case !excused:
		f.failf("a request got %v for no reason", code)
	case r.write != nil && !code.IsIndefinite():
		f.agenda.spend([]byte(r.body))
	case r.query.Kind == wire.Hello:
		l.gateway.core.Close(l.conn)
	}
}

// checkRead accepts the state at the reply's LSN, in any slot that the log gives it there.
func (c *client) checkRead(r *request, reply *wire.Reply) {
	f, l, m := c.f, c.line, c.model
	if reply.LSN < m.LSN {
		f.failf("stale read: %v has LSN %d, after a reply that had %d", r.query.Kind, reply.LSN, m.LSN)
	}
	// A caller works out the time left from the reply's slot. That of an await may be its grant's, which came earlier.
	if r.query.Kind != wire.Await {
		f.ledger.promised = max(f.ledger.promised, r.sent-time.Duration(reply.Slot+1)*f.oracle.Limits.SlotDuration)
	}
	for {
		var err error
		switch {
		case m.LSN < reply.LSN:
		case r.query.Kind == wire.Await:
			err = f.checkAwait(&l.greeting, m, r.query.ID, reply)
		default:
			err = f.agenda.checkRead(m, model.Protocol(l.protocol), r, reply, l.leader.kept)
		}
		if m.LSN == reply.LSN && err == nil {
			break
		}
		next := upTo(f.journal.entries[c.applied:], reply.LSN, reply.Slot)
		if len(next) == 0 {
			f.failf("wrong reply to %v at LSN %d and slot %d, where the model is at %d and %d: %v", r.query.Kind, reply.LSN, reply.Slot, m.LSN, m.Slot, err)
		}
		_, _ = m.Apply(next[0].Entry) // the oracle has
		c.applied++
	}
	if reply.Code == wire.OK {
		f.counts["ok: "+r.query.Kind.String()]++
	}
}
