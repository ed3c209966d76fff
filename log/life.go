package log

import "hash/crc32"

// A segment's file may have been other segments before, and is not cleared in
// between. So every sector of a frame says which life it was written in, and a
// reader takes the sectors of earlier lives for zeros.
//
// The mark has the same place in each sector. In the first that is a field of
// the frame's header, and in the others the payload flows around it. No payload
// can therefore pass for a mark.
const (
	lifeAt   = 32
	lifeSize = 8

	firstRun = sectorSize + lifeAt - headerSize // bytes of payload before the second mark
	laterRun = sectorSize - lifeSize            // and between two
)

// life is a segment's number and, above it, a checksum of that and the store's
// id. Damage to a mark thus gives one of no life, and not of an earlier one.
type life uint64

func newLife(store [16]byte, segment uint32) life {
	var b [20]byte
	le.PutUint32(b[copy(b[:], store[:]):], segment)
	return life(crc32.Checksum(b[:], castagnoli))<<32 | life(segment)
}

// version is that of the frames of a segment with this life, which is zero if they have no marks.
func (l life) version() uint8 {
	if l == 0 {
		return frameVersion
	}
	return markedVersion
}

// scatter lays a payload out in a frame whose header is still to be written.
func (l life) scatter(frame, payload []byte) {
	at, run := headerSize, firstRun
	for ; at+run < len(frame); at, run = at+run+lifeSize, laterRun {
		n := copy(frame[at:at+run], payload)
		clear(frame[at+n : at+run])
		le.PutUint64(frame[at+run:], uint64(l))
		payload = payload[n:]
	}
	clear(frame[at+copy(frame[at:], payload):])
}

// gather appends the payload that scatter laid out.
func gather(payload, frame []byte, length int) []byte {
	for at, run := headerSize, firstRun; length > 0; at, run = at+run+lifeSize, laterRun {
		n := min(run, length)
		payload, length = append(payload, frame[at:at+n]...), length-n
	}
	return payload
}

// sieve clears the sectors of a file's earlier lives. The zero sieve clears none.
type sieve struct {
	store   [16]byte
	present life
	earlier life // the last one met, which is nearly always the next too
}

// apply takes bytes that start at a sector's start.
func (s *sieve) apply(b []byte) {
	for ; s.present != 0 && len(b) >= sectorSize; b = b[sectorSize:] {
		l := life(le.Uint64(b[lifeAt:]))
		if l == s.present || l == 0 {
			continue
		}
		// The difference stays right when the numbers wrap around.
		if l == s.earlier || int32(uint32(s.present)-uint32(l)) > 0 && l == newLife(s.store, uint32(l)) {
			s.earlier = l
			clear(b[:sectorSize])
		}
	}
}
