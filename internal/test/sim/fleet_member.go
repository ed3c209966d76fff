package sim

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/internal/link"
	"github.com/allocdb/allocdb/internal/server"
	"github.com/allocdb/allocdb/internal/test/simfs"
)

// Nothing tells a stepped member that a timer is due, so it gets a turn at each of Raft's ticks.
const pollEvery = 50 * time.Millisecond

// seat is a machine for a member, whose supervisor restarts the process while it is staffed.
type seat struct {
	f       *fleet
	site    int
	address string
	staffed bool
	carries bool        // it came with a single sidecar's store
	rules   state.Rules // the latest of its program
	clock   clocks
	disk    *volume
	process *process // nil while it is down

	stalledUntil time.Duration
}

func (f *fleet) newSeat(site int) *seat {
	s := &seat{f: f, site: site, address: f.newAddress(), rules: state.LatestRules, clock: clocks{w: f.witness, wall: trueEpoch}}
	if f.oneIn(12) {
		s.rules = pick[state.Rules](f, 1, 2) // until some restart
	}
	s.clock.reboot()
	s.clock.boot += f.upTo(time.Hour)
	s.mount(f.newDisk())
	return s
}

// process is one run of `serve --peers`.
type process struct {
	*seat
	disk   *volume
	member *executor.Member
	exec   *executor.Executor // the latest
	relay  *server.Relay
	links  []*conduit
	sender cluster.Sender
	view   cluster.View // as of its last change
	kept   memory
	faults int // of the disk, before it started

	held         [stageRelay + 1]time.Duration // each stage rests until then
	checkpointer bool                          // a checkpoint is under way, further up the stack
	polls        int
	checked      uint64 // the last index at which its state was compared
	left         bool   // it has handed over, and is to stop
}

func (p *process) alive() bool { return p.process == p && !p.disk.Crashed() && p.f.failed == nil }

func (s *seat) start() {
	f := s.f
	if s.process != nil || !s.staffed {
		return
	}
	if f.chaos && f.oneIn(6) {
		s.rules = state.LatestRules
	}
	if f.chaos && f.oneIn(12*f.lull) {
		s.disk.arm(pick(f, crash, crash, pick(f, ioFaults...)), 45)
	}
	cfg := executor.DefaultConfig(dataDir)
	cfg.Limits, cfg.Rules, cfg.FS, cfg.Clock, cfg.Rand, cfg.Logger = f.limits, s.rules, s.disk, &s.clock, entropy{f.rand}, f.logger(s.address)
	f.drawSizes(&cfg)
	cfg.SnapshotPiece, cfg.CheckpointBytes = max(cfg.SnapshotPiece, 200), pick[int64](f, 32<<10, 200<<10, 200<<10, 1<<30)

	p := &process{seat: s, disk: s.disk, faults: s.disk.faults, kept: memory{events: cfg.WatchEvents}}
	p.relay = server.NewSteppedRelay(server.Config{MaxConnections: 1024, IOTimeout: time.Hour, Logger: cfg.Logger})
	s.process, s.clock.reads = p, 0
	f.logf("%s starts, with rules %d", s.address, s.rules)
	var err error
	p.member, err = executor.OpenMember(context.Background(), cfg, cluster.Config{
		Advertise: s.address, Peers: f.peers(), Network: p, Changed: p.changed,
		KeptLog: pick[int64](f, 1, 2<<10, 16<<10, 1<<20), CatchUpLog: pick[int64](f, 8<<10, 32<<10, 1<<20), ChunkSize: pick(f, 400, 2000, 1<<16),
	})
	if err != nil || s.disk.Crashed() {
		f.counts["starts that failed"]++
		p.ended(err)
		return
	}
	p.relay.Ready(p.member)
	p.enterPhase()
	p.poll()
}

// logger shows a process's log in the trace.
func (f *fleet) logger(name string) *slog.Logger {
	if f.trace == nil {
		return slog.New(slog.DiscardHandler)
	}
	timeless := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}
	return slog.New(slog.NewTextHandler(tracer{f, name}, &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: timeless}))
}

