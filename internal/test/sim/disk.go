package sim

import (
	"strings"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
)

// disk is the file system as the sidecar gets it: it injects faults, lets the
// world go on during slow operations, and shows the journal what is logged.
type disk struct {
	*simfs.FS
	trap
	reuse
	w *world

	volume   int64 // its size, or 0 for no limit
	capacity int64 // less, while someone else has filled it
	limited  bool  // it has had a capacity

	changes int  // operations that alter a file or a name
	lossy   bool // since the last recovery, power was lost or a sync failed

	inFrame bool // a frame is being written
	offline bool // restore or repair has the folder
	busy    bool // the world is already going on inside an operation
	peeking bool // the simulator itself is reading
	observe func(simfs.Op)
}

// reuse knows whether the newest segment is in a file that was another segment before.
type reuse struct{ spareReused, segmentReused bool }

func (r *reuse) follow(op simfs.Op, w *witness) {
	switch spare := strings.HasSuffix(op.Path, "/spare.tmp"); {
	case spare && (op.Kind == simfs.OpCreate || op.Kind == simfs.OpRename):
		r.spareReused = op.Kind == simfs.OpRename
	case op.Kind == simfs.OpRename && strings.HasSuffix(op.Path, ".wal"):
		if r.segmentReused = r.spareReused; r.segmentReused {
			w.counts["segments reused"]++
		}
	case op.Kind == simfs.OpLock && r.segmentReused:
		w.counts["starts in a reused segment"]++
	}
}

func (w *world) mount(fs *simfs.FS) {
	w.disk = disk{FS: fs, trap: trap{w: w.witness}, w: w}
	fs.SetHook(w.disk.hook)
}

func (d *disk) fill() {
	d.capacity = d.Used() + 1 + d.w.rand.Int64N(pick[int64](d.w, 512, 40<<10, 120<<10))
	if d.volume != 0 {
		d.capacity = min(d.capacity, d.volume)
	}
	d.limit()
	d.w.traffic.excuse()
	d.w.note("fault: disk filled")
}

func (d *disk) free() {
	d.capacity = d.volume
	d.limit()
}

func (d *disk) limit() {
	d.w.traffic.troubled = d.w.now
	d.limited = d.limited || d.capacity != 0
	d.SetCapacity(d.capacity)
}

func (d *disk) peek(read func()) {
	d.peeking = true
	defer func() { d.peeking = false }()
	read()
}

func (d *disk) hook(op simfs.Op) error {
	if d.peeking {
		return nil
	}
	if d.observe != nil {
		d.observe(op)
	}
	switch op.Kind {
	case simfs.OpWrite, simfs.OpCreate, simfs.OpRename, simfs.OpRemove, simfs.OpMkdir:
		d.changes++
	}
	if strings.HasPrefix(op.Path, snapDir) {
		d.w.inSnapshot = op.Kind == simfs.OpCreate
	}
	d.follow(op, d.w.witness)
	d.stall(op)
	if !d.springs(op) {
		return nil
	}
	d.w.traffic.excuse()
	if op.Kind == simfs.OpSync && d.armed != crash {
		d.lossy = true
		d.w.note("fault: failed sync")
	}
	return d.armed.err
}

// stall runs what other goroutines could while op is under way.
func (d *disk) stall(op simfs.Op) {
	w := d.w
	if d.busy || w.quiet || !w.alive() || !w.oneIn(4) {
		return
	}
	d.busy = true
	defer func() { d.busy = false }()
	if strings.HasPrefix(op.Path, snapDir) {
		w.work()
		return
	}
	// Time must stand still between the sequencer's look at the clock and the
	// journal's, so that the journal knows the true time of each frame.
	if d.inFrame {
		w.drift()
	}
	w.traffic.act()
	w.step(executor.StageApply)
}

// Open implements vfs.FS.
func (d *disk) Open(path string, mode vfs.Mode) (vfs.File, error) {
	f, err := d.FS.Open(path, mode)
	if err == nil && mode != vfs.Read && !d.offline && strings.HasSuffix(path, ".wal") {
		return segment{f, d, path}, nil
	}
	return f, err
}

type segment struct {
	vfs.File
	d    *disk
	path string
}

func (s segment) WriteAt(p []byte, offset int64) (int, error) {
	if !s.d.Crashed() && s.d.w.failed == nil {
		s.d.inFrame = s.d.w.record(s.path, offset, p)
		defer func() { s.d.inFrame = false }()
		s.d.aimAtReuse(p)
	}
	return s.File.WriteAt(p, offset)
}

// aimAtReuse may crash the write of a frame that can tear among older sectors. Few runs last long enough to have one.
func (d *disk) aimAtReuse(p []byte) {
	if !d.inFrame || !d.segmentReused || !d.w.chaos || d.countdown > 0 {
		return
	}
	if f, _ := parseFrame(p); f.size > vfs.SectorSize && d.w.oneIn(3) {
		d.arm(crash, 2)
	}
}

// files lists those of the log and the snapshots that aren't empty, by path.
func (w *world) files() (files []vfs.Entry) {
	w.disk.peek(func() {
		for _, dir := range []string{logDir, snapDir} {
			entries, _ := w.disk.ReadDir(dir) // a folder that is missing has none
			for _, e := range entries {
				if e.Name = dir + "/" + e.Name; e.Size > 0 {
					files = append(files, e)
				}
			}
		}
	})
	return files
}
