package executor

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/wire"
)

var everyByte = flag.Bool("every-byte", false, "flip every byte of the store, not a sample")

// agedStore is cleanly stopped. It has two snapshots, each in a segment of its
// own, segments after the newer, and no log from before the older one's segment.
func agedStore(t testing.TB, seed byte) *rig {
	r := newRig(t)
	r.cfg.Rand = rand.NewChaCha8([32]byte{31: seed})
	r.start()
	for i := range 12 {
		name := fmt.Sprint("r", i)
		r.ok(createCommand(name, "pool"))
		if hold := r.ok(reserveCommand("ann", time.Minute, name)); i%2 == 0 {
			r.ok(holderCommand(wire.Confirm, hold.ID, "ann"))
		}
		if i == 3 || i == 7 {
			r.checkpoint()
		}
	}
	r.stop()
	if segments := r.segments(); len(r.snapshots()) != 2 || len(segments) < 4 || strings.HasSuffix(segments[0], "0001.wal") {
		t.Fatalf("the store is not as described: %v", r.paths(rigDir))
	}
	return r
}

func (r *rig) flip(path string, offset int64) { r.must(r.fs.Flip(path, offset, 0x10)) }

func (r *rig) write(path string, data []byte) { r.must(vfs.WriteFile(r.fs, path, data)) }

var namesFileAndOffset = regexp.MustCompile(`corruption in /data/(wal|snap)\S* at offset \d+`)

// wantRefusal starts on a damaged folder, which must not change.
func (r *rig) wantRefusal(mention string) {
	r.t.Helper()
	before, err := r.files(), r.open()
	if err == nil || !namesFileAndOffset.MatchString(err.Error()) || !strings.Contains(err.Error(), mention) {
		r.t.Fatalf("the start gave %v, want a refusal that mentions %q", err, mention)
	}
	if !maps.Equal(r.files(), before) {
		r.t.Fatal("the refused start changed the folder")
	}
}

func TestAFlippedByteGivesTheSameStateOrARefusal(t *testing.T) {
	t.Run("in new files", func(t *testing.T) { flipBytes(t, agedStore(t, 0), 25) })
	t.Run("in reused files", func(t *testing.T) { flipBytes(t, reusedStore(t), 60) })
}

// reusedStore is cleanly stopped. Each of its segments is in a file that was
// another before, and the last still has frames of that one. Other files wait for reuse.
func reusedStore(t testing.TB) *rig {
	r := newRig(t).start()
	for i := range 50 {
		if r.ok(createCommand(fmt.Sprint("r", i), "pool")); i%11 == 3 {
			r.checkpoint()
		}
	}
	r.stop()
	last := r.read(r.segments()[len(r.segments())-1])
	if stale := last[len(last)-vfs.BlockSize:]; string(stale[:4]) != "ADBF" || len(withExtension(r.paths(rigDir), ".free")) == 0 {
		t.Fatalf("the store is not as described: %v", r.paths(rigDir))
	}
	if v := r.verify(); len(v.Damage) > 0 || v.TornBytes > 0 {
		t.Fatalf("verify gave %+v", v)
	}
	return r
}

// flipBytes samples one in so many of the bytes that aren't zero.
func flipBytes(t *testing.T, store *rig, oneIn int) {
	recovered, started := store.recovered(), store.fork().start().state()
	random := rand.New(rand.NewPCG(1, 2))
	var same, refused int
	for _, path := range store.paths(rigDir) {
		for offset, b := range store.read(path) {
			// Most bytes are padding, so the sample favours the others.
			sampled := random.IntN(2000) == 0 || b != 0 && (*everyByte || random.IntN(oneIn) == 0)
			if !sampled && !*everyByte {
				continue
			}
			mask := byte(1 + random.IntN(255))
			if b != 0 && random.IntN(4) == 0 {
				mask = b // a byte that becomes zero looks most like one that was never written
			}
			r := &rig{t: t, fs: store.fs.Clone(), clock: store.clock, cfg: store.cfg}
			r.must(r.fs.Flip(path, int64(offset), mask))
			flip, wrote := fmt.Sprintf("%s at %d ^ %#x", path, offset, mask), r.watchWrites()
			got, err := r.tryRecover()
			want := recovered
			if sampled { // these also go through verify, and a whole start
				v := r.verify()
				if err = r.open(); err == nil {
					got, want = r.state(), started
				}
				if v.Starts != (err == nil) || strings.HasSuffix(path, ".snap") && len(v.Damage) == 0 {
					t.Fatalf("%s: the start gave %v, and verify %v", flip, err, v.Damage)
				}
			}
			switch {
			case err == nil && bytes.Equal(got, want):
				same++
			case err == nil:
				t.Fatalf("%s gives another state", flip)
			case !strings.Contains(err.Error(), path+" at offset ") || *wrote:
				t.Fatalf("%s: %v (wrote: %v)", flip, err, *wrote)
			default:
				refused++
			}
			r.drop()
			store.logs.Reset()
		}
	}
	if t.Logf("%d flips gave the same state, and %d a refusal", same, refused); same == 0 || refused == 0 {
		t.Error("the flips missed an outcome")
	}
}

