package log

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/allocdb/allocdb/internal/vfs"
)

// Writer appends to a log. Append, Sync, End and Close belong to one goroutine
// at a time. The other methods may be called from any, and take no lock that
// a commit needs unless it has run out of segment.
type Writer struct {
	fs          vfs.FS
	dir         string
	sparePath   string
	segmentSize int64
	durability  Durability
	rand        io.Reader
	keepFree    func() int64

	// Owned by the appending goroutine.
	file    vfs.File
	segment segmentHeader
	end     Position
	durable Position
	buf     []byte // aligned, with room for the largest frame
	err     error  // once set, nothing more is written

	spareMu    sync.Mutex // held while the spare is filled or installed
	spareSize  atomic.Int64
	needsSpare atomic.Bool
	waiting    atomic.Bool // a commit is waiting for the spare
	closed     atomic.Bool

	trimMu      sync.Mutex
	trimmed     atomic.Uint64 // the last segment that Trim has begun to take out
	firstMarked atomic.Uint64 // the first segment with marks that this Writer made, or 0
	free        freeList

	current  atomic.Pointer[openSegment]
	bytes    atomic.Int64 // of all segments
	segments atomic.Int64
	written  atomic.Int64

	abandoned atomic.Pointer[error]
	witnessed witness // Notice's own
}

func newWriter(fsys vfs.FS, dir string, o Options) (*Writer, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	if o.Rand == nil {
		o.Rand = rand.Reader
	}
	if o.KeepFree == nil {
		o.KeepFree = func() int64 { return 0 }
	}
	w := &Writer{
		fs:          fsys,
		dir:         dir,
		sparePath:   filepath.Join(dir, spareName),
		segmentSize: alignDown(o.SegmentSize, blockSize),
		durability:  o.Durability,
		rand:        o.Rand,
		keepFree:    o.KeepFree,
		// A deferred frame can start inside a block, and so touch one more.
		buf: vfs.AlignedBuffer(int(alignUp(markedSize(int64(MaxPayload(o.SegmentSize))), blockSize) + blockSize)),
	}
	w.needsSpare.Store(true)
	return w, nil
}

func (w *Writer) appendMode() vfs.Mode {
	switch w.durability {
	case Deferred:
		return vfs.Write
	case SyncFull:
		return vfs.Direct | vfs.SyncFull
	}
	return vfs.Direct | vfs.SyncData
}

// use switches to a segment that is durable up to end.
func (w *Writer) use(file vfs.File, h segmentHeader, end Position) {
	w.file, w.segment, w.end, w.durable = file, h, end, end
	w.current.Store(&openSegment{file: file, header: h})
}

// Append logs one frame and returns the position after it. Slots must not go
// back. It allocates nothing, except when it moves to a new segment.
//
// If the error wraps ErrFull, nothing was logged and a later call may succeed.
// After any other error the frame may or may not be in the log, and every
// later Append and Sync returns that error without touching the disk.
func (w *Writer) Append(t Type, count uint32, slot uint64, payload []byte) (Position, error) {
	if err := w.stopped(); err != nil {
		return Position{}, err
	}
	if limit := MaxPayload(w.segmentSize); len(payload) > limit {
		return Position{}, w.fail(fmt.Errorf("a payload of %d bytes is over the limit of %d", len(payload), limit))
	}
	if t == pointer {
		return Position{}, w.fail(errors.New("only the log itself may end a segment"))
	}
	h := w.nextHeader(t, count, slot, len(payload))
	if fault := h.fault(w.end); fault != "" {
		return Position{}, w.fail(errors.New(fault))
	}
	// The last block is kept for the pointer.
	if h.offset+h.size() > w.segment.size-blockSize {
		if err := w.rotate(); err != nil {
			return Position{}, err
		}
		h = w.nextHeader(t, count, slot, len(payload))
	}
	end := h.end(w.end.Segment, h.encode(w.buf[:h.size()], w.segment.salt, payload))
	if err := w.write(&h); err != nil {
		return Position{}, w.fail(err)
	}
	w.written.Add(end.Offset - w.end.Offset)
	w.current.Load().lastFrame.Store(h.offset)
	w.end = end
	if w.durability != Deferred {
		w.durable = end
	}
	return end, nil
}

