package log

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync/atomic"

	"github.com/allocdb/allocdb/internal/vfs"
)

// openSegment is what other goroutines may know of the segment being written.
type openSegment struct {
	file      vfs.File
	header    segmentHeader
	lastFrame atomic.Int64 // its offset, or 0 until this Writer has appended one
}

// witness is a frame that was once in a segment, and so must still be.
type witness struct {
	segment *openSegment
	offset  int64
}

// Notice weighs something that another program did to a file. It returns the
// number of the earlier segment that can no longer be relied on, or 0. An error
// means that nothing more should be logged: the segment being written is no
// longer the log's, or one of another log has been put beside it.
//
// One goroutine at a time may call it.
func (w *Writer) Notice(c vfs.Change) (lost uint64, err error) {
	if c.Path == w.sparePath && c.What != vfs.Written {
		w.needsSpare.Store(true)
	}
	if c.What == vfs.Removed {
		w.free.forget(c.Path)
	}
	_, number, ok := parseSegmentName(filepath.Base(c.Path))
	if !ok || filepath.Dir(c.Path) != filepath.Clean(w.dir) {
		return 0, nil
	}
	current := w.current.Load()
	switch {
	case c.What == vfs.Written:
		return 0, w.checkContents(current)
	case c.Path == segmentPath(w.dir, current.header.start):
		return 0, fmt.Errorf("the log segment being written, %s, was %s", c.Path, c.What)
	case number >= current.header.start.Segment:
		return 0, fmt.Errorf("%s was %s, and is no part of this log", c.Path, c.What)
	}
	if h, err := w.readHeader(c.Path); err == nil && h.store != current.header.store {
		return 0, fmt.Errorf("%s was %s, and belongs to another store, %x", c.Path, c.What, h.store)
	}
	switch w.bytes.Add(c.Growth); c.What {
	case vfs.Added:
		w.segments.Add(1)
	case vfs.Removed:
		w.segments.Add(-1)
	}
	return number, nil
}

func (w *Writer) readHeader(path string) (segmentHeader, error) {
	b := make([]byte, segmentHeaderSize)
	if err := w.readAt(path, b, 0); err != nil {
		return segmentHeader{}, err
	}
	return decodeSegmentHeader(b)
}

func (w *Writer) readAt(path string, b []byte, offset int64) error {
	f, err := w.fs.Open(path, vfs.Read)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.ReadAt(b, offset)
	return err
}

// checkContents notices a file that was copied over the segment, as cp does it,
// which leaves the name and the inode. Frames appended since would hide that, so
// it looks for the one that was the last at the previous check, too.
func (w *Writer) checkContents(current *openSegment) error {
	block, latest := vfs.AlignedBuffer(blockSize), witness{current, current.lastFrame.Load()}
	for _, at := range []witness{w.witnessed, {current, 0}, latest} {
		// A segment that has left the log, even while it was being read, may be another by now.
		if at.segment != nil && !w.stillHolds(at, block) && at.segment.header.start.Segment > w.trimmed.Load() {
			return fmt.Errorf("the log segment being written, %s, was overwritten or cut short", segmentPath(w.dir, at.segment.header.start))
		}
	}
	w.witnessed = latest
	return nil
}

// stillHolds gives the benefit of the doubt to a file that can't be read.
func (w *Writer) stillHolds(at witness, block []byte) bool {
	own, start := &at.segment.header, alignDown(at.offset, blockSize)
	// The Writer's own handle leaves no pages in the cache for a direct write to evict.
	_, err := at.segment.file.ReadAt(block, start)
	if errors.Is(err, fs.ErrClosed) {
		err = w.readAt(segmentPath(w.dir, own.start), block, start)
	}
	if err != nil {
		return !errors.Is(err, io.EOF)
	}
	if at.offset == 0 {
		h, err := decodeSegmentHeader(block)
		return err == nil && h.salt == own.salt
	}
	_, ok := decodeHeader(block[at.offset-start:], own.salt, at.offset)
	return ok
}
