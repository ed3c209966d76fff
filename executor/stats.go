package executor

import (
	"encoding/hex"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

// stats is what the stages publish. It is all atomics, so reading it never
// holds up a stage.
type stats struct {
	startupKind                  string
	snapshotLoaded, framesPlayed uint64

	lsn, loggedLSN                                        atomic.Uint64
	resources, reservations, members, operations, waiters atomic.Uint64
	watchers, backlog, oldestDue, quarantine              atomic.Uint64
	snapshotSize                                          atomic.Int64

	checkpoints, checkpointFailures, activeSnapshot atomic.Uint64
	checkpointAt, checkpointTook                    atomic.Int64

	batchSize, syncTime, requestTime histogram

	results [wire.Backup + 1]atomic.Pointer[[256]atomic.Uint64] // by kind, then code
}

func (s *stats) init(found *recovery) {
	s.startupKind, s.snapshotLoaded, s.framesPlayed = found.kind(), found.loaded.LSN, found.frames
	s.activeSnapshot.Store(found.loaded.LSN)
	s.loggedLSN.Store(found.position.LSN)
	s.batchSize.bounds, s.syncTime.bounds, s.requestTime.bounds = &sizeBounds, &timeBounds, &timeBounds
}

// Count counts a reply. The executor counts its own; this is for those made outside it.
func (e *Executor) Count(kind wire.Kind, code wire.Code) { e.stats.count(kind, code, 1) }

func (s *stats) count(kind wire.Kind, code wire.Code, n uint64) {
	if int(kind) >= len(s.results) {
		kind = 0
	}
	row := &s.results[kind]
	if row.Load() == nil {
		row.CompareAndSwap(nil, new([256]atomic.Uint64))
	}
	row.Load()[code].Add(n)
}

// tally counts a run of equal results with one atomic operation. One for each
// would make the applier wait, each time, for all of its stores to reach the cache.
type tally struct {
	kind wire.Kind
	code wire.Code
	n    uint64
}

func (a *applier) count(kind wire.Kind, code wire.Code) {
	if t := &a.tally; t.kind != kind || t.code != code {
		a.publishTally()
		t.kind, t.code = kind, code
	}
	a.tally.n++
}

func (a *applier) publishTally() {
	if t := &a.tally; t.n > 0 {
		a.e.stats.count(t.kind, t.code, t.n)
		t.n = 0
	}
}

func (s *stats) checkpointed(lsn uint64, began, ended time.Duration) {
	s.activeSnapshot.Store(lsn)
	s.checkpointAt.Store(int64(ended))
	s.checkpointTook.Store(int64(ended - began))
	s.checkpoints.Add(1)
}

// observeLatency takes requests that arrived together as one observation of many.
func (s *stats) observeLatency(origins []origin, now time.Duration) {
	for start, i := 0, 1; start < len(origins); i++ {
		if o := &origins[start]; i == len(origins) || origins[i].Received != o.Received {
			if o.Session != nil {
				s.requestTime.observe(uint64(max(0, now-o.Received)), uint64(i-start))
			}
			start = i
		}
	}
}

func (a *applier) publish() {
	a.publishTally()
	s, used := &a.e.stats, a.machine.Usage()
	s.resources.Store(uint64(used.Resources))
	s.reservations.Store(uint64(used.Reservations))
	s.members.Store(uint64(used.Members))
	s.operations.Store(uint64(used.Operations))
	s.waiters.Store(uint64(used.Waiters))
	s.snapshotSize.Store(a.machine.SnapshotSize())
	s.lsn.Store(uint64(a.machine.LSN()))
}

func (a *applier) publishBacklog() {
	count, oldest := a.machine.Backlog(a.e.clock.slot(a.now))
	a.e.stats.backlog.Store(uint64(count))
	a.e.stats.oldestDue.Store(uint64(oldest))
	a.e.stats.quarantine.Store(uint64(a.machine.QuarantinedUntil()))
}

// Status reports on the executor. It leaves the server's own fields empty.
func (e *Executor) Status() wire.Status {
	s, l := &e.stats, e.cfg.Limits
	slot := uint64(e.clock.slot(e.clock.now()))
	seconds := func(slots uint64) float64 { return e.clock.start(state.Slot(slots)).Seconds() }
	usage := func(used *atomic.Uint64, capacity uint32) wire.Usage {
		return wire.Usage{Used: used.Load(), Capacity: uint64(capacity)}
	}
	queued := uint64(min(e.writes.Used(), e.cfg.SubmissionQueue))
	logBytes, segments := e.log.Usage()
	status := wire.Status{
		StoreID: hex.EncodeToString(e.store[:]), UptimeSeconds: e.Uptime().Seconds(), Sync: e.cfg.Sync.String(),
		AppliedLSN: s.lsn.Load(), Slot: slot, ExpirationBacklog: s.backlog.Load(), AcceptingWrites: true,
		QuarantineSeconds: seconds(max(s.quarantine.Load(), slot) - slot),
		SlotSeconds:       seconds(1), MaxTTLSeconds: seconds(uint64(l.TTLSlots)),
		HistoryWindowSeconds: seconds(uint64(l.HistorySlots)), RetryWindowSeconds: seconds(uint64(l.RetrySlots)),
		Tables: map[string]wire.Usage{
			"resources": usage(&s.resources, l.Resources), "reservations": usage(&s.reservations, l.Reservations),
			"members": usage(&s.members, l.Members), "operations": usage(&s.operations, l.Operations),
			"waiters": usage(&s.waiters, l.Waiters), "watchers": usage(&s.watchers, uint32(e.cfg.Watchers)),
			"submission_queue": {Used: queued, Capacity: uint64(e.cfg.SubmissionQueue)},
		},
		QueueDepth: queued, Waiters: s.waiters.Load(), Results: s.resultsByName(),
		BatchSize: s.batchSize.export(1), SyncSeconds: s.syncTime.export(1e9), RequestSeconds: s.requestTime.export(1e9),
		LogBytes: uint64(logBytes), LogSegments: uint64(segments),
		Checkpoints: s.checkpoints.Load(), CheckpointFailures: s.checkpointFailures.Load(),
		CheckpointAgeSeconds:      (e.Uptime() - time.Duration(s.checkpointAt.Load())).Seconds(),
		CheckpointDurationSeconds: time.Duration(s.checkpointTook.Load()).Seconds(),
		StartupKind:               s.startupKind, SnapshotLSNLoaded: s.snapshotLoaded, FramesReplayed: s.framesPlayed,
		ActiveSnapshotLSN: s.activeSnapshot.Load(),
	}
	if due := s.oldestDue.Load() + 1; status.ExpirationBacklog > 0 {
		status.SlotLag = max(slot, due) - due
	}
	if code := e.stopCode(); code != wire.OK {
		status.AcceptingWrites, status.WritesRefused = false, code.String()
	} else if e.full.Load() {
		status.AcceptingWrites, status.WritesRefused = false, wire.StorageFull.String()
	}
	return status
}

func (s *stats) resultsByName() map[string]map[string]uint64 {
	results := map[string]map[string]uint64{}
	for kind := range s.results {
		row := s.results[kind].Load()
		if row == nil {
			continue
		}
		name, counts := wire.Kind(kind).String(), map[string]uint64{}
		if kind == 0 {
			name = "unknown"
		}
		for code := range row {
			if n := row[code].Load(); n > 0 {
				counts[wire.Code(code).String()] = n
			}
		}
		results[name] = counts
	}
	return results
}
