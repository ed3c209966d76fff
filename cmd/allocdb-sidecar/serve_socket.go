package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/internal/monitor"
)

// spareDescriptors are kept from clients, who could otherwise leave none for the
// next log segment, a snapshot, a link or a probe.
const spareDescriptors = 64 + monitor.MaxHTTPConnections

// socketFlags are the flags of serve and gateway that say who may connect.
type socketFlags struct {
	Socket         string        `env:"ALLOCDB_SOCKET" placeholder:"PATH" empty:"ok" help:"The socket to listen on."`
	SocketMode     fileMode      `env:"ALLOCDB_SOCKET_MODE" default:"0660" help:"The socket's permissions."`
	AllowUID       uidList       `env:"ALLOCDB_ALLOW_UID" name:"allow-uid" placeholder:"UID,..." help:"Only these users, and the admins, may connect."`
	AdminUID       uidList       `env:"ALLOCDB_ADMIN_UID" name:"admin-uid" placeholder:"UID,..." help:"Only these users may evict, revoke, reclaim, resize, drain, undrain, delete, checkpoint, back up and change a cluster."`
	MaxConnections int           `env:"ALLOCDB_MAX_CONNECTIONS" default:"1024" help:"Connections at once."`
	IOTimeout      time.Duration `env:"ALLOCDB_IO_TIMEOUT" name:"io-timeout" default:"10s" help:"Close a connection that stalls in its hello, in a request, or in taking its replies for this long."`
}

func (f *socketFlags) check() error {
	switch {
	case f.MaxConnections < 1 || f.MaxConnections > 1<<20:
		return fmt.Errorf("--max-connections is %d; it must be from 1 to %d", f.MaxConnections, 1<<20)
	case f.IOTimeout <= 0 || f.IOTimeout > time.Hour:
		return errors.New("--io-timeout must be above 0 and at most 1h")
	}
	return nil
}

func (f *socketFlags) path() string { return cmp.Or(f.Socket, allocdb.DefaultSocket()) }

func (f *socketFlags) listen() (*door.Listener, error) {
	return onceFree(func() (*door.Listener, error) { return door.Listen(f.path(), fs.FileMode(f.SocketMode)) })
}

// connections is --max-connections, or fewer if the limit on open files is too low.
// A member's links to its peers and gateways are left up to half of the limit.
func (f *socketFlags) connections(links int, logger *slog.Logger) int {
	descriptors := descriptorLimit()
	n := max(1, min(f.MaxConnections, descriptors-spareDescriptors-min(links, descriptors/2)))
	if n < f.MaxConnections {
		logger.Warn("the limit on open files is too low for --max-connections, so fewer are accepted; raise `ulimit -n`",
			"open_files", descriptors, "needed", f.MaxConnections+spareDescriptors+links, "connections", n)
	}
	return n
}

// descriptorLimit is the soft limit, which the Go runtime has already raised as far as it can.
func descriptorLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// becomeDaemon readies the process to serve, and returns a context that a signal to stop ends.
func becomeDaemon() (context.Context, context.CancelFunc) {
	// The pollers and the applier spend their time in system calls, holding a P
	// each. Without spares, the rest would wait for the runtime to take one back.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 2) + door.Pollers + 1)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not end the process
	return signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
}
