//go:build !linux

package allocdb

import (
	"net"
	"syscall"
)

type socket struct {
	*net.UnixConn
	fd int
}

// newSocket takes nc over, unless it fails.
func newSocket(nc *net.UnixConn) (*socket, error) {
	raw, err := nc.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{UnixConn: nc}
	return s, raw.Control(func(fd uintptr) { s.fd = int(fd) })
}

func (s *socket) tryRead(_ uintptr, b []byte) (int, error) {
	n, err := syscall.Read(s.fd, b)
	return max(n, 0), err
}

func (s *socket) tryWrite(b []byte) (int, error) {
	n, err := syscall.Write(s.fd, b)
	return max(n, 0), err
}

// interrupt ends every read and write, now and later.
func (s *socket) interrupt() { _ = s.SetDeadline(longAgo) }
