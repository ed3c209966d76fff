package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/allocdb/allocdb/internal/cluster/certs"
)

const (
	handshakeTimeout = 5 * time.Second
	// With so many handshakes under way, the next takes the place of one of them.
	maxHandshakes = 128
	// Each role has places of its own, so gateways can't keep members out.
	maxMemberConns, maxGatewayConns, maxAdminConns = 128, 1024, 128
	// MaxConnections is the most that a Listener has open.
	MaxConnections = maxHandshakes + maxMemberConns + maxGatewayConns + maxAdminConns

	// Each cause of a refusal is logged at most this often.
	warnEvery   = 10 * time.Second
	acceptPause = 50 * time.Millisecond
)

// Listener is a member's port.
type Listener struct {
	tcp      net.Listener
	source   *certs.Source
	logger   *slog.Logger
	handlers map[string]handler
	life     context.Context
	end      context.CancelFunc
	running  sync.WaitGroup

	mu       sync.Mutex
	arrivals []*arrival // oldest first
	places   map[certs.Role]int
	warned   map[string]*warning
}

type handler struct {
	roles []certs.Role
	serve func(net.Conn, certs.Role)
}

// arrival is a connection whose handshake is under way.
type arrival struct {
	conn net.Conn
	host string
}

type warning struct {
	at       time.Time
	unlogged int
}

// Listen takes the port. Follow it with Handle for each protocol, and then Start.
func Listen(address string, source *certs.Source, logger *slog.Logger) (*Listener, error) {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	l := &Listener{
		tcp: tcp, source: source, logger: logger, handlers: map[string]handler{}, warned: map[string]*warning{},
		places: map[certs.Role]int{certs.Member: maxMemberConns, certs.Gateway: maxGatewayConns, certs.Admin: maxAdminConns},
	}
	l.life, l.end = context.WithCancel(context.Background())
	return l, nil
}

// Addr is where it listens.
func (l *Listener) Addr() net.Addr { return l.tcp.Addr() }

// Handle has serve called, on a goroutine of its own, for each connection for a
// protocol from a peer with one of the roles. The connection is closed when it returns.
func (l *Listener) Handle(protocol string, roles []certs.Role, serve func(net.Conn, certs.Role)) {
	l.handlers[protocol] = handler{roles, serve}
}

// Start starts accepting connections.
func (l *Listener) Start() {
	l.running.Go(func() {
		for l.life.Err() == nil {
			if raw, err := l.tcp.Accept(); err == nil {
				a := l.arrive(newSocket(raw))
				l.running.Go(func() { l.serve(a) })
			} else if l.life.Err() == nil {
				l.refuse(l.Addr(), "a failure to accept", err)
				time.Sleep(acceptPause)
			}
		}
	})
}

// Close closes the port and every connection, and waits for the handlers.
func (l *Listener) Close() {
	l.end()
	_ = l.tcp.Close()
	l.running.Wait()
}

// arrive makes room by dropping the oldest handshake of the host that has the
// most. A true peer's is over in a moment, so those who stall can't keep it out.
func (l *Listener) arrive(raw net.Conn) *arrival {
	a := &arrival{conn: raw}
	a.host, _, _ = net.SplitHostPort(raw.RemoteAddr().String())
	l.mu.Lock()
	l.arrivals = append(l.arrivals, a)
	var dropped *arrival
	if len(l.arrivals) > maxHandshakes {
		counts := map[string]int{}
		for _, other := range l.arrivals {
			counts[other.host]++
		}
		dropped = slices.MaxFunc(l.arrivals, func(a, b *arrival) int { return counts[a.host] - counts[b.host] })
	}
	l.mu.Unlock()
	if dropped != nil && l.depart(dropped) {
		_ = dropped.conn.Close()
		l.refuse(dropped.conn.RemoteAddr(), "too many handshakes", fmt.Errorf("%d were under way, and this had waited longest", maxHandshakes))
	}
	return a
}

// depart reports whether a was still among the arrivals.
func (l *Listener) depart(a *arrival) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.arrivals, a)
	if i >= 0 {
		l.arrivals = slices.Delete(l.arrivals, i, i+1)
	}
	return i >= 0
}

func (l *Listener) serve(a *arrival) {
	defer a.conn.Close()
	defer context.AfterFunc(l.life, func() { _ = a.conn.Close() })()
	_ = a.conn.SetDeadline(time.Now().Add(handshakeTimeout))
	c, err := shake(context.Background(), l.source, a.conn, tls.Server, &tls.Config{
		NextProtos:     slices.Sorted(maps.Keys(l.handlers)),
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return l.source.Certificate(), nil },
		// shake refuses a peer that has none, and says so better.
		ClientAuth: tls.RequestClientCert,
	}, func(protocol string) []certs.Role { return l.handlers[protocol].roles })
	if waited := l.depart(a); err != nil {
		// A probe of the port connects and leaves, and is no news.
		if waited && l.life.Err() == nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
			l.refuse(a.conn.RemoteAddr(), causeOf(err), err)
		}
		return
	}
	defer c.Close()
	defer l.take(c.role, -1)
	if !l.take(c.role, 1) {
		l.refuse(c.RemoteAddr(), "too many connections", fmt.Errorf("the places for the role %s are all taken", c.role))
		return
	}
	_ = c.SetDeadline(time.Time{})
	l.handlers[c.ConnectionState().NegotiatedProtocol].serve(c, c.role)
	if lapse := c.lapse.Load(); lapse != nil {
		l.refuse(c.RemoteAddr(), "a certificate that lapsed while it was connected", *lapse)
	}
}

// take reports whether the role had n places left.
func (l *Listener) take(role certs.Role, n int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.places[role] -= n
	return l.places[role] >= 0
}

func causeOf(handshake error) string {
	if refusal, ok := errors.AsType[*certs.Refusal](handshake); ok {
		return refusal.Cause
	} else if _, ok := errors.AsType[tls.RecordHeaderError](handshake); ok {
		return "not TLS"
	} else if op, ok := errors.AsType[*net.OpError](handshake); ok && op.Op == "remote error" {
		return "it doesn't accept this member's certificate"
	} else if timedOut(handshake) {
		return "a stalled handshake"
	}
	return "a failed handshake"
}

// refuse logs a refusal. cause is one of a fixed few, and a flood of one hides no other.
func (l *Listener) refuse(from net.Addr, cause string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := l.warned[cause]
	if last != nil && time.Since(last.at) < warnEvery {
		last.unlogged++
		return
	}
	attrs := []any{"from", from.String(), "cause", cause, "error", fmt.Sprintf("%.400s", err)}
	if last != nil && last.unlogged > 0 {
		attrs = append(attrs, "unlogged", last.unlogged)
	}
	l.warned[cause] = &warning{at: time.Now()}
	l.logger.Warn("refused a peer", attrs...)
}
