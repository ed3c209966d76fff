package consensus

import (
	"encoding/binary"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/allocdb/allocdb/internal/cluster"
)

const (
	// A leader whose disk has stalled for this long hands over. If it still leads
	// at twice that, it falls silent, so that the others hold an election.
	stallLimit = time.Second
	// A full leader that can't hand over for this long refuses writes itself.
	fullPatience = 3 * time.Second
	// A member that is stopping tries this long to hand over.
	leavePatience = 2 * time.Second
	// When the leader's link is reset, its followers stand in order of id, this far
	// apart so as not to split the vote, and for this long.
	campaignGap, campaignFor = tickEvery, time.Second
)

// leadership is whether this member answers clients, and how it stops doing so.
type leadership struct {
	reign     *Reign // nil unless it answers
	readAsked uint64

	handingOver bool // Raft takes no proposals meanwhile
	mute        bool
	heir        uint64 // the last that it tried to hand over to

	leadSince, leaderless, fullSince time.Duration
	campaignAt, campaignUntil        time.Duration
	lastLeader                       uint64

	left    func() // set while it is stopping
	leaveBy time.Duration
}

func (n *node) roleChanged(state raft.StateType, lead uint64) {
	if lead == raft.None && n.lead != raft.None {
		n.leaderless = n.now
	}
	if lead != raft.None && lead != n.lastLeader {
		n.lastLeader = lead
		n.Tally.LeaderChanges++
		n.Logger.Info("there is a new leader", "address", n.addressOf(lead), "term", n.ballot.Term, "this_member", lead == n.id())
	}
	if state != raft.StateLeader {
		n.dropRequests()
	}
	n.state, n.lead, n.leadSince, n.handingOver, n.mute = state, lead, n.now, false, false
	n.dropTicks()
	n.resign() // only now, since it publishes the role, and the term is the new one already
	n.checkLeft()
	n.publish()
}

// resign ends the reign, if there is one.
func (n *node) resign() {
	if n.reign != nil {
		n.reign = nil
		n.forget()
		n.calls = append(n.calls, n.Host.Follow())
		n.publish()
	}
}

// settleRole begins a reign once the applier has been given the whole log, which
// ends with an entry of this term. Then it knows all that any leader has answered.
func (n *node) settleRole() bool {
	if n.reign != nil || n.state != raft.StateLeader || n.fed != n.last || n.members.Founding || n.mute || n.stopped || n.raft.HasReady() {
		return false
	}
	n.Tally.Reigns++
	n.reign, n.readAsked = &Reign{Number: n.Tally.Reigns}, 0
	n.calls = append(n.calls, n.Host.Lead(n.reign))
	return true
}

func (n *node) askToRead() {
	if r := n.reign; r != nil && r.Asked.Load() > n.readAsked {
		n.readAsked = r.Asked.Load()
		n.raft.ReadIndex(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, r.Number), n.readAsked))
	}
}

// confirmRead needs no index: every answered write was answered by this reign's
// applier, or came before the reign. It only matters that no later leader has answered any.
func (n *node) confirmRead(asked []byte) {
	if r := n.reign; r != nil && len(asked) == 16 && binary.LittleEndian.Uint64(asked) == r.Number {
		r.Confirmed.Store(max(r.Confirmed.Load(), binary.LittleEndian.Uint64(asked[8:])))
		n.Host.WakeReads()
	}
}

func (n *node) unfit() bool { return n.left != nil || n.Host.Full() || n.stalled() >= stallLimit }

func (n *node) tendLeadership() {
	if n.checkLeft(); n.state != raft.StateLeader {
		n.fullSince = 0
		n.Host.Keep(false)
		n.campaign()
		return
	}
	n.handingOver = n.handingOver && n.raft.BasicStatus().LeadTransferee != raft.None
	hasHeir := n.chooseHeir() != 0
	if !n.Host.Full() {
		n.fullSince = 0
	} else if n.fullSince == 0 {
		n.fullSince = n.now
	}
	n.Host.Keep(!hasHeir || n.fullSince != 0 && n.now-n.fullSince >= fullPatience)
	if n.unfit() {
		n.handOver()
	}
	if mute := hasHeir && n.stalled() >= 2*stallLimit || n.mute && n.stalled() > 0; mute != n.mute {
		if n.mute = mute; mute {
			n.Logger.Warn("the disk has stalled and no member has taken over; falling silent so that one does")
			n.resign()
		}
	}
}

// chooseHeir returns the fit voter that is furthest along, or 0. Each gets its turn, should one fail.
func (n *node) chooseHeir() (heir uint64) {
	var best uint64
	for _, m := range n.members.Members {
		p := n.find(m.ID)
		if !m.Voter || !n.alive(p) || p.beacon.Unfit || p.beacon.Role == cluster.Fetching {
			continue
		}
		score := n.progress(m.ID).Match + 2
		if m.ID == n.heir {
			score = 1
		}
		if score > best {
			heir, best = m.ID, score
		}
	}
	return heir
}

// handOver reports false if there is nobody to hand over to.
func (n *node) handOver() bool {
	if n.handingOver {
		return true
	}
	heir := n.chooseHeir()
	if heir != 0 {
		n.Logger.Info("handing over", "to", n.addressOf(heir), "stopping", n.left != nil, "disk_full", n.Host.Full(),
			"disk_stalled", n.stalled() >= stallLimit)
		n.heir, n.handingOver = heir, true
		n.raft.TransferLeader(heir)
	}
	return heir != 0
}

// Leave hands over, if this member leads, and calls left once it may stop.
func (n *node) Leave(left func()) {
	n.later(input{run: func() {
		if n.left, n.leaveBy = left, n.now+leavePatience; n.state == raft.StateLeader && !n.handOver() {
			n.leaveBy = n.now
		}
		n.checkLeft()
	}})
}

// checkLeft waits for the heir to have won, since it may need this member's vote.
func (n *node) checkLeft() {
	if n.left != nil && (n.now >= n.leaveBy || n.state != raft.StateLeader && (n.lead != raft.None || n.lastLeader != n.id())) {
		n.left()
		n.left, n.leaveBy = func() {}, 0
	}
}

// leaderHungUp doesn't wait for a time-out. If the leader is alive after all, the
// others still hear it, and refuse the pre-vote.
func (n *node) leaderHungUp() {
	at := n.now + campaignGap/5 // for the others to hear of it too
	for _, m := range n.members.Members {
		if m.Voter && m.ID < n.id() && m.ID != n.lead {
			at += campaignGap
		}
	}
	n.campaignAt, n.campaignUntil = at, at+campaignFor
	n.hasten(at)
	_ = n.raft.ForgetLeader() // it can't fail on a follower
}

func (n *node) campaign() {
	alone := n.members.Voters() == 1 && n.state == raft.StateFollower
	counting := n.state == raft.StateCandidate && n.now-n.leadSince < campaignFor/3 // after that, the vote was split
	if n.lead != raft.None || counting || !n.members.Find(n.id()).Voter || n.left != nil {
		return
	}
	if alone || n.now >= n.campaignAt && n.now < n.campaignUntil {
		n.campaignAt = n.now + campaignGap*time.Duration(n.members.Voters())
		_ = n.raft.Campaign() // it can't fail on one that doesn't lead
	}
}
