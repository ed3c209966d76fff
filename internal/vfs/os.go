package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	fileMode = 0o600
	dirMode  = 0o700
)

var errNotRegular = errors.New("not a regular file")

// OS returns the real file system.
func OS() FS { return osFS{} }

type osFS struct{}

func (osFS) Open(path string, mode Mode) (File, error) {
	flags := os.O_RDONLY
	if mode != Read {
		flags = os.O_RDWR | syncFlags(mode)
	}
	if mode&Create != 0 {
		flags |= os.O_CREATE | os.O_EXCL
	}
	f, err := openRegular(path, flags)
	if err != nil {
		return nil, err
	}
	// Asking after the open means that a refusal costs nothing but speed.
	direct := mode&Direct != 0 && setDirect(f, true) == nil
	return &osFile{File: f, mode: mode, direct: direct}, nil
}

func openRegular(path string, flags int) (*os.File, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for its other end.
	f, err := os.OpenFile(path, flags|unix.O_NONBLOCK, fileMode)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	switch {
	case err != nil:
	case !info.Mode().IsRegular():
		err = &fs.PathError{Op: "open", Path: path, Err: errNotRegular}
	case flags&os.O_CREATE != 0 && info.Mode()&fileMode != fileMode:
		err = f.Chmod(fileMode) // the umask took the owner's own rights
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (osFS) Stat(path string) (Entry, error) {
	info, err := os.Stat(path)
	if err != nil {
		return Entry{}, err
	}
	return Entry{Name: info.Name(), Size: info.Size(), Dir: info.IsDir()}, nil
}

func (osFS) ReadDir(dir string) ([]Entry, error) {
	names, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, len(names))
	for i, name := range names {
		entries[i] = Entry{Name: name.Name(), Dir: name.IsDir()}
		// An entry that we can't examine may be none of our business; if it
		// is ours, opening it will say what is wrong.
		if info, err := name.Info(); err == nil {
			entries[i].Size = info.Size()
		}
	}
	return entries, nil
}

func (osFS) Mkdir(dir string) error {
	if err := os.Mkdir(dir, dirMode); err != nil {
		return err
	}
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&dirMode == dirMode {
		return err
	}
	return os.Chmod(dir, info.Mode()|dirMode)
}

func (osFS) Rename(from, to string) error { return os.Rename(from, to) }

func (osFS) Remove(path string) error { return os.Remove(path) }

func (osFS) SyncDir(dir string) error {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

func (osFS) Lock(dir string) (io.Closer, error) {
	path := filepath.Join(dir, "lock")
	f, err := openRegular(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) {
		// A local flock needs no right to write.
		if readOnly, again := openRegular(path, os.O_RDONLY|unix.O_NOFOLLOW); again == nil {
			f, err = readOnly, nil
		}
	}
	if err != nil {
		return nil, err
	}
	err = uninterrupted(func() error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	if err == nil {
		return f, nil
	}
	f.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("%s is %w", dir, ErrLocked)
	}
	return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
}

// InUse reports whether a process has locked dir, on the real file system. It
// makes no file, and holds a shared lock only for an instant.
func InUse(dir string) bool {
	f, err := openRegular(filepath.Join(dir, "lock"), os.O_RDONLY|unix.O_NOFOLLOW)
	if err != nil {
		return false
	}
	defer f.Close()
	err = uninterrupted(func() error { return unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB) })
	return errors.Is(err, unix.EWOULDBLOCK)
}

func (osFS) Free(dir string) (int64, error) {
	var st unix.Statfs_t
	if err := uninterrupted(func() error { return unix.Statfs(dir, &st) }); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	unit := blockUnit(&st)
	// File systems without a limit report no blocks at all.
	if st.Blocks == 0 || unit == 0 || st.Bavail > math.MaxInt64/unit {
		return math.MaxInt64, nil
	}
	return int64(st.Bavail * unit), nil
}

type osFile struct {
	*os.File
	mode   Mode
	direct bool
}

func (f *osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f *osFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	// Some file systems accept direct I/O and then refuse our alignment. That
	// happens before any I/O, so this repeats no failed write.
	if n == 0 && f.direct && errors.Is(err, unix.EINVAL) && setDirect(f.File, false) == nil {
		f.direct = false
		n, err = f.File.WriteAt(p, offset)
	}
	return n, f.finishWrite(err)
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
