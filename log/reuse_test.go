package log

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
)

// age gives a new log two segments, 5 and 6, of which the second has one frame
// and is a reused file, full of the frames of segment 2. Another file waits for reuse.
func (f *fixture) age() {
	f.t.Helper()
	check(f.t, f.w.Raise(markedFormat))
	f.fillTo(5)
	check(f.t, f.w.Trim(Position{Segment: 4}, nil))
	f.fillTo(6)
	check(f.t, f.w.Trim(Position{Segment: 5}, nil))
	f.records = slices.DeleteFunc(f.records, func(r record) bool { return r.end.Segment < 5 })
	if last := f.contents(6)[MinSegmentSize-blockSize:]; life(le.Uint64(last[lifeAt:])) != newLife(testStore, 2) {
		f.t.Fatal("segment 6 is not in the file of segment 2")
	}
}

func newReusedFixture(t testing.TB, d Durability) (*fixture, *simfs.FS) {
	f, sim := newFixture(t, d)
	f.age()
	return f, sim
}

func (f *fixture) contents(segment uint64) []byte {
	f.t.Helper()
	data, err := vfs.ReadFile(f.fs, f.path(segment))
	check(f.t, err)
	return data
}

func (f *fixture) freeFiles() int {
	f.t.Helper()
	found, err := listFree(f.fs, f.dir)
	check(f.t, err)
	return len(found)
}

func TestASteadyLogNeitherCreatesNorDeletesFiles(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	check(t, f.w.Raise(markedFormat))
	for round := range 12 {
		if round == 4 {
			sim.SetHook(func(op simfs.Op) error {
				if op.Kind == simfs.OpCreate || op.Kind == simfs.OpRemove {
					t.Errorf("a %s of %s", op.Kind, op.Path)
				}
				return nil
			})
		}
		checkpoint := f.w.End()
		f.fillTo(checkpoint.Segment + 3)
		check(t, f.w.Trim(checkpoint, nil))
		f.records = slices.DeleteFunc(f.records, func(r record) bool { return r.end.Segment < checkpoint.Segment })
		f.expect(CleanEOF)
		if used, segments := f.w.Usage(); used != sim.Used() || segments != 4 || used > 8*MinSegmentSize {
			t.Fatalf("usage is %d bytes in %d segments; the disk has %d", used, segments, sim.Used())
		}
	}
}

func TestPayloadsOfEverySizeSurviveTheMarks(t *testing.T) {
	f, _ := newReusedFixture(t, Deferred)
	payload := make([]byte, MaxPayload(MinSegmentSize))
	for i := range payload {
		payload[i] = byte(1 + i%251)
	}
	for size := range 3 * sectorSize {
		f.append(Commands, 1, payload[:size])
	}
	f.append(Commands, 1, payload)
	f.expect(CleanEOF)
}

func TestEverySubsetOfSectorsLeftFromAnEarlierLifeIsATornTail(t *testing.T) {
	f, _ := newReusedFixture(t, Deferred)
	before, first, kept := f.contents(6), f.w.End().Offset, len(f.records)
	for _, size := range []int{1600, 10, 1200, 600} { // across a block boundary
		f.batch(size)
	}
	after, all := f.contents(6), f.records
	sectors := int(f.w.End().Offset-first) / sectorSize
	for lost := 1; lost < 1<<sectors; lost++ {
		b, whole := bytes.Clone(after), len(all)
		for i := range sectors {
			if at := first + int64(i)*sectorSize; lost>>i&1 != 0 {
				copy(b[at:at+sectorSize], before[at:])
				whole = min(whole, kept+slices.IndexFunc(all[kept:], func(r record) bool { return r.end.Offset > at }))
			}
		}
		f.edit(6, func([]byte) []byte { return b })
		f.records = all[:whole]
		stop := TornTail
		if good := (all[whole-1].end.Offset - first) / sectorSize; lost>>good == 1<<(int64(sectors)-good)-1 {
			stop = CleanEOF
		}
		f.expect(stop)
	}
}

// Nothing vouches for the last frame, so a changed mark could pass for a torn write.
func TestNoChangeToAMarkHidesAFrame(t *testing.T) {
	f, sim := newReusedFixture(t, SyncData)
	start := f.w.End().Offset
	f.append(Commands, 1, make([]byte, 2*sectorSize))
	for sector := start; sector < start+markedSize(2*sectorSize); sector += sectorSize {
		for at := sector + lifeAt; at < sector+lifeAt+lifeSize; at++ {
			for mask := 1; mask < 256 && (*everyByte || mask < 16); mask++ {
				check(t, sim.Flip(f.path(6), at, byte(mask)))
				f.expectCorruption(ScanOptions{})
				check(t, sim.Flip(f.path(6), at, byte(mask)))
			}
		}
	}
}

func TestAWriteThatTheDiskForgotIsCorruptionIfVouchedFor(t *testing.T) {
	f, _ := newReusedFixture(t, SyncData)
	before, good := f.contents(6), f.w.End()
	lost := f.batch(2000)
	f.append(Seal, 0, nil)
	f.edit(6, func(b []byte) []byte { copy(b[good.Offset:lost.Offset], before[good.Offset:]); return b })
	if damage, _ := f.expectCorruption(ScanOptions{}); damage.Offset != good.Offset {
		t.Fatalf("got %v, want offset %d", damage, good.Offset)
	}
}

