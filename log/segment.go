package log

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/allocdb/allocdb/internal/vfs"
)

// LatestFormat is the highest format that this package reads. A new log has format 1.
const LatestFormat = 2

const (
	segmentMagic      = "ALLOCWAL"
	segmentHeaderSize = 128
	segmentSuffix     = ".wal"
	spareName         = "spare.tmp"
	firstSegment      = 1
	// markedFormat is the first in which new segments have marked frames.
	markedFormat = 2
)

// segmentHeader is the start of a segment's first block. Later versions must
// keep the magic, the version and the checksum where they are.
type segmentHeader struct {
	format uint32
	store  [16]byte
	salt   salt
	size   int64
	life   life // zero if its frames have no marks
	// start carries over the LSN, slot and checksum at which the previous
	// segment ended.
	start Position
	// pointerAt is where the previous segment's pointer goes. All before it
	// was durable when this header was written.
	pointerAt int64
}

func (h *segmentHeader) encode(block []byte) {
	clear(block)
	copy(block, segmentMagic)
	le.PutUint32(block[8:], max(h.format, 1))
	le.PutUint32(block[12:], h.start.Checksum)
	copy(block[16:], h.store[:])
	le.PutUint64(block[32:], uint64(h.salt))
	le.PutUint64(block[40:], h.start.Segment)
	le.PutUint64(block[48:], h.start.LSN)
	le.PutUint64(block[56:], h.start.Slot)
	le.PutUint32(block[64:], uint32(h.size))
	le.PutUint32(block[68:], uint32(h.pointerAt))
	le.PutUint64(block[72:], uint64(h.life))
	le.PutUint32(block[124:], crc32.Checksum(block[:124], castagnoli))
}

func (h *segmentHeader) sieve() sieve { return sieve{store: h.store, present: h.life} }

func decodeSegmentHeader(b []byte) (segmentHeader, error) {
	switch {
	case len(b) < segmentHeaderSize:
		return segmentHeader{}, errors.New("the file ends inside the segment header")
	case string(b[:8]) != segmentMagic:
		return segmentHeader{}, errors.New("the file does not start like a log segment")
	case le.Uint32(b[124:]) != crc32.Checksum(b[:124], castagnoli):
		return segmentHeader{}, errors.New("the segment header has a wrong checksum")
	}
	version := le.Uint32(b[8:])
	if version > LatestFormat {
		return segmentHeader{}, fmt.Errorf("log format %d, but this program reads %d: %w", version, LatestFormat, ErrVersion)
	}
	h := segmentHeader{
		format:    version,
		store:     [16]byte(b[16:]),
		salt:      salt(le.Uint64(b[32:])),
		start:     Position{le.Uint64(b[40:]), blockSize, le.Uint64(b[48:]), le.Uint64(b[56:]), le.Uint32(b[12:])},
		size:      int64(le.Uint32(b[64:])),
		pointerAt: int64(le.Uint32(b[68:])),
		life:      life(le.Uint64(b[72:])),
	}
	if version == 0 || h.size < MinSegmentSize || h.size > MaxSegmentSize || h.size%blockSize != 0 {
		return segmentHeader{}, fmt.Errorf("impossible segment header: version %d, %d bytes", version, h.size)
	}
	return h, nil
}

// segmentFile is what a folder's listing says about a segment.
type segmentFile struct {
	path     string
	firstLSN uint64
	number   uint64
	size     int64
}

// segmentName needs the number because a segment may take no LSN at all.
func segmentName(firstLSN, number uint64) string {
	return fmt.Sprintf("%020d-%010d%s", firstLSN, number, segmentSuffix)
}

// parseSegmentName accepts exactly the names that segmentName makes.
func parseSegmentName(name string) (firstLSN, number uint64, ok bool) {
	left, right, _ := strings.Cut(strings.TrimSuffix(name, segmentSuffix), "-")
	firstLSN, lsnErr := strconv.ParseUint(left, 10, 64)
	number, numberErr := strconv.ParseUint(right, 10, 64)
	return firstLSN, number, lsnErr == nil && numberErr == nil && name == segmentName(firstLSN, number)
}

func segmentPath(dir string, start Position) string {
	return filepath.Join(dir, segmentName(start.LSN+1, start.Segment))
}

// listSegments returns the segments in order of number, and ignores all else.
func listSegments(fsys vfs.FS, dir string) ([]segmentFile, error) {
	entries, err := fsys.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var files []segmentFile
	for _, e := range entries {
		if lsn, number, ok := parseSegmentName(e.Name); ok && !e.Dir {
			files = append(files, segmentFile{filepath.Join(dir, e.Name), lsn, number, e.Size})
		}
	}
	slices.SortStableFunc(files, func(a, b segmentFile) int { return cmp.Compare(a.number, b.number) })
	return files, nil
}
