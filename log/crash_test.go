package log

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/allocdb/allocdb/internal/test/simfs"
)

var (
	stormSeeds = flag.Int("seeds", 100, "how many seeds TestRandomFaults tries")
	everyByte  = flag.Bool("every-byte", false, "flip every byte of payloads and padding, not a sample")
)

// model runs a seeded workload, and knows what a recovery must and may find.
type model struct {
	fs         *simfs.FS
	rand       *rand.Rand
	salts      *rand.ChaCha8
	durability Durability
	format     uint32 // to raise the log to, unless 0

	records []record // acknowledged or recovered, and after from
	durable int      // how many of them must survive a power loss
	// cached says that the rest must be there too: nothing has been lost.
	cached  bool
	unsure  *record   // an Append that failed, which may have taken effect
	from    *Position // the log is trimmed up to here
	created bool
}

func newModel(seed uint64, d Durability) *model {
	return &model{fs: simfs.New(seed), rand: rand.New(rand.NewPCG(seed, 1)), salts: rand.NewChaCha8([32]byte{byte(seed)}), durability: d}
}

func (m *model) fork(seed uint64) *model {
	c := *m
	c.fs, c.records = m.fs.Clone(), slices.Clone(m.records)
	c.fs.Reseed(seed)
	c.rand = rand.New(rand.NewPCG(seed, 2))
	return &c
}

func (m *model) powerLoss() {
	m.fs.PowerLoss()
	m.cached = false
}

var errViolation = errors.New("the log broke its promise")

func (m *model) recover() (*Writer, error) {
	got, result, err := readAll(m.fs, testDir, ScanOptions{Store: testStore, From: m.from})
	if isCorruption(err) {
		return nil, fmt.Errorf("%w: %w", errViolation, err)
	}
	if err != nil {
		return nil, err
	}
	may, must := m.records, m.durable
	if m.cached {
		must = len(m.records)
	}
	if m.unsure != nil {
		may = append(slices.Clip(may), *m.unsure)
		if len(got) == len(may) {
			may[len(may)-1].end = got[len(got)-1].end
		}
	}
	if len(got) < must || len(got) > len(may) || !slices.EqualFunc(got, may[:len(got)], sameRecord) || result.Empty && m.created {
		return nil, fmt.Errorf("%w: recovered %d frames, want the first %d to %d", errViolation, len(got), must, len(may))
	}
	o := Options{SegmentSize: MinSegmentSize + int64(m.rand.IntN(3))*blockSize, Durability: m.durability, Rand: m.salts}
	var w *Writer
	if result.Empty {
		w, err = Create(m.fs, testDir, o, testStore, 100, 5)
	} else {
		w, err = Open(m.fs, testDir, o, result)
	}
	if err == nil {
		m.records, m.durable, m.unsure, m.cached, m.created = got, len(got), nil, true, true
	} else if !errors.Is(err, simfs.ErrCrashed) {
		m.cached = false // a failed direct write takes the cached pages with it
	}
	return w, err
}

// run recovers and then works, until it has done so many steps or fails.
func (m *model) run(steps int) error {
	w, err := m.recover()
	if err != nil {
		return err
	}
	defer w.Close()
	if m.format != 0 {
		if err := w.Raise(m.format); err != nil {
			return err
		}
	}
	phase := m.rand.IntN(16)
	for step := range steps {
		switch n := (phase + 5*step) % 16; { // all of them in any 16 steps
		case n == 0:
			err = w.Prepare()
		case n <= 2:
			if err = w.Sync(); err == nil {
				m.durable = len(m.records)
			}
			if end := w.End(); err == nil && n == 1 {
				m.from, m.records, m.durable = &end, nil, 0
				err = w.Trim(end, nil)
			}
		default:
			err = m.append(w)
		}
		if err != nil && !errors.Is(err, ErrFull) {
			return err
		}
	}
	return nil
}

