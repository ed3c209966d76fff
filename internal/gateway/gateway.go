package gateway

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/internal/link"
	"github.com/allocdb/allocdb/internal/monitor"
	"github.com/allocdb/allocdb/wire"
)

const (
	// MaxPeers bounds the addresses to start from.
	MaxPeers = 32
	// dialTimeout bounds a look-up, a connection and a handshake together.
	dialTimeout = 3 * time.Second
)

// Control answers a `cluster` request, on a goroutine of its own. admin is the
// verdict of AdminUIDs. done may be called later, from any goroutine.
type Control func(request []byte, admin bool, done func(reply []byte))

// Config is what a Gateway needs.
type Config struct {
	Peers []string // addresses to start from
	// Dial connects to a member for link.Protocol, and resolves its name afresh.
	Dial    func(ctx context.Context, address string) (net.Conn, error)
	Control Control // without one, the answer is empty
	Home    Home    // nil outside a member

	// These are as in door.Config.
	MaxConnections       int
	AllowUIDs, AdminUIDs []uint32
	// IOTimeout bounds a hello, and a client's taking none of its replies.
	IOTimeout time.Duration
	// Logger must never block.
	Logger *slog.Logger

	// These, if set, give figures for the metrics.
	CertificateExpiry func() time.Time
	LogLinesDropped   func() uint64
}

// Gateway drives a Core with a real socket and real links.
type Gateway struct {
	cfg      Config
	began    time.Time
	listener *door.Listener
	door     *door.Door
	poller   *door.Poller
	life     context.Context
	end      context.CancelFunc
	links    sync.WaitGroup
	sending  atomic.Bool // a poller is writing to a link

	mu      sync.Mutex // guards the rest, and is never held across anything that blocks
	core    *Core
	timer   *time.Timer
	armed   time.Duration // when it fires
	polling bool          // a poller has the lock
	unsent  *link.Pump    // that the pollers have made output for
}

// Start takes the listener over, and starts accepting connections and dialling members.
func Start(listener *door.Listener, cfg Config) (_ *Gateway, err error) {
	g := &Gateway{cfg: cfg, began: clock.LastBeat(link.TickEvery), listener: listener, door: door.New(door.Config{
		MaxConnections: cfg.MaxConnections, AllowUIDs: cfg.AllowUIDs, AdminUIDs: cfg.AdminUIDs, Logger: cfg.Logger,
	})}
	if g.poller, err = door.StartPoller(door.Owner{Finish: g.send}); err != nil {
		_ = listener.Close()
		return nil, err
	}
	g.life, g.end = context.WithCancel(context.Background())
	g.core = NewCore(0, CoreConfig{Peers: cfg.Peers, IOTimeout: cfg.IOTimeout, Logger: cfg.Logger, Driver: driver{g}, Home: cfg.Home})
	g.lock()
	g.timer = time.AfterFunc(0, g.tick)
	g.unlock()
	g.door.Serve(listener, func(fd int, peer door.Peer) door.Guest { return &guest{gateway: g, fd: fd, peer: peer} })
	return g, nil
}

// lock returns the time for the Core. It is read under the lock, so that it never goes back.
func (g *Gateway) lock() (now time.Duration) {
	g.mu.Lock()
	return time.Since(g.began)
}

func (g *Gateway) unlock() {
	if due := g.core.Due(); due < g.armed {
		g.armed = due
		g.timer.Reset(due - time.Since(g.began))
	}
	g.mu.Unlock()
}

func (g *Gateway) tick() {
	now := g.lock()
	defer g.unlock()
	if g.life.Err() == nil {
		g.core.Tick(now)
		g.armed = g.core.Due() + 1
	}
}

