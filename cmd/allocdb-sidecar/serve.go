package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/server"
)

// After a storage failure, clients and probes are told so for this long before the exit.
const haltedFor = time.Second

type serveCmd struct {
	Data           string        `env:"ALLOCDB_DATA" required:"" placeholder:"DIR" help:"The data folder, which is made if need be."`
	Socket         string        `env:"ALLOCDB_SOCKET" placeholder:"PATH" help:"The socket to listen on."`
	SocketMode     fileMode      `env:"ALLOCDB_SOCKET_MODE" default:"0660" help:"The socket's permissions."`
	AllowUID       []uint32      `env:"ALLOCDB_ALLOW_UID" name:"allow-uid" placeholder:"UID" help:"Only these users, and the admins, may connect."`
	AdminUID       []uint32      `env:"ALLOCDB_ADMIN_UID" name:"admin-uid" placeholder:"UID" help:"Only these users may revoke, reclaim, drain, undrain, delete, checkpoint and back up."`
	MaxConnections int           `env:"ALLOCDB_MAX_CONNECTIONS" default:"1024" help:"Connections at once."`
	IOTimeout      time.Duration `env:"ALLOCDB_IO_TIMEOUT" name:"io-timeout" default:"10s" help:"Close a connection that stalls in its hello, in a request, or in taking its replies for this long."`
	PinCPU         *uint16       `env:"ALLOCDB_PIN_CPU" name:"pin-cpu" placeholder:"N" help:"Keep the thread that applies commands on this CPU."`

	Storage storageFlags `embed:"" group:"Storage"`
	Limits  limitFlags   `embed:"" group:"Limits"`
}

// Validate makes a flag that is out of range a usage error.
func (c *serveCmd) Validate() error {
	switch {
	case c.MaxConnections < 1 || c.MaxConnections > 1<<20:
		return fmt.Errorf("--max-connections is %d; it must be from 1 to %d", c.MaxConnections, 1<<20)
	case c.IOTimeout <= 0 || c.IOTimeout > time.Hour:
		return errors.New("--io-timeout must be above 0 and at most 1h")
	case c.Data == "":
		return errors.New("--data must name a folder")
	}
	_, err := c.config()
	return err
}

func (c *serveCmd) config() (executor.Config, error) {
	cfg := executor.DefaultConfig(c.Data)
	c.Limits.configure(&cfg)
	if c.PinCPU != nil {
		cfg.PinCPU = int(*c.PinCPU)
	}
	if err := c.Storage.configure(&cfg); err != nil {
		return cfg, err
	}
	return cfg, cfg.Validate()
}

func (c *serveCmd) Run() error {
	cfg, err := c.config()
	if err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	cfg.Logger = logger
	// The sequencer and the applier spend their time in system calls, holding a
	// P each. Without spares, connections would wait for the runtime to take one back.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not end the sidecar
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()

	// The socket comes first, so that probes are answered during a long recovery.
	socket := cmp.Or(c.Socket, allocdb.DefaultSocket())
	listener, err := server.Listen(socket, fs.FileMode(c.SocketMode))
	if err != nil {
		return err
	}
	serverCfg := server.Config{
		MaxConnections: c.MaxConnections, IOTimeout: c.IOTimeout, AllowUIDs: c.AllowUID, AdminUIDs: c.AdminUID,
		Version: version, Logger: logger,
	}
	srv := server.Start(listener, serverCfg)
	exec, err := executor.Open(ctx, cfg)
	if err != nil {
		srv.Close()
		if errors.Is(err, context.Canceled) {
			return nil
		}
		return fmt.Errorf("can't serve %s: %w", c.Data, err)
	}
	defer exec.Close()
	defer srv.Close()
	srv.Ready(exec)
	logger.Info("ready", "version", version, "socket", socket, "data", c.Data, "sync", cfg.Sync.String(),
		"worst_case_memory_mib", (cfg.Memory()+serverCfg.Memory(cfg.CommandBytes))>>20,
		"sustained_reservations_per_second", sustainedRate(&cfg))

	if err := exec.Run(ctx); err != nil {
		logger.Error("halted; a restart will recover what the disk holds", "error", err)
		time.Sleep(haltedFor)
		return err
	}
	logger.Info("stopped", "applied_lsn", exec.Reply().LSN)
	return nil
}

// sustainedRate is how fast reservations of one resource can end without the history filling up.
func sustainedRate(cfg *executor.Config) int64 {
	l := cfg.Limits
	return int64(float64(min(l.Reservations, l.Members)) / (time.Duration(l.HistorySlots+1) * l.SlotDuration).Seconds())
}
