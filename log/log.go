// Package log is a write-ahead log of opaque payloads. It starts no
// goroutines and reads no clock.
//
// A log is a folder of segments. Each has its whole length before use, so a
// commit is a single overwrite that allocates nothing:
//
//	| header, 4 KiB | frame | frame | ... | pointer to next segment | unused |
//
// A frame is a whole number of 512-byte sectors, and commits whole or not at all:
//
//	 0 magic         4 version  5 type  6 flags
//	 8 lsn          16 slot            24 durable lsn     32 life
//	40 count        44 payload length  48 durable offset  52 own offset
//	56 previous frame's checksum       60 blank sectors   64 header checksum
//	68 payload, then zeros
//	-12 own offset  -8 checksum        -4 commit mark
//
// An unused sector is all zeros, or has the mark of an earlier life of its file.
// It goes from that to its final contents in one step. That is how [Scan] tells
// a write that a crash interrupted, which it may drop, from damage, which it
// never skips. docs/storage.md has the full rules.
package log

import (
	"errors"
	"fmt"
	"io"
)

// Type says what a frame holds.
type Type uint8

// Commands and Skip take one LSN for each of their count. The others take
// none, and have a count of zero.
const (
	Commands   Type = iota + 1 // a batch
	Skip                       // no payload: burns LSNs that a lost tail may have used
	Clock                      // ties slots to real time
	Marker                     // a snapshot became durable
	Seal                       // vouches for the frames before it
	pointer                    // ends a segment; its payload is the next one's salt
	Replicated                 // a piece of what a cluster's member logs; only in format 2
)

func (t Type) String() string {
	switch t {
	case Commands:
		return "commands"
	case Skip:
		return "skip"
	case Clock:
		return "clock"
	case Marker:
		return "snapshot_marker"
	case Seal:
		return "seal"
	case pointer:
		return "next_segment"
	case Replicated:
		return "replicated"
	}
	return fmt.Sprintf("type(%d)", uint8(t))
}

// Position is the place just after a frame, or the start of a segment.
type Position struct {
	Segment  uint64 // segments are numbered from 1
	Offset   int64
	LSN      uint64 // the last one taken
	Slot     uint64 // of the frame before
	Checksum uint32 // of the frame before, and through it of all earlier ones
}

// Before reports whether p comes earlier than q in the same log.
func (p Position) Before(q Position) bool {
	if p.Segment != q.Segment {
		return p.Segment < q.Segment
	}
	return p.Offset < q.Offset
}

// Frame is a checked record. It and its payload are valid only during the
// visit that receives them.
type Frame struct {
	Type    Type
	LSN     uint64 // the first it takes; if it takes none, the next to be taken
	Count   uint32
	Slot    uint64
	Payload []byte
	File    string // the segment's path
	Offset  int64
	End     Position // what Append returned
}

// Durability says what Append waits for.
type Durability uint8

const (
	SyncData Durability = iota // the frame is durable
	SyncFull                   // so is all of the file's metadata
	Deferred                   // the kernel has the frame; Sync makes it durable
)

// The range of Options.SegmentSize, in bytes.
const (
	MinSegmentSize = 32 << 10
	MaxSegmentSize = 1 << 30
)

// Options configure a Writer. They may differ from one run to the next.
type Options struct {
	SegmentSize int64 // rounded down to a multiple of 4 KiB
	Durability  Durability
	Rand        io.Reader // the source of salts; nil means crypto/rand
	// KeepFree, if set, says how many bytes a new segment must leave free. Any goroutine may call it.
	KeepFree func() int64
}

func (o Options) validate() error {
	if o.SegmentSize < MinSegmentSize || o.SegmentSize > MaxSegmentSize {
		return fmt.Errorf("log: a segment size of %d bytes is outside 32 KiB to 1 GiB", o.SegmentSize)
	}
	if o.Durability > Deferred {
		return fmt.Errorf("log: unknown durability %d", o.Durability)
	}
	return nil
}

// MaxPayload returns the longest payload that Append accepts, at most 1 MiB.
func MaxPayload(segmentSize int64) int {
	// One block goes to the segment's header and one to its pointer.
	sectors := (alignDown(segmentSize, blockSize) - 2*blockSize) / sectorSize
	room := sectors*laterRun + lifeSize - headerSize - trailerSize
	return int(max(0, min(room, maxPayload)))
}

var (
	// ErrFull means that the next segment could not be prepared. Nothing was
	// logged, and the Writer can be used again.
	ErrFull = errors.New("cannot prepare the next log segment")
	// ErrVersion means that a file is intact but too new for this program.
	ErrVersion = errors.New("written in a newer format; use a newer release")

	errClosed = errors.New("log: the writer is closed")
)

// CorruptionError reports damage that no crash can explain.
type CorruptionError struct {
	File   string
	Offset int64
	LSN    uint64 // the first that can't be trusted
	Reason string
}

func (e *CorruptionError) Error() string {
	return fmt.Sprintf("log corruption in %s at offset %d, LSN %d: %s", e.File, e.Offset, e.LSN, e.Reason)
}
