package log

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/allocdb/allocdb/internal/vfs"
)

const freeSuffix = ".free"

func freeName(number uint64) string { return fmt.Sprintf("%010d%s", number, freeSuffix) }

// freeFile is a segment that has left the log, and waits to be a later one.
type freeFile struct {
	path string
	size int64
	// sound means that this Writer wrote all that is in it, and that no crash can
	// give it a segment's name again. Any other file only waits to be deleted.
	sound bool
}

// freeList holds them, those that aren't sound first. Whoever takes a file owns it.
type freeList struct {
	mu    sync.Mutex
	files []freeFile
}

func (l *freeList) add(files []freeFile, sound bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range files {
		files[i].sound = sound
	}
	if sound {
		l.files = append(l.files, files...)
	} else {
		l.files = append(files, l.files...)
	}
}

// take returns the first file, unless there are only so many and all are sound.
func (l *freeList) take(leave int) (f freeFile, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.files) == 0 || len(l.files) <= leave && l.files[0].sound {
		return f, false
	}
	f, l.files = l.files[0], l.files[1:]
	return f, true
}

func (l *freeList) forget(path string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.files = slices.DeleteFunc(l.files, func(f freeFile) bool { return f.path == path })
}

func (l *freeList) bytes() (n int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.files {
		n += f.size
	}
	return n
}

func listFree(fsys vfs.FS, dir string) (found []freeFile, err error) {
	entries, err := fsys.ReadDir(dir)
	for _, e := range entries {
		number, err := strconv.ParseUint(strings.TrimSuffix(e.Name, freeSuffix), 10, 64)
		if err == nil && e.Name == freeName(number) && !e.Dir {
			found = append(found, freeFile{path: filepath.Join(dir, e.Name), size: e.Size})
		}
	}
	return found, err
}

// findFree notes the free files of earlier runs. Anything may have been done to
// them since, so they are never reused. Deleting them here would delay the start.
func (w *Writer) findFree() error {
	found, err := listFree(w.fs, w.dir)
	w.free.add(found, false)
	return err
}

// Trim takes the segments before keepAfter's out of the log, oldest first, so that
// a scan can still start from keepAfter. A crash may bring any of them back.
//
// From format 2 on, it keeps their files for Prepare, up to as many as the log
// has left. It deletes the others, and calls rest, which may be nil, after each:
// freeing a file's blocks can occupy the disk for milliseconds, which commits feel.
func (w *Writer) Trim(keepAfter Position, rest func()) error {
	w.trimMu.Lock()
	defer w.trimMu.Unlock()
	if w.closed.Load() {
		return errClosed
	}
	if rest == nil {
		rest = func() {}
	}
	keep := min(keepAfter.Segment, w.current.Load().header.start.Segment)
	files, err := listSegments(w.fs, w.dir)
	if err != nil {
		return err
	}
	if files = slices.DeleteFunc(files, func(f segmentFile) bool { return f.number >= keep }); len(files) > 0 {
		w.trimmed.Store(max(w.trimmed.Load(), keep-1))
		freed, err := w.retire(files, rest)
		if err == nil {
			err = w.fs.SyncDir(w.dir)
		}
		if w.free.add(freed, err == nil); err != nil {
			return err
		}
	}
	for {
		f, ok := w.free.take(int(w.segments.Load()))
		if !ok {
			return w.Shed(w.keepFree())
		}
		if err := w.discard(f); err != nil {
			return err
		}
		rest()
	}
}

// retire renames the segments whose files can be reused, and deletes the rest.
func (w *Writer) retire(files []segmentFile, rest func()) (freed []freeFile, err error) {
	own := w.firstMarked.Load()
	for _, f := range files {
		path := filepath.Join(w.dir, freeName(f.number))
		if own != 0 && f.number >= own && w.canReuse(f.path) && w.fs.Rename(f.path, path) == nil {
			freed = append(freed, freeFile{path: path, size: f.size})
		} else if err := vfs.RemoveIfPresent(w.fs, f.path); err != nil {
			return freed, err
		} else {
			rest()
		}
		w.bytes.Add(-f.size)
		w.segments.Add(-1)
	}
	return freed, nil
}

// canReuse refuses a file that another program has changed, or has linked to as its backup.
func (w *Writer) canReuse(path string) bool {
	if e, err := w.fs.Stat(path); err != nil || e.Size != w.segmentSize || e.Linked {
		return false
	}
	f, err := w.fs.Open(path, vfs.Write)
	return err == nil && f.Close() == nil
}

// reuseAsSpare reports whether a free file became the spare. If the next one
// won't do it is deleted, so the folder grows only when it has none.
func (w *Writer) reuseAsSpare() (bool, error) {
	if err := w.Shed(w.keepFree()); err != nil {
		return false, err
	}
	f, ok := w.free.take(0)
	if !ok {
		return false, nil
	}
	if f.sound && w.canReuse(f.path) && w.fs.Rename(f.path, w.sparePath) == nil {
		return true, nil
	}
	return false, w.discard(f)
}

func (w *Writer) discard(f freeFile) error {
	err := vfs.RemoveIfPresent(w.fs, f.path)
	if err != nil {
		w.free.add([]freeFile{f}, false)
	}
	return err
}

// Reusable returns the size of the files that Trim has kept for Prepare.
func (w *Writer) Reusable() int64 { return w.free.bytes() }

// Shed deletes files that Trim has kept, until so many bytes are free on the volume or none is left.
func (w *Writer) Shed(room int64) error {
	for w.Reusable() > 0 && !w.closed.Load() {
		if free, err := w.fs.Free(w.dir); err == nil && free > room {
			break
		}
		if f, ok := w.free.take(0); ok {
			if err := w.discard(f); err != nil {
				return err
			}
		}
	}
	return nil
}

// ShedAll deletes all the files that Trim has kept in dir, which no Writer may have open.
func ShedAll(fsys vfs.FS, dir string) error {
	found, err := listFree(fsys, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, f := range found {
		err = errors.Join(err, vfs.RemoveIfPresent(fsys, f.path))
	}
	return err
}
