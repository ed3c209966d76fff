package log

import (
	"cmp"
	"math"
	"path/filepath"
)

// tail examines all that follows the last good frame. If a crash could have
// left it so, it returns where the written bytes stop.
func (s *scanner) tail() (dirty int64, err error) {
	end, salt := s.at.Offset, s.segment.salt
	boundary := alignUp(end, blockSize)
	dirty = end
	// The next frame would start at end or at boundary. These are the places
	// among the two that hold something other than a header.
	var garbledEnd, garbledBoundary bool
	var damage error
	err = s.r.eachWritten(end, func(offset int64, sector []byte) bool {
		dirty = offset + int64(len(sector))
		h, isHeader := decodeHeader(sector, salt, offset)
		if isHeader && h.durableOffset > end {
			damage = s.corrupt(s.r.path, end, "a frame is damaged or gone, and the one at offset %d shows that it was durable", offset)
			return false
		}
		garbledEnd = garbledEnd || offset == end && !isHeader
		garbledBoundary = garbledBoundary || offset == boundary && !isHeader
		if len(sector) < sectorSize {
			return true
		}
		trailer := sector[sectorSize-trailerSize:]
		start, mark := int64(le.Uint32(trailer)), le.Uint32(trailer[8:])
		switch {
		case mark == salt.mark() && (start == end && garbledEnd || start == boundary && garbledBoundary):
			damage = s.corrupt(s.r.path, start, "a complete frame has a damaged header")
		case offset == end && garbledEnd && mark != 0:
			// A write that stopped inside the header would have left zeros
			// here. The boundary gets no such test: it may lie in the
			// payload of a frame whose header was lost.
			damage = s.corrupt(s.r.path, end, "foreign bytes stand where a frame should start")
		}
		return damage == nil
	})
	if s.r.size < s.segment.size {
		dirty = s.segment.size // Open restores the length
	}
	return dirty, cmp.Or(err, damage)
}

// finish accepts the end of the log unless something shows that it went further.
func (s *scanner) finish() error {
	dirty, err := s.tail()
	if err != nil {
		return err
	}
	if err := s.checkReached(math.MaxUint64); err != nil {
		return err
	}
	for i, f := range s.files {
		if i > 0 && f.number == s.files[i-1].number {
			return s.corrupt(f.path, 0, "the segment has the same number as %s", filepath.Base(s.files[i-1].path))
		}
		if f.number > s.at.Segment {
			if err := s.checkOrphan(f); err != nil {
				return err
			}
		}
	}
	s.result.resume = &resume{s.r.path, s.segment, s.at, alignUp(s.durable, blockSize), dirty, s.previous}
	if dirty > s.at.Offset {
		s.result.Stop = TornTail
		s.result.TornFile, s.result.TornOffset, s.result.TornBytes = s.r.path, s.at.Offset, dirty-s.at.Offset
	}
	if s.o.Progress != nil {
		s.o.Progress(s.total, s.total)
	}
	return nil
}

// checkOrphan accepts a segment that nothing points to only if an interrupted
// rotation out of the last segment explains it.
func (s *scanner) checkOrphan(f segmentFile) error {
	var r reader
	defer r.close()
	if err := r.open(s.fs, f.path); err != nil {
		return err
	}
	h, err := s.readSegmentHeader(&r)
	if err != nil {
		return err
	}
	used := false
	if err := r.eachWritten(blockSize, func(int64, []byte) bool { used = true; return false }); err != nil {
		return err
	}
	if used || f.number != s.at.Segment+1 || h.start.LSN != s.at.LSN || h.pointerAt != alignUp(s.at.Offset, blockSize) {
		return s.corrupt(s.r.path, s.at.Offset, "the frames end here, but %s shows that the log went on", filepath.Base(f.path))
	}
	return nil
}
