package allocdb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const socketName = "allocdb.sock"

// DefaultSocket returns the path that sidecar and clients use when given none:
// $ALLOCDB_SOCKET, else allocdb.sock in $XDG_RUNTIME_DIR, else allocdb.sock in
// the folder allocdb-UID of the temporary directory.
func DefaultSocket() string {
	if path := os.Getenv("ALLOCDB_SOCKET"); path != "" {
		return path
	}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		return filepath.Join(dir, socketName)
	}
	return filepath.Join(fallbackDir(), socketName)
}

func fallbackDir() string {
	return filepath.Join(os.TempDir(), "allocdb-"+strconv.Itoa(os.Getuid()))
}

func checkSocket(path string) error {
	if limit := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > limit {
		return fmt.Errorf("the socket path %q has %d bytes and the limit is %d; choose a shorter one", path, len(path), limit)
	}
	dir := fallbackDir()
	if path != filepath.Join(dir, socketName) {
		return nil
	}
	// Anyone can make a folder of this name and pose as the sidecar.
	info, err := os.Lstat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return noSidecar(path, syscall.ENOENT)
	}
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || int(stat.Uid) != os.Getuid() || !info.IsDir() || info.Mode().Perm()&0o077 != 0 {
		return fmt.Errorf("%q must be a folder that you own and others can't use (mode 0700); fix it, or set ALLOCDB_SOCKET", dir)
	}
	return nil
}

func noSidecar(path string, cause error) error {
	return transient{fmt.Errorf("no sidecar answers at %q (%w); start one with `allocdb-sidecar serve`, or check the socket path", path, cause)}
}

// dialFailure tells a sidecar that isn't there from one that we can't get to.
func dialFailure(path string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	switch err {
	case syscall.ENOENT, syscall.ECONNREFUSED:
		return noSidecar(path, err)
	case syscall.EAGAIN:
		return transient{fmt.Errorf("the sidecar at %q is there but takes no connections (%w); %s", path, err, silenceAdvice)}
	case syscall.EACCES, syscall.EPERM, syscall.ENOTDIR, syscall.EINVAL:
		return fmt.Errorf("can't open the socket %q (%w); check the path, and the sidecar's --socket-mode", path, err)
	}
	return transient{fmt.Errorf("can't connect to %q: %w", path, err)}
}

// greet opens a connection and exchanges its first request, which must succeed.
// In between it sets connected.
func greet(ctx context.Context, path string, q wire.Query, connected *atomic.Bool) (*net.UnixConn, wire.Reply, error) {
	if err := checkSocket(path); err != nil {
		return nil, wire.Reply{}, err
	}
	nc, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, wire.Reply{}, dialFailure(path, err)
	}
	connected.Store(true)
	stop := context.AfterFunc(ctx, func() { _ = nc.Close() })
	reply, err := firstExchange(nc, q)
	if !stop() {
		err = transient{&silence{path, ctx.Err()}}
	}
	if err != nil {
		_ = nc.Close()
		return nil, wire.Reply{}, err
	}
	return nc.(*net.UnixConn), reply, nil
}

func firstExchange(nc net.Conn, q wire.Query) (reply wire.Reply, err error) {
	frame := q.Append(wire.BeginFrame(nil, 1))
	wire.EndFrame(frame, 0)
	// A sidecar that turns us away may close before this write. The read still finds its reason.
	_, _ = nc.Write(frame)
	if _, err := io.ReadFull(nc, frame[:wire.HeaderSize]); err != nil {
		return reply, connectionLost(err)
	}
	id, size, err := wire.ParseHeader(frame)
	if err != nil {
		return reply, protocolError(err)
	}
	if id > 1 {
		return reply, errStrayReply
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(nc, body); err != nil {
		return reply, connectionLost(err)
	}
	switch err := reply.Decode(body); {
	case err != nil:
		return reply, protocolError(err)
	case reply.Code.IsFailure():
		return reply, newFailure(reply.Code, reply.Rest)
	case reply.Code != wire.OK || id == 0:
		return reply, errStrayReply
	}
	return reply, nil
}

// Health asks the sidecar at path ("" for the default) whether it is ready. It
// asks once, and works while the sidecar recovers. An [UnavailableError] with a
// Code comes from a sidecar that is alive but not ready; one without means that
// nothing answered.
func Health(ctx context.Context, path string) error {
	if path == "" {
		path = DefaultSocket()
	}
	return health(ctx, path, defaultTimeout)
}

// Health is the function [Health] for this client's socket.
func (c *Client) Health(ctx context.Context) error { return health(ctx, c.path, c.timeout) }

func health(ctx context.Context, path string, timeout time.Duration) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	nc, _, err := greet(ctx, path, wire.Query{Kind: wire.Health}, new(atomic.Bool))
	if err != nil {
		return nothingHappened(err)
	}
	_ = nc.Close()
	return nil
}

// dialing is one try at connecting, shared by every call that needs it.
type dialing struct {
	connected atomic.Bool // the socket is open, and the hello awaits its reply
	done      chan struct{}
	err       error
}

// connect makes sure that there is a connection, or was one a moment ago.
func (c *Client) connect(ctx context.Context, k *call) error {
	c.mu.Lock()
	if err := c.closedTo(k); err != nil || c.conn != nil {
		c.mu.Unlock()
		return err
	}
	if c.dialing == nil {
		d := &dialing{done: make(chan struct{})}
		c.dialing = d
		c.workers.Go(func() {
			d.err = c.dial(d)
			close(d.done)
		})
	}
	d := c.dialing
	c.mu.Unlock()
	if err := c.pause(ctx, k, forever, d.done); err != nil {
		if d.connected.Load() && errors.Is(err, context.DeadlineExceeded) {
			return &silence{c.path, err}
		}
		return fmt.Errorf("%w while connecting to %q", err, c.path)
	}
	return d.err
}

func (c *Client) dial(d *dialing) error {
	ctx, cancel := context.WithTimeout(c.life, max(c.timeout/2, time.Second))
	defer cancel()
	nc, reply, err := greet(ctx, c.path, wire.Query{Kind: wire.Hello, MinVersion: wire.Version, MaxVersion: wire.LatestVersion}, &d.connected)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.dialing = nil
	if err != nil {
		return err
	}
	if err = c.install(nc, reply); err != nil {
		_ = nc.Close()
	}
	return err
}

// install makes a greeted connection the current one. c.mu is held.
func (c *Client) install(nc *net.UnixConn, hello wire.Reply) error {
	if c.life.Err() != nil {
		return ErrClosed
	}
	w := new(wire.Welcome)
	if err := w.Decode(hello.Rest); err != nil {
		return protocolError(err)
	}
	if w.Version < wire.Version || w.Version > wire.LatestVersion {
		return protocolError(fmt.Errorf("the sidecar chose version %d", w.Version))
	}
	s, err := newSocket(nc)
	if err != nil {
		return dialFailure(c.path, err)
	}
	raw, err := s.SyscallConn()
	if err != nil {
		_ = s.Close()
		return err
	}
	if c.store == nil || c.store.id != w.Store {
		if c.store != nil {
			close(c.store.replaced)
		}
		c.store, c.acks = &store{id: w.Store, replaced: make(chan struct{})}, ackQueue{}
	}
	c.epoch++
	c.conn = newConn(c, s, raw, w, hello.Slot)
	return nil
}
