package vfs

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	fileMode = 0o600
	dirMode  = 0o700
)

var errNotRegular = errors.New("not a regular file")

// OS returns the real file system. What one result has locked, another sees as any process would.
func OS() FS { return new(osFS) }

type osFS struct {
	mu     sync.Mutex
	claims []*claim
}

// place is a name in an open folder, or else a path from the working directory.
type place struct {
	fd     int
	name   string
	path   string // for messages
	claim  *claim // these two are nil outside a locked folder
	ledger *ledger
}

// locate finds a file, or a folder as an entry of its parent.
func (o *osFS) locate(path string) (place, error) {
	clean := filepath.Clean(path)
	return o.inside(filepath.Dir(clean), filepath.Base(clean), path)
}

// locateFolder finds a folder itself, whatever has become of its name.
func (o *osFS) locateFolder(dir string) (place, error) {
	return o.inside(filepath.Clean(dir), ".", dir)
}

func (o *osFS) inside(dir, name, path string) (place, error) {
	o.mu.Lock()
	claims := slices.Clone(o.claims)
	o.mu.Unlock()
	for _, c := range claims {
		if f, err := c.enter(dir); err != nil {
			return place{}, err
		} else if f != nil {
			return place{f.fd, name, path, c, f.ledger}, nil
		}
	}
	return place{fd: unix.AT_FDCWD, name: path, path: path}, nil
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

func (p place) open(flags int) (*os.File, error) {
	var fd int
	err := uninterrupted(func() (err error) {
		fd, err = unix.Openat(p.fd, p.name, flags|unix.O_CLOEXEC, fileMode)
		return err
	})
	if err != nil {
		return nil, pathError("open", p.path, err)
	}
	return os.NewFile(uintptr(fd), p.path), nil
}

func (p place) openRegular(flags int) (*os.File, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for its other end.
	f, err := p.open(flags | unix.O_NONBLOCK)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	switch {
	case err != nil:
	case !info.Mode().IsRegular():
		err = pathError("open", p.path, errNotRegular)
	case flags&unix.O_CREAT != 0 && info.Mode()&fileMode != fileMode:
		err = f.Chmod(fileMode) // the umask took the owner's own rights
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (p place) stat(flags int) (st unix.Stat_t, err error) {
	err = uninterrupted(func() error { return unix.Fstatat(p.fd, p.name, &st, flags) })
	return st, pathError("stat", p.path, err)
}

func (p place) stamp() (stamp, error) {
	st, err := p.stat(0)
	return newStamp(&st), err
}

func (p place) names() ([]string, error) {
	f, err := p.open(unix.O_RDONLY | unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(0)
}

// change runs an operation on p and other names beside it, and then note, which
// updates the ledger. In a locked folder that has been lost, it runs neither.
func (p place) change(operation func() error, note func(), others ...string) error {
	if p.claim == nil {
		return operation()
	}
	if err := p.claim.inPlace(); err != nil {
		return err
	}
	err := p.ledger.during(operation, note, append(others, p.name)...)
	if err != nil {
		if lost := p.claim.inPlace(); lost != nil {
			return lost
		}
	}
	return err
}

// vacated follows the renaming or removal of what may have been an open folder.
func (p place) vacated() {
	if p.claim != nil && p.fd == p.claim.root.fd {
		p.claim.leave(p.name)
	}
}

func (o *osFS) Open(path string, mode Mode) (File, error) {
	p, err := o.locate(path)
	if err != nil {
		return nil, err
	}
	f := &osFile{mode: mode}
	if mode == Read {
		f.File, err = p.openRegular(unix.O_RDONLY)
	} else {
		err = f.openToWrite(p)
	}
	if err != nil {
		return nil, err
	}
	// Asking after the open means that a refusal costs nothing but speed.
	f.direct = mode&Direct != 0 && setDirect(f.File, true) == nil
	return f, nil
}

func (o *osFS) Stat(path string) (Entry, error) {
	p, err := o.locate(path)
	if err != nil {
		return Entry{}, err
	}
	st, err := p.stat(0)
	if err != nil {
		return Entry{}, err
	}
	dir := newStamp(&st).dir
	return Entry{Name: filepath.Base(path), Size: st.Size, Dir: dir, Linked: !dir && st.Nlink > 1}, nil
}

func (o *osFS) ReadDir(dir string) ([]Entry, error) {
	p, err := o.locateFolder(dir)
	if err != nil {
		return nil, err
	}
	names, err := p.names()
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	entries := make([]Entry, len(names))
	for i, name := range names {
		// An entry that we can't examine may be none of our business; if it
		// is ours, opening it will say what is wrong.
		st, _ := place{fd: p.fd, name: filepath.Join(p.name, name)}.stat(unix.AT_SYMLINK_NOFOLLOW)
		entries[i] = Entry{Name: name, Size: st.Size, Dir: newStamp(&st).dir}
	}
	return entries, nil
}

func (o *osFS) Mkdir(dir string) error {
	p, err := o.locate(dir)
	if err != nil {
		return err
	}
	return p.change(func() error {
		if err := uninterrupted(func() error { return unix.Mkdirat(p.fd, p.name, dirMode) }); err != nil {
			return pathError("mkdir", dir, err)
		}
		st, err := p.stat(0)
		if err != nil || st.Mode&dirMode == dirMode {
			return err
		}
		return pathError("chmod", dir, unix.Fchmodat(p.fd, p.name, uint32(st.Mode&0o7777|dirMode), 0))
	}, func() {})
}

func (o *osFS) Rename(from, to string) error {
	old, err := o.locate(from)
	if err != nil {
		return err
	}
	p, err := o.locate(to)
	if err != nil {
		return err
	}
	err = p.change(func() error {
		if err := uninterrupted(func() error { return unix.Renameat(old.fd, old.name, p.fd, p.name) }); err != nil {
			return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
		}
		return nil
	}, func() {
		p.ledger.files[p.name] = p.ledger.files[old.name]
		delete(p.ledger.files, old.name)
	}, old.name)
	if err == nil {
		old.vacated()
		p.vacated()
	}
	return err
}

func (o *osFS) Remove(path string) error {
	p, err := o.locate(path)
	if err != nil {
		return err
	}
	err = p.change(func() error {
		flags := 0
		if st, _ := p.stat(unix.AT_SYMLINK_NOFOLLOW); newStamp(&st).dir {
			flags = unix.AT_REMOVEDIR
		}
		return pathError("remove", path, uninterrupted(func() error { return unix.Unlinkat(p.fd, p.name, flags) }))
	}, func() { delete(p.ledger.files, p.name) })
	if err == nil {
		p.vacated()
	}
	return err
}

func (o *osFS) SyncDir(dir string) error {
	p, err := o.locateFolder(dir)
	if err != nil {
		return err
	}
	f, err := p.open(unix.O_RDONLY | unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

func (o *osFS) Free(dir string) (int64, error) {
	p, err := o.locateFolder(dir)
	if err != nil {
		return 0, err
	}
	var st unix.Statfs_t
	err = uninterrupted(func() error {
		if p.claim != nil {
			return unix.Fstatfs(p.fd, &st)
		}
		return unix.Statfs(dir, &st)
	})
	if err != nil {
		return 0, pathError("statfs", dir, err)
	}
	unit := blockUnit(&st)
	// File systems without a limit report no blocks at all.
	if st.Blocks == 0 || unit == 0 || st.Bavail > math.MaxInt64/unit {
		return math.MaxInt64, nil
	}
	return int64(st.Bavail * unit), nil
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
