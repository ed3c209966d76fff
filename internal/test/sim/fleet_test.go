package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/allocdb/allocdb/wire"
)

var (
	clusterSeeds = flag.Uint64("cluster-seeds", 200, "how many seeds TestClusterSeeds runs, at least")
	faults       = flag.Int("faults", 0, "how many faults TestClusterSoak runs for, at least; those of single messages don't count")
	leaders      = flag.Int("leaders", 0, "and how many changes of leader")
	workers      = flag.Int("workers", runtime.GOMAXPROCS(0), "how many processes share that soak")
	countsFile   = flag.String("counts-file", "", "be one of those processes, and write the counts here")
)

func seeded(t *testing.T) runner {
	return func(seed uint64, counts Counts, trace func(string, ...any)) (uint64, error) {
		cryptotest.SetGlobalRandom(t, seed)
		return RunCluster(seed, counts, trace)
	}
}

func TestClusterSeeds(t *testing.T) {
	last := *clusterSeeds
	if *until != "" {
		last *= 5 // some mutants show in one seed of eighty, and any change of the code deals the seeds anew
	}
	t.Log(progress(runSeeds(t, seeded(t), last, mustHappenInClusters())))
}

func mustHappenInClusters() []string {
	events := []string{
		"changes of leader", "clean stops", "halts", "starts that failed", "starts from the lobby", "states compared",
		"single stores carried in", "members added", "members promoted", "members moved", "members removed",
		"wiped members removed", "removed members that stopped", "writes left in doubt", "replayed", "events watched",
		"segments reused", "starts in a reused segment",
		"done: init", "done: add", "done: remove", "done: step-down", "done: set-limits", "done: upgrade",
		"fault: disk wiped", "fault: address changed", "fault: wall-clock step", crash.name,
		messageFault + "lost", messageFault + "repeated", messageFault + "held back",
		"served with a member down", "served with a member stalled", "served with a member full", "served with a member deaf",
		"served with a member dumb", "waiter granted by: back", "waiter granted by: expire", "waiter granted by: release",
	}
	for _, m := range mishaps {
		if m.name != "" {
			events = append(events, m.name)
		}
	}
	for _, f := range ioFaults {
		events = append(events, f.name)
	}
	for kind := wire.Create; kind <= wire.Watch; kind++ {
		if kind.IsWrite() || kind >= wire.Ping {
			events = append(events, "ok: "+kind.String())
		} else if kind >= wire.Expire && kind <= wire.Back {
			events = append(events, "logged: "+kind.String())
		}
	}
	for _, code := range []wire.Code{wire.Recovering, wire.StorageFull, wire.Overloaded, wire.CursorExpired, wire.WatchLagged} {
		events = append(events, "code: "+code.String())
	}
	return append(events, claimsMustReach()...)
}

func TestAClusterSeedAlwaysPlaysTheSame(t *testing.T) { expectRepeats(t, seeded(t)) }

func sum(counts Counts, prefix string) (n int) {
	for event, times := range counts {
		if strings.HasPrefix(event, prefix) {
			n += times
		}
	}
	return n
}

func progress(counts Counts) string {
	return fmt.Sprintf("%d seeds, %d faults and %d more of single messages, %d changes of leader",
		counts["seeds"], sum(counts, "fault: "), sum(counts, messageFault), counts["changes of leader"])
}

func TestClusterSoak(t *testing.T) {
	began, first, counts := time.Now(), *firstSeed, Counts{}
	if *countsFile != "" {
		soakSeeds(t, seeded(t), first, counts, progress, func() bool {
			return time.Since(began) < *soak || sum(counts, "fault: ") < *faults || counts["changes of leader"] < *leaders
		})
		document, _ := json.Marshal(counts) // it has only strings and integers
		if err := os.WriteFile(*countsFile, document, 0o600); err != nil {
			t.Fatal(err)
		}
		return
	}
	wanted := *leaders
	if *soak == 0 && *faults == 0 && wanted == 0 {
		first, wanted = max(first, 2000), *workers
	} else if first == 0 {
		first = uint64(began.UnixMicro())
	}
	// Raft's source of chance is global, so seeds can run side by side only in processes of their own.
	files := map[string]*exec.Cmd{}
	for i := range *workers {
		share := func(n int) string { return fmt.Sprint((n + *workers - 1) / *workers) }
		file := filepath.Join(t.TempDir(), "counts")
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", "^TestClusterSoak$", "-test.v", "-test.timeout", "0", "-counts-file", file,
			"-first-seed", fmt.Sprint(first+uint64(i)<<40), "-soak", soak.String(), "-faults", share(*faults), "-leaders", share(wanted))
		cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "GOMAXPROCS=1"), t.Output(), os.Stderr
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		files[file] = cmd
	}
	for file, cmd := range files {
		if err := cmd.Wait(); err != nil {
			t.Errorf("a worker failed: %v", err)
		}
		var share Counts
		if document, err := os.ReadFile(file); err != nil || json.Unmarshal(document, &share) != nil {
			t.Errorf("a worker left no counts: %v", err)
		}
		for event, times := range share {
			counts[event] += times
		}
	}
	t.Logf("from seed %d:\n%s%s, in %v", first, report(counts), progress(counts), time.Since(began).Round(time.Second))
}
