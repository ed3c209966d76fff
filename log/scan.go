package log

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/allocdb/allocdb/internal/vfs"
)

// Stop says how an undamaged log ends.
type Stop uint8

const (
	CleanEOF Stop = iota // nothing was written after the last frame
	TornTail             // parts of a write that never completed follow it
)

func (s Stop) String() string {
	if s == TornTail {
		return "torn_tail"
	}
	return "clean_eof"
}

// ScanOptions say where a scan starts and what is known about the log.
type ScanOptions struct {
	// Store is the id that every segment must have. Zero accepts the log's own.
	Store [16]byte
	// From limits the visits to frames after it, and must be a position of
	// this log. All of its segment is checked. If nil, the scan starts at
	// the oldest segment that has no gap after it.
	From *Position
	// Jump goes straight to From, so that damage before it is no obstacle.
	Jump bool
	// FromOrigin, when From is nil, starts at the segment that Create made,
	// so that any missing segment is corruption.
	FromOrigin bool
	// Vouched is a position up to which the log is known to have been durable.
	Vouched *Position
	// Progress, if set, is told now and then how many bytes of files are done.
	Progress func(done, total int64)
}

// ScanResult describes a log. Open needs one from a scan that succeeded.
type ScanResult struct {
	Empty  bool // there is no log: call Create
	Store  [16]byte
	Start  Position // before the first frame visited
	Origin bool     // Start is where the log was created
	End    Position // after the last good frame
	Stop   Stop

	// What Open will cut off, if Stop is TornTail.
	TornFile   string
	TornOffset int64
	TornBytes  int64

	Bytes    int64 // log space from Start to End, padding included
	Frames   int64 // visited
	Segments int   // read

	resume *resume
}

// resume is what Open needs to know about the end of the log.
type resume struct {
	path   string
	header segmentHeader
	end    Position
	// No frame vouches for the bytes from unsure on. Those from end to dirty
	// are to be cut.
	unsure, dirty int64
	// previous is the segment whose pointer nothing vouches for yet, if any.
	previous string
}

// Scan checks the log in dir and calls visit, which may be nil, for each frame
// in order. It changes nothing. An error from visit ends the scan and is
// returned as it is. Damage gives a *CorruptionError; the result's End is then
// the last good position.
func Scan(fsys vfs.FS, dir string, o ScanOptions, visit func(*Frame) error) (ScanResult, error) {
	s := scanner{fs: fsys, dir: dir, o: o, visit: visit}
	s.result.Store = o.Store
	if o.From != nil {
		s.result.Start, s.result.End = *o.From, *o.From
	}
	defer s.r.close()
	err := s.run()
	return s.result, err
}

type scanner struct {
	fs     vfs.FS
	dir    string
	o      ScanOptions
	visit  func(*Frame) error
	result ScanResult

	files    []segmentFile // from the first one scanned
	r        reader
	segment  segmentHeader
	at       Position // after the last good frame; before Start while seeking From
	started  bool
	durable  int64  // the last frame's durable offset
	previous string // see resume
	frame    Frame
	payload  []byte

	done, total, reported int64
}

func (s *scanner) corrupt(file string, offset int64, format string, args ...any) error {
	return &CorruptionError{file, offset, s.at.LSN + 1, fmt.Sprintf(format, args...)}
}

func (s *scanner) run() error {
	if err := checkNotStaged(s.fs, s.dir); err != nil {
		return err
	}
	files, err := listSegments(s.fs, s.dir)
	if err != nil {
		return err
	}
	if len(files) == 0 && s.o.From == nil && s.o.Vouched == nil {
		s.result.Empty = true
		return nil
	}
	if s.files, err = s.chain(files); err != nil {
		return err
	}
	for _, f := range s.files {
		s.total += f.size
	}
	s.at.LSN = s.files[0].firstLSN - 1
	if err := s.enter(s.files[0].path); err != nil {
		return err
	}
	for {
		start := s.segment.start
		if s.o.Jump && s.o.From != nil && !s.started {
			start = *s.o.From
		}
		if err := s.advance(start, 0); err != nil {
			return err
		}
		next, more, err := s.frames()
		if !more {
			return err
		}
		if err := s.follow(next); err != nil {
			return err
		}
	}
}