func (m *model) append(w *Writer) (err error) {
	r := record{typ: Commands, count: 1 + m.rand.Uint32N(9), slot: w.End().Slot + m.rand.Uint64N(2)}
	r.payload = make([]byte, m.rand.IntN([]int{50, 1500, 12000}[m.rand.IntN(3)]))
	// The rest stays zero, to look like sectors that were never written.
	_, _ = m.salts.Read(r.payload[m.rand.IntN(len(r.payload)+1):])
	if m.rand.IntN(4) == 0 {
		r.typ, r.count = Clock, 0
	}
	if r.end, err = w.Append(r.typ, r.count, r.slot, r.payload); err != nil {
		if !errors.Is(err, ErrFull) {
			m.unsure = &r
		}
		return err
	}
	if m.records = append(m.records, r); m.durability != Deferred {
		m.durable = len(m.records)
	}
	return nil
}

func (m *model) mustNotViolate(t *testing.T, steps int, context string) {
	t.Helper()
	if err := m.run(steps); errors.Is(err, errViolation) {
		t.Fatalf("%s: %v", context, err)
	}
}

// mustRecover checks that the log comes back, and stays back.
func (m *model) mustRecover(t *testing.T, context string) {
	t.Helper()
	m.fs.SetHook(nil)
	for _, steps := range []int{2, 0} {
		if err := m.run(steps); err != nil {
			t.Fatalf("%s: %v", context, err)
		}
		m.powerLoss()
	}
}

// The workload covers first start, commits, rotations and trims. After each
// crash, the recovery that follows is itself crashed at every operation.
func TestCrashAtEveryOperation(t *testing.T) {
	for _, d := range []Durability{SyncData, Deferred} {
		for n := int64(0); ; n++ {
			first := newModel(5, d)
			first.fs.CrashAfter(n)
			first.mustNotViolate(t, 40, "first run")
			if !first.fs.Crashed() {
				if first.from == nil || first.from.Segment < 2 {
					t.Fatal("the workload must rotate and trim")
				}
				break
			}
			for _, power := range []bool{false, true} {
				crashed := first.fork(uint64(n))
				if power {
					crashed.powerLoss()
				}
				for k := int64(0); ; k++ {
					context := fmt.Sprintf("durability %d, crash at %d (power %t), then at %d", d, n, power, k)
					m := crashed.fork(uint64(n<<16 | k))
					m.fs.CrashAfter(k)
					m.mustNotViolate(t, 0, context)
					done := !m.fs.Crashed()
					if m.fs.Restart(); done || (n+k)%3 != 0 {
						m.powerLoss()
					}
					m.mustRecover(t, context)
					if done {
						break
					}
				}
			}
		}
	}
}

func TestCrashAtEveryOperationOfReuse(t *testing.T) {
	for _, d := range []Durability{SyncData, Deferred} {
		m := newModel(5, d)
		m.format = markedFormat
		reused := 0
		m.fs.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.OpRename && filepath.Base(op.Path) == spareName {
				reused++
			}
			return nil
		})
		if check(t, m.run(80)); reused < 2 {
			t.Fatalf("the workload reuses only %d files", reused)
		}
		for n := range m.fs.Ops() {
			first := newModel(5, d)
			first.format = markedFormat
			first.fs.CrashAfter(n)
			first.mustNotViolate(t, 80, "first run")
			for outcome := range uint64(4) {
				crashed := first.fork(uint64(n)<<8 | outcome)
				if outcome > 0 {
					crashed.powerLoss()
				}
				crashed.mustRecover(t, fmt.Sprintf("durability %d, crash at %d, outcome %d", d, n, outcome))
			}
		}
	}
}

// storm mixes every fault, and changes the durability between runs.
func storm(seed uint64, sabotage simfs.Hook) error {
	m := newModel(seed, SyncData)
	faults := []error{syscall.EIO, syscall.ENOSPC, simfs.ErrShortWrite, simfs.ErrCrashed}
	for round := range 25 {
		m.durability = Durability(m.rand.IntN(3))
		odds := []int{4, 15, 60}[m.rand.IntN(3)]
		// Only a run that has lasted a while reuses files.
		calm, steps := false, m.rand.IntN(20)
		if seed%2 == 1 && round > 1 && m.rand.IntN(3) == 0 {
			m.format, calm, steps = markedFormat, true, steps+50
		}
		m.fs.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.OpRename && filepath.Base(op.Path) == spareName {
				calm = false
			}
			if calm {
				return sabotage(op)
			}
			risky := op.Kind == simfs.OpWrite || op.Kind == simfs.OpSync || op.Kind == simfs.OpSyncDir
			if risky && m.rand.IntN(odds) == 0 || m.rand.IntN(200) == 0 {
				return faults[m.rand.IntN(len(faults))]
			}
			return sabotage(op)
		})
		if err := m.run(steps); errors.Is(err, errViolation) {
			return fmt.Errorf("seed %d, round %d: %w", seed, round, err)
		}
		switch m.fs.Restart(); m.rand.IntN(6) {
		case 0, 1:
			m.powerLoss()
		case 2:
			m.fs.Evict()
			m.cached = false
		}
	}
	m.fs.Restart()
	m.fs.SetHook(sabotage)
	if err := m.run(1); err != nil {
		return fmt.Errorf("seed %d, at the end: %w", seed, err)
	}
	return nil
}

