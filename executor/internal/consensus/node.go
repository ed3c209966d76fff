package consensus

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/peer"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/internal/cluster"
)

const (
	// A commit index needs no write of its own, but is given one when the log has
	// been quiet this long. That also vouches for the frames before it.
	sealAfter = 500 * time.Millisecond
	// With this many writes unfinished, a member stops listening to Raft.
	maxWrites = 256

	defaultCatchUpLog = 256 << 20
	defaultChunkSize  = 256 << 10
)

// input is something for the node from another goroutine. It has one of its fields.
type input struct {
	message *peer.Message
	hungUp  cluster.Sender
	call    *peer.Call
	run     func()
}

// node is the part of a Journal that doesn't touch batches. Only the sequencer uses it.
type node struct {
	Config
	Disk    Disk
	Courier Courier

	raft   *raft.RawNode
	log    *memory
	post   peer.Post
	inbox  peer.Inbox[input]
	forget func()
	now    time.Duration // by the boot clock, as of this step
	began  time.Duration
	due    atomic.Int64 // when keepPace next has work
	view   atomic.Pointer[cluster.View]

	// As Raft last reported them.
	state  raft.StateType
	lead   uint64
	ballot replica.Ballot
	last   uint64 // the log's last index, on disk or not

	writes        int           // unfinished
	progressed    time.Duration // when a write last finished, or the first began
	askedCommit   uint64        // the highest commit index given to the disk
	writtenCommit uint64
	lastWrite     time.Duration
	retransmit    bool // a heartbeat was answered in this step

	applying []*pb.Message // Raft's word of committed entries, until the applier has been given them
	fed      uint64        // the last index that it has been given
	applied  uint64        // the last that Raft knows of that
	calls    []func()      // for the applier, before any further entry

	members  replica.Membership // as of fed
	replaces []string
	stopped  bool

	pace
	leadership
	neighbours
	shipping
	steering
}

func newNode(cfg Config, forget func()) (_ *node, err error) {
	cfg.KeptLog, cfg.CatchUpLog = cmp.Or(cfg.KeptLog, replica.KeptLog), cmp.Or(cfg.CatchUpLog, defaultCatchUpLog)
	cfg.ChunkSize = cmp.Or(cfg.ChunkSize, defaultChunkSize)
	r := cfg.Replica
	n := &node{
		Config: cfg, log: newMemory(r), forget: forget, now: cfg.Clock.Boot(), ballot: r.Tail.Ballot,
		fed: r.Cluster.Index, applied: r.Cluster.Index, members: r.Cluster.Membership, replaces: r.Replaces,
	}
	n.post = peer.Post{Network: cfg.Network, Store: cfg.Store, Self: cluster.Sender{ID: n.ballot.Member, Run: cfg.Run}, Address: cfg.Advertise}
	n.began, n.ticked, n.last, n.ballot.Commit = n.now, n.now, n.log.last(), n.fed
	n.askedCommit, n.writtenCommit = r.Tail.Commit, r.Tail.Commit
	n.hashes.note(n.fed, r.Cluster.Hash)
	n.Replica, r.Tail = nil, replica.Tail{}
	n.Disk.cfg, n.Disk.Parker = &n.Config, park.NewGoroutine()
	n.Courier.cfg, n.Courier.post, n.Courier.Parker = &n.Config, n.post, park.NewGoroutine()
	n.raft, err = raft.NewRawNode(&raft.Config{
		ID: n.id(), Storage: n.log, Applied: n.fed, Logger: raftLogger{cfg.Logger},
		HeartbeatTick: heartbeatTicks, ElectionTick: electionTicks,
		PreVote: true, CheckQuorum: true, DisableProposalForwarding: true, StepDownOnRemoval: true,
		AsyncStorageWrites: true, ReadOnlyOption: raft.ReadOnlySafe,
		MaxSizePerMsg: 1 << 20, MaxInflightMsgs: 128, MaxInflightBytes: 8 << 20,
		MaxCommittedSizePerReady: 8 << 20, MaxUncommittedEntriesSize: 8 << 20,
	})
	if err != nil {
		return nil, err
	}
	n.publish()
	return n, nil
}

func (n *node) id() uint64 { return n.post.Self.ID }

// Receive takes a message from the network.
func (n *node) Receive(m *peer.Message) {
	n.inbox.Offer(input{message: m})
	n.Host.Run()
}

