// Package table has the fixed-capacity containers that the state is made of.
// They hold no pointers, address rows by number (0 is "none"), and live outside
// the Go heap: the collector never scans them or counts them, and a page costs
// memory only once it is touched.
package table

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrMemory means that the system refused a mapping.
var ErrMemory = errors.New("can't reserve memory")

// heapLimit is the size below which a mapping isn't worth its system calls.
const heapLimit = 64 << 10

// smallStart is how much of each table stays on small pages, so that a small store stays small.
const smallStart = 2 << 20

// region is zeroed memory for rows of a pointer-free type.
type region[T any] struct {
	rows   []T
	mapped []byte
}

func sizeOf[T any]() int64 {
	var row T
	return int64(unsafe.Sizeof(row))
}

func allocate[T any](n int) (region[T], error) {
	size := n * int(sizeOf[T]())
	if size < heapLimit {
		return region[T]{rows: make([]T, n)}, nil
	}
	mapped, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		return region[T]{}, fmt.Errorf("%w for a table of %d MiB: %w", ErrMemory, size>>20, err)
	}
	advise(mapped, smallStart)
	return region[T]{rows: unsafe.Slice((*T)(unsafe.Pointer(&mapped[0])), n), mapped: mapped}, nil
}

// grow makes room for n rows and keeps the first used ones.
func (r *region[T]) grow(n, used int) error {
	if n <= len(r.rows) {
		return nil
	}
	bigger, err := allocate[T](n)
	if err != nil {
		return err
	}
	copy(bigger.rows, r.rows[:min(used, len(r.rows))])
	r.release()
	*r = bigger
	return nil
}

// spreadFaults keeps all of a region on small pages. The first touch of a huge
// one can take 5 ms in a virtual machine, and every command waits for it.
func (r *region[T]) spreadFaults() {
	if r.mapped != nil {
		advise(r.mapped, len(r.mapped))
	}
}

func (r *region[T]) release() {
	if r.mapped != nil {
		_ = unix.Munmap(r.mapped) // fails only for a range that isn't a mapping
	}
	*r = region[T]{}
}