func (w *Writer) nextHeader(t Type, count uint32, slot uint64, length int) header {
	h := header{
		version:       w.segment.life.version(),
		life:          w.segment.life,
		typ:           t,
		lsn:           w.end.LSN + 1,
		slot:          slot,
		durableLSN:    w.durable.LSN,
		count:         count,
		length:        uint32(length),
		durableOffset: w.durable.Offset,
		// A block that holds durable bytes is left alone.
		offset:   max(w.end.Offset, alignUp(w.durable.Offset, blockSize)),
		previous: w.end.Checksum,
	}
	if w.durability != Deferred {
		h.flags = flagPadded
	}
	return h
}

// write stores the frame that is in w.buf. It runs on to the end of the block,
// which direct I/O demands, and which spares a buffered write from reading the
// rest of the page first.
func (w *Writer) write(h *header) error {
	b := w.buf[:alignUp(h.offset+h.size(), blockSize)-h.offset]
	clear(b[h.size():])
	_, err := w.file.WriteAt(b, h.offset)
	return err
}

func (w *Writer) fail(err error) error {
	w.err = fmt.Errorf("log: stopped after LSN %d: %w", w.end.LSN, err)
	return w.err
}

// Abandon makes every later Append and Sync fail with err.
func (w *Writer) Abandon(err error) { w.abandoned.Store(&err) }

func (w *Writer) stopped() error {
	if cause := w.abandoned.Load(); cause != nil && w.err == nil {
		return w.fail(*cause)
	}
	return w.err
}

// Sync makes every appended frame durable. Its errors are as final as Append's.
func (w *Writer) Sync() error {
	if w.stopped() != nil || w.durable == w.end {
		return w.err
	}
	if err := w.file.SyncData(); err != nil {
		return w.fail(err)
	}
	w.durable = w.end
	return nil
}

// Raise marks the log as being of at least this format, so that a program which
// reads only older ones says ErrVersion instead of taking new payloads for damage.
// It rewrites the present segment's header, which lies within one sector, and
// needs no room. Later segments inherit the mark. Its errors are as final as Append's.
func (w *Writer) Raise(format uint32) error {
	if w.err != nil {
		return w.err
	}
	if format > LatestFormat {
		return w.fail(fmt.Errorf("there is no format %d", format))
	}
	// A header that shows the mark already may do so only in the page cache, after a failed sync.
	w.segment.format = max(w.segment.format, format)
	w.segment.encode(w.buf[:blockSize])
	_, err := w.file.WriteAt(w.buf[:blockSize], 0)
	if err == nil {
		err = w.file.SyncData()
	}
	if err != nil {
		return w.fail(err)
	}
	return nil
}

// End returns the position after the last frame.
func (w *Writer) End() Position { return w.end }

// Written returns the log space used since Create or Open, padding included.
func (w *Writer) Written() int64 { return w.written.Load() }

// Usage returns the size of the log's files, with a ready spare and those kept
// for reuse, and the number of segments, which leaves these out.
func (w *Writer) Usage() (bytes int64, segments int) {
	return w.bytes.Load() + w.spareSize.Load() + w.Reusable(), int(w.segments.Load())
}

// Close stops a running Prepare and closes the segment. It neither seals nor
// syncs the log.
func (w *Writer) Close() error {
	if w.closed.Swap(true) {
		return nil
	}
	w.spareMu.Lock()
	defer w.spareMu.Unlock()
	w.needsSpare.Store(false)
	if w.err == nil {
		w.err = errClosed
	}
	return w.file.Close()
}
