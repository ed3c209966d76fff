package log

import (
	"errors"
	"math"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
)

func TestRoundTripOnDisk(t *testing.T) {
	for name, d := range durabilities {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "data", "wal")
			f := newFixtureOn(t, vfs.OS(), dir, Options{SegmentSize: MinSegmentSize, Durability: d})
			check(t, f.fs.Mkdir(filepath.Join(dir, "lost+found")))
			check(t, vfs.WriteFile(f.fs, filepath.Join(dir, "1-1.wal"), []byte("not ours")))
			f.append(Clock, 0, []byte("now"))
			f.append(Skip, math.MaxUint32, nil)
			f.batch(MaxPayload(MinSegmentSize))
			f.append(Marker, 0, []byte{1})
			f.append(Seal, 0, nil)
			result := f.expect(CleanEOF)
			if result.End.LSN != math.MaxUint32+2 || !result.Origin || result.Store != testStore || result.Bytes != f.w.Written() {
				t.Fatalf("wrote %d bytes, scanned %+v", f.w.Written(), result)
			}
			f.reopen(Options{SegmentSize: smallSegment + 1, Durability: (d + 1) % 3}, CleanEOF)
			f.batch(maxPayload)
			f.batch(1)
			f.reopen(options(d), CleanEOF)
			f.batch(1)

			var done, total int64
			_, err := Scan(f.fs, dir, ScanOptions{Progress: func(d, all int64) { done, total = d, all }}, nil)
			check(t, err)
			if used, _ := f.w.Usage(); done != used || total != used {
				t.Fatalf("progress ended at %d of %d, want %d", done, total, used)
			}
		})
	}
}

func TestAppendDoesNotAllocate(t *testing.T) {
	for name, d := range durabilities {
		f := newFixtureOn(t, vfs.OS(), t.TempDir(), Options{SegmentSize: 1 << 20, Durability: d})
		payload := make([]byte, 5000)
		if n := testing.AllocsPerRun(20, func() {
			_, err := f.w.Append(Commands, 1, 1, payload)
			check(t, err)
			check(t, f.w.Sync())
		}); n != 0 {
			t.Errorf("%s: %v allocations a frame", name, n)
		}
	}
}

func TestBadAppendStopsTheWriter(t *testing.T) {
	for reason, r := range map[string]record{
		"over the limit": {typ: Commands, count: 1, slot: 1, payload: make([]byte, MaxPayload(MinSegmentSize)+1)},
		"goes back":      {typ: Commands, count: 1},
		"count of 0":     {typ: Commands, slot: 1},
		"count of 1":     {typ: Seal, count: 1, slot: 1},
		"payload of 1":   {typ: Skip, count: 1, slot: 1, payload: []byte{1}},
		"unknown kind":   {slot: 1},
		"only the log":   {typ: pointer, slot: 1, payload: make([]byte, 8)},
	} {
		f, _ := newFixture(t, SyncData)
		f.batch(1)
		_, err := f.w.Append(r.typ, r.count, r.slot, r.payload)
		if err == nil || !strings.Contains(err.Error(), reason) || f.w.Sync() != err {
			t.Errorf("got %v, want a lasting error with %q", err, reason)
		}
		f.expect(CleanEOF)
	}
}

func TestCreateRefuses(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.batch(1)
	if _, err := Create(sim, testDir, options(SyncData), testStore, 50, 0); err == nil {
		t.Error("created a log over another")
	}
	f.expect(CleanEOF)
	for _, o := range []Options{{SegmentSize: MinSegmentSize - 1}, {SegmentSize: MaxSegmentSize + 1}, {SegmentSize: MinSegmentSize, Durability: 3}} {
		if _, err := Create(sim, "/other", o, testStore, 0, 0); err == nil {
			t.Errorf("accepted %+v", o)
		}
	}
	w, err := Create(sim, "/last", options(SyncData), testStore, math.MaxUint64-3, 0)
	check(t, err)
	if _, err := w.Append(Skip, 3, 0, nil); err == nil {
		t.Error("the LSN wrapped")
	}
}

func TestFailedWriteIsNeverRetried(t *testing.T) {
	for _, kind := range []simfs.Kind{simfs.OpWrite, simfs.OpSync} {
		f, sim := newFixture(t, SyncData)
		failOn(sim, kind, syscall.ENOSPC)
		_, first := f.w.Append(Commands, 1, 1, nil)
		sim.SetHook(nil)
		before := sim.Ops()
		_, second := f.w.Append(Commands, 1, 1, nil)
		if !vfs.IsNoSpace(first) || errors.Is(first, ErrFull) || second != first || f.w.Sync() != first || sim.Ops() != before {
			t.Errorf("failed %s: got %v, then %v and %d operations", kind, first, second, sim.Ops()-before)
		}
	}
}

