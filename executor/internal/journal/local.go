package journal

import (
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

const (
	sealAfter = 500 * time.Millisecond
	// smallestCommand is the least that a command takes in the log.
	smallestCommand = replica.LengthSize + 9
)

// LocalConfig is what a Local journal is given.
type LocalConfig struct {
	Log         *log.Writer
	SegmentSize int64
	// Weak means that the log doesn't sync as it appends. It is then synced after
	// SyncCommands commands, or SyncInterval after the first, unless those are 0.
	Weak         bool
	SyncCommands uint32
	SyncInterval time.Duration

	Clock  clock.Clock          // for timers
	Uptime func() time.Duration // for measurements
	Full   func() bool          // the disk is short of room

	Wake     func()                        // Due has come closer
	Appended func(log.Position, wire.Code) // after each attempt, with the log's end
	Synced   func(took time.Duration)      // commands became durable
	Refused  func(error)                   // the log had no segment for a frame
	Failed   func(error)                   // a write or sync did, and nothing more will be written
}

// Local commits a batch by appending it to the log, on its caller's goroutine.
type Local[O any] struct {
	LocalConfig
	pipe   *Pipe[O]
	atRisk uint32

	unsynced       uint32        // commands
	syncAt, sealAt time.Duration // by the boot clock
	err            error

	due       atomic.Int64
	busySince atomic.Int64 // the uptime plus one, or 0
}

// NewLocal returns a journal that fills pipe.
func NewLocal[O any](cfg LocalConfig, pipe *Pipe[O]) *Local[O] {
	j := &Local[O]{LocalConfig: cfg, pipe: pipe, syncAt: slots.Never, sealAt: slots.Never}
	j.due.Store(int64(slots.Never))
	if cfg.Weak {
		// Rotation syncs, so only one segment is at risk. The present one may be of another size.
		present, _ := cfg.Log.Usage()
		j.atRisk = uint32(min(max(cfg.SegmentSize, present-cfg.Log.Reusable()), log.MaxSegmentSize) / smallestCommand)
	}
	return j
}

// Claim implements Journal.
func (j *Local[O]) Claim() *Batch[O] { return j.pipe.Claim() }

// AtRisk implements Journal.
func (j *Local[O]) AtRisk() uint32 { return j.atRisk }

// Commit implements Journal. It returns once the batch is as durable as the policy asks.
func (j *Local[O]) Commit(b *Batch[O]) wire.Code {
	if j.err != nil && b.Failure != wire.StorageFull {
		b.Failure = wire.EngineHalted
	} else if b.Failure == wire.OK {
		b.Failure = j.append(&b.Frame)
	}
	failure, commands := b.Failure, b.Frame.Type == log.Commands
	j.pipe.Send()
	if failure == wire.OK && commands {
		j.plan()
	}
	j.Appended(j.Log.End(), failure)
	return failure
}

func (j *Local[O]) append(f *log.Frame) wire.Code {
	end := j.Log.End()
	if end.LSN+uint64(f.Count) > uint64(state.MaxLSN) {
		return wire.LSNExhausted
	}
	f.LSN, f.Slot = end.LSN+1, max(f.Slot, end.Slot)
	began := j.begin()
	var err error
	f.End, err = j.Log.Append(f.Type, f.Count, f.Slot, f.Payload)
	j.busySince.Store(0)
	switch {
	case errors.Is(err, log.ErrFull):
		j.Refused(err)
		return wire.StorageFull
	case err != nil:
		j.fail(err)
		return wire.StorageFailure
	case f.Type != log.Commands:
	case !j.Weak:
		j.Synced(j.Uptime() - began)
	default:
		if j.unsynced += f.Count; j.SyncCommands > 0 && j.unsynced >= j.SyncCommands && j.Sync() != nil {
			return wire.StorageFailure
		}
	}
	return wire.OK
}

// Sync implements Journal.
func (j *Local[O]) Sync() error {
	if j.err != nil {
		return j.err
	}
	began := j.begin()
	err := j.Log.Sync()
	if j.busySince.Store(0); err != nil {
		j.fail(err)
		return err
	}
	if j.unsynced > 0 {
		j.Synced(j.Uptime() - began)
	}
	j.unsynced = 0
	return nil
}

// fail follows a failed write or sync. What the disk now holds is unknown, and
// only recovery can find out.
func (j *Local[O]) fail(err error) {
	j.err = err
	j.Failed(err)
}

func (j *Local[O]) begin() time.Duration {
	now := j.Uptime()
	j.busySince.Store(int64(now) + 1)
	return now
}

// CommitAge implements Journal.
func (j *Local[O]) CommitAge() time.Duration {
	if since := j.busySince.Load(); since != 0 {
		return max(0, j.Uptime()-time.Duration(since))
	}
	return 0
}

// plan sets the timers that follow a batch of commands.
func (j *Local[O]) plan() {
	if j.Weak && j.SyncCommands == 0 && j.SyncInterval == 0 {
		return
	}
	now := j.Clock.Boot()
	if j.sealAt = now + sealAfter; j.SyncInterval > 0 {
		j.syncAt = min(j.syncAt, now+j.SyncInterval)
	}
	// A timer that only moves away is left to go off early, and is set again then.
	if due := min(j.syncAt, j.sealAt); due < j.Due() {
		j.due.Store(int64(due))
		j.Wake()
	}
}

// Due implements Journal.
func (j *Local[O]) Due() time.Duration { return time.Duration(j.due.Load()) }

// Tend implements Journal. It syncs on the policy's timer, and seals a log that has gone quiet.
func (j *Local[O]) Tend() (worked bool) {
	if j.Due() == slots.Never {
		return false
	}
	switch now := j.Clock.Boot(); {
	case now < j.Due():
		return false
	case now >= j.syncAt:
		j.syncAt, worked = slots.Never, true
		_ = j.Sync() // Failed has heard
	case now >= j.sealAt && (j.Full() || j.Seal()):
		j.sealAt, worked = slots.Never, true
	}
	j.due.Store(int64(min(j.syncAt, j.sealAt)))
	return worked
}

// Mark implements Journal.
func (j *Local[O]) Mark(lsn uint64) bool {
	b := j.Claim()
	if b != nil {
		b.Frame.Type, b.Frame.Payload = log.Marker, binary.LittleEndian.AppendUint64(b.Frame.Payload, lsn)
		j.Commit(b)
	}
	return b != nil
}

// Seal implements Journal.
func (j *Local[O]) Seal() bool {
	b := j.Claim()
	if b != nil {
		_ = j.Sync() // a seal vouches only for what is durable; after a failure Commit writes nothing
		b.Frame.Type = log.Seal
		j.Commit(b)
	}
	return b != nil
}
