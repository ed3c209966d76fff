package state

import (
	"encoding/binary"
	"fmt"
	"io"
)

// input reads fields from a stream. After its first error it yields zeros.
type input struct {
	r       io.Reader
	buf     []byte
	at, end int
	passed  int64 // bytes before buf
	err     error
}

func (in *input) fail(format string, args ...any) {
	if in.err == nil {
		in.err = fmt.Errorf("at byte %d of the state: %w", in.passed+int64(in.at), fmt.Errorf(format, args...))
	}
}

// fill tries to have n bytes in the buffer.
func (in *input) fill(n int) bool {
	if in.err == nil && in.end-in.at < n {
		in.passed += int64(in.at)
		in.at, in.end = 0, copy(in.buf, in.buf[in.at:in.end])
		got, err := io.ReadAtLeast(in.r, in.buf[in.end:], n-in.end)
		in.end += got
		if err != io.EOF && err != io.ErrUnexpectedEOF {
			in.err = err
		}
	}
	return in.err == nil && in.end-in.at >= n
}

// bytes returns the next n bytes, at most wire.MaxName, valid until the next call.
func (in *input) bytes(n int) []byte {
	if !in.fill(n) {
		in.fail("it ends inside a record")
		return nil
	}
	in.at += n
	return in.buf[in.at-n : in.at]
}

func (in *input) byte() byte {
	if b := in.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (in *input) number(most uint64) uint64 {
	in.fill(binary.MaxVarintLen64)
	n, size := binary.Uvarint(in.buf[in.at:in.end])
	if size <= 0 {
		in.fail("a number is cut short or too long")
	} else if n > most {
		in.fail("the number %d is above its limit of %d", n, most)
	}
	if in.err != nil {
		return 0
	}
	in.at += size
	return n
}