type tracer struct {
	f    *fleet
	name string
}

func (t tracer) Write(line []byte) (int, error) {
	t.f.logf("  %s %s", t.name, strings.TrimSpace(string(line)))
	return len(line), nil
}

func (p *process) changed() {
	if p.relay.Changed(); p.member == nil || !p.alive() {
		return
	}
	was := p.view
	if p.view = p.member.View(); p.view.Role == cluster.Leader {
		p.f.elected(p)
	}
	if p.view.Role != was.Role || p.view.Term != was.Term || len(p.view.Members) != len(was.Members) {
		p.f.ambush(p)
	}
}

func parseID(text string) uint64 {
	id, _ := strconv.ParseUint(text, 16, 64) // cluster.FormatID wrote it
	return id
}

// enterPhase follows a start, and each move between an executor and the lobby.
func (p *process) enterPhase() {
	f, d, e := p.f, p.disk, p.member.Executor()
	p.view = p.member.View()
	id := parseID(p.view.ID)
	if d.id != 0 && d.id != id {
		f.failf("lost store: %s was member %x, and has come back as %x", p.address, d.id, id)
	}
	if e == nil {
		return
	}
	if p.view.Term < d.votedIn {
		f.failf("forgotten vote: %s voted in term %d, and has come back in term %d", p.address, d.votedIn, p.view.Term)
	}
	if p.exec != nil || d.id == 0 && f.ledger.committed != nil {
		if f.counts["starts from the lobby"]++; f.chaos && f.oneIn(3) {
			// So that it may lead while the snapshot is all that it knows of the time.
			f.plan(f.now+f.upTo(200*time.Millisecond), func() { f.ask(cluster.Request{Action: cluster.StepDown}) })
		}
	}
	p.exec, d.id, p.checked, p.kept.firstLSN = e, id, 0, uint64(e.Machine().LSN())+1
	f.found(p)
	p.follow(true)
	e.Interleave(func() {
		if p.checkpointer && p.alive() && !f.nested && f.chaos && f.oneIn(4) {
			p.follow(false)
			p.flush()
			f.nested = true
			f.elapse(f.upTo(4 * f.net.latency))
			f.nested = false
		}
	})
}

func (p *process) poll() {
	if p.process != p {
		return
	}
	f := p.f
	f.plan(max(f.now+pollEvery, f.net.pausedUntil[p.site]), p.poll)
	if p.polls++; !f.paused(p.site) && p.alive() {
		if p.polls%int(link.TickEvery/pollEvery) == 0 {
			p.relay.Tick(f.now)
		}
		if p.disk.changed && f.oneIn(2) || p.polls%5 == 0 {
			p.disk.changed = false
			p.step(executor.StagePrepare)
		}
	}
	p.turn()
}

// turn steps the stages until none has work, but may leave some behind.
func (p *process) turn() {
	f := p.f
	if p.process != p || f.paused(p.site) {
		return
	}
	p.clock.reads = 0
	for busy := true; busy && p.alive(); {
		busy = false
		for _, stage := range stages {
			if !p.step(stage) {
				continue
			}
			if busy = true; f.chaos && f.oneIn(f.lag) {
				p.hold(pick(f, executor.StageDisk, executor.StageDisk, executor.StageApply, pick(f, stages[:]...)), f.drawLag())
			}
		}
		p.flush()
	}
	switch {
	case p.checkpointer:
	case p.disk.Crashed() || p.member.Err() != nil:
		p.ended(p.member.Err())
	case p.left && f.now >= p.stalledUntil:
		p.stop()
	}
}

// drawLag is now and then long enough for the world to change while one goroutine is not looking.
func (f *fleet) drawLag() time.Duration {
	if f.oneIn(600 / f.lag) {
		return f.upTo(300 * time.Millisecond)
	}
	return f.upTo(4 * f.net.latency)
}

