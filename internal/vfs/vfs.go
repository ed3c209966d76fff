// Package vfs is the seam between the storage code and the file system, so
// that the same code runs on a real disk and on one that crashes on demand.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"
	"unsafe"
)

const (
	// SectorSize is the unit that a disk is trusted to write whole or not at all.
	SectorSize = 512
	// BlockSize is the alignment that Direct asks of offsets, lengths and memory.
	BlockSize = 4096
)

var (
	// ErrLocked means that another process owns the folder.
	ErrLocked = errors.New("in use by another process")
	// ErrLost means that a locked folder, or one in it, is no longer where its path leads.
	ErrLost = errors.New("the store is no longer in its place")
	// ErrChanged refuses to write to a file of a locked folder that isn't as this process left it.
	ErrChanged = errors.New("another program has changed it")
)

// Mode says how a file is opened. Every flag implies Write.
type Mode uint8

// Read opens an existing file and allows no change to it.
const Read Mode = 0

const (
	// Write opens an existing file for reading and writing.
	Write Mode = 1 << iota
	// Create makes a private file, and fails if the name is taken.
	Create
	// Direct bypasses the page cache where the file system allows it. All
	// reads and writes must be aligned to BlockSize. A failed write or Sync
	// leaves nothing readable that a later sync would not store.
	Direct
	// SyncData makes each write durable before it returns.
	SyncData
	// SyncFull is SyncData, and covers the file's timestamps too.
	SyncFull
)

// Entry describes a name in a folder.
type Entry struct {
	Name string
	Size int64
	Dir  bool
	// Linked, which only Stat sets, means that a file has another name too.
	Linked bool
}

// FS is a file system. It is safe for concurrent use. A change to a folder's
// names is durable only after SyncDir.
type FS interface {
	// Open opens a regular file.
	Open(path string, mode Mode) (File, error)
	Stat(path string) (Entry, error)
	// ReadDir lists a folder in order of name.
	ReadDir(dir string) ([]Entry, error)
	// Mkdir makes one private folder.
	Mkdir(dir string) error
	// Rename atomically gives a file another name in its folder, replacing
	// any file of that name.
	Rename(from, to string) error
	Remove(path string) error
	SyncDir(dir string) error
	// Lock takes dir until the claim is closed or the process ends. If someone
	// else has it, the error wraps ErrLocked. Meanwhile dir, and each folder
	// directly in it, means the folder that it meant at first. Once one of them is
	// no longer in its place, every change to a name fails with ErrLost, and so
	// does opening a file to write.
	Lock(dir string) (Claim, error)
	// Free reports how many more bytes this process may store under dir.
	Free(dir string) (int64, error)
}

// Claim is a locked folder.
type Claim interface {
	io.Closer
	// Relock takes the file dir/lock again if it has been removed or replaced, and
	// reports whether it did. The folder itself stays locked in any case.
	Relock() (bool, error)
	// Changes lists what others have done, since the last call, to the files in
	// those of dir's folders that this process has used. An error means that the
	// folder is no longer this process's alone.
	Changes() ([]Change, error)
}

// Change is something that happened to a file.
type Change struct {
	Path   string
	What   Event
	Growth int64 // in bytes
}

// Event says what happened, in words that can follow "was".
type Event string

// The events.
const (
	Added       Event = "added"
	Removed     Event = "removed or moved"
	Replaced    Event = "replaced"
	Overwritten Event = "overwritten"
	// Written is for a file that this process has open to write. Only its contents show who did.
	Written Event = "written"
)

// File is an open file.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	// SyncData makes the contents and the length durable. After a failure,
	// reads may still return bytes that no later sync will store.
	SyncData() error
	// Sync is SyncData, and covers all other metadata too.
	Sync() error
	// Writeback hands a range to the disk and waits for it. It promises no
	// durability: it keeps a later sync, of any file, short.
	Writeback(offset, length int64) error
}

// MkdirAll makes dir and its missing parents, durably.
//
// Each level is synced before the next is made, so of the levels that a
// crashed attempt left behind only the deepest can still be volatile.
func MkdirAll(fsys FS, dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	entry, err := fsys.Stat(dir)
	switch {
	case err == nil && !entry.Dir:
		return &fs.PathError{Op: "mkdir", Path: dir, Err: syscall.ENOTDIR}
	case parent == dir:
		return err
	case errors.Is(err, fs.ErrNotExist):
		if err := MkdirAll(fsys, parent); err != nil {
			return err
		}
		if err := fsys.Mkdir(dir); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	case err != nil:
		return err
	}
	err = fsys.SyncDir(parent)
	// The parent of a mounted volume is often closed to us, or read-only.
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) ||
		errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// RemoveIfPresent removes a file that may not exist.
func RemoveIfPresent(fsys FS, path string) error {
	if err := fsys.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// IsNoSpace reports whether err means a full disk or an exhausted quota.
func IsNoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Align returns the part of b that starts on a BlockSize boundary in memory.
// It drops less than BlockSize bytes.
func Align(b []byte) []byte {
	return b[-uintptr(unsafe.Pointer(unsafe.SliceData(b)))%BlockSize:]
}

// AlignedBuffer returns size bytes that suit a Direct file.
func AlignedBuffer(size int) []byte {
	return Align(make([]byte, size+BlockSize))[:size:size]
}