// HangUp says that the link which a process sent on was closed or reset.
func (n *node) HangUp(from cluster.Sender) { n.later(input{hungUp: from}) }

// Ask takes an operator's request. Nothing may be asked after Close.
func (n *node) Ask(call peer.Call) { n.later(input{call: &call}) }

func (n *node) later(in input) {
	n.inbox.Put(in)
	n.Host.Wake()
}

// Due implements journal.Journal.
func (n *node) Due() time.Duration { return time.Duration(n.due.Load()) }

// Retire ends the reign and all else, and writes what is left. It is for when the other stages have stopped.
func (n *node) Retire() {
	n.writeCommit()
	n.stopped = true
	n.resign()
	n.Disk.Step()
}

// Close answers the requests that are left, once the stages have stopped.
func (n *node) Close() {
	for _, in := range n.inbox.Take() {
		if in.call != nil {
			in.call.Done(cluster.ErrNotLeader)
		}
	}
	n.dropRequests()
	n.Courier.close()
}

func (n *node) stop(err error, mark folder.Mark) {
	if !n.stopped {
		n.stopped = true
		n.resign()
		n.Host.Stop(err, mark)
	}
}

func (n *node) step() (worked bool) {
	if n.stopped {
		return false
	}
	n.now = n.Clock.Boot()
	for _, w := range n.Disk.out.Take() {
		n.wrote(w)
		worked = true
	}
	for _, in := range n.inbox.Take() {
		switch worked = true; {
		case in.call != nil:
			n.accept(*in.call)
		case n.stopped:
		case in.message != nil:
			n.receive(in.message)
		case in.run != nil:
			in.run()
		default:
			n.hungUp(in.hungUp)
		}
	}
	worked = n.keepPace() || worked
	n.askToRead()
	worked = n.drain() || worked
	n.retransmit = false
	return worked
}

// tend does what goes by the clock.
func (n *node) tend() {
	n.drain()
	if n.now-n.lastWrite >= sealAfter && !n.Host.Full() {
		n.writeCommit()
	}
	n.tendLeadership()
	n.tendNeighbours()
	n.tendShipping()
	n.tendMembership()
}

// drain does all that Raft has ready.
func (n *node) drain() (worked bool) {
	for ; !n.stopped && n.raft.HasReady(); worked = true {
		ready := n.raft.Ready()
		term := n.ballot.Term
		if h := ready.HardState; h != nil {
			n.ballot.Term, n.ballot.Vote, n.ballot.Commit = h.GetTerm(), h.GetVote(), h.GetCommit()
		}
		if s := ready.SoftState; s != nil {
			n.roleChanged(s.RaftState, s.Lead)
		} else if term != n.ballot.Term {
			n.roleChanged(n.state, n.lead)
		}
		for _, read := range ready.ReadStates {
			n.confirmRead(read.RequestCtx)
		}
		var store *pb.Message
		var canvass []*pb.Message
		for _, m := range ready.Messages {
			switch {
			case m.GetTo() == raft.LocalAppendThread:
				store = m
			case m.GetTo() == raft.LocalApplyThread:
				n.applying = append(n.applying, m)
			case m.GetType() == pb.MsgVote:
				// Raft would ask at once, and could win on the others' votes alone. After a
				// power loss it could then win that term again, and log other entries in it.
				canvass = append(canvass, m)
			default:
				n.send(m)
			}
		}
		if store != nil || canvass != nil {
			n.write(write{entries: store.GetEntries(), needed: ready.MustSync, responses: append(store.GetResponses(), canvass...)})
		}
	}
	return worked
}

func (n *node) send(m *pb.Message) {
	if m.GetTo() == n.id() {
		_ = n.raft.Step(m) // Raft ignores what has gone stale
		return
	}
	// A leader that was deposed earlier in this step forwards these, and members refuse them.
	if m.GetType() == pb.MsgReadIndex || m.GetType() == pb.MsgTransferLeader {
		return
	}
	// Raft tells followers of each commit at once. Nobody is waiting for that, and
	// the next batch or heartbeat says as much. After a heartbeat it may be probing for a loss.
	if m.GetType() == pb.MsgApp && len(m.GetEntries()) == 0 && !n.retransmit && n.progress(m.GetTo()).State == tracker.StateReplicate {
		return
	}
	if address := n.addressOf(m.GetTo()); address != "" {
		n.post.Send(address, peer.Message{To: m.GetTo(), Raft: m})
	}
}

