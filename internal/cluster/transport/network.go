package transport

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/internal/cluster/certs"
)

const (
	// MaxLinks bounds the addresses that a Network sends to at one time.
	MaxLinks = 64
	// A link's queue holds so much, and drops the rest. Raft sends again what it needs.
	maxQueuedBytes, maxQueued = 4 * cluster.MaxMessage, 4096
	// A message of up to this size is written by its sender if the link is free, which spares a hand-over.
	maxDirect = 16<<10 - lengthSize

	// dialTimeout bounds a look-up, a connection and a handshake together.
	dialTimeout = 3 * time.Second
	redialPause = 100 * time.Millisecond
	idleLimit   = 30 * time.Second
	// At Close, what is queued has this long to leave.
	lastWords = 250 * time.Millisecond
	// An address that stays out of reach is logged this often.
	reminder = time.Minute
)

// Network is a cluster.Network with a link to each address, dialled on demand.
type Network struct {
	source    *certs.Source
	logger    *slog.Logger
	idleLimit time.Duration
	life      context.Context
	end       context.CancelFunc
	running   sync.WaitGroup

	mu    sync.Mutex // comes before a link's lock
	links map[string]*link
}

// NewNetwork returns a Network with no links yet.
func NewNetwork(source *certs.Source, logger *slog.Logger) *Network {
	n := &Network{source: source, logger: logger, idleLimit: idleLimit, links: map[string]*link{}}
	n.life, n.end = context.WithCancel(context.Background())
	return n
}

// Send implements cluster.Network.
func (n *Network) Send(address string, message []byte) {
	n.mu.Lock()
	l := n.links[address]
	if l == nil && len(n.links) < MaxLinks && n.life.Err() == nil {
		l = &link{network: n, address: address, bell: make(chan struct{}, 1)}
		n.links[address] = l
		n.running.Go(l.run)
	}
	if l != nil {
		l.used = true
	}
	n.mu.Unlock()
	if l != nil && len(message) <= cluster.MaxMessage {
		l.spoke.Store(true)
		l.send(message)
	}
}

// Close ends every link.
func (n *Network) Close() {
	n.mu.Lock()
	n.end()
	n.mu.Unlock()
	n.running.Wait()
}

// link is the way to one address. Its goroutine dials, and writes whatever might block.
type link struct {
	network *Network
	address string
	bell    chan struct{}
	used    bool        // since retire last looked; guarded by the network's lock
	spoke   atomic.Bool // since the last time for a ping

	// These belong to the goroutine.
	lookedAt, warnedAt time.Time
	reported           bool // the log last said that it can't be reached

	mu     sync.Mutex
	queue  [][]byte
	queued int     // bytes
	free   *writer // set while it is connected, with nothing queued or being written
}

func (l *link) send(message []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.free != nil && len(message) <= maxDirect {
		if l.free.add(message); l.free.tryFlush() {
			return
		}
	} else if len(l.queue) < maxQueued && l.queued+len(message) <= maxQueuedBytes {
		l.queue, l.queued = append(l.queue, message), l.queued+len(message)
	}
	l.free = nil
	select {
	case l.bell <- struct{}{}:
	default:
	}
}

// take empties the queue, and stops senders from writing.
func (l *link) take() (queue [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	queue, l.queue, l.queued, l.free = l.queue, nil, 0, nil
	return queue
}

func (l *link) run() {
	life := l.network.life
	for life.Err() == nil && !l.retire() {
		select {
		case <-life.Done():
		case <-time.After(clock.UntilBeat(pingEvery)):
		case <-l.bell:
			began := time.Now()
			err := l.connect()
			if l.take(); err == nil || life.Err() != nil { // what waited for a link that failed is stale
				return
			}
			if time.Since(l.warnedAt) >= reminder {
				l.warnedAt, l.reported = time.Now(), true
				l.network.logger.Warn("can't send to a member", "member", l.address, "error", Describe(err))
			}
			time.Sleep(redialPause - time.Since(began))
		}
	}
}

// retire takes the link out of the network, and reports true, if it has been idle.
func (l *link) retire() bool {
	n := l.network
	if time.Since(l.lookedAt) < n.idleLimit {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if !l.used {
		delete(n.links, l.address)
		return true
	}
	l.used, l.lookedAt = false, time.Now()
	return false
}

// connect dials, and sends until the connection fails. It returns nil if the link is over.
func (l *link) connect() error {
	life := l.network.life
	ctx, cancel := context.WithTimeout(life, dialTimeout)
	defer cancel()
	w, err := dialWriter(ctx, l.network.source, l.address)
	if err != nil {
		return err
	}
	defer w.conn.Close()
	defer context.AfterFunc(life, func() { _ = w.conn.SetWriteDeadline(time.Now().Add(lastWords)) })()
	heard, failed := make(chan struct{}), make(chan error, 1)
	go func() {
		failed <- readReceipts(w.conn, heard)
		_ = w.conn.Close() // which ends a write that is stuck
	}()
	ticks := time.NewTimer(clock.UntilBeat(pingEvery))
	for welcome := heard; ; {
		if err := l.drain(w); err != nil {
			_ = w.conn.SetReadDeadline(time.Now().Add(redialPause))
			return <-failed // the reader has the better reason
		}
		select {
		case <-l.bell:
		case <-ticks.C:
			if l.retire() {
				return nil
			}
			if ticks.Reset(clock.UntilBeat(pingEvery)); !l.spoke.Swap(false) {
				l.send(nil)
			}
		case <-welcome:
			if welcome = nil; l.reported {
				l.reported = false
				l.network.logger.Info("can send to a member again", "member", l.address)
			}
		case err := <-failed:
			return err
		case <-life.Done():
			return l.drain(w)
		}
	}
}

// drain writes until nothing is queued, all that has gathered at a time, and then lets senders write.
func (l *link) drain(w *writer) error {
	for {
		for _, message := range l.take() {
			w.add(message)
		}
		if err := w.flush(); err != nil {
			return err
		}
		l.mu.Lock()
		empty := len(l.queue) == 0
		if empty {
			l.free = w
		}
		if l.mu.Unlock(); empty {
			return nil
		}
	}
}

// readReceipts closes heard at the first, and returns when they stop coming.
func readReceipts(c net.Conn, heard chan<- struct{}) error {
	for buffer, first := make([]byte, 64), true; ; first = false {
		_ = c.SetReadDeadline(time.Now().Add(silenceLimit))
		if _, err := c.Read(buffer); err != nil {
			return err
		} else if first {
			close(heard)
		}
	}
}