// send ends a poller's round with one write for all of its turns. The poller makes
// it itself, to spare a hand-over, unless the other one is at it: a write can block.
func (g *Gateway) send(door.Work, func()) (mayRest bool) {
	g.mu.Lock()
	pump := g.unsent
	g.unsent = nil
	g.mu.Unlock()
	switch {
	case pump == nil:
	case g.sending.CompareAndSwap(false, true):
		pump.Flush()
		g.sending.Store(false)
	default:
		pump.Wake()
	}
	return false
}

// Addresses are those of the members as far as it knows, and of its peers.
func (g *Gateway) Addresses() []string {
	g.lock()
	defer g.unlock()
	return g.core.Addresses()
}

// Health implements monitor.Source. It is OK through a short spell without a leader.
func (g *Gateway) Health() wire.Code {
	now := g.lock()
	defer g.unlock()
	if g.core.Ready(now) {
		return wire.OK
	}
	return wire.Recovering
}

// Status implements monitor.Source. A gateway has no store to report on.
func (g *Gateway) Status() (wire.Status, bool) {
	return wire.Status{SocketLost: g.listener.Trouble()}, false
}

// GatewayStatus implements monitor.GatewaySource.
func (g *Gateway) GatewayStatus() monitor.Gateway {
	g.lock()
	s := g.core.Status()
	g.unlock()
	s.Connections, s.SocketLost = g.door.Usage(), g.listener.Trouble() != ""
	if g.cfg.CertificateExpiry != nil {
		s.CertificateExpiry = g.cfg.CertificateExpiry()
	}
	if g.cfg.LogLinesDropped != nil {
		s.LogLinesDropped = g.cfg.LogLinesDropped()
	}
	return s
}

// Close stops listening, gives the connections a moment to take their last replies, and ends the links.
func (g *Gateway) Close() {
	_ = g.listener.Close()
	g.door.Close()
	g.lock()
	g.end()
	g.timer.Stop()
	g.unlock()
	g.links.Wait()
	g.poller.Stop()
}

// driver implements Driver. Its methods are called with the gateway's lock held.
type driver struct{ *Gateway }

// carrier is the Owner of a Link.
type carrier struct {
	cancel context.CancelFunc
	pump   *link.Pump // once it is connected
}

func (d driver) Dial(l *Link) {
	ctx, cancel := context.WithCancel(d.life)
	if l.Owner = (&carrier{cancel: cancel}); ctx.Err() != nil {
		return
	}
	d.links.Go(func() {
		err := d.carry(ctx, l)
		now := d.lock()
		defer d.unlock()
		if ctx.Err() == nil {
			d.core.Lost(now, l, err)
		}
	})
}

func (g *Gateway) carry(ctx context.Context, l *Link) error {
	dialling, cancel := context.WithTimeout(ctx, dialTimeout)
	conn, err := g.cfg.Dial(dialling, l.Address)
	if cancel(); err != nil {
		return err
	}
	pump := link.NewPump(conn, func(spare []byte) []byte {
		now := g.lock()
		defer g.unlock()
		return g.core.Output(now, l, spare)
	})
	defer context.AfterFunc(ctx, func() { pump.Stop(ctx.Err()) })()
	now := g.lock()
	l.Owner.(*carrier).pump = pump
	g.core.Connected(now, l)
	g.unlock()
	return pump.Run(func(b []byte) {
		now := g.lock()
		defer g.unlock()
		g.core.Receive(now, l, b)
	})
}

func (d driver) Send(l *Link) {
	pump := l.Owner.(*carrier).pump
	if d.polling {
		pump, d.unsent = d.unsent, pump
	}
	if pump != nil {
		pump.Wake()
	}
}

func (d driver) HangUp(l *Link) { l.Owner.(*carrier).cancel() }

func (d driver) Ask(k *Conn, request []byte, admin bool) {
	done := func(reply []byte) {
		now := d.lock()
		defer d.unlock()
		d.core.Answer(now, k, reply)
	}
	if d.cfg.Control == nil {
		go done(nil)
	} else {
		go d.cfg.Control(request, admin, done)
	}
}
