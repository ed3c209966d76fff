package consensus

import (
	"time"

	"go.etcd.io/raft/v3"

	"github.com/allocdb/allocdb/internal/clock"
)

const (
	tickEvery      = 50 * time.Millisecond
	heartbeatTicks = 5
	electionTicks  = 20 // Raft waits for up to twice that
	heartbeatEvery = heartbeatTicks * tickEvery
	// A follower rests only this soon after hearing its leader, so that no rest reaches the time-out.
	restWithin = 2 * heartbeatEvery
)

// pace is when the node acts by itself. Waking for each of Raft's ticks would be
// most of an idle member's work. So while all is calm it rests from one heartbeat
// to the next, and then gives Raft the ticks that have passed. Ticks decide only
// when heartbeats and elections happen: nothing's safety depends on them.
type pace struct {
	// Raft has had the ticks up to this time. It moves by whole ticks, so members
	// keep phases of their own, and seldom stand at the same moment.
	ticked      time.Duration
	resting     bool
	leaderHeard time.Duration
}

// keepPace does what is due, and reports whether anything was.
func (n *node) keepPace() bool {
	if n.resting && !n.calm() {
		n.resting = false
		n.hasten(max(n.now, n.ticked+tickEvery))
	}
	due := n.Due()
	if n.now < due || n.stopped {
		return false
	}
	for ; n.ticked+tickEvery <= due; n.ticked += tickEvery {
		if !n.mute {
			n.raft.Tick()
		}
	}
	// The ticks of a pause are never given: the others' messages may be waiting.
	stride := tickEvery
	if n.resting && n.state == raft.StateLeader {
		stride = heartbeatEvery // or one that is a little late would miss its next heartbeat
	}
	n.ticked += (n.now - max(due, n.ticked)).Truncate(stride)
	n.tend()

	if n.resting = n.calm(); n.resting {
		due = clock.NextBeat(n.now, heartbeatEvery)
	} else if due = n.ticked + tickEvery; n.campaignAt > n.now {
		due = min(due, n.campaignAt)
	}
	n.due.Store(int64(due))
	return true
}

// calm reports whether nothing is under way that tend should follow closely.
func (n *node) calm() bool {
	led := n.state == raft.StateLeader || n.lead != raft.None && n.now-n.leaderHeard < restWithin
	settled := n.caughtUp && n.members.Voters() == len(n.members.Members) && n.now < n.nextBeacon
	busy := n.handingOver || len(n.requests) > 0 || n.offer != nil || n.ordered != 0
	return led && settled && !busy && n.stalled() < tickEvery && !n.unfit()
}

func (n *node) hasten(to time.Duration) {
	if to < n.Due() {
		n.due.Store(int64(to))
		n.Host.Wake()
	}
}

// dropTicks is for when Raft starts its count afresh. The ticks that it has not had came before that.
func (n *node) dropTicks() { n.ticked += (n.now - n.ticked).Truncate(tickEvery) }
