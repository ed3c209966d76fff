package log

import (
	"bytes"
	"errors"
	"hash/crc32"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
)

func TestAnyFlipGivesTheSameLogOrARefusal(t *testing.T) {
	for kind := range 4 {
		f, sim := newFixture(t, []Durability{SyncData, Deferred}[kind%2])
		size := frameSize
		if kind >= 2 {
			f.age()
			check(t, f.w.Trim(f.w.End(), nil))
			f.records, size = f.records[len(f.records)-1:], markedSize
		}
		first := f.w.End().Segment
		for i := 0; f.w.End().Segment == first; i++ {
			f.batch(300 * (i % 3))
			if i%2 == 0 {
				check(t, f.w.Sync())
			}
		}
		f.append(Commands, 1, append(make([]byte, 1100), 1, 2))
		check(t, f.w.Sync())
		f.append(Seal, 0, nil)
		var used []int64 // the frames' sectors, counted through both files
		_, err := Scan(sim, testDir, ScanOptions{}, func(fr *Frame) error {
			for at := fr.Offset; at < fr.Offset+size(int64(len(fr.Payload))); at += sectorSize {
				used = append(used, int64(fr.End.Segment)*MinSegmentSize+at)
			}
			return nil
		})
		check(t, err)
		for segment := first; segment <= first+1; segment++ {
			path := f.path(segment)
			data, err := vfs.ReadFile(sim, path)
			check(t, err)
			for at := range int64(len(data)) {
				inFrame := slices.Contains(used, int64(segment)*MinSegmentSize+alignDown(at, sectorSize))
				// Sample the bytes that are far from any field.
				if within := at % sectorSize; !*everyByte && at%61 != 0 && at >= segmentHeaderSize &&
					(blank(data[alignDown(at, sectorSize):][:sectorSize]) || within > 76 && within < 500 || kind >= 2 && (!inFrame || at%3 != 0)) {
					continue
				}
				mask := data[at] // to zero, which most resembles a torn write
				if mask == 0 {
					mask = 1 << (at % 8)
				}
				check(t, sim.Flip(path, at, mask))
				got, _, err := readAll(sim, testDir, ScanOptions{})
				damage, refused := errors.AsType[*CorruptionError](err)
				switch {
				case refused && (damage.File != path || damage.Offset > at):
					t.Fatalf("a flip in %s at %d was blamed on %v", path, at, err)
				case !refused && (inFrame || err != nil || !slices.EqualFunc(got, f.records, sameRecord)):
					t.Fatalf("a flip in %s at %d gave %d of %d frames and %v", path, at, len(got), len(f.records), err)
				}
				check(t, sim.Flip(path, at, mask))
			}
		}
	}
}

func TestFlipInAnUnsealedFrameOfZerosIsCorruption(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.append(Commands, 1, append(make([]byte, 1500), bytes.Repeat([]byte{7}, 600)...))
	for at := int64(blockSize); at < blockSize+frameSize(2100); at++ {
		check(t, sim.Flip(f.path(1), at, 7))
		f.expectCorruption(ScanOptions{})
		check(t, sim.Flip(f.path(1), at, 7))
	}
}

func TestEverySubsetOfUnsyncedSectorsIsATornTail(t *testing.T) {
	f, _ := newFixture(t, Deferred)
	for _, size := range []int{2500, 1600, 10, 600} { // 13 sectors, across a block boundary
		f.batch(size)
	}
	whole, err := vfs.ReadFile(f.fs, f.path(1))
	check(t, err)
	all, first := f.records, f.records[0].end.Offset
	sectors := int(f.w.End().Offset-first) / sectorSize
	for lost := 1; lost < 1<<sectors-1; lost++ {
		f.records = all
		f.edit(1, func([]byte) []byte {
			b := bytes.Clone(whole)
			for i := range sectors {
				if at := first + int64(i)*sectorSize; lost>>i&1 != 0 {
					clear(b[at : at+sectorSize])
					f.records = slices.DeleteFunc(slices.Clone(f.records), func(r record) bool { return r.end.Offset > at })
				}
			}
			return b
		})
		stop := TornTail
		if after := (f.records[len(f.records)-1].end.Offset - first) / sectorSize; lost>>after == 1<<(int64(sectors)-after)-1 {
			stop = CleanEOF
		}
		f.expect(stop)
	}
}

