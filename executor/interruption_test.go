package executor

import (
	"bytes"
	"errors"
	"flag"
	"maps"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

var powerLosses = flag.Int("power-losses", 1, "how many to try at each file operation of restore and repair")

// interruptEverywhere stops run at each file operation, in each way, and checks
// what serve makes of the folder then, and after another run, which now and
// then is interrupted too. isOld says that the folder is as it was; wantNew checks a started rig.
func interruptEverywhere(t *testing.T, start *rig, run func(*rig) error, isOld func(*rig) bool, wantNew func(*rig)) {
	seen := map[string]int{}
	outcome := func(r *rig) string {
		if _, err := r.tryRecover(); errors.Is(err, log.ErrStaged) {
			return "refuses"
		}
		if isOld(r) {
			return "old"
		}
		served := r.fork()
		wantNew(served.start())
		served.drop()
		return "new"
	}
	ways := []string{"kill", "power loss", "no space"}
	for range *powerLosses - 1 {
		ways = append(ways, "power loss")
	}
	random := rand.New(rand.NewPCG(3, 4))
	interrupt := func(r *rig, after int64, way string) (reached bool) {
		at := r.fs.Ops() + after + 1
		r.fs.SetHook(func(op simfs.Op) error {
			if op.N != at {
				return nil
			}
			if reached = true; way == "no space" {
				return syscall.ENOSPC
			}
			return simfs.ErrCrashed
		})
		err := run(r)
		r.fs.SetHook(nil)
		if r.fs.Reseed(random.Uint64()); way == "power loss" {
			r.powerLoss()
		} else {
			r.kill()
		}
		if !reached && err != nil || err == nil && outcome(r) != "new" {
			t.Fatalf("%s after %d operations: the run gave %v, and the folder is %v", way, after, err, r.paths(rigDir))
		}
		return reached
	}
	// Before its first change, a run has only read.
	probe, firstChange := start.fork(), int64(-1)
	base := probe.fs.Ops()
	probe.fs.SetHook(func(op simfs.Op) error {
		if firstChange < 0 && (op.Kind == simfs.OpMkdir || op.Kind == simfs.OpRename) {
			firstChange = op.N - base - 1
		}
		return nil
	})
	probe.must(run(probe))
	total := probe.fs.Ops() - base
	for after := range total + 1 {
		for i, way := range ways {
			if after < firstChange && i != int(after)%len(ways) {
				continue
			}
			r := start.fork()
			interrupt(r, after, way)
			now := outcome(r)
			seen[now]++
			if now == "refuses" && random.IntN(3) == 0 {
				interrupt(r, random.Int64N(total), ways[random.IntN(len(ways))])
				now = outcome(r)
			}
			if now != "new" && after >= firstChange {
				if err := run(r); err != nil {
					t.Fatalf("%s after %d operations: the last run gave %v", way, after, err)
				}
				if r.powerLoss(); outcome(r) != "new" {
					t.Fatalf("%s after %d operations: the last run left %v", way, after, r.paths(rigDir))
				}
			}
		}
	}
	if t.Logf("%d operations: %v", total, seen); len(seen) != 3 {
		t.Error("the interruptions missed an outcome")
	}
}

func TestRestoreSurvivesAnyInterruption(t *testing.T) {
	interruptEverywhere(t, agedStore(t, 0).start().backUp(),
		func(r *rig) error {
			_, err := r.folder().Restore(t.Context(), backupPath, RebuildOptions{})
			return err
		},
		func(r *rig) bool { return len(r.files()) == 0 },
		func(r *rig) {
			r.wantAgedUpTo(agedLast)
			r.want(wire.Quarantined, reserveCommand("bob", time.Second, "r0"))
		})
}

func TestRestoreInPlaceSurvivesAnyInterruption(t *testing.T) {
	store := newRig(t).start()
	hold := holdSeat(store, time.Minute)
	store.checkpoint()
	store.ok(holderCommand(wire.Confirm, hold.ID, "ann"))
	store.stop()
	store.powerLoss()
	before := store.files()
	interruptEverywhere(t, store,
		func(r *rig) error {
			r.clock.advance(time.Second)
			_, err := r.folder().Restore(t.Context(), rigDir, RebuildOptions{Replace: true})
			return err
		},
		func(r *rig) bool { return maps.Equal(r.files(), before) },
		func(r *rig) {
			r.wantState("seat", wire.StateConfirmed)
			r.want(wire.Quarantined, reserveCommand("bob", time.Second, "seat"))
			r.wantKept(before)
		})
}

func TestRepairSurvivesAnyInterruption(t *testing.T) {
	store := newRig(t).start()
	hold := holdSeat(store, time.Minute)
	store.checkpoint()
	store.ok(holderCommand(wire.Confirm, hold.ID, "ann"))
	lost := store.ok(holderCommand(wire.Release, hold.ID, "ann"))
	store.stop()
	store.damageCommand(lost.LSN)
	store.powerLoss() // so that no later one takes a file that was never durable
	before := store.files()
	interruptEverywhere(t, store,
		func(r *rig) error {
			_, err := r.folder().Repair(t.Context(), RebuildOptions{})
			return err
		},
		func(r *rig) bool { return maps.Equal(r.files(), before) },
		func(r *rig) {
			r.wantState("seat", wire.StateConfirmed)
			r.want(wire.Quarantined, reserveCommand("bob", time.Second, "seat"))
			r.wantKept(before)
		})
}

func TestSettingFilesAsideSurvivesAnyCrash(t *testing.T) {
	store := agedStore(t, 0)
	want := store.recovered()
	store.damageCommand(agedOlder + 3)
	for after, crashed := int64(0), true; crashed; after++ {
		r, first := store.fork(), int64(0)
		r.fs.Reseed(uint64(after))
		r.fs.SetHook(func(op simfs.Op) error { // until its first sync, it has only read
			if first == 0 && op.Kind == simfs.OpSync {
				first = op.N
			}
			if first != 0 && op.N == first+after {
				return simfs.ErrCrashed
			}
			return nil
		})
		_, _ = r.folder().Repair(t.Context(), RebuildOptions{}) // the folder is what counts
		crashed = r.fs.Crashed()
		r.fs.SetHook(nil)
		if r.powerLoss(); !bytes.Equal(r.recovered(), want) {
			t.Fatalf("a crash after %d operations changed the state", after)
		}
		_, err := r.folder().Repair(t.Context(), RebuildOptions{})
		if v := r.verify(); err != nil || len(v.Damage) > 0 {
			t.Fatalf("after a crash at %d, the second repair gave %v, and left %v", after, err, v.Damage)
		}
	}
}

func TestRestoreLeavesAnInterruptedRepairAlone(t *testing.T) {
	store := agedStore(t, 0)
	store.write(backupPath, store.read(store.snapshots()[0]))
	store.damageCommand(25)
	for _, stopAt := range []string{"/data/snap", "/data/wal"} {
		r := store.fork()
		r.fs.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.OpRename && op.Path == stopAt {
				return simfs.ErrCrashed
			}
			return nil
		})
		if _, err := r.folder().Repair(t.Context(), RebuildOptions{}); !errors.Is(err, simfs.ErrCrashed) {
			t.Fatal(err)
		}
		r.kill()
		wrote := r.watchWrites()
		if _, err := r.folder().Restore(t.Context(), backupPath, RebuildOptions{}); !errors.Is(err, log.ErrStaged) || *wrote {
			t.Errorf("got %v (wrote: %v)", err, *wrote)
		}
	}
}

