package sim

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/executor/state"
)

const (
	dataDir = "/var/data"
	logDir  = dataDir + "/wal"
	snapDir = dataDir + "/snap"
)

// policy is a value of --sync, with the most acknowledged commands that it lets
// a power loss take.
type policy struct {
	flag   string
	atRisk int
}

const unbounded = 1 << 30

var policies = []policy{
	{"always", 0}, {"always", 0}, {"always", 0}, {"full", 0},
	{"every=1", 0}, {"every=5", 4}, {"every=50ms", unbounded}, {"checkpoint", unbounded},
}

// roomy limits are above any that a seed draws.
func roomy(slot time.Duration) state.Limits {
	return state.Limits{
		SlotDuration: slot, Resources: 32, Reservations: 80, Members: 160, BundleSize: 8, Operations: 256,
		ExpirationBucket: 64, Waiters: 16, TTLSlots: 100, WaitSlots: 20_000, HistorySlots: 50, RetrySlots: 400,
	}
}

func (w *world) configure() {
	w.cfg = executor.DefaultConfig(dataDir)
	w.cfg.Logger = slog.New(slog.DiscardHandler)
	if w.cfg.Limits.SlotDuration = pick(w, time.Millisecond, 10*time.Millisecond, 100*time.Millisecond, time.Second); w.oneIn(4) {
		w.disk.volume = pick[int64](w, 448, 640, 1024) << 10
	}
	if w.cfg.Rules = state.LatestRules; w.oneIn(4) {
		w.cfg.Rules = pick[state.Rules](w, 1, 1, 2) // until some restart
	}
	w.disk.free()
	w.drawLimits(&w.cfg.Limits)
	w.drawSettings()
}

func (w *witness) drawLimits(l *state.Limits) {
	// Mostly generous, or every command would be refused for the same reason.
	draw := func(tight, generous int) uint32 {
		if w.oneIn(12) {
			return uint32(1 + w.rand.IntN(tight))
		}
		return uint32(generous/2 + w.rand.IntN(generous/2+1))
	}
	l.Resources, l.Reservations, l.Members, l.BundleSize = draw(6, 20), draw(6, 60), draw(10, 120), draw(2, 6)
	l.Operations, l.ExpirationBucket, l.Waiters = draw(20, 200), pick[uint32](w, 1, 2, 8), draw(2, 12)
	l.TTLSlots, l.WaitSlots, l.RetrySlots = draw(8, 60), draw(8, 600), draw(20, 150)
	l.HistorySlots = min(l.TTLSlots, draw(3, 30))
	if w.oneIn(8) {
		l.Operations = 8 + w.rand.Uint32N(16) // room for a few holds, and then full
	}
}

func (w *world) drawSettings() {
	w.drawSizes(&w.cfg)
	w.setPolicy(pick(w, policies...))
}

func (w *witness) drawSizes(c *executor.Config) {
	c.SubmissionQueue, c.QueryQueue, c.BatchSize = pick(w, 2, 24, 56, 56, 56), pick(w, 2, 12, 28), pick(w, 1, 2, 5, 32, 32, 32)
	if w.oneIn(3) {
		c.SubmissionQueue, c.BatchSize = 256, pick(w, 40, 100, 256)
	}
	c.SnapshotPiece = pick(w, 1, 1, 200, 32<<10)
	c.CommandBytes, c.ExpirationsPerTick = pick(w, 512, 1024), pick(w, 1, 2, 16)
	c.Watchers, c.WatchEvents = pick(w, 1, 4), pick(w, 8, 64, 256)
	c.ReadInterval = pick(w, 1, 100, 4096)
	c.SegmentSize = pick[int64](w, 32, 32, 48, 64) << 10
	c.CheckpointBytes, c.CheckpointCommands = pick[int64](w, 16<<10, 100<<10, 1<<30), pick[int64](w, 10, 80, 1<<30)
	c.CheckpointInterval = pick(w, 0, 20*c.Limits.SlotDuration)
}

func (w *world) setPolicy(p policy) {
	var err error
	if w.cfg.Sync, err = executor.ParseSyncPolicy(p.flag); err != nil {
		w.failf("%v", err)
	}
	w.journal.nextPolicy = p
}

// entropy is a seeded source of salts and store ids.
type entropy struct{ *rand.Rand }

func (e entropy) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e.Uint32())
	}
	return len(p), nil
}
