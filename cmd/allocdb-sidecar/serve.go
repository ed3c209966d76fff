package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"syscall"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/internal/cluster/transport"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/internal/monitor"
	"github.com/allocdb/allocdb/internal/server"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
)

const (
	// After a storage failure, clients and probes are told so for this long before the exit.
	haltedFor = time.Second
	// The log's reader gets this long for the lines of the start, so that whoever
	// finds the sidecar ready finds its address and warnings, and this long at the exit.
	firstLines, lastLines = 100 * time.Millisecond, 5 * time.Second
)

type serveCmd struct {
	Data string `env:"ALLOCDB_DATA" required:"" placeholder:"DIR" help:"The data folder, which is made if need be."`
	socketFlags
	PinCPU     *uint16 `env:"ALLOCDB_PIN_CPU" name:"pin-cpu" placeholder:"N" help:"Keep the thread that applies commands on this CPU."`
	CheckFlags bool    `env:"ALLOCDB_CHECK_FLAGS" help:"Exit without serving: 0 if the flags and variables are valid, and else 2."`

	Member  memberFlags  `embed:"" group:"Cluster"`
	Monitor monitorFlags `embed:"" group:"Monitoring"`
	Storage storageFlags `embed:"" group:"Storage"`
	Limits  limitFlags   `embed:"" group:"Limits"`
}

// Validate makes a flag that is out of range a usage error.
func (c *serveCmd) Validate() error {
	if c.Data == "" {
		return errors.New("--data must name a folder")
	}
	if err := cmp.Or(c.check(), c.Monitor.check()); err != nil {
		return err
	}
	cfg, err := c.config()
	return cmp.Or(err, c.Member.check(&cfg))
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

func (c *serveCmd) Run(spool *monitor.Spool) error {
	if c.CheckFlags {
		return nil
	}
	return c.Monitor.run(spool, c.serve)
}

func (c *serveCmd) serve(logger *slog.Logger, spool *monitor.Spool) error {
	cfg, err := c.config()
	if err != nil {
		return err
	}
	cfg.Logger = logger
	// Before the socket, which may be in the data folder, and so make it.
	if cfg.MustExist {
		if err := cfg.Folder().CheckExists(); err != nil {
			return withHint(err, "check the path and that its volume is mounted; to make a new store, start once without --must-exist")
		}
	}
	ctx, stop := becomeDaemon()
	defer stop()

	// The listeners come first, so that probes are answered during a long recovery.
	start, links := c.startAlone, 0
	if c.Member.given() {
		start, links = c.startMember, transport.MaxConnections+transport.MaxLinks
	}
	serverCfg := server.Config{
		MaxConnections: c.connections(links, logger),
		IOTimeout:      c.IOTimeout, AllowUIDs: c.AllowUID, AdminUIDs: c.AdminUID, Version: version,
		Logger: logger, LogLinesDropped: spool.Dropped,
	}
	s, err := start(cfg, serverCfg, spool)
	if err != nil {
		return err
	}
	address, stopMonitor, err := c.Monitor.start(s, c.IOTimeout, logger)
	if err != nil {
		s.Close()
		return err
	}
	defer stopMonitor()
	defer reportSlowStop(ctx, s, c.Data, logger)()
	defer s.Close()
	logger.Info("recovering", "data", c.Data, "socket", c.path(), "http", address)

	if err := s.recover(ctx); errors.Is(err, context.Canceled) {
		return nil
	} else if err != nil {
		return explainEnd(fmt.Errorf("can't serve %s: %w", c.Data, err), s)
	}
	monitor.CheckFileSystem(c.Data, logger)
	runtime.GC() // of what recovery left, so that serving starts far from the next one
	spool.Flush(firstLines)
	lsn, err := s.run(ctx, []any{"version", version, "socket", c.path(), "data", c.Data, "sync", cfg.Sync.String(),
		"worst_case_memory_mib", (cfg.Memory() + serverCfg.Memory(cfg.CommandBytes)) >> 20,
		"sustained_reservations_per_second", sustainedRate(&cfg)})
	switch {
	case err == nil:
		logger.Info("stopped", "applied_lsn", lsn)
		return nil
	case errors.Is(err, cluster.ErrDismissed):
		logger.Warn("stopping for good", "reason", err)
	default:
		logger.Error("halted; a restart will recover what the disk holds", "error", err,
			"advice", "if another program changed the folder or the log, don't restart before reading docs/recovery.md")
	}
	time.Sleep(haltedFor)
	return explainEnd(err, s)
}

// service is a single sidecar or a cluster's member. It answers probes from its start.
type service interface {
	monitor.Source
	recover(context.Context) error
	// remedy is the advice for a folder that is damaged.
	remedy() string
	// run logs its start with facts, serves until ctx ends, and returns the last LSN applied.
	run(ctx context.Context, facts []any) (uint64, error)
	Close()
}

func explainEnd(err error, s service) error {
	_, badLog := errors.AsType[*log.CorruptionError](err)
	switch _, badSnapshot := errors.AsType[*snap.CorruptionError](err); {
	case errors.Is(err, cluster.ErrDismissed):
		return &codedError{exitDismissed, "dismissed", err}
	case badLog || badSnapshot:
		return withHint(err, "%s", s.remedy())
	}
	return err
}

// onceFree gives a predecessor that has just been killed a moment to let go of
// the socket, the port or the data folder: the kernel frees its memory first.
func onceFree[T any](take func() (T, error)) (T, error) {
	for deadline := time.Now().Add(time.Second); ; time.Sleep(20 * time.Millisecond) {
		taken, err := take()
		if inUse := errors.Is(err, door.ErrInUse) || errors.Is(err, vfs.ErrLocked) || errors.Is(err, syscall.EADDRINUSE); !inUse || time.Now().After(deadline) {
			return taken, err
		}
	}
}

// sustainedRate is how fast reservations of one resource can end without the history filling up.
func sustainedRate(cfg *executor.Config) int64 {
	l := cfg.Limits
	return int64(float64(min(l.Reservations, l.Members)) / (time.Duration(l.HistorySlots+1) * l.SlotDuration).Seconds())
}