func TestASecondRepairMakesTheFirstOnesRenameDurable(t *testing.T) {
	store := agedStore(t, 0)
	store.flip(store.snapshots()[0], 200)
	store.fs.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.OpSyncDir && len(store.snapshots()) == 1 {
			return syscall.EIO
		}
		return nil
	})
	if _, err := store.folder().Repair(t.Context(), RebuildOptions{}); !errors.Is(err, syscall.EIO) {
		t.Fatalf("the first repair gave %v", err)
	}
	store.fs.SetHook(nil)
	_, err := store.folder().Repair(t.Context(), RebuildOptions{})
	store.must(err)
	for seed := range uint64(8) {
		r := store.fork()
		r.fs.Reseed(seed)
		if r.powerLoss(); len(r.verify().Damage) > 0 {
			t.Fatal("a power loss brought the damaged snapshot back")
		}
	}
}

// Only the staged log shows that the snapshot in snap/ is an unfinished restore's.
func TestARestoreMakesAnEarlierOnesRemovalDurable(t *testing.T) {
	source, store := agedStore(t, 0), newRig(t)
	store.write(backupPath, source.read(source.snapshots()[0]))
	for _, last := range []simfs.Op{
		{Kind: simfs.OpRename, Path: "/data/wal"}, {Kind: simfs.OpSyncDir, Path: "/data/snap"}, {Kind: simfs.OpCreate, Path: "/data/wal.new/spare.tmp"},
	} {
		store.fs.SetHook(func(op simfs.Op) error {
			if op.Kind == last.Kind && op.Path == last.Path {
				return simfs.ErrCrashed
			}
			return nil
		})
		if _, err := store.folder().Restore(t.Context(), backupPath, RebuildOptions{}); !errors.Is(err, simfs.ErrCrashed) {
			t.Fatalf("before a %s of %s: %v", last.Kind, last.Path, err)
		}
		store.kill()
	}
	for seed := range uint64(8) {
		r := store.fork()
		r.fs.Reseed(seed)
		r.powerLoss()
		r.write(backupPath, store.read(backupPath))
		_, err := r.folder().Restore(t.Context(), backupPath, RebuildOptions{})
		r.must(err)
	}
}