func (p *process) hold(stage executor.Stage, d time.Duration) {
	p.held[stage] = max(p.held[stage], p.f.now+d)
	p.f.plan(p.held[stage], p.turn)
}

func (p *process) step(stage executor.Stage) (worked bool) {
	f := p.f
	switch {
	case f.now < p.held[stage]:
		return false
	case stage == stageRelay:
		return p.relay.Step()
	case stage != executor.StageSequence && stage != executor.StageApply && f.now < p.stalledUntil:
		return false
	case p.checkpointer && (stage == executor.StageCheckpoint || stage == executor.StageMember):
		return false
	case stage == executor.StageCheckpoint:
		p.checkpointer = true
		defer func() { p.checkpointer = false }()
	}
	before := p.member.Executor()
	if worked = p.member.Step(stage); !worked || p.disk.Crashed() {
		return worked
	}
	if before != nil {
		p.follow(false) // an executor applies what it can as it stops
	}
	if stage == executor.StageMember && p.member.Executor() != before && p.member.Err() == nil {
		p.enterPhase()
	}
	return true
}

// leave is SIGTERM.
func (p *process) leave() {
	p.member.Leave(func() { p.left = true })
	p.turn()
}

func (p *process) stop() {
	var err error
	if e := p.member.Executor(); e != nil {
		if err = e.Stop(); p.alive() {
			p.follow(false)
			p.relay.Step()
			p.flush()
		}
	}
	if err != nil && strings.Contains(err.Error(), "needs a snapshot") {
		err = nil // Run would go to the lobby, and stop there
	}
	p.f.counts["clean stops"]++
	p.ended(err)
}

// ended insists on a cause for a process that has stopped by itself.
func (p *process) ended(err error) {
	f, d := p.f, p.disk
	switch {
	case d.Crashed():
		f.counts["crashes"]++
		p.exit(f.oneIn(2))
		return
	case err == nil:
	case errors.Is(err, cluster.ErrDismissed) && slices.Contains(f.ledger.leaving, d.id):
		f.note("removed members that stopped")
		p.staffed = false
	case errors.Is(err, state.ErrVersion) && p.rules < state.LatestRules:
		f.note("members that stopped for their old program")
		p.rules = state.LatestRules
	case errors.Is(err, cluster.ErrDismissed), d.faults == p.faults && !d.limited:
		f.failf("needless stop: %s says: %v", p.address, err)
	default:
		f.note("halts")
	}
	f.logf("%s exits: %v", p.address, err)
	p.exit(false)
}

// exit ends the process, if there is one, and plans the next. After a power loss nothing resets its links.
func (s *seat) exit(powerLoss bool) {
	f, p := s.f, s.process
	s.process = nil
	s.disk.disarm()
	if s.disk.Restart(); powerLoss {
		s.disk.PowerLoss()
		s.clock.reboot()
		s.stalledUntil = 0
	} else if f.oneIn(2) {
		s.disk.Evict()
	}
	f.net.pausedUntil[s.site] = 0
	if p == nil {
		return
	}
	for _, c := range p.links {
		c.silent = powerLoss
	}
	if p.relay.Close(); p.member != nil {
		p.member.Close()
	}
	for _, other := range f.seats {
		if !powerLoss {
			f.hangUp(p, other)
		}
	}
	f.plan(f.now+f.upTo(pick(f, time.Millisecond, 30*time.Millisecond, 300*time.Millisecond, f.spell())), s.start)
}

// mount gives the seat another disk.
func (s *seat) mount(fs *simfs.FS) {
	s.disk = &volume{FS: fs, trap: trap{w: s.f.witness}, f: s.f, frames: map[uint32]logEnd{}}
	fs.SetHook(s.disk.hook)
	if s.f.oneIn(6) {
		s.disk.size, s.disk.limited = fs.Used()+pick[int64](s.f, 448, 640)<<10, true
		fs.SetCapacity(s.disk.size)
	}
}