// chain drops the files before the one at which the scan starts.
func (s *scanner) chain(files []segmentFile) ([]segmentFile, error) {
	var first uint64
	switch {
	case s.o.From != nil:
		first, s.at.LSN = s.o.From.Segment, s.o.From.LSN
	case len(files) == 0:
		first, s.at.LSN = s.o.Vouched.Segment, s.o.Vouched.LSN
	case s.o.FromOrigin:
		first = firstSegment
	default:
		first = files[len(files)-1].number
		for _, f := range slices.Backward(files) {
			if f.number == first-1 {
				first--
			}
		}
	}
	start := slices.IndexFunc(files, func(f segmentFile) bool { return f.number == first })
	if start < 0 {
		pattern := filepath.Join(s.dir, fmt.Sprintf("*-%010d%s", first, segmentSuffix))
		return nil, s.corrupt(pattern, 0, "segment %d is missing", first)
	}
	return files[start:], nil
}

// enter opens a segment and checks that it is what its name says.
func (s *scanner) enter(path string) error {
	err := s.r.open(s.fs, path)
	if errors.Is(err, fs.ErrNotExist) {
		return s.corrupt(path, 0, "the segment is missing")
	}
	if err != nil {
		return err
	}
	h, err := s.readSegmentHeader(&s.r)
	if err != nil {
		return err
	}
	s.segment, s.durable, s.result.Store = h, blockSize, h.store
	s.result.Segments++
	return nil
}

func (s *scanner) readSegmentHeader(r *reader) (segmentHeader, error) {
	b, err := r.read(0, segmentHeaderSize)
	if err != nil {
		return segmentHeader{}, err
	}
	h, err := decodeSegmentHeader(b)
	switch {
	case errors.Is(err, ErrVersion):
		return h, fmt.Errorf("%s: %w", r.path, err)
	case err != nil:
		return h, s.corrupt(r.path, 0, "%v", err)
	case h.store != s.result.Store && (s.result.Store != [16]byte{} || s.result.Segments > 0):
		return h, s.corrupt(r.path, 0, "the segment belongs to store %x, not %x", h.store, s.result.Store)
	case segmentPath(s.dir, h.start) != r.path:
		return h, s.corrupt(r.path, 0, "the file was renamed from %s", segmentName(h.start.LSN+1, h.start.Segment))
	}
	r.use(h.sieve())
	return h, nil
}

// link is what a pointer frame says about the next segment.
type link struct {
	start Position
	salt  salt
}

func (s *scanner) follow(next link) error {
	if err := s.checkReached(next.start.Segment); err != nil {
		return err
	}
	s.done += s.r.size
	s.previous = s.r.path
	if err := s.enter(segmentPath(s.dir, next.start)); err != nil {
		return err
	}
	if s.segment.start != next.start || s.segment.salt != next.salt {
		return s.corrupt(s.r.path, 0, "this is not the segment that %s points to", filepath.Base(s.previous))
	}
	if s.started {
		s.result.Bytes += blockSize // the pointer
	}
	return nil
}

// advance moves past a frame that used so much space, or into a segment.
func (s *scanner) advance(to Position, space int64) error {
	for _, known := range [...]*Position{s.o.From, s.o.Vouched} {
		// A known position in this segment, reached or passed by this step,
		// must be exactly where the step ends.
		if known != nil && known.Segment == to.Segment && s.at.Before(*known) && !to.Before(*known) && to != *known {
			return s.corrupt(s.r.path, known.Offset, "the log does not match the snapshot taken at LSN %d", known.LSN)
		}
	}
	s.at = to
	switch {
	case s.started:
		s.result.End = to
		s.result.Bytes += space
	case s.o.From == nil || to == *s.o.From:
		s.started = true
		s.result.Start, s.result.End = to, to
		s.result.Origin = to.Segment == firstSegment && to.Offset == blockSize
	}
	return nil
}

