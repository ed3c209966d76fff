// Package consensus is the journal of a cluster's member. A batch is committed
// once a majority has it on disk. The algorithm is go.etcd.io/raft's; this
// package gives it a log, a network and a clock, and decides who is a member.
//
// Whoever is the sequencer runs Raft, in Tend, and never waits there. Two stages
// do the file work: Disk appends to the log, and Courier sends snapshots.
package consensus

import (
	"bytes"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/peer"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

const (
	// With two batches on their way, one is being replicated while the next
	// fills, and batching needs no timer.
	maxProposed = 2
	// But a batch costs every member a sync and two messages, whatever its size. So none
	// follows a small one that is about to commit: its commands go with those that come meanwhile.
	smallBatch, promptCommit = 128, 2 * time.Millisecond
	// No term's batches come this close to the last LSN.
	lsnMargin = 1 << 24
)

// Host is the executor, as its journal needs it. Its methods don't block.
type Host interface {
	// Lead and Follow are called by the sequencer when the role changes. The applier
	// runs what they return, in its place among the batches.
	Lead(*Reign) func()
	Follow() func()
	// Prepare finds memory for limits, and Propose has the leader log a command of
	// the sidecar's own, unless it says why not. The applier calls both.
	Prepare(state.Limits) error
	Propose(*Reign, wire.Command) error
	// Ship takes a checkpoint, and calls done with it from any goroutine.
	Ship(done func(Shipment, error))
	// Applied is what the applier has last published.
	Applied() (lsn uint64, limits state.Limits, rules state.Rules)
	// Full reports whether the disk is short of room. Keep says whether this member
	// must then refuse writes, since it has nobody to hand over to.
	Full() bool
	Keep(bool)

	Run()       // plays the sequencer, if nobody else is
	Wake()      // its own goroutine
	WakeReads() // the applier, for a Reign's confirmed reads
	Appended(end log.Position, failure wire.Code)
	Synced(took time.Duration)
	Committed(took time.Duration)
	// Stop ends the executor. If mark is set, the folder must never serve again.
	Stop(err error, mark folder.Mark)
}

// Reign is one spell of answering clients.
type Reign struct {
	Number uint64
	// The applier raises Asked to have it confirmed that this member still
	// leads. Confirmed reaches the same number once a majority has said so.
	Asked, Confirmed atomic.Uint64
}

// Config is what a Journal is given.
type Config struct {
	cluster.Config
	Host       Host
	Store      [16]byte
	Run        uint64           // tells this process from any other
	Secret     uint64           // for nonces
	Replica    *replica.Replica // as recovered; it is read only by New
	Log        *log.Writer
	MaxPayload int // of a frame
	BatchSize  int
	Rules      state.Rules // the latest that this program applies
	Clock      clock.Clock
	Uptime     func() time.Duration
	Logger     *slog.Logger
	Tally      *Tally
}

// Tally is what a process counts through all of its executors.
type Tally struct{ Reigns, LeaderChanges uint64 }

// Journal implements journal.Journal. Receive, HangUp, Ask, Leave, View and Applied are for any goroutine.
type Journal[O any] struct {
	*node
	pipe     *journal.Pipe[O]
	batch    journal.Batch[O]
	proposed []proposal[O] // oldest first
	spare    [][]O
}

// proposal is a batch of this reign that the applier has not been given yet.
type proposal[O any] struct {
	index   uint64 // of its entry; of the one before, if it has failed
	origins []O
	at      time.Duration // by Uptime
	made    time.Duration // by the boot clock
	failure wire.Code
	payload []byte // if it has failed
}

// New returns a journal that fills pipe.
func New[O any](cfg Config, pipe *journal.Pipe[O]) (*Journal[O], error) {
	j := &Journal[O]{pipe: pipe}
	j.batch.Frame.Payload = make([]byte, 0, cfg.MaxPayload)
	var err error
	j.node, err = newNode(cfg, j.forget)
	return j, err
}

// forget drops the batches of a reign that has ended. Their entries may yet
// commit, so their callers can be told nothing: their connections close.
func (j *Journal[O]) forget() { j.proposed = nil }

// Claim implements journal.Journal.
func (j *Journal[O]) Claim() *journal.Batch[O] {
	if j.reign == nil || j.handingOver || len(j.proposed) == maxProposed || j.now < j.gatherUntil() {
		return nil
	}
	origins := j.batch.Origins
	if n := len(j.spare); origins == nil && n > 0 {
		origins, j.spare = j.spare[n-1], j.spare[:n-1]
	} else if origins == nil {
		origins = make([]O, 0, j.BatchSize)
	}
	j.batch = journal.Batch[O]{Frame: log.Frame{Payload: j.batch.Frame.Payload[:0]}, Origins: origins[:0]}
	return &j.batch
}

// gatherUntil needs no timer, since the commit or the next command brings another try.
func (j *Journal[O]) gatherUntil() time.Duration {
	if len(j.proposed) == 0 || len(j.proposed[0].origins) >= smallBatch {
		return 0
	}
	return j.proposed[0].made + promptCommit
}

// Commit implements journal.Journal. It returns once the batch is proposed.
func (j *Journal[O]) Commit(b *journal.Batch[O]) wire.Code {
	if lsn, _, _ := j.Host.Applied(); b.Failure == wire.OK && b.Frame.Count > 0 && lsn > uint64(state.MaxLSN)-lsnMargin {
		b.Failure = wire.LSNExhausted
	}
	p := proposal[O]{origins: b.Origins, at: j.Uptime(), made: j.now, failure: b.Failure}
	if b.Failure != wire.OK {
		p.payload = bytes.Clone(b.Frame.Payload)
	} else if err := j.raft.Propose(replica.BatchData(&b.Frame, b.Time)); err != nil {
		j.resign()
		return wire.Recovering
	} else {
		j.last++
	}
	p.index, b.Origins = j.last, nil
	j.proposed = append(j.proposed, p)
	return p.failure
}

// Tend implements journal.Journal. It runs Raft, and gives the applier what is committed.
func (j *Journal[O]) Tend() bool {
	worked := j.step()
	for j.feed() {
		worked = true
	}
	return j.settleRole() || worked
}

// feed puts the next thing in the pipe, if there is one and room for it.
func (j *Journal[O]) feed() bool {
	failed := len(j.proposed) > 0 && j.proposed[0].failure != wire.OK && j.proposed[0].index <= j.fed
	if len(j.calls) == 0 && !failed && !j.canFeed() {
		return false
	}
	b := j.pipe.Claim()
	switch {
	case b == nil:
		return false
	case len(j.calls) > 0:
		b.Call, j.calls = j.calls[0], j.calls[1:]
	case failed:
		b.Failure, b.Frame.Payload = j.proposed[0].failure, j.proposed[0].payload
		j.takeProposal(b)
	default:
		e := j.log.at(j.fed + 1)
		b.Entry, b.Arrived = replica.Logged{Entry: peer.FromRaft(e.Entry), Before: e.before}, e.arrived
		if len(j.proposed) > 0 && j.proposed[0].index == b.Entry.Index {
			j.Host.Committed(j.Uptime() - j.proposed[0].at)
			j.takeProposal(b)
		}
		j.passed(b.Entry.Entry)
	}
	j.pipe.Send()
	return true
}

func (j *Journal[O]) takeProposal(b *journal.Batch[O]) {
	if cap(b.Origins) > 0 {
		j.spare = append(j.spare, b.Origins)
	}
	b.Origins = j.proposed[0].origins
	j.proposed = slices.Delete(j.proposed, 0, 1)
}

// Sync implements journal.Journal. Only entries that are on this member's disk are applied.
func (j *Journal[O]) Sync() error { return nil }

// AtRisk implements journal.Journal.
func (j *Journal[O]) AtRisk() uint32 { return 0 }

// Mark implements journal.Journal. A member's log has no markers.
func (j *Journal[O]) Mark(uint64) bool { return true }

// Seal implements journal.Journal. Retire does that for a member.
func (j *Journal[O]) Seal() bool { return true }

// CommitAge implements journal.Journal.
func (j *Journal[O]) CommitAge() time.Duration { return j.Disk.age() }
