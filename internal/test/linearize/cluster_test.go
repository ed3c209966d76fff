//go:build netns

package linearize

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/netns"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

var soak = flag.Duration("soak", 0, "judge one history after another for this long, with every fault")

const (
	gateways         = 2
	writersPerSocket = 3
	// Clients rest for up to this long between turns, except just before a fault.
	rest = 400 * time.Millisecond
)

func TestMain(m *testing.M) { netns.Main(m) }

func TestNetnsHistoriesAreLinearizable(t *testing.T) {
	if *soak == 0 {
		recordCluster(t, 3, slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return f.long })).judge(t)
		return
	}
	var histories, calls int
	for began := time.Now(); time.Since(began) < *soak && !t.Failed(); histories++ {
		t.Run(fmt.Sprint("history ", histories+1), func(t *testing.T) {
			plan := slices.Clone(faults)
			rand.Shuffle(len(plan), func(i, j int) { plan[i], plan[j] = plan[j], plan[i] })
			r := recordCluster(t, []int{3, 5, 3}[histories%3], plan)
			r.judge(t)
			calls += len(r.calls)
		})
	}
	t.Logf("%d histories, %d faults, %d calls", histories, histories*len(faults), calls)
}

// clusterRecording is a run on a cluster, with clients on every member's socket and every gateway's.
type clusterRecording struct {
	recording
	*netns.Cluster
	committed committed
}

func recordCluster(t *testing.T, members int, plan []fault) *clusterRecording {
	// Each process takes one checkpoint unasked. That deletes no segment which readLogs has yet to read.
	r := &clusterRecording{committed: committed{}, Cluster: netns.StartCluster(t, members, gateways,
		"--segment-size", "1MiB", "--checkpoint-commands", "500", "--checkpoint-min-interval", "24h",
		"--slot-duration", slot.String(), "--history-window", "1h", "--retry-window", "1h")}
	limits := executor.DefaultConfig("").Limits
	limits.SlotDuration, limits.HistorySlots, limits.RetrySlots = slot, uint32(time.Hour/slot), uint32(time.Hour/slot)
	first, floor := wire.Command{Kind: wire.SetLimits, Args: limits.Append(nil), Rules: uint16(state.LatestRules)}, r.appliedLSN(t)

	r.origin = time.Now()
	r.pause.Store(int64(rest))
	defer r.over.Store(true)
	for _, s := range r.All {
		for range writersPerSocket {
			r.start(t, s.Socket, (*client).turn)
		}
		r.start(t, s.Socket, (*client).look)
	}
	for _, f := range plan {
		r.suffer(t, f)
	}
	// The doctored histories need these, and a slow machine may not have got to them.
	r.awaitCall(t, "a refusal", 0, func(k *call) bool {
		return k.command.Kind == wire.Reserve && k.result.Code == "resource_busy" && !k.result.Replayed
	})
	sidecartest.Eventually(t, "an expiry, and each command on claims", func() bool {
		r.readLogs(t)
		r.log = r.committed.flatten(first, floor)
		r.review(t)
		return r.succeeded(wire.Release, wire.Expire, wire.ReserveClaims, wire.Lock, wire.ReleasePart, wire.Resize, wire.Evict)
	})
	if r.finish(); r.failed != nil {
		t.Fatal(r.failed)
	}
	last := r.appliedLSN(t)
	sidecartest.Eventually(t, "the members' logs to have every answered write", func() bool {
		r.readLogs(t)
		r.log = r.committed.flatten(first, floor)
		return r.log[len(r.log)-1].LSN >= last
	})
	for _, m := range r.Members {
		sidecartest.Eventually(t, m.Address+" to catch up", func() bool { return m.ClusterStatus()[m.Address].AppliedLSN >= last })
	}
	for _, m := range r.Members {
		m.Stop()
		if err := r.committed.read(t, m.Data); err != nil || strings.Contains(m.Output(), "other results") {
			t.Fatalf("%s has diverged, or its log can't be read: %v", m.Address, err)
		}
		m.Do("verify", "--data", m.Data)
	}
	return r
}

