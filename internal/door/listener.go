package door

import (
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/allocdb/allocdb/internal/clock"
)

// pathCheck is how often a Listener makes sure that its path leads to it.
const pathCheck = 500 * time.Millisecond

// Listener is the socket at a path. A socket whose file has gone can never be
// reached again, so it is then replaced by a new one.
type Listener struct {
	path string
	mode fs.FileMode

	socket atomic.Pointer[socket]
	lost   atomic.Pointer[string] // why the path leads elsewhere

	mu     sync.Mutex // held across changes to the folder, which may hang
	closed bool
}

// Listen makes the socket, with exactly this mode. It replaces a socket that
// nothing listens on, and never anything else. Closing the listener removes it.
func Listen(path string, mode fs.FileMode) (*Listener, error) {
	s, err := makeSocket(path, mode)
	if err != nil {
		return nil, err
	}
	l := &Listener{path: path, mode: mode}
	l.socket.Store(s)
	return l, nil
}

// acceptDescriptor returns a connection that the runtime's own poller doesn't watch.
func (l *Listener) acceptDescriptor() (fd int, err error) {
	socket, err := l.accept()
	if err != nil {
		return 0, err
	}
	defer socket.Close()
	raw, err := socket.(*net.UnixConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	if err := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return 0, err
	}
	return fd, err
}

func (l *Listener) accept() (net.Conn, error) {
	for {
		s := l.socket.Load()
		conn, err := s.Accept()
		if !errors.Is(err, net.ErrClosed) || s == l.socket.Load() {
			return conn, err
		}
	}
}

// Trouble says why no new client can connect, or is empty.
func (l *Listener) Trouble() string {
	if why := l.lost.Load(); why != nil {
		return *why
	}
	return ""
}

// keep holds on to the path until the listener is closed.
func (l *Listener) keep(logger *slog.Logger) {
	for open := true; open; {
		time.Sleep(clock.UntilBeat(pathCheck))
		l.mu.Lock()
		if open = !l.closed; open {
			l.check(logger)
		}
		l.mu.Unlock()
	}
}

func (l *Listener) check(logger *slog.Logger) {
	old := l.socket.Load()
	if old.isAt(os.Stat(l.path)) { // a link to it will do
		if l.lost.Swap(nil) != nil {
			logger.Info("the socket is back at its path", "socket", l.path)
		}
		return
	}
	s, err := makeSocket(l.path, l.mode)
	if err != nil {
		why := err.Error()
		if before := l.lost.Swap(&why); before == nil || *before != why {
			logger.Error("the socket has lost its path, so no new client can connect until that is free", "socket", l.path, "error", err)
		}
		return
	}
	l.socket.Store(s)
	l.lost.Store(nil)
	_ = old.Close()
	logger.Warn("the socket was removed, moved or replaced, and has been made again", "socket", l.path)
}

// Close removes the socket first, while a successor would still find it live.
// It leaves whatever else has taken the path.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	s := l.socket.Load()
	defer lockDir(filepath.Dir(l.path))()
	if s.isAt(os.Lstat(l.path)) {
		_ = os.Remove(l.path)
	}
	return s.Close()
}
