package log

import (
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"

	"github.com/allocdb/allocdb/internal/vfs"
)

// Create starts a log in dir, whose first LSN will be afterLSN+1 and whose
// slots start at slot. A crash leaves either no log or an empty one.
func Create(fsys vfs.FS, dir string, o Options, store [16]byte, afterLSN, slot uint64) (*Writer, error) {
	w, err := newWriter(fsys, dir, o)
	if err != nil {
		return nil, err
	}
	if afterLSN == math.MaxUint64 {
		return nil, errors.New("log: no LSN is left to start from")
	}
	if err := vfs.MkdirAll(fsys, dir); err != nil {
		return nil, err
	}
	files, err := listSegments(fsys, dir)
	if err != nil {
		return nil, err
	}
	if len(files) > 0 {
		return nil, fmt.Errorf("log: %s already holds a log", dir)
	}
	if err := w.findFree(); err != nil {
		return nil, err
	}
	if err := w.prepare(min(w.segmentSize, smallSegment)); err != nil {
		return nil, err
	}
	h := segmentHeader{store: store, start: Position{Segment: firstSegment, Offset: blockSize, LSN: afterLSN, Slot: slot}}
	if h.salt, err = w.newSalt(); err != nil {
		w.dropSpare()
		return nil, err
	}
	file, err := w.install(&h)
	if err != nil {
		return nil, err
	}
	w.use(file, h, h.start)
	return w, nil
}

// Open resumes the log that scanned describes, which must not have changed
// since. When it returns, every scanned frame is durable and a torn tail is
// durably gone. It needs no free space, unless someone shortened the last file.
func Open(fsys vfs.FS, dir string, o Options, scanned ScanResult) (*Writer, error) {
	w, err := newWriter(fsys, dir, o)
	if err != nil {
		return nil, err
	}
	r := scanned.resume
	if r == nil || filepath.Dir(r.path) != filepath.Clean(dir) {
		return nil, fmt.Errorf("log: opening %s needs a successful scan that found a log there", dir)
	}
	if err := w.tidy(r.end.Segment); err != nil {
		return nil, err
	}
	if r.previous != "" {
		end := r.header.pointerAt + blockSize
		if err := w.rewrite(r.previous, r.header.pointerAt, end, end); err != nil {
			return nil, err
		}
	}
	if err := w.rewrite(r.path, r.unsure, r.end.Offset, alignUp(r.dirty, blockSize)); err != nil {
		return nil, err
	}
	file, err := fsys.Open(r.path, w.appendMode())
	if err != nil {
		return nil, err
	}
	w.use(file, r.header, r.end)
	return w, nil
}

// tidy removes the spare and any segment after the last, and makes the
// folder's names durable.
func (w *Writer) tidy(last uint64) error {
	files, err := listSegments(w.fs, w.dir)
	if err != nil {
		return err
	}
	// Nothing says that an old spare was filled to its end, or synced.
	if err := vfs.RemoveIfPresent(w.fs, w.sparePath); err != nil {
		return err
	}
	if err := w.findFree(); err != nil {
		return err
	}
	for _, f := range files {
		if f.number <= last {
			w.bytes.Add(f.size)
			w.segments.Add(1)
		} else if err := w.fs.Remove(f.path); err != nil {
			return err
		}
	}
	return w.fs.SyncDir(w.dir)
}

// rewrite stores the file's own bytes from offset to keep, and zeros from
// there to end.
//
// A sync alone would not do: after a failed one the kernel keeps the pages and
// calls them clean. The writes are direct so that, should they fail in turn,
// the next scan isn't shown zeros where the disk still has a stale frame.
func (w *Writer) rewrite(path string, offset, keep, end int64) error {
	in, err := w.fs.Open(path, vfs.Read)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := w.fs.Open(path, vfs.Direct|vfs.SyncData)
	if err != nil {
		return err
	}
	defer out.Close()
	for offset < end {
		chunk := w.buf[:min(int64(len(w.buf)), chunkSize, end-offset)]
		clear(chunk)
		if own := min(keep-offset, int64(len(chunk))); own > 0 {
			if _, err := in.ReadAt(chunk[:own], offset); err != nil && !errors.Is(err, io.EOF) {
				return err
			}
		}
		if _, err := out.WriteAt(chunk, offset); err != nil {
			return err
		}
		offset += int64(len(chunk))
	}
	// The zeros past end may be an earlier attempt's, and not yet durable.
	return out.Sync()
}
