package executor

import (
	"cmp"
	"fmt"
	"time"

	"github.com/allocdb/allocdb/executor/internal/consensus"
	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/peer"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

// openExecutor starts on a member's store, as a follower. It takes over f and found.
func (m *Member) openExecutor(f *folder.Folder, found *folder.Recovery) (_ *Executor, err error) {
	cfg := &m.cfg
	e := &Executor{cfg: *cfg, maxCommand: cfg.maxCommand(), stats: newStats(), folder: f}
	e.applier.Replica = found.Replica
	defer func() {
		if err != nil {
			e.Close()
		}
	}()
	if rules := found.Machine.Rules(); rules > cfg.Rules {
		return nil, fmt.Errorf("version %d of the rules is %w", rules, state.ErrVersion)
	}
	secret, err := peer.Draw(cfg.Rand)
	if err != nil {
		return nil, err
	}
	if err := e.openLog(found); err != nil {
		return nil, err
	}
	err = e.assemble(found, func(growth *growth) (*journal.Pipe[origin], error) {
		pipe := journal.NewPipe[origin](0, 0, e.applier.parker.Wake)
		e.member, err = consensus.New(consensus.Config{
			Config: m.cluster, Host: &host{e, growth, m.cluster.Changed}, Store: f.Store, Run: m.run, Secret: secret,
			Replica: found.Replica, Log: e.log, MaxPayload: log.MaxPayload(cfg.SegmentSize), BatchSize: cfg.BatchSize,
			Rules: cfg.Rules, Clock: cfg.Clock, Uptime: e.stats.uptime, Logger: cfg.Logger, Tally: &m.tally,
		}, pipe)
		e.journal = e.member
		return pipe, err
	})
	if err != nil {
		e.member = nil
		return nil, err
	}
	e.applier.entered, e.preparer.isOpen = e.member.Applied, func() bool { return true }
	e.sequencer.opened = func(reign uint64) {
		e.reign.Store(reign)
		m.cluster.Changed()
	}
	e.gate.passing.Store(true)
	e.preparer.check()
	if logged := found.Machine.Limits(); logged != cfg.Limits {
		cfg.Logger.Warn("the flags differ from the cluster's limits, which are the ones in force; `cluster set-limits` changes them",
			"in_force", differingFlags(logged, cfg.Limits))
	}
	e.reportRecovery(found, found.Machine.Slot())
	return e, nil
}

// host is the executor as a member's journal sees it. It implements consensus.Host.
type host struct {
	e       *Executor
	growth  *growth
	changed func()
}

func (h *host) Lead(reign *consensus.Reign) func() {
	e := h.e
	e.sequencer.reign = reign.Number
	return func() {
		// Time goes on from the last that was logged, by this process's own clock alone. Other
		// members' clocks have no part in it, nor what this one showed in an earlier reign.
		a := &e.applier
		resumed := slots.Record{Elapsed: min(a.Clock.Elapsed+e.cfg.Clock.Boot()-a.stamped, slots.EndOfTime)}
		clock, err := slots.Resume(e.cfg.Clock, a.Machine.Limits().SlotDuration, resumed, a.Machine.Slot())
		if err != nil {
			e.gate.halt(err)
			return
		}
		var first opening
		if a.Machine.Usage().Waiters > 0 {
			first.chores = choreAway
		}
		e.lead(reign, &clock, first)
	}
}

// Follow tells no caller anything: a write that was proposed may commit under
// another leader, so all that can be done is to close its connection.
func (h *host) Follow() func() {
	e := h.e
	e.sequencer.follow()
	e.reign.Store(0)
	h.changed()
	return func() {
		e.applier.leader = nil
		e.applier.events.CloseFeeds()
		e.clock.Store(nil)
		e.stats.stopLeading()
	}
}

func (h *host) Prepare(l state.Limits) error { return h.e.applier.Machine.Grow(l) }

func (h *host) Propose(reign *consensus.Reign, c wire.Command) error {
	l := h.e.applier.leader
	if l == nil || l.reign != reign {
		return cluster.ErrNotLeader
	}
	if c.Kind == wire.SetLimits {
		limits, err := state.DecodeLimits(c.Args)
		if err = cmp.Or(err, l.machine.CheckLimitsAt(l.slot(), limits)); err != nil {
			return err
		}
	}
	l.push(c) // if there is no room, it is asked again
	l.proposals.wake()
	return nil
}

func (h *host) Ship(done func(consensus.Shipment, error)) {
	c := &h.e.checkpointer
	c.request(func(info snap.Info, err error) {
		s := consensus.Shipment{Size: info.Size, Index: c.entry.Index, Term: c.entry.Term}
		if err == nil {
			s.File, err = c.folder.OpenSnapshot(info)
		}
		if err != nil {
			s = consensus.Shipment{}
		}
		done(s, err)
	})
}

func (h *host) Appended(end log.Position, failure wire.Code) {
	end.LSN = h.e.stats.lsn.Load() // a member's frames take none
	h.growth.appended(end, failure)
}

func (h *host) Stop(err error, mark folder.Mark) {
	if mark != "" {
		h.e.mark = func() error { return h.e.folder.SetMark(mark, err) }
	}
	h.e.gate.halt(err)
}

func (h *host) Applied() (uint64, state.Limits, state.Rules) { return h.e.stats.applied() }
func (h *host) Full() bool                                   { return h.e.gate.isFull() }
func (h *host) Keep(keep bool)                               { h.e.gate.passing.Store(!keep) }
func (h *host) Run()                                         { h.e.sequencer.run() }
func (h *host) Wake()                                        { h.e.sequencer.parker.Wake() }
func (h *host) WakeReads()                                   { h.e.applier.parker.Wake() }
func (h *host) Synced(took time.Duration)                    { h.e.stats.synced(took) }
func (h *host) Committed(took time.Duration)                 { h.e.stats.commitTime.observe(uint64(took), 1) }