// checkReached fails if a known position lies ahead, in a segment before the given one.
func (s *scanner) checkReached(segment uint64) error {
	for _, known := range [...]*Position{s.o.From, s.o.Vouched} {
		if known != nil && known.Segment < segment && s.at.Before(*known) {
			return s.corrupt(s.r.path, s.at.Offset, "the frames end here, but a snapshot saw them reach offset %d of segment %d, LSN %d",
				known.Offset, known.Segment, known.LSN)
		}
	}
	return nil
}

// frames visits the segment's frames, up to its pointer or the end of the log.
func (s *scanner) frames() (next link, more bool, err error) {
	for {
		h, frame, err := s.nextFrame()
		if frame == nil && err == nil {
			err = s.finish()
		}
		if frame == nil && isCorruption(err) {
			// If a writer is running, it may have filled this place since we
			// looked. What we saw further on was written later, so one more
			// look settles it.
			s.r.forget()
			if h, frame, _ = s.nextFrame(); frame != nil {
				err = nil
			}
		}
		if frame == nil {
			return link{}, false, err
		}
		end := h.end(s.at.Segment, le.Uint32(frame[len(frame)-8:]))
		if h.typ == pointer {
			end.Segment, end.Offset = end.Segment+1, blockSize
			return link{end, salt(le.Uint64(frame[headerSize:]))}, true, nil
		}
		if s.started {
			if s.visit != nil {
				s.frame = Frame{h.typ, h.lsn, h.count, h.slot, h.payload(frame, &s.payload), s.r.path, h.offset, end}
				if err := s.visit(&s.frame); err != nil {
					return link{}, false, err
				}
			}
			s.result.Frames++
		}
		if err := s.advance(end, end.Offset-s.at.Offset); err != nil {
			return link{}, false, err
		}
		s.durable, s.previous = h.durableOffset, ""
		if done := s.done + end.Offset; s.o.Progress != nil && done-s.reported >= 1<<20 {
			s.reported = done
			s.o.Progress(min(done, s.total), s.total)
		}
	}
}

// nextFrame returns the frame after s.at, or nil if it is absent or incomplete.
func (s *scanner) nextFrame() (header, []byte, error) {
	h, ok, err := s.headerAt(s.at.Offset)
	if boundary := alignUp(s.at.Offset, blockSize); !ok && err == nil && boundary != s.at.Offset {
		// The writer moves on to a block boundary only after a sync.
		h, ok, err = s.headerAt(boundary)
		ok = ok && h.durableOffset == s.at.Offset
	}
	if !ok {
		return h, nil, err
	}
	if fault := h.fault(s.at); fault != "" {
		return h, nil, s.corrupt(s.r.path, h.offset, "%s", fault)
	}
	if h.life != s.segment.life {
		return h, nil, s.corrupt(s.r.path, h.offset, "the frame has the mark of another segment")
	}
	if h.typ != pointer && h.offset+h.size() > s.segment.size-blockSize {
		return h, nil, s.corrupt(s.r.path, h.offset, "the frame overruns its segment")
	}
	frame, err := s.r.read(h.offset, h.size())
	if err != nil || int64(len(frame)) < h.size() {
		return h, nil, err
	}
	sum, mark := le.Uint32(frame[len(frame)-8:]), le.Uint32(frame[len(frame)-4:])
	switch {
	case mark == 0:
		return h, nil, nil
	case mark != s.segment.salt.mark():
		return h, nil, s.corrupt(s.r.path, h.offset, "a complete frame has a wrong commit mark")
	case sum == frameChecksum(frame):
		return h, frame, nil
	case countBlanks(frame) > h.blanks:
		return h, nil, nil
	}
	return h, nil, s.corrupt(s.r.path, h.offset, "a complete frame has a wrong checksum")
}

func (s *scanner) headerAt(offset int64) (header, bool, error) {
	b, err := s.r.read(offset, headerSize)
	h, ok := decodeHeader(b, s.segment.salt, offset)
	return h, ok, err
}

func isCorruption(err error) bool {
	_, ok := errors.AsType[*CorruptionError](err)
	return ok
}
