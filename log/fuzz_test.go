package log

import (
	"errors"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/allocdb/allocdb/internal/vfs"
)

// FuzzScan overwrites part of a segment. With resign it also repairs the
// checksums there, to reach the checks that lie behind them.
func FuzzScan(z *testing.F) {
	base, sim := newFixture(z, Deferred)
	base.batch(700)
	base.append(Seal, 0, nil)
	base.fillTo(2)
	salts := []salt{0, base.w.segment.salt}
	first, err := vfs.ReadFile(sim, base.path(1))
	check(z, err)
	h, err := decodeSegmentHeader(first)
	check(z, err)
	salts[0] = h.salt
	for _, at := range []uint16{8, 40, 64, 68, 4096 + 5, 4096 + 8, 4096 + 44, 4096 + 48, 4096 + 60, 4200, 5120} {
		z.Add(false, at, []byte{0xff, 0xff, 0xff, 0x7f}, true)
		z.Add(true, at, []byte{0, 0}, true)
		z.Add(true, at, make([]byte, 600), false)
	}
	z.Fuzz(func(t *testing.T, second bool, at uint16, patch []byte, resign bool) {
		f := &fixture{t: t, fs: sim.Clone(), dir: testDir}
		segment := uint64(1)
		if second {
			segment = 2
		}
		f.edit(segment, func(b []byte) []byte {
			at := int64(at) % MinSegmentSize
			copy(b[at:], patch)
			frame := b[alignDown(at, sectorSize):]
			switch {
			case resign && at < sectorSize:
				le.PutUint32(b[124:], crc32.Checksum(b[:124], castagnoli))
			case resign:
				le.PutUint32(frame[64:], crc32.Update(salts[segment-1].seed(), castagnoli, frame[:64]))
				if size := frameSize(int64(le.Uint32(frame[44:]))); size <= int64(len(frame)) {
					le.PutUint32(frame[size-8:], frameChecksum(frame[:size]))
				}
			}
			return b
		})
		got, result, err := readAll(f.fs, testDir, ScanOptions{})
		if !resign && !slices.EqualFunc(got, base.records[:len(got)], sameRecord) {
			t.Fatal("the scan visited a frame that was never appended")
		}
		if isCorruption(err) || errors.Is(err, ErrVersion) {
			return
		}
		check(t, err)
		if result.resume.header.size > MinSegmentSize {
			return // Open would restore a length of up to 1 GiB
		}
		// Whatever a scan accepts must be a log that can go on.
		f.records = got
		f.w, err = Open(f.fs, testDir, options(SyncData), result)
		check(t, err)
		end, err := f.w.Append(Seal, 0, result.End.Slot, nil)
		check(t, err)
		f.records = append(f.records, record{typ: Seal, slot: end.Slot, end: end})
		f.expect(CleanEOF)
	})
}
