package log

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/allocdb/allocdb/internal/vfs"
)

const (
	frameVersion  = 1
	markedVersion = 2 // each sector has its segment's life

	sectorSize = vfs.SectorSize
	blockSize  = vfs.BlockSize

	frameMagic  = 0x46424441 // "ADBF"
	headerSize  = 68
	trailerSize = 12
	maxPayload  = 1 << 20

	// flagPadded gives a frame the rest of its last block. It is set on
	// frames that are synced as they are written.
	flagPadded = 1
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeroSector [sectorSize]byte
)

func alignUp(n, unit int64) int64   { return (n + unit - 1) &^ (unit - 1) }
func alignDown(n, unit int64) int64 { return n &^ (unit - 1) }

// blank reports whether b, at most a sector, is all zeros.
func blank(b []byte) bool { return bytes.Equal(b, zeroSector[:len(b)]) }

// salt is a segment's secret. Users never see it, so they can't write a
// payload that passes for a frame.
type salt uint64

func (s salt) seed() uint32 { return uint32(s) }

// mark has no zero byte, so damage to one byte can't make it look unwritten.
func (s salt) mark() uint32 { return uint32(s>>32) | 0x01010101 }

type header struct {
	version       uint8
	typ           Type
	flags         uint16
	lsn           uint64
	slot          uint64
	durableLSN    uint64
	life          life // zero in version 1
	count         uint32
	length        uint32 // of the payload
	durableOffset int64  // how much of this segment was durable before this frame
	offset        int64
	previous      uint32
	blanks        uint32 // sectors of this frame that are meant to be all zeros
}

func frameSize(payload int64) int64 { return alignUp(headerSize+payload+trailerSize, sectorSize) }

// markedSize is frameSize for version 2, whose first mark is within the header.
func markedSize(payload int64) int64 {
	return (headerSize - lifeSize + payload + trailerSize + laterRun - 1) / laterRun * sectorSize
}

func (h *header) size() int64 {
	if h.version == markedVersion {
		return markedSize(int64(h.length))
	}
	return frameSize(int64(h.length))
}

// payload returns that of a whole frame. It uses *buf if the payload is in pieces.
func (h *header) payload(frame []byte, buf *[]byte) []byte {
	if h.version == markedVersion && h.length > firstRun {
		*buf = gather((*buf)[:0], frame, int(h.length))
		return (*buf)[:h.length:h.length]
	}
	return frame[headerSize : headerSize+h.length : headerSize+h.length]
}

// end returns the position after the frame.
func (h *header) end(segment uint64, checksum uint32) Position {
	offset := h.offset + h.size()
	if h.flags&flagPadded != 0 {
		offset = alignUp(offset, blockSize)
	}
	return Position{segment, offset, h.lsn - 1 + uint64(h.count), h.slot, checksum}
}

// encode fills b, which is h.size() long, and returns the frame's checksum.
func (h *header) encode(b []byte, s salt, payload []byte) uint32 {
	trailer := b[len(b)-trailerSize:]
	if h.version == markedVersion {
		h.life.scatter(b, payload)
	} else {
		clear(b[headerSize+copy(b[headerSize:], payload):])
	}
	le.PutUint32(b[0:], frameMagic)
	b[4], b[5] = h.version, byte(h.typ)
	le.PutUint16(b[6:], h.flags)
	le.PutUint64(b[8:], h.lsn)
	le.PutUint64(b[16:], h.slot)
	le.PutUint64(b[24:], h.durableLSN)
	le.PutUint64(b[lifeAt:], uint64(h.life))
	le.PutUint32(b[40:], h.count)
	le.PutUint32(b[44:], h.length)
	le.PutUint32(b[48:], uint32(h.durableOffset))
	le.PutUint32(b[52:], uint32(h.offset))
	le.PutUint32(b[56:], h.previous)
	le.PutUint32(b[60:], countBlanks(b))
	le.PutUint32(b[64:], crc32.Update(s.seed(), castagnoli, b[:64]))
	le.PutUint32(trailer[0:], uint32(h.offset))
	sum := frameChecksum(b)
	le.PutUint32(trailer[4:], sum)
	le.PutUint32(trailer[8:], s.mark())
	return sum
}

// frameChecksum carries on from the header's checksum. Running over that field
// instead would cancel the header out: a CRC of bytes and their CRC is constant.
func frameChecksum(frame []byte) uint32 {
	return crc32.Update(le.Uint32(frame[64:]), castagnoli, frame[headerSize:len(frame)-8])
}

// countBlanks leaves out the first and last sectors, which are never blank.
func countBlanks(frame []byte) (n uint32) {
	for at := sectorSize; at < len(frame)-sectorSize; at += sectorSize {
		if le.Uint64(frame[at:]) == 0 && blank(frame[at:at+sectorSize]) {
			n++
		}
	}
	return n
}

// decodeHeader succeeds only if b starts with a header that was written at
// this offset of the segment with this salt.
func decodeHeader(b []byte, s salt, offset int64) (header, bool) {
	if len(b) < headerSize || le.Uint32(b) != frameMagic || int64(le.Uint32(b[52:])) != offset ||
		le.Uint32(b[64:]) != crc32.Update(s.seed(), castagnoli, b[:64]) {
		return header{}, false
	}
	return header{
		version:       b[4],
		typ:           Type(b[5]),
		flags:         le.Uint16(b[6:]),
		lsn:           le.Uint64(b[8:]),
		slot:          le.Uint64(b[16:]),
		durableLSN:    le.Uint64(b[24:]),
		life:          life(le.Uint64(b[lifeAt:])),
		count:         le.Uint32(b[40:]),
		length:        le.Uint32(b[44:]),
		durableOffset: int64(le.Uint32(b[48:])),
		offset:        offset,
		previous:      le.Uint32(b[56:]),
		blanks:        le.Uint32(b[60:]),
	}, true
}

// fault says why the frame can't come after p, or returns "". The writer and
// the scanner share it, so nothing is logged that recovery would refuse.
func (h *header) fault(p Position) string {
	takesLSNs := h.typ == Commands || h.typ == Skip
	switch {
	case h.typ < Commands || h.typ > Replicated || h.version != h.life.version() || h.flags&^flagPadded != 0:
		return fmt.Sprintf("unknown kind of frame: type %d, version %d, flags %#x", h.typ, h.version, h.flags)
	case takesLSNs != (h.count > 0):
		return fmt.Sprintf("a %s frame with a count of %d", h.typ, h.count)
	case h.length > maxPayload, h.typ == Skip && h.length != 0, h.typ == pointer && h.length != 8:
		return fmt.Sprintf("a %s frame with a payload of %d bytes", h.typ, h.length)
	case p.LSN >= math.MaxUint64-uint64(h.count):
		return "the LSN overflows"
	case h.lsn != p.LSN+1:
		return fmt.Sprintf("LSN %d is out of order", h.lsn)
	case h.previous != p.Checksum:
		return "the frame does not continue the chain of checksums"
	case h.slot < p.Slot:
		return fmt.Sprintf("the slot goes back from %d to %d", p.Slot, h.slot)
	case h.durableOffset < blockSize || alignUp(h.durableOffset, blockSize) > h.offset || h.durableLSN > p.LSN:
		return "the frame vouches for more than came before it"
	}
	return ""
}
