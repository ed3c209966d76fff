// Package server answers the socket protocol: it frames, validates and admits
// requests, and leaves them to the executor. A connection is a socket's, or in a
// cluster a stream on a gateway's link.
package server

import (
	"log/slog"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/wire"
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
	Member    string // its --advertise, in a cluster
	// Logger must never block, since the pollers call it.
	Logger *slog.Logger
	// LogLinesDropped, if set, gives that figure of the status.
	LogLinesDropped func() uint64
}

// Memory is the most that the connections' buffers take when no client reads its replies.
// They are on the Go heap, which may hold as much garbage again before it is collected.
func (c *Config) Memory(maxCommand int) int64 {
	return 2 * int64(c.MaxConnections) * int64(replyBudget+2*flushSize+max(readBuffer, maxCommand))
}

// Server serves one listener, or a Relay's streams. Until Ready it answers only that it is recovering.
type Server struct {
	cfg      Config
	door     *door.Door
	listener *door.Listener // these two are nil in a Relay
	poller   *door.Poller
	exec     atomic.Pointer[executor.Executor]
	crowd    crowd
	stepped  bool // no connection rests, since that takes a real timer

	readersUntil atomic.Int64 // by the executor's Uptime
}

// For this long after a read no poller rests, so that the next is seen at once.
const readersStay = 100 * time.Millisecond

// A read of this much is worth waking a poller for, so that it is checked during the sync.
const bulkRead = 4 << 10

// The work that a turn can leave.
const (
	wrote door.Work = 1 << iota
	asked
	inBulk // a read was of at least bulkRead bytes
)

func newServer(cfg Config) *Server {
	return &Server{cfg: cfg, door: door.New(door.Config{
		MaxConnections: cfg.MaxConnections, AllowUIDs: cfg.AllowUIDs, AdminUIDs: cfg.AdminUIDs, Logger: cfg.Logger,
	})}
}

// Start takes the listener over, and starts accepting connections.
func Start(listener *door.Listener, cfg Config) (_ *Server, err error) {
	s := newServer(cfg)
	if s.poller, err = door.StartPoller(door.Owner{Start: s.wakeQueries, Finish: s.commit}); err != nil {
		_ = listener.Close()
		return nil, err
	}
	s.listener = listener
	s.door.Serve(listener, func(fd int, peer door.Peer) door.Guest {
		p := &socket{fd: fd, poller: s.poller}
		c := newConn(s, p, peer)
		p.polled.Turn = c.turn
		return c
	})
	return s, nil
}

func (s *Server) wakeQueries(work door.Work) {
	if work&asked != 0 {
		e := s.exec.Load()
		e.WakeQueries()
		s.readersUntil.Store(int64(e.Uptime() + readersStay))
	}
}

func (s *Server) commit(work door.Work, gather func()) (mayRest bool) {
	if work&wrote == 0 {
		return false
	}
	e := s.exec.Load()
	return !e.CommitGathering(gather) && work&inBulk == 0 && int64(e.Uptime()) > s.readersUntil.Load()
}

// Ready starts serving e.
func (s *Server) Ready(e *executor.Executor) { s.exec.Store(e) }

// Status reports on the sidecar without holding it up. ok is false until Ready.
func (s *Server) Status() (status wire.Status, ok bool) {
	e := s.exec.Load()
	if e == nil {
		return status, false
	}
	status = e.Status()
	status.Member = s.cfg.Member
	if status.Version = s.cfg.Version; s.listener != nil {
		status.SocketLost = s.listener.Trouble()
	}
	if s.cfg.LogLinesDropped != nil {
		status.LogLinesDropped = s.cfg.LogLinesDropped()
	}
	status.Tables["connections"] = s.door.Usage()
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
	s.door.Close()
	s.poller.Stop()
}
