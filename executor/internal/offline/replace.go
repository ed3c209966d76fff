package offline

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/replica"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/snap"
)

// A rebuilt store takes the old one's place in steps, each durable before the next:
//
//	1 make wal.new              from here on, serve refuses the folder
//	2 write the log in wal.new
//	3 write the snapshot in snap.new
//	4 rename snap and wal to *.damaged-ID
//	5 rename snap.new to snap
//	6 rename wal.new to wal     serve accepts the folder
//
// Until 3 is done the old files are untouched, and a second attempt starts
// again. After that it can finish the first one's work.

func (f *Folder) stagedLog() string       { return log.Staging(folder.LogDir(f.Dir)) }
func (f *Folder) stagedSnapshots() string { return folder.SnapDir(f.Dir) + ".new" }

func keptName(dir string, store [16]byte) string { return fmt.Sprintf("%s.damaged-%x", dir, store[:4]) }

func (f *Folder) exists(path string) (bool, error) {
	_, err := f.env.FS.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (f *Folder) staged() (bool, error) { return f.exists(f.stagedLog()) }

// stagedStore is a store that has got past step 3, or else zero.
type stagedStore struct {
	store    [16]byte
	snapshot snap.Info
}

func (f *Folder) findStaged() (stagedStore, error) {
	scan, err := log.Scan(f.env.FS, f.stagedLog(), log.ScanOptions{}, nil)
	if err != nil || scan.Empty {
		return stagedStore{}, err
	}
	for _, dir := range []string{f.stagedSnapshots(), folder.SnapDir(f.Dir)} {
		snapshots, err := snap.List(f.env.FS, dir)
		if err != nil {
			return stagedStore{}, err
		}
		for _, info := range snapshots {
			if meta, err := snap.ReadMeta(f.env.FS, info.Path); err == nil && meta.Store == scan.Store {
				return stagedStore{scan.Store, info}, nil
			} else if err != nil && !folder.IsDamage(err) {
				return stagedStore{}, err
			}
		}
	}
	return stagedStore{}, nil
}

// stage is steps 1 to 3.
func (f *Folder) stage(r *replica.Replica, store [16]byte) error {
	if err := vfs.MkdirAll(f.env.FS, f.stagedLog()); err != nil {
		return err
	}
	if err := f.clearStaged(); err != nil {
		return err
	}
	m := r.Machine
	w, err := log.Create(f.env.FS, f.stagedLog(), log.Options{SegmentSize: f.env.SegmentSize, Rand: f.env.Rand}, store, uint64(m.LSN()), uint64(m.Slot()))
	if err != nil {
		return fmt.Errorf("writing the new log: %w", err)
	}
	defer w.Close()
	if err := w.Raise(log.LatestFormat); err != nil {
		return fmt.Errorf("writing the new log: %w", err)
	}
	_, err = snap.WriteFormat(f.env.FS, f.stagedSnapshots(), log.LatestFormat, snap.Meta{Store: store, Position: w.End()}, r.Encode)
	if err != nil {
		return fmt.Errorf("writing the new snapshot: %w", err)
	}
	return nil
}

// clearStaged undoes steps 2 and 3, the snapshot first, since only the log tells whose it is.
func (f *Folder) clearStaged() error {
	pending, err := f.findStaged()
	if err != nil {
		return err
	}
	if path := pending.snapshot.Path; path != "" {
		if err := f.env.FS.Remove(path); err != nil {
			return err
		}
	}
	// Even if there was none: an earlier attempt may have removed it, and died before this.
	if err := f.env.FS.SyncDir(folder.SnapDir(f.Dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := snap.Prune(f.env.FS, f.stagedSnapshots()); err != nil {
		return err
	}
	entries, err := f.env.FS.ReadDir(f.stagedLog())
	if err != nil {
		return err
	}
	for _, e := range entries {
		if err := f.env.FS.Remove(filepath.Join(f.stagedLog(), e.Name)); err != nil {
			return err
		}
	}
	return f.env.FS.SyncDir(f.stagedLog())
}

// unstage undoes steps 1 to 3.
func (f *Folder) unstage() error {
	if err := f.clearStaged(); err != nil {
		return err
	}
	for _, dir := range []string{f.stagedSnapshots(), f.stagedLog()} {
		if err := vfs.RemoveIfPresent(f.env.FS, dir); err != nil {
			return err
		}
	}
	return f.env.FS.SyncDir(f.Dir)
}

// install is whatever remains of steps 4 to 6. It returns the folders that keep the old files.
func (f *Folder) install(store [16]byte) (kept []string, err error) {
	pending, err := f.exists(f.stagedSnapshots())
	if err != nil {
		return nil, err
	}
	if pending {
		// An earlier attempt may have died before this.
		if err := f.env.FS.SyncDir(f.stagedSnapshots()); err != nil {
			return nil, err
		}
		for _, dir := range []string{folder.SnapDir(f.Dir), folder.LogDir(f.Dir)} {
			if err := f.vacate(dir, keptName(dir, store)); err != nil {
				return nil, err
			}
		}
		if err := f.move(f.stagedSnapshots(), folder.SnapDir(f.Dir)); err != nil {
			return nil, err
		}
	}
	if err := f.move(f.stagedLog(), folder.LogDir(f.Dir)); err != nil {
		return nil, err
	}
	for _, dir := range []string{folder.LogDir(f.Dir), folder.SnapDir(f.Dir)} {
		if there, _ := f.exists(keptName(dir, store)); there {
			kept = append(kept, keptName(dir, store))
		}
	}
	return kept, f.env.FS.SyncDir(f.Dir)
}

func (f *Folder) vacate(dir, keepAs string) error {
	entries, err := f.env.FS.ReadDir(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case len(entries) == 0:
		return f.env.FS.Remove(dir)
	}
	return f.move(dir, keepAs)
}

// move syncs before it renames, since the step before may have been a process's that died.
func (f *Folder) move(from, to string) error {
	if err := f.env.FS.SyncDir(filepath.Dir(from)); err != nil {
		return err
	}
	return f.env.FS.Rename(from, to)
}