func TestTornTailIsReportedAndCut(t *testing.T) {
	const start = 2 * blockSize
	for name, tear := range map[string]func([]byte) []byte{
		"file ends in the payload": func(b []byte) []byte { return b[:start+700] },
		"file ends in the header":  func(b []byte) []byte { return b[:start+9] },
		"half a header":            func(b []byte) []byte { clear(b[start+30:]); return b },
		"no header":                func(b []byte) []byte { clear(b[start : start+sectorSize]); return b },
		"a hole":                   func(b []byte) []byte { clear(b[start+sectorSize : start+2*sectorSize]); return b },
		"no commit mark":           func(b []byte) []byte { clear(b[start+frameSize(2000)-4:]); return b },
	} {
		t.Run(name, func(t *testing.T) {
			f, _ := newFixture(t, SyncData)
			f.batch(10)
			f.batch(2000)
			f.edit(1, tear)
			f.records = f.records[:1]
			if r := f.expect(TornTail); r.TornFile != f.path(1) || r.TornOffset != start || r.TornBytes <= 0 {
				t.Fatalf("wrong cut: %+v", r)
			}
			f.reopen(options(SyncData), TornTail)
			f.expect(CleanEOF)
			f.fillTo(2)
			f.expect(CleanEOF)
		})
	}
}

func TestLossThatSomethingVouchesForIsCorruption(t *testing.T) {
	for _, d := range []Durability{SyncData, Deferred} {
		f, _ := newFixture(t, d)
		good := f.batch(10)
		check(t, f.w.Sync())
		lost := f.append(Clock, 0, []byte("takes no LSN"))
		check(t, f.w.Sync())
		seal := f.append(Seal, 0, nil)

		f.zero(1, good.Offset, lost.Offset)
		if damage, result := f.expectCorruption(ScanOptions{}); result.End != good || damage.LSN != 3 || damage.Offset != good.Offset {
			t.Fatalf("got %v and end %+v, want both just after the first frame", damage, result.End)
		}
		f.zero(1, good.Offset, seal.Offset)
		f.expectCorruption(ScanOptions{Vouched: &lost})
		f.expectCorruption(ScanOptions{From: &lost})
		f.records = f.records[:1]
		f.expect(CleanEOF)
	}
}

func TestPayloadCannotVouch(t *testing.T) {
	f, _ := newFixture(t, SyncData)
	// Right in every field; its author lacks only the salt.
	const at = blockSize + sectorSize
	forged := header{version: frameVersion, typ: Seal, lsn: 9, offset: at, durableOffset: at}
	payload := make([]byte, 2*sectorSize)
	forged.encode(payload[sectorSize-headerSize:][:sectorSize], 0, nil)
	f.append(Commands, 1, payload)
	f.zero(1, blockSize, at)
	f.records = nil
	f.expect(TornTail)
}

func TestDamagedChainIsCorruption(t *testing.T) {
	replace := func(store [16]byte) func(*fixture) {
		return func(f *fixture) {
			other := simfs.New(2)
			w, err := Create(other, testDir, Options{SegmentSize: MinSegmentSize}, store, 0, 0)
			check(f.t, err)
			twin := &fixture{t: f.t, fs: other, dir: testDir, w: w}
			twin.fillTo(3)
			data, err := vfs.ReadFile(other, twin.path(2))
			check(f.t, err)
			f.edit(2, func([]byte) []byte { return data })
		}
	}
	remove := func(n uint64) func(*fixture) { return func(f *fixture) { check(f.t, f.fs.Remove(f.path(n))) } }
	for name, c := range map[string]struct {
		damage func(*fixture)
		reason string
	}{
		"oldest missing":   {remove(1), "missing"},
		"middle missing":   {remove(2), "missing"},
		"newest missing":   {remove(3), "missing"},
		"another store":    {replace([16]byte{9}), "belongs to store"},
		"another history":  {replace(testStore), "not the segment"},
		"empty file":       {func(f *fixture) { f.edit(2, func([]byte) []byte { return nil }) }, "ends inside"},
		"middle cut short": {func(f *fixture) { f.edit(2, func(b []byte) []byte { return b[:9000] }) }, "went on"},
		"pointer lost":     {func(f *fixture) { f.zero(2, MinSegmentSize-blockSize, MinSegmentSize) }, "went on"},
		"frames lost before an empty segment": {func(f *fixture) {
			f.zero(3, blockSize, MinSegmentSize)
			f.zero(2, 5*blockSize, MinSegmentSize)
		}, "went on"},
		"last frame overwritten": {func(f *fixture) {
			f.edit(3, func(b []byte) []byte { copy(b[blockSize:], bytes.Repeat([]byte("x"), 9000)); return b })
		}, "foreign bytes"},
		"renamed": {func(f *fixture) {
			check(f.t, f.fs.Rename(f.path(1), filepath.Join(testDir, segmentName(77, 1))))
		}, "renamed"},
		"copied": {func(f *fixture) {
			check(f.t, vfs.WriteFile(f.fs, filepath.Join(testDir, segmentName(77, 2)), nil))
		}, "same number"},
	} {
		t.Run(name, func(t *testing.T) {
			f, sim := newFixture(t, SyncData)
			f.fillTo(3)
			c.damage(f)
			sim.SetHook(func(op simfs.Op) error {
				if !slices.Contains([]simfs.Kind{simfs.OpOpen, simfs.OpStat, simfs.OpRead, simfs.OpReadDir}, op.Kind) {
					t.Errorf("a scan did a %s", op.Kind)
				}
				return nil
			})
			if damage, _ := f.expectCorruption(ScanOptions{FromOrigin: true}); !strings.Contains(damage.Reason, c.reason) {
				t.Fatalf("got %v, want %q", damage, c.reason)
			}
		})
	}
}

