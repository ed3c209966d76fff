package consensus

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/peer"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/internal/cluster"
)

const (
	beaconEvery = 500 * time.Millisecond
	// A member that has been heard within this long counts as alive.
	aliveFor = 3 * beaconEvery
	// A second process with one id is told to stop once both have been heard for this long.
	twinOverlap = 3 * time.Second
	// Processes that are not members yet are remembered too, up to this many in all.
	maxNeighbours = 4 * cluster.MaxMembers
	warnEvery     = 10 * time.Second
)

var errRemoved = fmt.Errorf("%w: it was removed from the cluster; to bring it back, empty its folder and run `cluster add`", cluster.ErrDismissed)

// neighbour is another process of this cluster, as it was last heard.
type neighbour struct {
	cluster.Sender // its Run is 0 once its link has closed
	address        string
	heard          time.Duration
	beacon         peer.Beacon
	unchecked      *peer.Beacon // whose hash is still to be compared
	differs        bool
	probed         time.Duration // what was Due when it last prompted a retransmission

	twin      uint64 // the run of a second process with its id
	twinSince time.Duration
	outlived  bool // this one has answered since that one started
}

// neighbours is what this member knows of the others.
type neighbours struct {
	known      []*neighbour
	hashes     hashes
	nextBeacon time.Duration
	nextWarn   time.Duration
	caughtUp   bool
}

// hashes is the running hash of results after each of the latest entries.
type hashes struct {
	mu     sync.Mutex
	latest uint64
	ring   [1 << 12]struct{ index, hash uint64 }
}

func (h *hashes) note(index, hash uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	at := &h.ring[index%uint64(len(h.ring))]
	h.latest, at.index, at.hash = index, index, hash
}

func (h *hashes) at(index uint64) (hash uint64, known bool, latest uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	at := h.ring[index%uint64(len(h.ring))]
	return at.hash, at.index == index && index != 0, h.latest
}

// Applied is told by the applier of each entry, and the hash after it.
func (n *node) Applied(index, hash uint64) { n.hashes.note(index, hash) }

// find returns nil for an id that hasn't been heard.
func (n *node) find(id uint64) *neighbour {
	for _, p := range n.known {
		if p.ID == id {
			return p
		}
	}
	return nil
}

func (n *node) alive(p *neighbour) bool { return p != nil && p.Run != 0 && n.now-p.heard < aliveFor }

// silent is how long this process has listened for a member in vain.
func (n *node) silent(id uint64) time.Duration {
	if p := n.find(id); p != nil {
		return n.now - p.heard
	} else if id == n.id() {
		return 0
	}
	return n.now - n.began
}

func (n *node) addressOf(id uint64) string {
	if p := n.find(id); p != nil {
		return p.address
	} else if id == n.id() {
		return n.Advertise
	}
	return n.members.Find(id).Address
}

// warn logs rarely, since others decide how often it is called.
func (n *node) warn(message string, args ...any) {
	if n.now >= n.nextWarn {
		n.nextWarn = n.now + warnEvery
		n.Logger.Warn(message, args...)
	}
}

func (n *node) receive(m *peer.Message) {
	ours := m.Store == n.Store
	switch {
	case m.To != 0 && m.To != n.id():
		return // it is for a member that had this address before
	case m.Dismissal != nil:
		n.dismissed(m)
		return
	case !ours && !n.meetOutsider(m):
		return
	case slices.Contains(n.members.Removed, m.From.ID):
		n.post.Reply(m, peer.Message{Dismissal: &peer.Dismissal{Run: m.From.Run, Removed: true}})
		return
	case m.From.ID == n.id():
		return // its own, by another name for its address; the others judge a twin
	}
	switch p := n.hear(m); {
	case p == nil:
	case m.Beacon != nil:
		if n.hearBeacon(p, m.Beacon); ours {
			n.learnCommit(p.ID, m.Beacon.Index, m.Beacon.Term)
		}
	case !ours:
	case m.Raft != nil:
		n.stepRaft(p, m.Raft)
	case m.Offer != nil:
		n.offered(m)
	case m.Fetch != nil:
		n.fetched(m)
	}
}

// meetOutsider reports whether the sender is a member after all: one that has no store yet.
func (n *node) meetOutsider(m *peer.Message) bool {
	if b := m.Beacon; b != nil && b.Ask != 0 {
		reply := n.beacon()
		reply.Echo = b.Ask
		n.post.Reply(m, peer.Message{Beacon: reply})
	} else if b != nil {
		n.echoed(m)
	}
	switch store := hex.EncodeToString(m.Store[:]); {
	case m.Store == [16]byte{}:
		return n.members.Find(m.From.ID).ID != 0 || slices.Contains(n.members.Removed, m.From.ID)
	case slices.Contains(n.replaces, store):
		n.warn("told a member of the store that this one replaces to stop", "address", m.Address, "its_store", store)
		n.post.Reply(m, peer.Message{Dismissal: &peer.Dismissal{Run: m.From.Run, Replaced: true}})
	default:
		n.warn("refused a member of another cluster", "address", m.Address, "its_store", store)
	}
	return false
}

