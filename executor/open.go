package executor

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"time"

	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

// Open takes the data folder, recovers its state, and makes that state durable.
// If the folder is damaged or the limits don't fit it, no byte of it changes.
// Follow it with Run, and in any case with Close.
func Open(ctx context.Context, cfg Config) (_ *Executor, err error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if err := vfs.MkdirAll(cfg.FS, cfg.Dir); err != nil {
		return nil, fmt.Errorf("making the data folder: %w", err)
	}
	e := &Executor{cfg: cfg, started: time.Now()}
	if e.lock, err = cfg.FS.Lock(cfg.Dir); err != nil {
		return nil, fmt.Errorf("locking the data folder: %w", err)
	}
	defer func() {
		if err != nil {
			e.Close()
		}
	}()
	found, err := recoverState(ctx, cfg.FS, cfg.Dir)
	if err != nil {
		return nil, err
	}
	e.applier.replica = found.replica
	if err := e.resume(found); err != nil {
		return nil, err
	}
	if err := e.openFiles(found); err != nil {
		return nil, err
	}
	e.assemble(found)
	e.report(found)
	return e, e.begin()
}

// resume restarts the clock, and makes sure that the state fits the limits.
func (e *Executor) resume(found *recovery) (err error) {
	m, limits := found.machine, e.cfg.Limits
	if e.clock, err = resumeClock(e.cfg.Clock, limits.SlotDuration, found.clock, m.Slot()); err != nil {
		return err
	}
	if m.CheckLimits(limits) != nil {
		// What is in the way may have aged out while the sidecar was down.
		if err := m.Advance(e.clock.slot(e.clock.now())); err != nil {
			return err
		}
		if err := m.CheckLimits(limits); err != nil {
			return err
		}
	}
	return m.Grow(limits)
}

func (e *Executor) openFiles(found *recovery) (err error) {
	cfg, options := &e.cfg, e.cfg.logOptions()
	options.KeepFree = e.checkpointRoom
	if found.scan.Empty {
		source := cfg.Rand
		if source == nil {
			source = rand.Reader
		}
		if _, err := io.ReadFull(source, e.store[:]); err != nil {
			return fmt.Errorf("making a store id: %w", err)
		}
		e.log, err = log.Create(cfg.FS, logDir(cfg.Dir), options, e.store, 0, 0)
		return err
	}
	e.store = found.scan.Store
	if e.log, err = log.Open(cfg.FS, logDir(cfg.Dir), options, found.scan); err != nil {
		return err
	}
	if found.loaded.Path != "" {
		if err := snap.Secure(cfg.FS, found.loaded); err != nil {
			return err
		}
	}
	var keep []string
	for _, info := range found.snapshots[:min(len(found.snapshots), max(2, len(found.damaged)+1))] {
		keep = append(keep, info.Path)
	}
	return snap.Prune(cfg.FS, snapDir(cfg.Dir), keep...)
}

func (e *Executor) assemble(found *recovery) {
	e.writes = ring.New[origin](e.cfg.SubmissionQueue, e.cfg.maxCommand())
	e.internal = ring.New[origin](e.cfg.ExpirationsPerTick, ring.CellSize)
	e.queries = ring.New[origin](e.cfg.QueryQueue, maxQuery)
	e.pipe.init(&e.cfg)
	e.stats.init(found)
	e.sequencer.init(e, found)
	e.applier.init(e)
	e.preparer.init(e)
	e.checkpointer.init(e, found)
}

func (e *Executor) report(found *recovery) {
	logger := e.cfg.Logger
	for _, err := range found.damaged {
		logger.Warn("A SNAPSHOT IS DAMAGED. The state was rebuilt without it and is whole, but check the disk", "error", err)
	}
	if scan := found.scan; scan.Stop == log.TornTail {
		logger.Warn("cut off a write that a crash interrupted", "file", scan.TornFile, "offset", scan.TornOffset,
			"bytes", scan.TornBytes, "after_lsn", scan.End.LSN)
	}
	if e.cfg.Sync.weak() {
		logger.Warn("a power loss can forget acknowledged grants, and so give a resource two holders", "sync", e.cfg.Sync.String())
	}
	logger.Info("recovered", "startup_kind", found.kind(), "snapshot_lsn_loaded", found.loaded.LSN,
		"frames_replayed", found.frames, "active_snapshot_lsn", found.loaded.LSN, "log_end", found.scan.Stop.String(),
		"applied_lsn", uint64(found.machine.LSN()), "took", time.Since(e.started).Round(time.Millisecond).String())
}

// begin logs what must precede the first client write. On a full disk that is
// left pending, and the sidecar starts with reads only.
func (e *Executor) begin() error {
	// A sidecar that never lives long enough to finish a checkpoint in the
	// background would otherwise let its log grow without bound.
	if e.checkpointer.debt() >= 2 {
		e.checkpointer.step()
	}
	e.settle()
	e.preparer.check()
	if e.stopCode() == wire.EngineHalted {
		return e.sequencer.err
	}
	return nil
}
