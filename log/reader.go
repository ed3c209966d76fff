package log

import (
	"errors"
	"io"

	"github.com/allocdb/allocdb/internal/vfs"
)

// chunkSize is the unit of bulk reads and writes: large enough to hide the
// system call, small enough to stay in the CPU's cache and to keep a commit
// from queueing long behind it.
const chunkSize = 256 << 10

// reader is a window that slides forward over one segment at a time. Once it has
// a sieve, it shows zeros in place of what the file's earlier lives left.
type reader struct {
	file   vfs.File
	path   string
	size   int64
	buf    []byte // the file's bytes from offset on
	offset int64
	sieve  sieve
}

func (r *reader) open(fsys vfs.FS, path string) (err error) {
	r.close()
	file, err := fsys.Open(path, vfs.Read)
	if err != nil {
		return err
	}
	r.file, r.path, r.sieve = file, path, sieve{}
	r.size, err = file.Size()
	return err
}

func (r *reader) close() {
	if r.file != nil {
		r.file.Close()
		r.file = nil
	}
	r.forget()
}

// use sets the sieve.
func (r *reader) use(s sieve) {
	r.sieve = s
	r.sift(0)
}

// sift passes the window's whole sectors through the sieve, from the one that has this index on.
func (r *reader) sift(from int) {
	first := max(alignDown(r.offset+int64(from), sectorSize), alignUp(r.offset, sectorSize), blockSize)
	r.sieve.apply(r.buf[min(first-r.offset, int64(len(r.buf))):])
}

// forget makes the next read go to the file.
func (r *reader) forget() { r.buf, r.offset = r.buf[:0], 0 }

// read returns n bytes, or fewer if the file ends. They are valid until the
// next call.
func (r *reader) read(offset, n int64) ([]byte, error) {
	if n = min(n, r.size-offset); n <= 0 {
		return nil, nil
	}
	at := offset - r.offset
	if at >= 0 && at+n <= int64(len(r.buf)) {
		return r.buf[at : at+n : at+n], nil
	}
	var kept []byte
	if at >= 0 && at < int64(len(r.buf)) {
		kept = r.buf[at:]
	}
	want := max(n, min(chunkSize, r.size-offset))
	if want > int64(cap(r.buf)) {
		r.buf = make([]byte, want)
	}
	r.buf, r.offset = r.buf[:want], offset
	have := copy(r.buf, kept)
	got, err := r.file.ReadAt(r.buf[have:], offset+int64(have))
	r.buf = r.buf[:have+got]
	r.sift(have)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	n = min(n, int64(len(r.buf)))
	return r.buf[:n:n], nil
}

// eachWritten calls visit for every sector from offset on that is not blank,
// until it returns false. The file's last sector may be short.
func (r *reader) eachWritten(offset int64, visit func(offset int64, sector []byte) bool) error {
	for ; offset < r.size; offset += sectorSize {
		sector, err := r.read(offset, sectorSize)
		if err != nil {
			return err
		}
		if !blank(sector) && !visit(offset, sector) {
			break
		}
	}
	return nil
}
