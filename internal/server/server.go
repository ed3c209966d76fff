// Package server answers the socket protocol: it frames, validates and admits
// requests, and leaves them to the executor.
package server

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/wire"
)

const (
	// So many connections beyond the limit may still ask for health, lest a
	// probe kill a sidecar for being popular. They have probeTimeout to do it.
	maxProbes    = 16
	probeTimeout = 250 * time.Millisecond
)

// Config is a server's limits and access rules.
type Config struct {
	MaxConnections int
	// IOTimeout bounds a hello, a started frame, and a client's taking none of its replies.
	IOTimeout time.Duration
	// AllowUIDs may connect, and so may AdminUIDs. Empty means anyone who can open the socket.
	AllowUIDs []uint32
	// AdminUIDs may send the operator's commands. Empty means anyone who may connect.
	AdminUIDs []uint32
	Version   string
	Logger    *slog.Logger
}

// Memory is the most that the connections' buffers take when no client reads its replies.
// They are on the Go heap, which may hold as much garbage again before it is collected.
func (c *Config) Memory(maxCommand int) int64 {
	return 2 * int64(c.MaxConnections) * int64(replyBudget+2*flushSize+max(readBuffer, maxCommand))
}

// Server serves one listener. Until Ready it answers only that it is recovering.
type Server struct {
	cfg      Config
	listener net.Listener
	exec     atomic.Pointer[executor.Executor]

	mu              sync.Mutex
	conns           map[*conn]struct{}
	clients, probes int
	running         sync.WaitGroup
	lastWarning     time.Time
}

// Start starts accepting connections.
func Start(listener net.Listener, cfg Config) *Server {
	s := &Server{cfg: cfg, listener: listener, conns: map[*conn]struct{}{}}
	s.running.Go(s.accept)
	return s
}

// Ready starts serving e.
func (s *Server) Ready(e *executor.Executor) { s.exec.Store(e) }

// Health is OK, or the reason why the sidecar is not ready.
func (s *Server) Health() wire.Code {
	if e := s.exec.Load(); e != nil {
		return e.Health()
	}
	return wire.Recovering
}

// Status reports on the sidecar without holding it up. ok is false until Ready.
func (s *Server) Status() (status wire.Status, ok bool) {
	e := s.exec.Load()
	if e == nil {
		return status, false
	}
	status = e.Status()
	status.Version = s.cfg.Version
	s.mu.Lock()
	status.Tables["connections"] = wire.Usage{Used: uint64(s.clients), Capacity: uint64(s.cfg.MaxConnections)}
	s.mu.Unlock()
	// Unlike runtime.ReadMemStats, this doesn't stop the world.
	cycles := []metrics.Sample{{Name: "/gc/cycles/total:gc-cycles"}}
	metrics.Read(cycles)
	status.GCCycles = cycles[0].Value.Uint64()
	return status, true
}

// Close stops listening, gives the connections a moment to take their last
// replies, and closes them. The executor should have stopped first.
func (s *Server) Close() {
	_ = s.listener.Close()
	s.mu.Lock()
	conns := s.conns
	s.conns = nil
	s.mu.Unlock()
	for c := range conns {
		// Its reader still answers what has arrived, and then sees the end.
		_ = c.socket.CloseRead()
	}
	impatient := time.AfterFunc(time.Second, func() {
		for c := range conns {
			c.out.close()
		}
	})
	s.running.Wait()
	impatient.Stop()
}

func (s *Server) accept() {
	for {
		socket, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.warn("can't accept a connection", "error", err)
			time.Sleep(50 * time.Millisecond) // most likely out of descriptors, until one closes
			continue
		}
		s.admit(newConn(s, socket.(*net.UnixConn)))
	}
}

func (s *Server) admit(c *conn) {
	allowed := s.identify(c)
	s.mu.Lock()
	switch {
	case s.conns == nil:
		c.barred = wire.ShuttingDown
	case !allowed:
		c.barred = wire.PermissionDenied
	case s.clients >= s.cfg.MaxConnections:
		c.barred = wire.Overloaded
	}
	count := &s.clients
	if c.barred != wire.OK {
		count = &s.probes
	}
	mayProbe := s.conns != nil && s.probes < maxProbes && (allowed || c.uid == uint32(os.Geteuid()))
	served := c.barred == wire.OK || mayProbe
	if served {
		s.conns[c] = struct{}{}
		*count++
	}
	s.mu.Unlock()

	if !served {
		c.turnAway()
		c.flush()
		c.out.close()
		return
	}
	s.running.Go(func() {
		c.serve()
		s.mu.Lock()
		delete(s.conns, c)
		*count--
		s.mu.Unlock()
	})
}

// identify sets c.uid and c.admin, and reports whether the peer may connect.
func (s *Server) identify(c *conn) bool {
	allow, admin := s.cfg.AllowUIDs, s.cfg.AdminUIDs
	uid, err := peerUID(c.out.fd)
	listed := func(uids []uint32) bool { return err == nil && slices.Contains(uids, uid) }
	if err != nil {
		uid = ^uint32(0)
	}
	c.uid, c.admin = uid, len(admin) == 0 || listed(admin)
	return len(allow) == 0 || listed(allow) || listed(admin)
}

// warn logs at most once in ten seconds, since clients decide how often it is called.
func (s *Server) warn(message string, args ...any) {
	s.mu.Lock()
	due := time.Since(s.lastWarning) > 10*time.Second
	if due {
		s.lastWarning = time.Now()
	}
	s.mu.Unlock()
	if due {
		s.cfg.Logger.Warn(message, args...)
	}
}
