package sim

import (
	"flag"
	"fmt"
	"maps"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

var (
	oneSeed   = flag.Uint64("seed", 0, "run only this seed in TestSeeds or TestClusterSeeds, and print its steps")
	seeds     = flag.Uint64("seeds", 300, "how many seeds TestSeeds runs, at least")
	until     = flag.String("until", "", "end TestSeeds at the first failure whose message starts with this pattern")
	soak      = flag.Duration("soak", 0, "how long TestSoak runs")
	crashes   = flag.Int("crashes", 0, "how many crashes TestSoak runs for, at least")
	firstSeed = flag.Uint64("first-seed", 0, "where TestSoak starts; by default a fixed seed, or the time with -soak or -crashes")
)

func TestMain(m *testing.M) {
	// Each start allocates afresh and little stays live, so the default collects all the time.
	debug.SetGCPercent(800)
	m.Run()
}

// A runner is Run or RunCluster.
type runner func(seed uint64, counts Counts, trace func(string, ...any)) (uint64, error)

func TestSeeds(t *testing.T) { t.Log(crashesSoFar(runSeeds(t, Run, *seeds, mustHappen()))) }

func crashesSoFar(counts Counts) string {
	return fmt.Sprintf("%d seeds, %d crashes", counts["seeds"], counts["crashes"])
}

// runSeeds goes on past the last seed while any event is missing: a workload that
// stopped reaching something would pass for the wrong reason.
func runSeeds(t *testing.T, run runner, last uint64, missing []string) Counts {
	counts := Counts{}
	if *oneSeed != 0 {
		if _, err := run(*oneSeed, counts, t.Logf); err != nil {
			t.Fatal(err)
		}
		return counts
	}
	symptom := regexp.MustCompile(`^seed \d+: (` + *until + `)`)
	if raceDetector() {
		missing, last = nil, 10 // one goroutine has no races, and the detector costs nine tenths of the seeds
	}
	for seed, failures := uint64(1), 0; seed <= last || len(missing) > 0 && !t.Failed(); seed++ {
		if seed > last+1000 {
			t.Fatalf("no seed reached %q", missing)
		}
		if _, err := run(seed, counts, nil); err != nil {
			t.Error(err) // another seed may show the same fault more plainly
			if failures++; *until == "" && failures == 10 || *until != "" && symptom.MatchString(err.Error()) {
				break
			}
		}
		missing = slices.DeleteFunc(missing, func(event string) bool { return counts[event] > 0 })
	}
	return counts
}

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func mustHappen() []string {
	events := []string{
		"crashes in recovery", "torn tails", "halts", "clean stops", "rotations", "checkpoints", "checkpoints on demand",
		"segments reused", "starts in a reused segment", "torn tails in a reused segment",
		"snapshots replayed", "recoveries without the newest snapshot", "flips refused", "lowered limits refused",
		"losses that a weak policy allows", "replayed", "events watched",
		"losses of over 200 commands", "batches of three groups or more", "waits that outlast the grace", "users displaced",
		"queues served to the end", "upgrades that change the queue", "limits that don't fit",
		"upgrades with waiters: rules 1 to 2", "upgrades with waiters: rules 1 to 3", "upgrades with waiters: rules 2 to 3", "commands that the rules lack",
		"a reserve repeated after a partial release, in protocol 1", "a reserve repeated after a partial release, in protocol 2",
		"restores from a backup", "restores from a folder", "restores in place",
		"repairs that lose nothing", "repairs that make a new store", "crashes in restore or repair",
		"start: fresh_start", "start: wal_only", "start: snapshot_only", "start: snapshot_and_wal",
		"fault: power loss", "fault: process killed", "fault: failed sync", "fault: cache evicted", "fault: disk filled",
		"fault: bit flip", "fault: wall-clock step", "fault: reply lost", crash.name,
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
		// The limits and the rules change only before anything else runs.
		if kind.IsWrite() || kind >= wire.Expire && kind <= wire.Back && kind != wire.SetLimits && kind != wire.SetRules {
			events = append(events, "during a snapshot: "+kind.String())
		}
	}
	expect := func(what string, each ...fmt.Stringer) {
		for _, one := range each {
			events = append(events, what+": "+one.String())
		}
	}
	expect("on a full operation table", wire.Extend, wire.Enter, wire.Confirm, wire.Release, wire.Relinquish, wire.Withdraw)
	expect("waiter granted by", wire.Release, wire.Expire, wire.Withdraw, wire.Create, wire.Drain, wire.Undrain, wire.Back)
	expect("obstacle", wire.InvalidState, wire.ReservationInUse, wire.ResourceBusy, wire.PoolExhausted, wire.WaitTimeout)
	expect("waiter granted by", wire.Confirm, wire.ReleasePart, wire.Resize, wire.Reclaim, wire.TimeOut)
	expect("refused after an eviction", wire.Extend, wire.Enter, wire.Confirm, wire.Transfer)
	expect("code", wire.CommandTooLarge, wire.Overloaded, wire.StorageFull, wire.StorageFailure, wire.EngineHalted)
	for code := wire.OK; code <= wire.ResourceNotHeld; code++ {
		if code != wire.Noop { // which no client gets
			events = append(events, "code: "+code.String())
		}
	}
	return append(events, claimsMustReach()...)
}

// claimsMustReach lists the situations without which the checks of claims would pass for want of a case.
func claimsMustReach() []string {
	events := []string{
		"granted: whole", "granted: amount", "granted: shared", "granted: picked", "grants from several pools",
		"grants of the last unit", "grants beside a share", "several holders granted by one command", "resizes below what is held",
		"partial releases of units", "partial releases of a resource", "partial releases that end a hold",
		"locks that left nothing", "locks made permanent", "evicted holds released", "evicted holds expired",
		"a reader behind a waiting writer", "a small amount behind a large one", "an amount that only a refund could give",
		"a partly held member set aside", "a waiter on several pools", "a waiter behind an evicted hold",
	}
	for _, kind := range []wire.Kind{wire.GetResource, wire.GetReservation, wire.ListResources, wire.ListReservations, wire.Watch} {
		events = append(events, "claims read in protocol 1: "+kind.String())
	}
	return events
}

func TestASeedAlwaysPlaysTheSame(t *testing.T) { expectRepeats(t, Run) }

func expectRepeats(t *testing.T, run runner) {
	digests := map[uint64]bool{}
	for seed := range uint64(2) {
		first, second := Counts{}, Counts{}
		a, errA := run(1000+seed, first, nil)
		b, errB := run(1000+seed, second, func(string, ...any) {})
		if errA != nil || errB != nil {
			t.Fatal(errA, errB)
		}
		if a != b || !maps.Equal(first, second) || digests[a] {
			t.Fatalf("seed %d gave digests %x and %x; earlier seeds gave %v", 1000+seed, a, b, digests)
		}
		digests[a] = true
	}
}

func TestSoak(t *testing.T) {
	began, counts := time.Now(), Counts{}
	first, wanted := uint64(began.UnixMicro()), *crashes
	if *soak == 0 && wanted == 0 {
		first, wanted = 2000, 40
	}
	if *firstSeed != 0 {
		first = *firstSeed
	}
	defer func() {
		t.Logf("from seed %d, in %v:\n%s", first, time.Since(began).Round(time.Second), report(counts))
	}()
	soakSeeds(t, Run, first, counts, crashesSoFar, func() bool { return time.Since(began) < *soak || counts["crashes"] < wanted })
}

func soakSeeds(t *testing.T, run runner, first uint64, counts Counts, progress func(Counts) string, more func() bool) {
	for seed, reported := first, time.Now(); more(); seed++ {
		if _, err := run(seed, counts, nil); err != nil {
			t.Error(err)
			if counts["seeds that failed"]++; counts["seeds that failed"] == 10 {
				break
			}
		}
		if time.Since(reported) > 30*time.Second {
			reported = time.Now()
			t.Log(progress(counts))
		}
	}
}

func report(counts Counts) string {
	var b strings.Builder
	for _, event := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&b, "%12d  %s\n", counts[event], event)
	}
	return b.String()
}
