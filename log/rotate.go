package log

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/allocdb/allocdb/internal/vfs"
)

// smallSegment is the size of a segment that someone is waiting for. It is
// quick to fill and still holds the largest frame.
const smallSegment = 4 << 20

// fillChunk is how many zeros a commit can find ahead of it in the disk's queue.
// Smaller writes keep the disk several times as long, and so delay more commits.
const fillChunk = 1 << 20

// spareTries is how many spares in a row one commit may lose to another program.
const spareTries = 8

// zeros is never written to, so it takes no memory of its own.
var zeros [fillChunk + blockSize]byte

// NeedsSpare reports whether Prepare has work to do.
func (w *Writer) NeedsSpare() bool { return w.needsSpare.Load() }

// Prepare makes the next segment ready, unless that is done, so that Append won't
// have to. It takes a file that Trim kept, or else fills a new one with zeros. Once
// an Append is waiting for that, it is ended early, at 4 MiB or more. A failure leaves
// no file behind, and wraps ErrFull or vfs.ErrLost.
func (w *Writer) Prepare() error {
	if !w.NeedsSpare() {
		return nil
	}
	w.spareMu.Lock()
	defer w.spareMu.Unlock()
	return w.prepare(w.segmentSize)
}

func (w *Writer) prepare(size int64) error {
	if !w.NeedsSpare() {
		return nil
	}
	reused, err := w.reuseAsSpare()
	if err == nil && !reused {
		size, err = w.fillSpare(size)
	}
	if err != nil {
		w.dropSpare()
		return passing(err)
	}
	w.spareSize.Store(size)
	w.needsSpare.Store(false)
	return nil
}

// passing marks a failure to make a segment as one to try again, unless the folder is lost.
func passing(err error) error {
	if errors.Is(err, vfs.ErrLost) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrFull, err)
}

// fillSpare writes real zeros. Space that is only reserved would make each
// commit update the file's extents, and so wait for the file system's journal.
func (w *Writer) fillSpare(size int64) (filled int64, err error) {
	if err := vfs.RemoveIfPresent(w.fs, w.sparePath); err != nil {
		return 0, err
	}
	need := size + w.keepFree()
	if err := w.Shed(need); err != nil {
		return 0, err
	}
	// Finding out by trying would take the last bytes from everyone else, on
	// every retry. If the question fails, the writes will answer it.
	if free, err := w.fs.Free(w.dir); err == nil && free < need {
		return 0, fmt.Errorf("%s has %d bytes free and needs %d: %w", w.dir, free, need, syscall.ENOSPC)
	}
	f, err := w.fs.Open(w.sparePath, vfs.Create|vfs.Direct)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	// A shorter segment is better than a longer wait.
	for filled < size && (filled < smallSegment || !w.waiting.Load()) {
		if w.closed.Load() {
			return 0, errClosed
		}
		n := min(fillChunk, size-filled)
		if _, err := f.WriteAt(vfs.Align(zeros[:])[:n], filled); err != nil {
			return 0, err
		}
		if err := f.Writeback(filled, n); err != nil {
			return 0, err
		}
		filled += n
	}
	return filled, f.Sync()
}

func (w *Writer) dropSpare() {
	_ = w.fs.Remove(w.sparePath) // if it stays, the next Prepare or Open removes it
	w.spareSize.Store(0)
	w.needsSpare.Store(true)
}

func (w *Writer) newSalt() (salt, error) {
	var b [8]byte
	if _, err := io.ReadFull(w.rand, b[:]); err != nil {
		return 0, fmt.Errorf("%w: reading a salt: %w", ErrFull, err)
	}
	return salt(le.Uint64(b[:])), nil
}

// rotate moves to a new segment. Each step is durable before the next: the
// old segment's frames, the new header, the new name, the pointer to it.
func (w *Writer) rotate() error {
	w.waiting.Store(true)
	w.spareMu.Lock()
	defer w.spareMu.Unlock()
	defer w.waiting.Store(false)
	if err := w.prepare(w.segmentSize); errors.Is(err, ErrFull) {
		return err
	} else if err != nil {
		return w.fail(err)
	}
	nextSalt, err := w.newSalt()
	if err != nil {
		return err
	}
	if err := w.Sync(); err != nil {
		return err
	}

	var payload [8]byte
	le.PutUint64(payload[:], uint64(nextSalt))
	h := w.nextHeader(pointer, 0, w.end.Slot, len(payload))
	sum := h.encode(w.buf[:h.size()], w.segment.salt, payload[:])
	next := segmentHeader{
		format:    w.segment.format,
		store:     w.segment.store,
		salt:      nextSalt,
		start:     Position{w.end.Segment + 1, blockSize, w.end.LSN, w.end.Slot, sum},
		pointerAt: h.offset,
	}
	if next.format >= markedFormat {
		next.life = newLife(next.store, uint32(next.start.Segment))
		w.firstMarked.CompareAndSwap(0, next.start.Segment)
	}
	file, err := w.install(&next)
	for tries := 1; tries < spareTries && tampered(err); tries++ {
		if err = w.prepare(w.segmentSize); err == nil {
			file, err = w.install(&next)
		}
	}
	if errors.Is(err, ErrFull) {
		return err
	}
	if err != nil {
		return w.fail(err)
	}
	if err = w.write(&h); err == nil && w.durability == Deferred {
		err = w.file.SyncData()
	}
	if err != nil {
		file.Close()
		return w.fail(err)
	}
	w.file.Close() // all of it is durable, so an error here would mean nothing
	w.written.Add(blockSize)
	w.use(file, next, next.start)
	return nil
}

// tampered reports whether someone has been at the spare since it was filled.
func tampered(err error) bool {
	return errors.Is(err, ErrFull) && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, vfs.ErrChanged))
}

// install turns the spare into the segment that h describes, and opens it. As
// long as the name is certain not to exist, an error wraps ErrFull.
func (w *Writer) install(h *segmentHeader) (vfs.File, error) {
	h.size = w.spareSize.Load()
	block := w.buf[blockSize : 2*blockSize] // the first block holds the pointer
	h.encode(block)
	if err := w.writeSpareHeader(block); err != nil {
		w.dropSpare()
		return nil, passing(err)
	}
	path := segmentPath(w.dir, h.start)
	if err := w.fs.Rename(w.sparePath, path); err != nil {
		w.dropSpare()
		if vfs.IsNoSpace(err) || errors.Is(err, fs.ErrNotExist) {
			err = passing(err)
		}
		return nil, err
	}
	w.bytes.Add(w.spareSize.Swap(0))
	w.segments.Add(1)
	w.needsSpare.Store(true)
	if err := w.fs.SyncDir(w.dir); err != nil {
		return nil, err
	}
	return w.fs.Open(path, w.appendMode())
}

func (w *Writer) writeSpareHeader(block []byte) error {
	f, err := w.fs.Open(w.sparePath, vfs.Direct|vfs.SyncData)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteAt(block, 0)
	return err
}
