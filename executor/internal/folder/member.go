package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
)

// ErrMember means that a folder is that of a cluster's member, and was asked to be something else.
var ErrMember = errors.New("holds the store of a cluster's member")

// Mark is a reason for which a member's store must never serve again.
type Mark string

// The marks.
const (
	Retired  Mark = "retired"
	Diverged Mark = "diverged" // nor may anyone restore from it
)

// The file has one line: the mark, the store's id, and the reason. It means nothing to another store.
func markPath(dir string) string { return filepath.Join(dir, "stopped") }

// SetMark marks the folder's store.
func (f *Folder) SetMark(mark Mark, reason error) error {
	path := markPath(f.Dir)
	err := vfs.WriteFile(f.fs, path+".tmp", fmt.Appendf(nil, "%s %x %v\n", mark, f.Store, reason))
	if err == nil {
		err = f.fs.Rename(path+".tmp", path)
	}
	return errors.Join(err, f.fs.SyncDir(f.Dir))
}

// ReadMark returns the mark of a store in dir, if it has one, with an error that gives its reason.
func ReadMark(fsys vfs.FS, dir string, store [16]byte) (Mark, error) {
	line, err := vfs.ReadFile(fsys, markPath(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	mark, reason, ours := strings.Cut(strings.TrimSpace(string(line)), fmt.Sprintf(" %x ", store))
	if !ours {
		return "", nil
	}
	return Mark(mark), fmt.Errorf("%s says that this store is %.20q: %.1000q", markPath(dir), mark, reason)
}

// incomingPath is named as a snapshot that is being written, so that Prune removes it.
func (f *Folder) incomingPath() string {
	return filepath.Join(SnapDir(f.Dir), fmt.Sprintf("%020d-%010d-%010d.snap.tmp", 0, 0, 0))
}

// CreateIncoming starts the file of a snapshot that another member is sending. The log
// is closed meanwhile, so the files that it kept for reuse give up their room.
func (f *Folder) CreateIncoming() (vfs.File, error) {
	if err := errors.Join(vfs.MkdirAll(f.fs, SnapDir(f.Dir)), f.DropIncoming(), log.ShedAll(f.fs, LogDir(f.Dir))); err != nil {
		return nil, err
	}
	return f.fs.Open(f.incomingPath(), vfs.Create)
}

// ReadIncoming loads and checks that file.
func (f *Folder) ReadIncoming() (*replica.Replica, snap.Meta, error) {
	return replica.ReadSnapshot(f.fs, f.incomingPath())
}

// DropIncoming removes it, if it is there.
func (f *Folder) DropIncoming() error { return vfs.RemoveIfPresent(f.fs, f.incomingPath()) }

// Rebase makes r, which is a cluster's state, all that the folder holds. found is
// what it holds now: nothing, or an earlier state of the same store. The folder
// must be recovered afresh afterwards.
//
// The ballot is logged first, and changes nothing if the snapshot doesn't follow.
// So the snapshot's rename is the one step that counts, whenever a crash comes.
func (f *Folder) Rebase(found *Recovery, store [16]byte, r *replica.Replica, ballot replica.Ballot, options log.Options) error {
	w, err := f.logFor(found, store, options)
	if err != nil {
		return err
	}
	defer w.Close()
	if err := w.Raise(log.LatestFormat); err != nil {
		return err
	}
	var record replica.Recorder
	record.Begin(ballot)
	if r.Position, err = record.Write(w, log.MaxPayload(options.SegmentSize)); err != nil {
		return err
	}
	base, err := f.WriteSnapshot(r.Label(), r.Machine.Rules(), r.Encode)
	if err == nil {
		err = f.Prune(base)
	}
	if err != nil {
		return err
	}
	return w.Trim(r.Position, nil)
}

func (f *Folder) logFor(found *Recovery, store [16]byte, options log.Options) (*log.Writer, error) {
	if found.HasStore() {
		return f.OpenLog(found, options)
	}
	// A crash may have left a log without a command, perhaps with another id.
	segments, err := log.Segments(f.fs, LogDir(f.Dir))
	for i := len(segments) - 1; i >= 0 && err == nil; i-- {
		err = errors.Join(f.fs.Remove(segments[i].Path), f.fs.SyncDir(LogDir(f.Dir)))
	}
	if err = errors.Join(err, vfs.RemoveIfPresent(f.fs, markPath(f.Dir))); err != nil {
		return nil, err
	}
	f.Store = store
	return log.Create(f.fs, LogDir(f.Dir), options, store, 0, 0)
}
