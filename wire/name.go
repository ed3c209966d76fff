package wire

import (
	"errors"
	"unicode"
	"unicode/utf8"
)

// MaxName is the longest resource, pool or holder name, in bytes.
const MaxName = 128

var (
	errNameEmpty   = errors.New("is empty")
	errNameLong    = errors.New("is longer than 128 bytes")
	errNameUTF8    = errors.New("is not valid UTF-8")
	errNameControl = errors.New("contains a control character")
)

// CheckName says why name can't be a resource, pool or holder name. The
// error's text completes a sentence such as "the holder ...".
func CheckName[T string | []byte](name T) error {
	if len(name) == 0 {
		return errNameEmpty
	}
	if len(name) > MaxName {
		return errNameLong
	}
	i := 0
	// Eight bytes at a time, while all are printable ASCII: no byte has its top
	// bit set, gains it by adding 1 (DEL), or gains it by subtracting a space.
	for ; i+8 <= len(name); i += 8 {
		const ones = 0x0101010101010101
		n := name[i : i+8]
		w := uint64(n[0]) | uint64(n[1])<<8 | uint64(n[2])<<16 | uint64(n[3])<<24 |
			uint64(n[4])<<32 | uint64(n[5])<<40 | uint64(n[6])<<48 | uint64(n[7])<<56
		if (w|(w+ones)|(w-' '*ones))&(0x80*ones) != 0 {
			break
		}
	}
	for ; i < len(name); i++ {
		if name[i]-' ' > '~'-' ' {
			var buf [MaxName]byte
			return checkRunes(buf[:copy(buf[:], name[i:])])
		}
	}
	return nil
}

func checkRunes(b []byte) error {
	for len(b) > 0 {
		r, size := utf8.DecodeRune(b)
		if r == utf8.RuneError && size == 1 {
			return errNameUTF8
		}
		if unicode.IsControl(r) {
			return errNameControl
		}
		b = b[size:]
	}
	return nil
}

// AppendName appends a name behind its length byte. The name must be no longer
// than MaxName.
func AppendName[T string | []byte](b []byte, name T) []byte {
	return append(append(b, byte(len(name))), name...)
}

// Names is a run of names, each as AppendName writes it.
type Names []byte

// Next splits off the first name. n must not be empty.
func (n Names) Next() (name []byte, rest Names) {
	end := 1 + int(n[0])
	return n[1:end:end], n[end:]
}

// Len counts the names.
func (n Names) Len() (count int) {
	for ; len(n) > 0; count++ {
		_, n = n.Next()
	}
	return count
}
