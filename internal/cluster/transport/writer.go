package transport

import (
	"context"
	"net"
	"sync"
	"syscall"

	"github.com/allocdb/allocdb/internal/cluster/certs"
	"github.com/allocdb/allocdb/internal/door"
)

// A buffer that a burst has grown beyond this is let go.
const keptBuffer = 2 << 20

// writer sends messages on one connection, for one goroutine at a time. TLS would
// make a system call for each record, and can't go on after a write that it had
// to give up. So its records are gathered here, and written apart from it.
type writer struct {
	conn   net.Conn // TLS, on top of socket
	socket *gatheringConn
	raw    syscall.RawConn
	plain  []byte // messages that are not encrypted yet

	sealed []byte // records that are not written yet
	try    func(fd uintptr) bool
}

func dialWriter(ctx context.Context, source *certs.Source, address string) (*writer, error) {
	tcp, err := dialSocket(ctx, address)
	if err != nil {
		return nil, err
	}
	w := &writer{socket: &gatheringConn{Conn: tcp}, raw: tcp.raw}
	w.try = func(fd uintptr) bool {
		if n, _ := door.Send(int(fd), w.sealed); n > 0 {
			w.sealed = w.sealed[:copy(w.sealed, w.sealed[n:])]
		}
		return true
	}
	if w.conn, err = greet(ctx, source, w.socket, address, memberProtocol); err != nil {
		return nil, err
	}
	w.socket.gathering = true
	return w, nil
}

func (w *writer) add(message []byte) {
	if len(message) <= maxDirect {
		w.plain = appendFrame(w.plain, message)
		return
	}
	w.plain = appendLength(w.plain, message)
	w.encrypt()
	_, _ = w.conn.Write(message)
}

// encrypt fails only once the connection has, which its reader reports.
func (w *writer) encrypt() {
	_, _ = w.conn.Write(w.plain)
	w.plain = emptied(w.plain)
}

func (w *writer) seal() {
	w.encrypt()
	w.socket.mu.Lock()
	defer w.socket.mu.Unlock()
	if len(w.sealed) == 0 {
		w.sealed, w.socket.records = w.socket.records, w.sealed
	} else {
		w.sealed, w.socket.records = append(w.sealed, w.socket.records...), emptied(w.socket.records)
	}
}

// tryFlush writes what the socket takes at once, and reports whether that was all.
func (w *writer) tryFlush() bool {
	w.seal()
	return len(w.sealed) > 0 && w.raw.Write(w.try) == nil && len(w.sealed) == 0
}

func (w *writer) flush() (err error) {
	if w.seal(); len(w.sealed) > 0 {
		_, err = w.socket.Conn.Write(w.sealed)
		w.sealed = emptied(w.sealed)
	}
	return err
}

func emptied(b []byte) []byte {
	if cap(b) > keptBuffer {
		return nil
	}
	return b[:0]
}

// gatheringConn keeps what is written to it, once the handshake is over.
type gatheringConn struct {
	net.Conn
	gathering bool

	mu      sync.Mutex // TLS writes its alerts from the goroutine that reads
	records []byte
}

func (g *gatheringConn) Write(b []byte) (int, error) {
	if !g.gathering {
		return g.Conn.Write(b)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.records = append(g.records, b...)
	return len(b), nil
}
