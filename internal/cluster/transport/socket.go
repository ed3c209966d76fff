package transport

import (
	"context"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/allocdb/allocdb/internal/door"
)

// socket is a TCP connection whose reads and writes the Go scheduler isn't told of.
// They never block, and each ordinary system call of an idle process wakes the
// runtime's monitor thread, which costs more than the message does.
// It takes one reader and one writer at a time, as TLS sees to.
type socket struct {
	net.Conn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is a read or a write in progress. Keeping it here spares an allocation for each.
type transfer struct {
	b   []byte
	n   int
	err error
	try func(fd uintptr) (over bool)
}

func dialSocket(ctx context.Context, address string) (*socket, error) {
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return newSocket(tcp), nil
}

func newSocket(tcp net.Conn) *socket {
	s := &socket{Conn: tcp}
	s.raw, _ = tcp.(*net.TCPConn).SyscallConn() // it fails only for a nil connection
	s.in.try = func(fd uintptr) bool { return s.in.attempt(door.Receive, fd) }
	s.out.try = func(fd uintptr) bool { return s.out.attempt(door.Send, fd) }
	return s
}

func (t *transfer) attempt(call func(int, []byte) (int, error), fd uintptr) bool {
	for {
		if t.n, t.err = call(int(fd), t.b); t.err != syscall.EINTR {
			return t.err != syscall.EAGAIN
		}
	}
}

// move transfers some of b. await calls try whenever the socket may be ready, until a deadline.
func (s *socket) move(op string, t *transfer, await func(func(uintptr) bool) error, b []byte) (int, error) {
	t.b = b
	err := await(t.try)
	if t.b = nil; err != nil {
		return 0, err
	} else if t.err != nil {
		return 0, &net.OpError{Op: op, Net: "tcp", Source: s.LocalAddr(), Addr: s.RemoteAddr(), Err: os.NewSyscallError(op, t.err)}
	}
	return t.n, nil
}

func (s *socket) Read(b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	n, err := s.move("read", &s.in, s.raw.Read, b)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *socket) Write(b []byte) (written int, err error) {
	for n := 0; written < len(b) && err == nil; written += n {
		n, err = s.move("write", &s.out, s.raw.Write, b[written:])
	}
	return written, err
}
