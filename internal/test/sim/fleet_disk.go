package sim

import (
	"slices"
	"strings"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
)

// volume is a member's disk. It injects faults, and shows the ledger what is logged.
type volume struct {
	*simfs.FS
	trap
	reuse
	f *fleet

	changed bool  // since the preparer last looked
	size    int64 // or 0 for no limit
	limited bool  // it has a size, or has been filled
	fills   int

	id      uint64 // of the member whose store it has
	votedIn uint64 // the latest term in which that one is known to have voted
	applied uint64 // the last index, as of its latest process

	frames map[uint32]logEnd // by checksum, since a crash decides which frame the next one follows
}

// logEnd is where a member's log stands after a frame.
type logEnd struct {
	last   *proposal
	pieces []byte // of a record that is not whole yet
}

func (d *volume) hook(op simfs.Op) error {
	d.follow(op, d.w)
	// The preparer asks for the free space far more often than anything is written.
	if op.Kind == simfs.OpFree || !d.springs(op) {
		return nil
	}
	return d.armed.err
}

// Open implements vfs.FS.
func (d *volume) Open(path string, mode vfs.Mode) (vfs.File, error) {
	file, err := d.FS.Open(path, mode)
	if err == nil && mode != vfs.Read && strings.HasSuffix(path, ".wal") {
		return memberSegment{file, d}, nil
	}
	return file, err
}

type memberSegment struct {
	vfs.File
	d *volume
}

func (s memberSegment) WriteAt(p []byte, offset int64) (int, error) {
	if s.d.changed = true; !s.d.Crashed() && s.d.f.failed == nil {
		s.d.record(p)
	}
	return s.File.WriteAt(p, offset)
}

// record reads a write to a segment by the documented format.
func (d *volume) record(p []byte) {
	const firstPiece, lastPiece, ballot, entryHead = 1, 2, 32, 20
	frame, ok := parseFrame(p)
	if !ok {
		return
	}
	end := d.frames[frame.previous]
	defer func() { d.frames[frame.checksum] = end }()
	if frame.kind != log.Replicated {
		return
	}
	flags := frame.payload[0]
	if flags&firstPiece != 0 {
		end.pieces = nil
	}
	if end.pieces = slices.Concat(end.pieces, frame.payload[1:]); flags&lastPiece == 0 {
		return
	}
	for rest := end.pieces[ballot:]; len(rest) > 0; {
		size := entryHead + le.Uint32(rest[16:])
		end.last, rest = d.f.written(le.Uint64(rest), le.Uint64(rest[8:]), rest[entryHead:size], end.last), rest[size:]
	}
	end.pieces = nil
}
