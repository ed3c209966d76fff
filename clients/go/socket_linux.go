package allocdb

import (
	"net"
	"os"
	"syscall"
	"unsafe"
)

// socket is a connection that Go's poller watches only through an epoll
// descriptor of its own. Watched directly, it would also report room to write,
// and so wake this process each time that the sidecar reads a request.
//
// It never blocks, so its calls needn't tell the scheduler, which would wake
// its monitor thread on every round trip.
type socket struct {
	*os.File // the epoll descriptor
	fd       int
}

// newSocket takes nc over, unless it fails.
func newSocket(nc *net.UnixConn) (*socket, error) {
	raw, err := nc.SyscallConn()
	if err != nil {
		return nil, err
	}
	var fd uintptr
	var errno syscall.Errno
	if err := raw.Control(func(old uintptr) {
		fd, _, errno = syscall.Syscall(syscall.SYS_FCNTL, old, syscall.F_DUPFD_CLOEXEC, 3)
	}); err != nil {
		return nil, err
	}
	if errno != 0 {
		return nil, errno
	}
	s := &socket{fd: int(fd)}
	if s.File, err = watchReadable(s.fd); err != nil {
		_ = syscall.Close(s.fd)
		return nil, err
	}
	_ = nc.Close()
	return s, nil
}

func watchReadable(fd int) (*os.File, error) {
	queue, err := syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err = syscall.EpollCtl(queue, syscall.EPOLL_CTL_ADD, fd, &syscall.EpollEvent{Events: syscall.EPOLLIN}); err == nil {
		err = syscall.SetNonblock(queue, true)
	}
	if err != nil {
		_ = syscall.Close(queue)
		return nil, err
	}
	return os.NewFile(uintptr(queue), "allocdb"), nil
}

// tryRead is given the watched descriptor. Asking that first also readies it to report the next arrival.
func (s *socket) tryRead(watched uintptr, b []byte) (int, error) {
	var event syscall.EpollEvent
	if n, _, _ := syscall.RawSyscall6(syscall.SYS_EPOLL_PWAIT, watched, uintptr(unsafe.Pointer(&event)), 1, 0, 0, 0); n == 0 {
		return 0, syscall.EAGAIN
	}
	return s.transfer(syscall.SYS_READ, b)
}

func (s *socket) tryWrite(b []byte) (int, error) { return s.transfer(syscall.SYS_WRITE, b) }

func (s *socket) transfer(trap uintptr, b []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(trap, uintptr(s.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Write holds a thread while the socket is full, which is rare.
func (s *socket) Write(b []byte) (sent int, _ error) {
	const pollOut = 4
	for sent < len(b) {
		n, err := s.tryWrite(b[sent:])
		if sent += n; err == syscall.EAGAIN {
			want := struct {
				fd            int32
				events, found int16
			}{fd: int32(s.fd), events: pollOut}
			_, _, _ = syscall.Syscall6(syscall.SYS_PPOLL, uintptr(unsafe.Pointer(&want)), 1, 0, 0, 0, 0)
		} else if err != nil && err != syscall.EINTR {
			return sent, err
		}
	}
	return sent, nil
}

// interrupt ends every read and write, now and later.
func (s *socket) interrupt() {
	_ = syscall.Shutdown(s.fd, syscall.SHUT_RDWR)
	_ = s.SetDeadline(longAgo)
}

// Close waits for a read, but must come after the last write.
func (s *socket) Close() error {
	_ = s.File.Close()
	return syscall.Close(s.fd)
}