func TestDiskFillsThenFrees(t *testing.T) {
	for name, fill := range map[string]func(*simfs.FS){
		"by statfs": func(sim *simfs.FS) { sim.SetCapacity(sim.Used() + 9000) },
		"by create": func(sim *simfs.FS) { failOn(sim, simfs.OpCreate, syscall.EDQUOT) },
		"by write":  func(sim *simfs.FS) { failOn(sim, simfs.OpWrite, syscall.ENOSPC) },
		"by sync":   func(sim *simfs.FS) { failOn(sim, simfs.OpSync, syscall.ENOSPC) },
		"by rename": func(sim *simfs.FS) { failOn(sim, simfs.OpRename, syscall.ENOSPC) },
	} {
		t.Run(name, func(t *testing.T) {
			f, sim := newFixture(t, SyncData)
			f.batch(20000)
			fill(sim)
			_, err := f.w.Append(Commands, 1, 9, make([]byte, 20000))
			if !errors.Is(err, ErrFull) || !vfs.IsNoSpace(err) || sim.Used() != MinSegmentSize || !f.w.NeedsSpare() {
				t.Fatalf("got %v with %d bytes in use, want ErrFull and no litter", err, sim.Used())
			}
			sim.SetHook(nil)
			sim.SetCapacity(0)
			f.batch(20000)
			sim.PowerLoss()
			f.expect(CleanEOF)
		})
	}
}

func TestACommitOutlastsTheLossOfSeveralSpares(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.batch(20000)
	lost := 0
	sim.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.OpRename && lost < spareTries-1 {
			lost++
			return syscall.ENOENT
		}
		return nil
	})
	if f.batch(20000); lost != spareTries-1 {
		t.Fatalf("only %d spares were lost", lost)
	}
	sim.PowerLoss()
	f.expect(CleanEOF)
}

func TestRestartsNeedNoSpace(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.batch(100)
	sim.SetCapacity(sim.Used())
	for range 20 {
		f.reopen(options(SyncData), CleanEOF)
	}
	f.batch(100)
	if bytes, segments := f.w.Usage(); bytes != sim.Used() || segments != 1 {
		t.Fatalf("usage is %d bytes in %d segments", bytes, segments)
	}
}

func TestTrim(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.fillTo(3)
	keep, skip := f.w.End(), len(f.records)
	f.fillTo(4)
	check(t, f.w.Prepare())

	// As if a crash had brought the oldest segment back, but not the next.
	gapped := sim.Clone()
	check(t, gapped.Remove(f.path(2)))
	if _, result, err := readAll(gapped, testDir, ScanOptions{}); err != nil || result.Origin || result.Start.Segment != 3 {
		t.Fatalf("with a gap: %+v, %v", result, err)
	}

	check(t, f.w.Trim(keep, nil))
	if bytes, segments := f.w.Usage(); segments != 2 || bytes != 3*MinSegmentSize || bytes != sim.Used() {
		t.Fatalf("usage is %d bytes in %d segments; the disk has %d", bytes, segments, sim.Used())
	}
	f.records = f.records[skip-1:]
	f.expect(CleanEOF)
	check(t, f.w.Trim(Position{Segment: 99}, nil))
	f.records = f.records[len(f.records)-1:]
	f.expect(CleanEOF)
}

func TestCommitsGoOnDuringPrepareAndCutItShort(t *testing.T) {
	sim := simfs.New(1)
	f := newFixtureOn(t, sim, testDir, Options{SegmentSize: MaxSegmentSize})
	filling, prepared := make(chan struct{}), make(chan error)
	sim.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.OpCreate {
			close(filling)
			for !f.w.waiting.Load() {
				runtime.Gosched()
			}
		}
		return nil
	})
	go func() { prepared <- f.w.Prepare() }()
	<-filling
	for f.w.End().Segment == 1 {
		f.batch(maxPayload)
	}
	check(t, <-prepared)
	if sim.Used() != 2*smallSegment {
		t.Fatalf("the two segments take %d bytes, want %d", sim.Used(), 2*smallSegment)
	}
	f.expect(CleanEOF)
}

func TestMaintenanceRacesWithCommits(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	ends := make(chan Position, 100)
	var background sync.WaitGroup
	background.Go(func() {
		for end := range ends {
			if err := errors.Join(f.w.Prepare(), f.w.Trim(end, nil)); err != nil {
				t.Error(err)
			}
			f.w.Usage()
		}
	})
	for range 200 {
		ends <- f.batch(5000)
	}
	close(ends)
	background.Wait()
	if bytes, segments := f.w.Usage(); bytes != sim.Used() || segments != 1 {
		t.Fatalf("usage is %d bytes in %d segments; the disk has %d", bytes, segments, sim.Used())
	}
	f.records = f.records[len(f.records)-2:]
	f.expect(CleanEOF)
}
