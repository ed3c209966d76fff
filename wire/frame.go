package wire

import (
	"encoding/binary"
	"errors"
)

const (
	// Version is the first protocol version, which every sidecar speaks.
	Version = 1
	// LatestVersion is the highest that this package speaks. Version 2 adds claims, users and obstacles.
	LatestVersion = 2
	// HeaderSize is the size of a frame's length and request id.
	HeaderSize = 8
	// MaxBody bounds the body of any frame in either direction. A longer one
	// means that the framing is broken.
	MaxBody = 1 << 20
)

var le = binary.LittleEndian

var (
	errFraming   = errors.New("broken framing: the length must be from 5 to 1048580")
	errTruncated = errors.New("the frame ends inside a field")
	errTrailing  = errors.New("bytes follow the last field")
)

// BeginFrame appends a header. Append the body, then call EndFrame with the
// length that b had before this call.
func BeginFrame(b []byte, id uint32) []byte {
	return le.AppendUint64(b, uint64(id)<<32)
}

// EndFrame fills in the length of the frame that starts at b[start] and ends with b.
func EndFrame(b []byte, start int) {
	le.PutUint32(b[start:], uint32(len(b)-start-4))
}

// ParseHeader reads the first HeaderSize bytes of b and returns the request id
// and the size of the body that follows, which is at least 1.
func ParseHeader(b []byte) (id uint32, size int, err error) {
	length := le.Uint32(b)
	if length < 5 || length > MaxBody+4 {
		return 0, 0, errFraming
	}
	return le.Uint32(b[4:]), int(length - 4), nil
}

// reader walks a body. Past the end it yields zeros and remembers the overrun,
// so a decoder checks once, at its end.
type reader struct {
	b  []byte
	at int
}

func (r *reader) take(n int) []byte {
	start := r.at
	r.at += n
	if r.at > len(r.b) {
		return nil
	}
	return r.b[start:r.at:r.at]
}

func (r *reader) u8() uint8 {
	if r.at++; r.at > len(r.b) {
		return 0
	}
	return r.b[r.at-1]
}

func (r *reader) u16() uint16 {
	if r.at += 2; r.at > len(r.b) {
		return 0
	}
	return le.Uint16(r.b[r.at-2:])
}

func (r *reader) u32() uint32 {
	if r.at += 4; r.at > len(r.b) {
		return 0
	}
	return le.Uint32(r.b[r.at-4:])
}

func (r *reader) u64() uint64 {
	if r.at += 8; r.at > len(r.b) {
		return 0
	}
	return le.Uint64(r.b[r.at-8:])
}

func (r *reader) name() []byte { return r.take(int(r.u8())) }

func (r *reader) names(count int) Names {
	start := r.at
	for ; count > 0 && r.at <= len(r.b); count-- {
		r.name()
	}
	if r.at > len(r.b) {
		return nil
	}
	return r.b[start:r.at:r.at]
}

// rest returns what has not been read.
func (r *reader) rest() ([]byte, error) {
	if r.at > len(r.b) {
		return nil, errTruncated
	}
	return r.b[r.at:], nil
}

// end insists that the body was read exactly.
func (r *reader) end() error {
	switch {
	case r.at > len(r.b):
		return errTruncated
	case r.at < len(r.b):
		return errTrailing
	}
	return nil
}
