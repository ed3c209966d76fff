package vfs

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

func syncFlags(mode Mode) int {
	switch {
	case mode&SyncFull != 0:
		return unix.O_SYNC
	case mode&SyncData != 0:
		return unix.O_DSYNC
	}
	return 0
}

func setDirect(f *os.File, on bool) error {
	// F_SETFL leaves the access mode and the sync flags as they are.
	flags := 0
	if on {
		flags = unix.O_DIRECT
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err
}

func blockUnit(st *unix.Statfs_t) uint64 { return uint64(st.Frsize) }

func (f *osFile) finishWrite(err error) error { return f.evictAfter(err) }

func (f *osFile) Sync() error { return f.evictAfter(f.File.Sync()) }

// evictAfter keeps Direct's promise about failures for pages that are cached
// all the same: the file system refused direct I/O, or another handle wrote them.
func (f *osFile) evictAfter(err error) error {
	if err != nil && f.mode&Direct != 0 {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
	}
	return err
}

func (f *osFile) SyncData() error {
	if err := uninterrupted(func() error { return unix.Fdatasync(int(f.Fd())) }); err != nil {
		return &fs.PathError{Op: "fdatasync", Path: f.Name(), Err: err}
	}
	return nil
}

func (f *osFile) Writeback(offset, length int64) error {
	if f.direct {
		return nil
	}
	err := uninterrupted(func() error {
		return unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	})
	// Sandboxes may lack the call. Any other error must be passed on: the
	// kernel reports a failed writeback once, so the final sync would succeed.
	if err == nil || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EPERM) {
		return nil
	}
	return &fs.PathError{Op: "sync_file_range", Path: f.Name(), Err: err}
}
