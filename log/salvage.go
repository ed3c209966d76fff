package log

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/allocdb/allocdb/internal/vfs"
)

// ErrStaged means that a log's replacement was begun and not finished.
var ErrStaged = errors.New("a restore or repair was interrupted; run that command again")

// Staging is the folder in which to build a replacement for the log in dir.
// While it exists, Scan refuses dir. So one rename both puts the new log in
// place and ends the refusal, and no crash can expose a half-made store.
func Staging(dir string) string { return filepath.Clean(dir) + ".new" }

func checkNotStaged(fsys vfs.FS, dir string) error {
	_, err := fsys.Stat(Staging(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = fmt.Errorf("%s: %w", Staging(dir), ErrStaged)
	}
	return err
}

// Segment describes a segment file.
type Segment struct {
	Path     string
	Size     int64
	Number   uint64
	FirstLSN uint64
	// These are zero unless the header can be read and is sound.
	Store [16]byte
	Start Position

	salt  salt
	sieve sieve
}

// Segments lists the segments in dir, oldest first, whether or not they form a log.
func Segments(fsys vfs.FS, dir string) ([]Segment, error) {
	files, err := listSegments(fsys, dir)
	segments := make([]Segment, len(files))
	var r reader
	defer r.close()
	for i, f := range files {
		s := &segments[i]
		*s = Segment{Path: f.path, Size: f.size, Number: f.number, FirstLSN: f.firstLSN}
		if r.open(fsys, f.path) != nil {
			continue // a scan will say why
		}
		b, _ := r.read(0, segmentHeaderSize)
		if h, err := decodeSegmentHeader(b); err == nil {
			s.Store, s.Start, s.salt, s.sieve = h.store, h.start, h.salt, h.sieve()
		}
	}
	return segments, err
}

// Salvage visits every frame of the segment whose header is sound, whatever
// lies between them. Unless the rest is intact too, the frame has no payload.
// It tells what damage has cut off; its frames must never be applied.
func (s *Segment) Salvage(fsys vfs.FS, visit func(f *Frame, intact bool) error) error {
	if s.Start.Segment == 0 {
		return nil // without the salt, nothing can be told from a user's bytes
	}
	var r reader
	defer r.close()
	if err := r.open(fsys, s.Path); err != nil {
		return err
	}
	r.use(s.sieve)
	var payload []byte
	for offset := int64(blockSize); offset < r.size; offset += sectorSize {
		b, err := r.read(offset, headerSize)
		if err != nil {
			return err
		}
		h, ok := decodeHeader(b, s.salt, offset)
		if !ok || h.typ == pointer || h.length > maxPayload {
			continue
		}
		if b, err = r.read(offset, h.size()); err != nil {
			return err
		}
		f := Frame{Type: h.typ, LSN: h.lsn, Count: h.count, Slot: h.slot, File: s.Path, Offset: offset, End: h.end(s.Start.Segment, 0)}
		intact := int64(len(b)) == h.size() && le.Uint32(b[len(b)-8:]) == frameChecksum(b)
		if intact {
			f.Payload, f.End.Checksum = h.payload(b, &payload), le.Uint32(b[len(b)-8:])
			offset += h.size() - sectorSize
		}
		if err := visit(&f, intact); err != nil {
			return err
		}
	}
	return nil
}
