package server

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/internal/link"
	"github.com/allocdb/allocdb/wire"
)

const (
	// MaxLinks bounds the gateways of one member.
	MaxLinks = 1024
	// So many streams may wait for a place, as a socket's connections do in its backlog.
	maxBacklog = 16384
	// The leader looks for trouble this often. Nothing tells it of the end of a quarantine, say.
	troubleEvery = time.Second
)

var errStopping = errors.New("this member is stopping")

// Member is what a Relay needs of an executor.Member.
type Member interface {
	View() cluster.View
	Executor() *executor.Executor
}

// Relay is a member's end of its gateways' links. It tells them its state, and
// while it leads it serves their streams as a Server does a socket's connections.
type Relay struct {
	server  *Server
	began   time.Time
	changed atomic.Bool

	// These are nil if it is being stepped.
	bell    chan struct{}
	backlog chan *stream
	stop    chan struct{}

	mu          sync.Mutex // comes before a link's lock
	member      Member
	links       []*Link
	closed      bool
	state       []byte // as it was last sent
	reign       uint64
	publishedAt time.Duration

	dueMu sync.Mutex // comes after every other lock
	due   []*stream
}

// NewSteppedRelay returns a Relay for a simulation. It has no goroutines and
// never commits, so call Step and Tick, and step the executor. Its connections'
// time-outs are by the real clock, and none gives way to another.
func NewSteppedRelay(cfg Config) *Relay {
	r := newRelay(cfg)
	r.server.stepped = true
	return r
}

func newRelay(cfg Config) *Relay {
	return &Relay{server: newServer(cfg), state: link.EncodeState(link.State{Reason: "it is recovering its state"})}
}

// NewRelay returns a Relay that is at work. cfg's users count for nothing: they are the gateways' to judge.
func NewRelay(cfg Config) *Relay {
	r := newRelay(cfg)
	r.began, r.bell, r.backlog, r.stop = time.Now(), make(chan struct{}, 1), make(chan *stream, maxBacklog), make(chan struct{})
	var turns []*stream
	ticks := time.NewTimer(0)
	go until(r.stop, ticks.C, func(time.Time) {
		r.Tick(r.now())
		ticks.Reset(clock.UntilBeat(link.TickEvery))
	})
	go until(r.stop, r.bell, func(struct{}) { r.step(&turns) })
	go until(r.stop, r.backlog, func(s *stream) {
		if !s.gone() {
			r.server.door.MakeRoom()
			r.server.door.Admit(s.conn, s.conn.peer)
		}
	})
	return r
}

func until[T any](stop <-chan struct{}, from <-chan T, handle func(T)) {
	for {
		select {
		case next := <-from:
			handle(next)
		case <-stop:
			return
		}
	}
}

func (r *Relay) now() time.Duration { return time.Since(r.began) }

// Ready starts serving m.
func (r *Relay) Ready(m Member) {
	r.mu.Lock()
	r.member = m
	r.mu.Unlock()
	r.Changed()
}

// Changed is for cluster.Config.
func (r *Relay) Changed() {
	r.changed.Store(true)
	r.ring()
}

func (r *Relay) ring() {
	select {
	case r.bell <- struct{}{}:
	default:
	}
}

// Status is Server.Status. ok is false while the member has no executor.
func (r *Relay) Status() (status wire.Status, ok bool) {
	r.mu.Lock()
	ok = r.member != nil && r.member.Executor() != nil
	r.mu.Unlock()
	if !ok {
		return status, false
	}
	return r.server.Status()
}

// Links is how many gateways are connected, the member's own among them.
func (r *Relay) Links() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.links)
}

// Step does the work that is due, and reports whether there was any.
func (r *Relay) Step() bool { return r.step(new([]*stream)) }

// step is for any number of goroutines, each with a list of its own.
func (r *Relay) step(turns *[]*stream) bool {
	changed := r.changed.Load() && r.changed.Swap(false)
	if changed {
		r.publish()
	}
	r.dueMu.Lock()
	*turns, r.due = r.due, (*turns)[:0]
	for _, s := range *turns {
		s.listed = false
	}
	r.dueMu.Unlock()

	var work door.Work
	for _, s := range *turns {
		work |= s.turn()
	}
	if clear(*turns); r.bell != nil {
		r.server.wakeQueries(work)
		r.server.commit(work, nil)
	}
	return changed || len(*turns) > 0
}