func (n *node) progress(id uint64) (p tracker.Progress) {
	n.raft.WithProgress(func(of uint64, _ raft.ProgressType, progress tracker.Progress) {
		if of == id {
			p = progress
		}
	})
	return p
}

func (n *node) stepRaft(from *neighbour, m *pb.Message) {
	switch kind := m.GetType(); {
	case n.writes >= maxWrites:
		return
	case kind == pb.MsgHeartbeat && m.GetTerm() >= n.ballot.Term && m.GetCommit() > n.log.last():
		n.stop(fmt.Errorf("this member once acknowledged entry %d, and its log ends at %d, as if its folder had been put back from a copy; "+
			"empty the folder, and it will come back by itself", m.GetCommit(), n.log.last()), folder.Retired)
		return
	case kind == pb.MsgHeartbeatResp && (len(m.GetContext()) == 0 || from.probed != n.Due()):
		// Each round of reads is a heartbeat too, and may hide the timed ones. One between two of those is enough.
		n.retransmit, from.probed = true, n.Due()
	case (kind == pb.MsgHeartbeat || kind == pb.MsgApp) && m.GetTerm() >= n.ballot.Term:
		n.leaderHeard = n.now
		n.dropTicks()
	}
	_ = n.raft.Step(m) // it refuses only answers from those who are no members
}

// stepCommitted tells Raft that an entry is committed, as the leader of a term
// would: by an append of nothing after it. Raft commits it only if its log has it.
func (n *node) stepCommitted(from, term, index, entryTerm uint64) {
	_ = n.raft.Step(&pb.Message{ // it refuses no append
		Type: pb.MsgApp.Enum(), From: &from, To: new(n.id()), Term: &term, Index: &index, LogTerm: &entryTerm, Commit: &index,
	})
}

func (n *node) write(w write) {
	if k := len(w.entries); k > 0 {
		n.last = w.entries[k-1].GetIndex()
	}
	if !w.needed && n.writes == 0 {
		for _, m := range w.responses {
			n.send(m)
		}
		return
	}
	if w.ballot, w.arrived = n.ballot, n.Clock.Boot(); w.needed {
		n.askedCommit, n.lastWrite = n.ballot.Commit, n.now
	}
	if n.writes++; n.writes == 1 {
		n.progressed = n.now
	}
	n.Disk.in.Put(w)
	n.Disk.Parker.Wake()
}

func (n *node) writeCommit() {
	if n.ballot.Commit > n.askedCommit && !n.stopped {
		n.write(write{needed: true})
	}
}

func (n *node) wrote(w write) {
	n.writes, n.progressed = n.writes-1, n.now
	if w.written {
		n.writtenCommit = w.ballot.Commit
	}
	for _, e := range w.entries {
		n.log.add(stored{e, w.before, w.arrived})
	}
	for _, m := range w.responses {
		n.send(m)
	}
}

// stalled is how long the disk has kept Raft waiting.
func (n *node) stalled() time.Duration {
	if n.writes == 0 {
		return 0
	}
	return n.now - n.progressed
}

// canFeed reports whether the applier may be given the next entry.
func (n *node) canFeed() bool {
	if len(n.applying) == 0 || n.stopped {
		return false
	}
	// A restart must not take a member back to a membership that it has left.
	if index := n.fed + 1; n.log.at(index).GetType() != pb.EntryNormal && n.writtenCommit < index {
		if n.askedCommit < index {
			n.writeCommit()
		}
		return false
	}
	return true
}

// passed follows an entry that the applier is being given.
func (n *node) passed(e replica.Entry) {
	n.fed = e.Index
	if change, ok := e.Change(); ok {
		n.changeMembership(change)
	}
	if m := n.applying[0]; m.GetEntries()[len(m.GetEntries())-1].GetIndex() == n.fed {
		n.applying, n.applied = slices.Delete(n.applying, 0, 1), n.fed
		for _, response := range m.GetResponses() {
			n.send(response)
		}
		n.log.shrink(min(n.applied, n.neededAfter), n.KeptLog)
		n.log.shrink(n.applied, n.CatchUpLog)
	}
}
