package executor

import (
	"context"
	"fmt"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/log"
)

// Open takes the data folder, recovers its state, and makes that state durable.
// If the folder is damaged or the limits don't fit it, no byte of it changes.
// Follow it with Run, and in any case with Close.
func Open(ctx context.Context, cfg Config) (_ *Executor, err error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if cfg.MustExist {
		if err := folder.CheckExists(cfg.FS, cfg.Dir); err != nil {
			return nil, err
		}
	}
	e := &Executor{cfg: cfg, maxCommand: cfg.maxCommand(), stats: newStats()}
	if e.folder, err = folder.Take(cfg.FS, cfg.Dir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			e.Close()
		}
	}()
	found, err := e.folder.Recover(ctx)
	if err != nil {
		return nil, err
	}
	e.applier.Replica = found.Replica
	if cfg.MustExist && found.Scan.Empty {
		return nil, folder.NoStore(cfg.Dir) // it went in the meantime
	}
	if found.Cluster != nil {
		return nil, fmt.Errorf("%s %w; start it with --peers, or restore from it to make a single sidecar's", cfg.Dir, folder.ErrMember)
	}
	m := found.Machine
	clock, err := slots.Resume(cfg.Clock, cfg.Limits.SlotDuration, found.Clock, m.Slot())
	if err != nil {
		return nil, err
	}
	// What is in the way may have aged out while the sidecar was down.
	slot := clock.Slot(clock.Now())
	if err := m.CheckLimitsAt(slot, cfg.Limits); err != nil {
		return nil, err
	}
	if err := m.Grow(cfg.Limits); err != nil {
		return nil, err
	}
	if err := e.openLog(found); err != nil {
		return nil, err
	}
	if err := e.assemble(found, e.newLocalJournal); err != nil {
		return nil, err
	}
	e.reportOpening(found, slot)
	e.reportRecovery(found, slot)
	e.lead(nil, &clock, cfg.opening(found))
	return e, e.begin()
}

func (e *Executor) openLog(found *folder.Recovery) (err error) {
	options := e.cfg.logOptions()
	options.KeepFree = e.stats.checkpointRoom
	if e.log, err = e.folder.OpenLog(found, options); err != nil {
		return err
	}
	if found.Cluster != nil {
		return nil
	}
	found.Position = e.log.End()
	if e.cfg.Rules > found.Machine.Rules() {
		// First, or an older release would take the command that raises them for damage.
		return e.log.Raise(replica.Format(e.cfg.Rules))
	}
	return nil
}

// opening is what brings a recovered store up to this run's flags.
func (c *Config) opening(found *folder.Recovery) opening {
	m := found.Machine
	first := opening{lost: found.Clock.AtRisk, limits: c.Limits}
	if first.lost > 0 {
		first.chores |= choreSkip
	}
	if c.Rules > m.Rules() {
		// A new store's rules come with its limits, so its first client's write is LSN 2.
		if first.rules = c.Rules; m.Limits() != (state.Limits{}) {
			first.chores |= choreRules
		}
	}
	if m.Limits() != c.Limits {
		first.chores |= choreLimits
	}
	if _, tracked := m.Present(0); m.Usage().Waiters > 0 && (tracked || first.rules != 0) {
		first.chores |= choreAway
	}
	return first
}

// assemble gives each stage what it needs of the others. newJournal sets e.journal, and returns the pipe that it fills.
func (e *Executor) assemble(found *folder.Recovery, newJournal func(*growth) (*journal.Pipe[origin], error)) error {
	cfg, s, a, p, c := &e.cfg, &e.sequencer, &e.applier, &e.preparer, &e.checkpointer
	s.parker, a.parker, p.parker, c.parker = park.NewGoroutine(), park.NewThread(), park.NewGoroutine(), park.NewGoroutine()
	e.writes = ring.New[origin](cfg.SubmissionQueue, e.maxCommand)
	e.queries = ring.New[origin](cfg.QueryQueue, maxQuery)
	e.gate = newGate(e.writes)
	e.stats.recovered(found, cfg.Limits)

	growth := &growth{
		log: e.log, bytes: min(cfg.SegmentSize/8, cfg.CheckpointBytes/8, 2<<20), commands: uint64(cfg.CheckpointCommands / 8),
		stats: e.stats, wake: func() { p.parker.Wake(); c.parker.Wake() },
	}
	e.stats.swelling = swelling{step: growth.bytes / 2, wake: p.parker.Wake}
	e.stats.publish(found.Replica)
	pipe, err := newJournal(growth)
	if err != nil {
		return err
	}

	s.journal, s.writes, s.local, s.stats, s.opened = e.journal, e.writes, cfg.Clock, e.stats, func(uint64) { p.parker.Wake() }
	s.pipe = pipe
	s.mailbox = mailbox{wake: s.parker.Wake, done: c.parker.Wake}
	s.seize() // until Run, and again after it

	a.pipe, a.hasRoom, a.local, a.spin, a.stats = pipe, s.parker.Wake, cfg.Clock, cfg.Spin, e.stats
	a.mailbox = mailbox{wake: a.parker.Wake, done: c.parker.Wake}
	a.queries, a.failed = e.queries, e.gate.halt
	if err := a.start(cfg.WatchEvents, cfg.Watchers); err != nil {
		return err
	}

	p.folder, p.log, p.segmentSize, p.gate, p.stats, p.logger = e.folder, e.log, cfg.SegmentSize, e.gate, e.stats, cfg.Logger
	p.isOpen, p.becameFull = s.isOpen, c.parker.Wake

	c.folder, c.log, c.gate, c.stats, c.local, c.logger = e.folder, e.log, e.gate, e.stats, cfg.Clock, cfg.Logger
	c.everyBytes, c.everyCommands, c.interval, c.pieceSize = cfg.CheckpointBytes, cfg.CheckpointCommands, cfg.CheckpointInterval, cfg.SnapshotPiece
	c.replica, c.onApplier, c.onSequencer, c.sync, c.mark = a.Replica, &a.mailbox, &s.mailbox, e.journal.Sync, s.mark
	c.finished, c.stepOthers = p.parker.Wake, e.stepForCheckpoint
	c.start(found)

	l := &e.lookout
	l.folder, l.log, l.gate, l.logger, l.parker = e.folder, e.log, e.gate, cfg.Logger, park.NewGoroutine()
	l.mend, l.looked, p.look, c.look = c.mend, p.parker.Wake, l.look, l.look
	p.unsound = c.unsound.Load
	return nil
}

func (e *Executor) newLocalJournal(growth *growth) (*journal.Pipe[origin], error) {
	cfg := &e.cfg
	pipe := journal.NewPipe[origin](log.MaxPayload(cfg.SegmentSize), cfg.BatchSize, e.applier.parker.Wake)
	e.journal = journal.NewLocal(journal.LocalConfig{
		Log: e.log, SegmentSize: cfg.SegmentSize,
		Weak: cfg.Sync.weak(), SyncCommands: cfg.Sync.commands, SyncInterval: cfg.Sync.interval,
		Clock: cfg.Clock, Uptime: e.stats.uptime, Full: e.gate.isFull,
		Wake: e.sequencer.parker.Wake, Appended: growth.appended, Synced: e.stats.synced,
		Refused: e.gate.noteRefusal, Failed: e.gate.halt,
	}, pipe)
	return pipe, nil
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
	return e.gate.err()
}