func TestRandomFaults(t *testing.T) {
	for seed := range uint64(*stormSeeds) {
		check(t, storm(seed, func(simfs.Op) error { return nil }))
	}
}

func TestRandomFaultsNoticeAMissingSync(t *testing.T) {
	for _, kind := range []simfs.Kind{simfs.OpSync, simfs.OpSyncDir} {
		skip := func(op simfs.Op) error {
			if op.Kind == kind {
				return simfs.ErrSkipSync
			}
			return nil
		}
		for seed := uint64(0); !errors.Is(storm(seed, skip), errViolation); seed++ {
			if seed == 50 {
				t.Fatalf("a log without any %s passed", kind)
			}
		}
	}
}

func TestOpenFinishesACutThatWasNotSynced(t *testing.T) {
	for seed := range uint64(20) {
		f, sim := newFixture(t, SyncData)
		sim.Reseed(seed)
		f.batch(3000)
		f.zero(1, blockSize, blockSize+sectorSize)
		f.records = nil
		failOn(sim, simfs.OpSync, simfs.ErrCrashed)
		if _, err := Open(sim, testDir, options(SyncData), f.expect(TornTail)); !errors.Is(err, simfs.ErrCrashed) {
			t.Fatalf("got %v, want a crash", err)
		}
		sim.SetHook(nil)
		sim.Restart()
		f.reopen(options(SyncData), CleanEOF)
		sim.PowerLoss()
		f.expect(CleanEOF)
	}
}

func TestOpenStoresWhatAFailedSyncStranded(t *testing.T) {
	for seed := range uint64(20) {
		f, sim := newFixture(t, Deferred)
		sim.Reseed(seed)
		f.batch(3000)
		f.batch(3000)
		failOn(sim, simfs.OpSync, syscall.EIO)
		if err := f.w.Sync(); !errors.Is(err, syscall.EIO) {
			t.Fatalf("got %v, want EIO", err)
		}
		sim.SetHook(nil)
		sim.Restart()
		f.reopen(options(Deferred), CleanEOF)
		sim.PowerLoss()
		f.expect(CleanEOF)
	}
}

func TestOpenStoresAStrandedPointer(t *testing.T) {
	for seed := range uint64(20) {
		f, sim := newFixture(t, Deferred)
		sim.Reseed(seed)
		f.batch(20000)
		check(t, f.w.Sync())
		old := f.path(1)
		sim.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.OpSync && op.Path == old {
				return syscall.EIO
			}
			return nil
		})
		if _, err := f.w.Append(Commands, 1, 9, make([]byte, 20000)); !errors.Is(err, syscall.EIO) {
			t.Fatalf("got %v, want EIO", err)
		}
		sim.SetHook(nil)
		sim.Restart()
		f.reopen(options(SyncData), CleanEOF)
		f.batch(10)
		sim.PowerLoss()
		f.expect(CleanEOF)
	}
}

// The same frame written again at the cut would have the same checksum, and
// so would chain to the stale frames behind it.
func TestStaleFramesStayDead(t *testing.T) {
	f, sim := newFixture(t, Deferred)
	f.batch(10)
	check(t, f.w.Sync())
	lost := f.batch(10)
	f.batch(10)
	f.zero(1, lost.Offset-sectorSize, lost.Offset)
	f.records = f.records[:1]
	f.reopen(options(Deferred), TornTail)
	sim.PowerLoss()
	f.reopen(options(Deferred), CleanEOF)
	if again := f.batch(10); again != lost {
		t.Fatalf("the frame ends at %+v, want %+v", again, lost)
	}
	f.expect(CleanEOF)
}