// look is the turn of a client that never writes. A leader that is cut off
// holds up every writer, so only such a client could get a stale read from it.
func (c *client) look() {
	for range 10 {
		c.do(wire.Command{Kind: wire.GetResource, Name: []byte(oneOf(c, resources...).name)}, 0)
		time.Sleep(rest / 8)
	}
}

// suffer requires that writes go on during a fault, unless it is an outage, and that every socket serves again afterwards.
func (r *clusterRecording) suffer(t *testing.T, f fault) {
	t.Logf("%s %s", time.Now().UTC().Format("15:04:05.000"), f.name)
	r.readLogs(t)
	r.wantRunning(t, r.All)
	v := chooseTargets(r.Cluster)
	r.pause.Store(0) // so that it finds writes in flight
	time.Sleep(rest/4 + rand.N(rest/4))
	f.strike(v)
	r.pause.Store(int64(rest))
	spared := slices.DeleteFunc(slices.Clone(r.All), func(s process) bool { return !s.Running() })
	struck, least := r.now(), 1500*time.Millisecond
	if *soak > 0 {
		least = rand.N(7 * time.Second) // waiters have 5 s to come back
	}
	isWrite := func(k *call) bool { return k.command.Kind.IsWrite() }
	if !f.outage {
		r.awaitCall(t, "a write while "+f.name, struck, isWrite)
	}
	time.Sleep(least - time.Duration(r.now()-struck))

	r.readLogs(t)
	r.wantRunning(t, spared)
	r.Heal()
	for _, s := range r.All {
		if s.Running() {
			s.Thaw()
		} else {
			s.Launch()
		}
	}
	healed := r.now()
	for i, s := range r.All {
		r.awaitCall(t, fmt.Sprintf("a write through socket %d after %s", i, f.name), healed, func(k *call) bool { return isWrite(k) && k.socket == s.Socket })
	}
	for _, m := range r.Members {
		m.AwaitReady()
	}
}

func (r *clusterRecording) wantRunning(t *testing.T, group []process) {
	for _, s := range group {
		if !s.Running() {
			t.Fatalf("process %d exited %d by itself", slices.Index(r.All, s), s.Wait())
		}
	}
}

// awaitCall waits for the answer to a call that began after since.
func (r *clusterRecording) awaitCall(t *testing.T, what string, since int64, is func(*call) bool) {
	seen := 0
	sidecartest.Eventually(t, what, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.failed != nil {
			t.Fatal(r.failed)
		}
		for ; seen < len(r.calls); seen++ {
			if k := &r.calls[seen]; k.began > since && is(k) {
				return true
			}
		}
		return false
	})
}

func (r *clusterRecording) readLogs(t *testing.T) {
	for _, m := range r.Members {
		_ = r.committed.read(t, m.Data) // a gap shows at the end
	}
}

func (r *clusterRecording) succeeded(kinds ...wire.Kind) bool {
	m := model.New()
	return slices.ContainsFunc(r.log, func(e model.Entry) bool {
		a, _ := m.Apply(e) // check reports errors
		kinds = slices.DeleteFunc(kinds, func(kind wire.Kind) bool { return a.Code == wire.OK && decode(e).Kind == kind })
		return len(kinds) == 0
	})
}

func (r *clusterRecording) appliedLSN(t *testing.T) uint64 {
	db, err := allocdb.Dial(t.Context(), r.Gateways[0].Socket, allocdb.WithTimeout(patience))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	lsn, err := db.AppliedLSN(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return lsn
}

func (r *clusterRecording) judge(t *testing.T) {
	terms, reads, replays := map[uint64]bool{}, 0, 0
	for _, e := range r.committed {
		terms[e.term] = true
	}
	for _, k := range r.calls {
		if !k.command.Kind.IsWrite() {
			reads++
		} else if k.result.Replayed {
			replays++
		}
	}
	t.Logf("%d members, %d changes of leader, %d calls, of which %d were reads and %d got a stored result", len(r.Members), len(terms)-1, len(r.calls), reads, replays)
	t.Log(r.review(t))
	if err := check(r.calls, r.log); err != nil {
		t.Fatal(err)
	}
	r.doctor(t)
}