// watchWrites reports whether anything is changed from now on.
func (r *rig) watchWrites() *bool {
	wrote := new(bool)
	r.fs.SetHook(func(op simfs.Op) error {
		*wrote = *wrote || slices.Contains([]simfs.Kind{simfs.OpCreate, simfs.OpMkdir, simfs.OpRename, simfs.OpRemove, simfs.OpWrite}, op.Kind)
		return nil
	})
	return wrote
}

func TestStartupKinds(t *testing.T) {
	r := newRig(t)
	want := func(kind string, snapshotLSN, frames uint64) {
		t.Helper()
		s := r.start().e.Status()
		if s.StartupKind != kind || s.SnapshotLSNLoaded != snapshotLSN || s.ActiveSnapshotLSN != snapshotLSN || s.FramesReplayed != frames {
			t.Errorf("%s from snapshot %d (active %d) and %d frames, want %s, %d and %d",
				s.StartupKind, s.SnapshotLSNLoaded, s.ActiveSnapshotLSN, s.FramesReplayed, kind, snapshotLSN, frames)
		}
	}
	want("fresh_start", 0, 0)
	r.ok(createCommand("r0", ""))
	r.stop()
	want("wal_only", 0, 2) // the limits, and the create
	r.checkpoint()
	r.stop()
	want("snapshot_only", 2, 0)
	r.ok(createCommand("r1", ""))
	r.kill()
	want("snapshot_and_wal", 2, 1)
	wantCreated(r, "r", 2)
}

func TestADamagedSnapshotFallsBackToTheOlder(t *testing.T) {
	store := agedStore(t, 0)
	want, newer := store.fork().start().state(), store.snapshots()[1]
	for name, damage := range map[string]func(*rig){
		"header":    func(r *rig) { r.flip(newer, 50) },
		"body":      func(r *rig) { r.flip(newer, 300) },
		"cut short": func(r *rig) { r.write(newer, r.read(newer)[:200]) },
		"emptied":   func(r *rig) { r.write(newer, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			r := store.fork()
			r.t = t
			damage(r)
			if !bytes.Equal(r.start().state(), want) {
				t.Error("the state differs")
			}
			if logs := r.logs.String(); !strings.Contains(logs, "level=WARN") || !strings.Contains(logs, newer) {
				t.Errorf("no warning names the file:\n%s", logs)
			}
			r.stop()
			if v := r.verify(); len(v.Damage) > 0 || v.Snapshots != 2 {
				t.Errorf("the start left %d snapshots, and %v", v.Snapshots, v.Damage)
			}
		})
	}
}

