package executor

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/allocdb/allocdb/executor/internal/feed"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
)

// Config is everything that an Executor is given. Start from DefaultConfig.
type Config struct {
	Dir    string
	Limits state.Limits
	Rules  state.Rules // a store under older ones is raised to these
	Sync   SyncPolicy
	// MustExist refuses to make a store, or its folder.
	MustExist bool

	SubmissionQueue    int // in cells of ring.CellSize bytes
	BatchSize          int
	CommandBytes       int
	ExpirationsPerTick int
	Watchers           int
	SegmentSize        int64

	// These have no flag. A simulation makes them small, to start fast and to overflow them.
	QueryQueue    int // in cells
	WatchEvents   int // kept for watchers, beside their feeds; a power of two, at least 8
	ReadInterval  int // the work, in units of about 10 ns, after which a batch pauses for reads
	SnapshotPiece int // the most bytes of a snapshot that the applier encodes between two batches

	CheckpointBytes    int64
	CheckpointCommands int64
	CheckpointInterval time.Duration // the least time between two that nobody asked for

	PinCPU int  // negative for none
	Spin   bool // the applier may spin for a moment before it sleeps

	FS     vfs.FS
	Clock  clock.Clock
	Rand   io.Reader // for the store id and salts; nil means crypto/rand
	Logger *slog.Logger
}

// DefaultConfig returns the defaults of `serve`, on the real disk and clocks.
func DefaultConfig(dir string) Config {
	return Config{
		Dir: dir, Limits: defaultLimits(), Rules: state.LatestRules,
		SubmissionQueue: 16384, BatchSize: 8192, CommandBytes: 64 << 10, ExpirationsPerTick: 4096, Watchers: 256,
		SegmentSize: 16 << 20, QueryQueue: 4096, WatchEvents: 1 << 15, SnapshotPiece: 32 << 10, ReadInterval: 4096,
		CheckpointBytes: 256 << 20, CheckpointCommands: 5_000_000, CheckpointInterval: 5 * time.Second,
		PinCPU: -1, Spin: park.CanSpin(), FS: vfs.OS(), Clock: clock.System(), Logger: slog.Default(),
	}
}

func defaultLimits() state.Limits {
	const slot = 10 * time.Millisecond
	return state.Limits{
		SlotDuration: slot, Resources: 1 << 20, Reservations: 1 << 20, Members: 2 << 20, BundleSize: 256,
		Operations: 1 << 20, ExpirationBucket: 1 << 20, Waiters: 16384,
		TTLSlots: Slots(time.Hour, slot), WaitSlots: Slots(24*time.Hour, slot),
		HistorySlots: Slots(30*time.Second, slot), RetrySlots: Slots(5*time.Minute, slot),
	}
}

// Slots converts d to slots, rounding up and saturating.
func Slots(d, slot time.Duration) uint32 { return slots.Of(d, slot) }

// Validate names the first flag that is out of range.
func (c *Config) Validate() error {
	if err := c.Limits.Validate(); err != nil {
		return err
	}
	for _, f := range []struct {
		flag               string
		value, least, most int64
	}{
		{"max-submission-queue", int64(c.SubmissionQueue), 1, 1 << 22},
		{"max-batch-size", int64(c.BatchSize), 1, 1 << 16},
		{"max-command-bytes", int64(c.CommandBytes), 512, 1<<20 - replica.LengthSize},
		{"max-expirations-per-tick", int64(c.ExpirationsPerTick), 1, 1 << 20},
		{"max-watchers", int64(c.Watchers), 1, 1 << 16},
		{"segment-size", c.SegmentSize, log.MinSegmentSize, log.MaxSegmentSize},
		{"checkpoint-bytes", c.CheckpointBytes, 1, 1 << 50},
		{"checkpoint-commands", c.CheckpointCommands, 1, 1 << 50},
	} {
		if f.value < f.least || f.value > f.most {
			return fmt.Errorf("--%s is %d; it must be from %d to %d", f.flag, f.value, f.least, f.most)
		}
	}
	if c.CheckpointInterval < 0 || c.CheckpointInterval > 24*time.Hour {
		return errors.New("--checkpoint-min-interval must be from 0 to 24h")
	}
	if c.QueryQueue < 1 || c.WatchEvents < 8 || c.WatchEvents&(c.WatchEvents-1) != 0 {
		return errors.New("QueryQueue must be positive, and WatchEvents a power of two from 8 up")
	}
	if c.Rules > state.LatestRules {
		return fmt.Errorf("there is no version %d of the rules", c.Rules)
	}
	if c.PinCPU >= 0 {
		if err := park.CheckCPU(c.PinCPU); err != nil {
			return fmt.Errorf("--pin-cpu is %d: %w", c.PinCPU, err)
		}
	}
	return nil
}

// maxCommand is CommandBytes, unless a frame of this segment size is smaller.
func (c *Config) maxCommand() int {
	return min(c.CommandBytes, log.MaxPayload(c.SegmentSize)-replica.LengthSize)
}

// Memory is the most that an Executor can take, in bytes.
func (c *Config) Memory() int64 {
	cells := 2 * int64(c.SubmissionQueue+c.CommandBytes/ring.CellSize+c.QueryQueue+c.ExpirationsPerTick)
	frames := int64(journal.Depth+2) * int64(log.MaxPayload(c.SegmentSize)+32*c.BatchSize)
	return c.Limits.Memory() + cells*(ring.CellSize+48) + frames + feed.Memory(c.WatchEvents, c.Watchers) +
		256*int64(c.Limits.Waiters) + 128*int64(c.Watchers)
}

func (c *Config) logOptions() log.Options {
	return log.Options{SegmentSize: c.SegmentSize, Durability: c.Sync.durability, Rand: c.Rand}
}

// SyncPolicy says when the log is synced. The zero value is `always`.
type SyncPolicy struct {
	durability log.Durability
	commands   uint32        // every=N
	interval   time.Duration // every=100ms
}

// ParseSyncPolicy reads the value of --sync.
func ParseSyncPolicy(text string) (SyncPolicy, error) {
	switch text {
	case "always":
		return SyncPolicy{durability: log.SyncData}, nil
	case "full":
		return SyncPolicy{durability: log.SyncFull}, nil
	case "checkpoint", "never":
		return SyncPolicy{durability: log.Deferred}, nil
	}
	if every, ok := strings.CutPrefix(text, "every="); ok {
		if n, err := strconv.ParseUint(every, 10, 32); err == nil && n > 0 {
			return SyncPolicy{durability: log.Deferred, commands: uint32(n)}, nil
		}
		if d, err := time.ParseDuration(every); err == nil && d > 0 && d <= time.Hour {
			return SyncPolicy{durability: log.Deferred, interval: d}, nil
		}
	}
	return SyncPolicy{}, fmt.Errorf("--sync is %q; it must be always, full, every=N (commands), "+
		"every=DURATION (up to 1h), checkpoint or never", text)
}

func (p SyncPolicy) String() string {
	switch {
	case p.durability == log.SyncData:
		return "always"
	case p.durability == log.SyncFull:
		return "full"
	case p.commands > 0:
		return fmt.Sprintf("every=%d", p.commands)
	case p.interval > 0:
		return fmt.Sprintf("every=%v", p.interval)
	}
	return "checkpoint"
}

// weak reports whether a power loss can lose acknowledged writes.
func (p SyncPolicy) weak() bool { return p.durability == log.Deferred }