// schedule gives a stream a turn in the next step.
func (r *Relay) schedule(s *stream) {
	r.dueMu.Lock()
	defer r.dueMu.Unlock()
	if !s.listed {
		s.listed, r.due = true, append(r.due, s)
	}
}

// publish tells the gateways what has changed, and closes the streams of a reign that is over.
func (r *Relay) publish() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.member == nil {
		return
	}
	v := r.member.View()
	state := link.State{Address: v.Address, Store: v.StoreID, Replaces: v.Replaces, Term: v.Term, Leader: v.Leader, Reason: v.Reason}
	for _, m := range v.Members {
		state.Members = append(state.Members, m.Address)
	}
	// The last executor stays until there is another, for the connections that are still closing.
	if e := r.member.Executor(); e != nil {
		if r.server.Ready(e); v.Reign != 0 {
			state.Reign, state.Trouble = v.Reign, troubleText(new(e.Status()))
		}
	}
	if encoded := link.EncodeState(state); !bytes.Equal(encoded, r.state) {
		r.state, r.reign = encoded, state.Reign
		for _, l := range r.links {
			l.announce(encoded, state.Reign)
		}
	}
}

// Tick sends heartbeats and ends silent links. Call it every link.TickEvery.
func (r *Relay) Tick(now time.Duration) {
	r.mu.Lock()
	links := slices.Clone(r.links)
	if r.reign != 0 && now-r.publishedAt >= troubleEvery {
		r.publishedAt = now
		r.Changed()
	}
	r.mu.Unlock()
	for _, l := range links {
		l.mu.Lock()
		err := l.end.Tick(now)
		l.mu.Unlock()
		if err != nil {
			l.Close(err)
		}
	}
}

// LinkConfig describes a gateway's connection.
type LinkConfig struct {
	Name string // for the log
	// Trusted means that its certificate is an admin's or a member's.
	Trusted bool
	// Wake says that there is Output, and HangUp that the link has ended. Neither may block or call back.
	Wake   func()
	HangUp func(error)
}

// Attach starts a link whose bytes are the caller's to move.
func (r *Relay) Attach(now time.Duration, cfg LinkConfig) (*Link, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.closed:
		return nil, errStopping
	case len(r.links) >= MaxLinks:
		err := fmt.Errorf("a member serves at most %d gateways", MaxLinks)
		r.server.door.Warn("refused a gateway", "gateway", cfg.Name, "error", err)
		return nil, err
	}
	l := &Link{relay: r, cfg: cfg, end: link.NewEnd(link.Member, now, cfg.Wake)}
	r.links = append(r.links, l)
	l.announce(r.state, r.reign)
	return l, nil
}

// Serve carries a gateway's link until it ends, and closes conn. trusted is as in LinkConfig.
func (r *Relay) Serve(conn net.Conn, trusted bool) {
	var l *Link
	pump := link.NewPump(conn, func(spare []byte) []byte { return l.Output(r.now(), spare) })
	l, err := r.Attach(r.now(), LinkConfig{Name: conn.RemoteAddr().String(), Trusted: trusted, Wake: pump.Wake, HangUp: pump.Stop})
	if err != nil {
		_ = conn.Close()
		return
	}
	var turns []*stream
	l.Close(pump.Run(func(b []byte) {
		// The reader goes on to serve and commit what it has read, which spares a hand-over.
		l.Receive(r.now(), b)
		r.step(&turns)
	}))
}

// Close ends every link. The member should have stopped first.
func (r *Relay) Close() {
	r.mu.Lock()
	links := slices.Clone(r.links)
	r.closed = true
	r.mu.Unlock()
	for _, l := range links {
		l.Close(errStopping)
	}
	r.Step()
	if r.stop != nil {
		r.server.door.Close()
		close(r.stop)
	}
}