func TestMissingAndForeignFiles(t *testing.T) {
	store, other := agedStore(t, 0), agedStore(t, 1)
	want, segments, snapshots := store.fork().start().state(), store.segments(), store.snapshots()
	last := len(segments) - 1
	remove := func(paths ...string) func(*rig) {
		return func(r *rig) {
			for _, path := range paths {
				r.must(r.fs.Remove(path))
			}
		}
	}
	foreign := func(path string) func(*rig) { return func(r *rig) { r.write(path, other.read(path)) } }
	for _, c := range []struct {
		name    string
		damage  func(*rig)
		refusal string // none if the state is whole
	}{
		{"no newer snapshot", remove(snapshots[1]), ""},
		{"no older snapshot", remove(snapshots[0]), ""},
		{"no oldest segment", remove(segments[0]), ""},
		{"foreign older snapshot", foreign(snapshots[0]), ""},
		{"files that are not ours", func(r *rig) { r.write("/data/wal/notes.txt", nil); r.write("/data/snap/1.snap", nil) }, ""},
		{"no snapshots", remove(snapshots...), "segment 1 is missing"},
		{"no segments", remove(segments...), "is missing"},
		{"no newest segment", remove(segments[last]), segments[last]},
		{"no segment before it", remove(segments[last-1]), "is missing"},
		{"no newer snapshot, nor the log before it", remove(snapshots[1], segments[0]), "is missing"},
		{"both snapshots damaged", func(r *rig) { r.flip(snapshots[0], 200); r.flip(snapshots[1], 200) }, snapshots[0]},
		{"foreign newest segment", foreign(segments[last]), "belongs to store"},
		{"foreign newer snapshot", foreign(snapshots[1]), "belongs to store"},
		{"segments swapped", func(r *rig) {
			a, b := r.read(segments[last-1]), r.read(segments[last])
			r.write(segments[last-1], b)
			r.write(segments[last], a)
		}, "renamed"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := store.fork()
			r.t = t
			if c.damage(r); c.refusal != "" {
				r.wantRefusal(c.refusal)
			} else if !bytes.Equal(r.start().state(), want) {
				t.Error("the state differs")
			}
		})
	}
}

func TestARefusalStandsAfterItsLimitIsRaised(t *testing.T) {
	for _, checkpoint := range []bool{false, true} {
		r := newRig(t)
		r.cfg.Limits.Resources = 1
		if r.start().ok(createCommand("r0", "")); checkpoint {
			r.checkpoint()
		}
		refused := r.stamp(createCommand("r1", ""))
		r.want(wire.ResourceTableFull, refused)
		r.kill()

		r.cfg.Limits.Resources = 10
		wantCreated(r.start(), "r", 1)
		if !r.want(wire.ResourceTableFull, refused).Replayed {
			t.Error("the retry ran again")
		}
		r.ok(createCommand("r1", ""))
		r.stop()

		r.cfg.Limits.Resources = 1
		before := r.files()
		if err := r.open(); err == nil || !strings.Contains(err.Error(), "--max-resources is 1, below the 2 in use") {
			t.Errorf("lowering the limit gave %v", err)
		}
		if !maps.Equal(r.files(), before) {
			t.Error("the refused start changed the folder")
		}
	}
}

func TestWhatEachSyncPolicyRisks(t *testing.T) {
	const writes, gap = 23, 30 * time.Millisecond
	for _, c := range []struct {
		policy string
		atRisk int
	}{
		{"always", 0}, {"full", 0}, {"every=1", 0}, {"every=5", 4}, {"every=100ms", 4}, {"checkpoint", writes}, {"never", writes},
	} {
		t.Run(c.policy, func(t *testing.T) {
			r := newRig(t)
			r.setSync(c.policy)
			r.start()
			if warned := strings.Contains(r.logs.String(), `level=WARN msg="a power loss`); warned == (c.policy == "always" || c.policy == "full") {
				t.Errorf("warned: %v", warned)
			}
			mostLost := 0
			for i := range writes {
				r.pass(gap)
				last := r.ok(createCommand(fmt.Sprint("r", i), ""))
				killed := r.fork().start()
				wantCreated(killed, "r", i+1)
				killed.drop()

				f := r.fork()
				f.fs.Reseed(uint64(i))
				f.powerLoss()
				kept := int(f.start().e.Machine().Usage().Resources)
				wantCreated(f, "r", kept)
				mostLost = max(mostLost, i+1-kept)
				if next := f.ok(createCommand("next", "")); next.LSN <= last.LSN {
					t.Fatalf("LSN %d was issued again", next.LSN)
				}
				f.drop()
			}
			if mostLost > c.atRisk || c.atRisk > 0 && mostLost == 0 {
				t.Errorf("power losses took up to %d writes, and the policy risks %d", mostLost, c.atRisk)
			}
			for _, secure := range []func(*rig){func(r *rig) { r.checkpoint() }, (*rig).stop} {
				writes := int(r.ok(createCommand(fmt.Sprint("r", r.e.Machine().Usage().Resources), "")).LSN) - 1
				secure(r)
				f := r.fork()
				f.powerLoss()
				wantCreated(f.start(), "r", writes)
			}
		})
	}
	for _, bad := range []string{"", "Always", "every", "every=", "every=0", "every=-1", "every=2h", "every=0s"} {
		if _, err := ParseSyncPolicy(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}