func TestWellFormedNonsenseIsCorruption(t *testing.T) {
	for reason, change := range map[string]func(*header){
		"out of order":  func(h *header) { h.lsn++ },
		"goes back":     func(h *header) { h.slot = 0 },
		"chain":         func(h *header) { h.previous++ },
		"count of 0":    func(h *header) { h.count = 0 },
		"unknown kind":  func(h *header) { h.typ = 99 },
		"vouches":       func(h *header) { h.durableLSN += 5 },
		"payload of 40": func(h *header) { h.length = 4000000000 },
		"overruns":      func(h *header) { h.length = maxPayload },
	} {
		f, _ := newFixture(t, SyncData)
		f.batch(10)
		h := f.w.nextHeader(Commands, 1, 5, 0)
		change(&h)
		f.edit(1, func(b []byte) []byte { h.encode(b[h.offset:][:sectorSize], f.w.segment.salt, nil); return b })
		if damage, _ := f.expectCorruption(ScanOptions{}); !strings.Contains(damage.Reason, reason) {
			t.Errorf("got %v, want %q", damage, reason)
		}
	}
}

func TestScanFromEveryPosition(t *testing.T) {
	f, sim := newFixture(t, Deferred)
	origin := f.w.End()
	f.fillTo(3)
	f.append(Seal, 0, nil)
	for i, r := range append([]record{{end: origin}}, f.records...) {
		got, result, err := readAll(sim, testDir, ScanOptions{From: &r.end, Vouched: &r.end})
		check(t, err)
		if !slices.EqualFunc(got, f.records[i:], sameRecord) || result.Start != r.end || result.End != f.w.End() || result.Origin != (i == 0) {
			t.Fatalf("from %+v: %d frames, %+v", r.end, len(got), result)
		}
		for _, spoil := range []func(*Position){
			func(p *Position) { p.Offset += sectorSize },
			func(p *Position) { p.Offset = 0 },
			func(p *Position) { p.LSN++ },
			func(p *Position) { p.Checksum++ },
			func(p *Position) { p.Segment += 7 },
		} {
			wrong := r.end
			spoil(&wrong)
			f.expectCorruption(ScanOptions{From: &wrong})
			f.expectCorruption(ScanOptions{Vouched: &wrong})
		}
	}
}

func TestScanWithoutALog(t *testing.T) {
	f := &fixture{t: t, fs: simfs.New(1), dir: testDir}
	if !f.expect(CleanEOF).Empty {
		t.Fatal("a missing folder is not empty")
	}
	f.expectCorruption(ScanOptions{From: &Position{Segment: 1}})
	f.expectCorruption(ScanOptions{Vouched: &Position{Segment: 1}})
}

func TestNewerFormatIsNotCorruption(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.edit(1, func(b []byte) []byte {
		b[8] = LatestFormat + 1
		le.PutUint32(b[124:], crc32.Checksum(b[:124], castagnoli))
		return b
	})
	if _, err := Scan(sim, testDir, ScanOptions{}, nil); !errors.Is(err, ErrVersion) || isCorruption(err) {
		t.Fatalf("got %v, want ErrVersion", err)
	}
}

func TestScanPassesErrorsOn(t *testing.T) {
	f, sim := newFixture(t, SyncData)
	f.batch(10)
	stop := errors.New("enough")
	if _, err := Scan(sim, testDir, ScanOptions{}, func(*Frame) error { return stop }); err != stop {
		t.Fatalf("got %v, want the visitor's error", err)
	}
	failOn(sim, simfs.OpRead, syscall.EIO)
	if _, err := Scan(sim, testDir, ScanOptions{}, nil); !errors.Is(err, syscall.EIO) {
		t.Fatalf("got %v, want EIO", err)
	}
}

func TestScanWhileAWriterOvertakesIt(t *testing.T) {
	o := options(SyncData)
	o.SegmentSize = 4 * chunkSize
	for n := int64(1); ; n++ {
		sim := simfs.New(1)
		f := newFixtureOn(t, sim, testDir, o)
		f.batch(10)
		when := sim.Ops() + n
		sim.SetHook(func(op simfs.Op) error {
			for op.N == when && f.w.End().Segment == 1 {
				f.batch(100_000)
			}
			return nil
		})
		got, _, err := readAll(sim, testDir, ScanOptions{})
		check(t, err)
		if len(got) == 0 || !slices.EqualFunc(got, f.records[:len(got)], sameRecord) {
			t.Fatalf("overtaken at operation %d: the frames are no prefix of the log", n)
		}
		if len(f.records) == 1 {
			return
		}
	}
}