func TestSalvageSeesOnlyThePresentLife(t *testing.T) {
	f, sim := newReusedFixture(t, SyncData)
	segments, err := Segments(sim, testDir)
	check(t, err)
	var got []record
	for _, s := range segments {
		check(t, s.Salvage(sim, func(fr *Frame, _ bool) error {
			got = append(got, record{fr.Type, fr.Count, fr.Slot, bytes.Clone(fr.Payload), fr.End})
			return nil
		}))
	}
	if !slices.EqualFunc(got, f.records, sameRecord) {
		t.Fatalf("salvage saw %d frames, want the log's %d", len(got), len(f.records))
	}
}

// A payload fills all of a sector that has no mark, so there it could imitate one.
func TestASegmentWithoutMarksIsNeitherSievedNorReused(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.fillTo(3)
	check(t, f.w.Raise(markedFormat))
	forged := make([]byte, 2000)
	le.PutUint64(forged[firstRun:], uint64(newLife(testStore, 1)))
	f.append(Commands, 1, forged)
	f.fillTo(4)
	f.expect(CleanEOF)
	if check(t, f.w.Trim(f.w.End(), nil)); sim.Used() != MinSegmentSize {
		t.Fatalf("%d bytes are left", sim.Used())
	}
}

func TestFreeFilesGiveWay(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*fixture, *simfs.FS)
		left int
	}{
		"not without cause": {func(f *fixture, _ *simfs.FS) { check(f.t, f.w.Shed(1<<30)) }, 2},
		"to a need for room": {func(f *fixture, sim *simfs.FS) {
			sim.SetCapacity(sim.Used())
			check(f.t, f.w.Shed(100))
		}, 1},
		"to the room that is kept free": {func(f *fixture, sim *simfs.FS) {
			sim.SetCapacity(sim.Used())
			f.w.keepFree = func() int64 { return 2 * MinSegmentSize }
			if err := f.w.Prepare(); !errors.Is(err, ErrFull) {
				f.t.Errorf("got %v, want ErrFull", err)
			}
		}, 0},
		"to any need":        {func(f *fixture, _ *simfs.FS) { check(f.t, f.w.Shed(math.MaxInt64)) }, 0},
		"as the log shrinks": {func(f *fixture, _ *simfs.FS) { check(f.t, f.w.Trim(f.w.End(), nil)) }, 1},
		"to a new file":      {func(f *fixture, _ *simfs.FS) { f.reopen(options(SyncData), CleanEOF); check(f.t, f.w.Prepare()) }, 1},
		"after a later start": {func(f *fixture, _ *simfs.FS) {
			f.reopen(options(SyncData), CleanEOF)
			check(f.t, f.w.Trim(f.w.End(), nil))
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f, sim := newReusedFixture(t, SyncData)
			c.act(f, sim)
			if used, _ := f.w.Usage(); f.freeFiles() != c.left || used != sim.Used() {
				t.Fatalf("%d files are left, want %d; usage is %d bytes, and the disk has %d", f.freeFiles(), c.left, used, sim.Used())
			}
		})
	}
}

// A crash could give such a file its old name back, with a later segment in it.
func TestAFileIsNotReusedUnlessItsRenamingWasSynced(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	check(t, f.w.Raise(markedFormat))
	f.fillTo(4)
	failOn(sim, simfs.OpSyncDir, syscall.EIO)
	if err := f.w.Trim(f.w.End(), nil); !errors.Is(err, syscall.EIO) {
		t.Fatalf("got %v, want EIO", err)
	}
	sim.SetHook(nil)
	check(t, f.w.Prepare())
	spare, err := vfs.ReadFile(sim, f.w.sparePath)
	if check(t, err); !bytes.Equal(spare, make([]byte, MinSegmentSize)) {
		t.Fatal("the spare is not a new file")
	}
}

func TestFilesThatOthersHaveTouchedAreNotReused(t *testing.T) {
	root, fsys := t.TempDir(), vfs.OS()
	claim, err := fsys.Lock(root)
	check(t, err)
	defer claim.Close()
	f := newFixtureOn(t, fsys, filepath.Join(root, "wal"), options(SyncData))
	f.age()
	free, err := listFree(fsys, f.dir)
	check(t, err)
	check(t, os.WriteFile(filepath.Join(root, "junk"), bytes.Repeat([]byte("x"), MinSegmentSize), 0o600))
	check(t, os.Rename(filepath.Join(root, "junk"), free[0].path))
	check(t, os.Remove(free[1].path))
	backup, linked := filepath.Join(root, "backup"), f.contents(5)
	check(t, os.Link(f.path(5), backup))
	for segment := uint64(7); segment < 12; segment++ {
		f.fillTo(segment)
		check(t, f.w.Trim(f.w.End(), nil))
		f.records = f.records[len(f.records)-1:]
		f.expect(CleanEOF)
	}
	if now, err := os.ReadFile(backup); err != nil || !bytes.Equal(now, linked) {
		t.Fatalf("a link to a segment has changed (%v)", err)
	}
}