func (n *node) dismissed(m *peer.Message) {
	switch d := m.Dismissal; {
	case d.Run != n.Run:
	case d.Replaced:
		n.stop(fmt.Errorf("%w: store %x, at %s, was restored to replace this one; empty this folder before it joins that cluster",
			cluster.ErrDismissed, m.Store, m.Address), folder.Retired)
	case m.Store != n.Store:
	case d.Removed:
		n.stop(errRemoved, folder.Retired)
	default:
		n.stop(fmt.Errorf("%w: another process, at %q, has its id %s, so this folder is a copy; empty it", cluster.ErrDismissed,
			d.Twin, cluster.FormatID(n.id())), "")
	}
}

// hear notes a message's sender, or returns nil if another process has its id.
func (n *node) hear(m *peer.Message) *neighbour {
	p := n.find(m.From.ID)
	if p == nil {
		n.known = slices.DeleteFunc(n.known, func(p *neighbour) bool { return !n.alive(p) && n.members.Find(p.ID).ID == 0 })
		if len(n.known) >= maxNeighbours {
			return nil
		}
		p = new(neighbour)
		n.known = append(n.known, p)
	}
	if p.Run != m.From.Run && n.alive(p) {
		switch {
		case p.twin != m.From.Run:
			p.twin, p.twinSince, p.outlived = m.From.Run, n.now, false
		case p.heard-p.twinSince < twinOverlap:
		case !p.outlived: // what has been heard may be the last words of a process that was restarted
			b := n.beacon()
			b.Twin = p.twin
			n.post.Send(p.address, peer.Message{To: p.ID, Beacon: b})
		default:
			n.warn("refused a second process with one member's id", "address", m.Address, "first_at", p.address, "id", cluster.FormatID(p.ID))
			n.post.Reply(m, peer.Message{Dismissal: &peer.Dismissal{Run: m.From.Run, Twin: p.address}})
		}
		return nil
	}
	if p.Run != m.From.Run {
		*p, n.nextBeacon = neighbour{Sender: m.From}, n.now // so that it learns of this member at once
	}
	p.address, p.heard = m.Address, n.now
	return p
}

func (n *node) hungUp(from cluster.Sender) {
	if p := n.find(from.ID); p != nil && p.Sender == from {
		if p.Run = 0; from.ID == n.lead {
			n.leaderHungUp()
		}
	}
}

func (n *node) hearBeacon(p *neighbour, b *peer.Beacon) {
	if p.beacon = *b; p.unchecked == nil {
		p.unchecked = b
	}
	if p.outlived = p.outlived || p.twin != 0 && b.Echo == p.twin; b.Twin != 0 && b.Twin != n.Run {
		reply := n.beacon()
		reply.Echo = b.Twin
		n.post.Send(p.address, peer.Message{To: p.ID, Beacon: reply})
	}
	if b.Prepare != nil && p.ID == n.lead {
		n.prepare(*b.Prepare)
	} else if p.ID == n.lead {
		n.forgetFailure()
	}
}

func (n *node) beacon() *peer.Beacon {
	_, _, index := n.hashes.at(0)
	hash, _, _ := n.hashes.at(index)
	term, _ := n.log.Term(index)
	lsn, _, _ := n.Host.Applied()
	return &peer.Beacon{
		Role: n.roleOf(n.id()), Index: index, Term: term, Hash: hash, LSN: lsn, LatestRules: n.Rules, Unfit: n.unfit(),
		Prepare: n.preparing(), Prepared: n.prepared, Unprepared: n.unprepared,
	}
}

func (n *node) tendNeighbours() {
	n.compareHashes()
	if leader := n.find(n.lead); !n.caughtUp && (n.reign != nil || leader != nil && leader.beacon.Role == cluster.Leader && n.fed >= leader.beacon.Index) {
		n.caughtUp, n.nextBeacon = true, n.now
	}
	if n.now < n.nextBeacon || n.stopped {
		return
	}
	n.nextBeacon = clock.NextBeat(n.now, beaconEvery)
	addresses, lost := n.wanted(), false
	for _, m := range n.members.Members {
		addresses, lost = append(addresses, m.Address, n.addressOf(m.ID)), lost || n.silent(m.ID) >= aliveFor
	}
	if lost || n.members.Find(n.id()).ID == 0 {
		addresses = append(addresses, n.Peers...) // it may have moved
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		if b := n.beacon(); address != n.Advertise {
			b.Ask = n.nonce(address, 0)
			n.post.Send(address, peer.Message{Beacon: b})
		}
	}
	n.publish()
}

// compareHashes stops this member if a majority has got other results from the same log.
func (n *node) compareHashes() {
	var others []string
	for _, p := range n.known {
		if b := p.unchecked; b != nil {
			hash, known, latest := n.hashes.at(b.Index)
			if known {
				if p.differs = hash != b.Hash; p.differs {
					n.warn("a member has got other results from the same log", "address", p.address, "index", b.Index)
				}
			}
			if b.Index <= latest {
				p.unchecked = nil
			}
		}
		if p.differs && n.members.Find(p.ID).Voter {
			others = append(others, p.address)
		}
	}
	if len(others) > n.members.Voters()/2 {
		n.stop(fmt.Errorf("this member has got other results from the log than %s, so its state is wrong; check its program and its memory, "+
			"and then empty its folder", strings.Join(others, " and ")), folder.Diverged)
	}
}
