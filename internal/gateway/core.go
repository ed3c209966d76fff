// Package gateway offers a cluster on a local socket. It keeps a link to every
// member, and relays each connection's bytes to the one that leads. It never
// sends anything twice, and never answers for bytes that it has forwarded: when
// in doubt it closes the connection, and the client retries as after a restart.
//
// Core makes every decision, with no I/O, goroutine or clock of its own. Gateway
// drives one with real sockets, and a simulation can drive one from a seed.
package gateway

import (
	"log/slog"
	"slices"
	"time"

	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/link"
	"github.com/allocdb/allocdb/internal/monitor"
)

const (
	// A gateway that has lost its leader passes its probes for this long, so that an
	// election doesn't take every pod out of service at once.
	rideOut = 10 * time.Second
	// For this long it also keeps hellos waiting. They then go on the moment that
	// there is a leader, where a refused client would be pausing.
	holdHellos = 500 * time.Millisecond
)

// Driver does a Core's I/O. None of its methods may block, or call the Core.
type Driver interface {
	// Dial is to be followed, within a time limit, by Connected or Lost.
	Dial(*Link)
	// Send says that Output has something for the link.
	Send(*Link)
	// HangUp ends a link or its dialling. Whatever the Core is then told of it is ignored.
	HangUp(*Link)
	// Ask is given the document of a `cluster` request, to be followed by Answer.
	Ask(c *Conn, request []byte, admin bool)
}

// Home is for the gateway inside a member, which must not take another cluster's
// store for being the first to answer. It gives the member's own, or "" if it has
// none. known is false until the folder is recovered. It must not block.
type Home func() (store string, known bool)

// CoreConfig is what a Core needs.
type CoreConfig struct {
	Peers []string // addresses to start from
	// IOTimeout bounds a hello, and a client's taking none of its replies.
	IOTimeout time.Duration
	Logger    *slog.Logger
	Driver    Driver
	Home      Home
}

// Core is a gateway's decisions. It is not safe for concurrent use. Every `now`
// is by one clock that never goes back.
type Core struct {
	cfg CoreConfig
	due time.Duration

	members  []*member
	store    string   // the one that it keeps to
	replaced []string // those that it must never go back to

	leader        *Link
	term, reign   uint64 // the leader's, or else the last one's
	lostAt        time.Duration
	leaderChanges uint64

	conns   []*Conn
	news    []*link.Stream
	scratch []byte
}

// NewCore returns a Core whose first Tick is due.
func NewCore(now time.Duration, cfg CoreConfig) *Core {
	c := &Core{cfg: cfg, due: now, lostAt: now, scratch: make([]byte, link.MaxPayload)}
	for _, address := range cfg.Peers {
		if c.find(address) == nil {
			c.members = append(c.members, &member{address: address, seed: true, listed: true, dialAt: now})
		}
	}
	return c
}

// Due is when to call Tick. Any other call may bring it closer.
func (c *Core) Due() time.Duration { return c.due }

// Tick does what time has made due. It does no harm to call it early.
func (c *Core) Tick(now time.Duration) {
	if now < c.due {
		return
	}
	c.due = clock.NextBeat(now, link.TickEvery)
	for _, m := range slices.Clone(c.members) {
		if l := m.link; l != nil && l.end != nil {
			if err := l.end.Tick(now); err != nil {
				c.Lost(now, l, err)
			}
		}
	}
	if c.store == "" {
		c.review(now) // Home may have news
	}
	c.dial(now)
	// Backwards, since one that closes gives its place to the last.
	for _, k := range slices.Backward(c.conns) {
		c.tend(now, k)
	}
}

// Ready reports whether there is a leader, or was one a moment ago.
func (c *Core) Ready(now time.Duration) bool {
	return c.leader != nil || c.leaderChanges > 0 && now-c.lostAt < rideOut
}

// Addresses are those of the members as far as it knows, and of its peers.
func (c *Core) Addresses() []string {
	var addresses []string
	for _, m := range c.members {
		addresses = append(addresses, m.address)
	}
	return addresses
}

// Status leaves out what only a Gateway knows.
func (c *Core) Status() monitor.Gateway {
	s := monitor.Gateway{StoreID: c.store, Term: c.term, LeaderChanges: c.leaderChanges}
	if c.leader != nil {
		s.Leader = c.leader.Address
	}
	for _, m := range c.members {
		if up := c.stateOf(m) != nil; up || m.listed {
			s.Links = append(s.Links, monitor.Link{Address: m.address, Up: up})
		}
	}
	return s
}
