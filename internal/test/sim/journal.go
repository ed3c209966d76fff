package sim

import (
	"encoding/binary"
	"slices"
	"sort"
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

var le = binary.LittleEndian

type entry struct {
	model.Entry
	at      time.Duration // the true time at which it was given its slot
	started time.Duration // and at which its process started
	absent  []uint64      // the waiters whose callers the sidecar could know to be gone
}

// upTo returns the entries that a state at that LSN and slot has taken.
func upTo(entries []entry, lsn, slot uint64) []entry {
	return entries[:sort.Search(len(entries), func(i int) bool { return entries[i].LSN > lsn || entries[i].Slot > slot })]
}

// frameEnd ties a frame's checksum to the number of entries up to its end.
type frameEnd struct {
	checksum uint32
	entries  int

	file string // where it is
	end  int64
}

// journal is the log from its very start, as the sidecar tried to write it. It
// gives the model the order of commands, and is cut back to what a crash left.
type journal struct {
	entries []entry
	frames  []frameEnd

	shown   int    // entries up to the last command whose effect a client could have seen
	durable int    // entries that no fault may lose
	issued  uint64 // the highest LSN of such a command, lost or not, which could be an id or token

	store   [16]byte   // zero until a process has served it
	retired [][16]byte // those that a restore or repair replaced

	policy, nextPolicy policy // of the last process that served, and of the next
	started            time.Duration
}

func (j *journal) clone() journal {
	c := *j
	c.entries, c.frames = slices.Clone(j.entries), slices.Clone(j.frames)
	return c
}

// show notes that a client could have seen the effect of so many entries.
func (j *journal) show(entries int) {
	for _, e := range j.entries[j.shown:entries] {
		// What a start logs before it has secured the skip makes no id or token.
		if e.Body != nil && !slices.Contains([]wire.Kind{wire.SetLimits, wire.SetRules, wire.Away}, wire.Kind(e.Body[0])) {
			j.issued = max(j.issued, e.LSN)
		}
	}
	j.shown = entries
}

func (j *journal) tip() frameEnd {
	if len(j.frames) == 0 {
		return frameEnd{}
	}
	return j.frames[len(j.frames)-1]
}

// soundBefore returns the last LSN of the frames that end before a byte of a segment.
func (j *journal) soundBefore(file string, offset int64) uint64 {
	entries := 0
	for _, f := range j.frames {
		if f.file > file || f.file == file && f.end > offset {
			break
		}
		entries = f.entries
	}
	if entries == 0 {
		return 0
	}
	return j.entries[entries-1].LSN
}

type frame struct {
	kind               log.Type
	lsn, slot          uint64
	count              uint32
	previous, checksum uint32
	payload            []byte
	size               int
}

// parseFrame reads the start of a write to a segment by the documented format.
func parseFrame(p []byte) (f frame, ok bool) {
	const header, trailer = 68, 12
	if len(p) < vfs.SectorSize || string(p[:4]) != "ADBF" {
		return f, false
	}
	length := int(le.Uint32(p[44:]))
	mark := 0 // bytes at offset 32 of each sector, which in the first are part of the header
	if p[4] == 2 {
		mark = 8
	}
	run := vfs.SectorSize - mark
	size := (header - mark + length + trailer + run - 1) / run * vfs.SectorSize
	if size > len(p) {
		return f, false
	}
	payload := slices.Clone(p[header:vfs.SectorSize])
	for sector := range slices.Chunk(p[vfs.SectorSize:size], vfs.SectorSize) {
		payload = append(append(payload, sector[:32]...), sector[32+mark:]...)
	}
	return frame{
		log.Type(p[5]), le.Uint64(p[8:]), le.Uint64(p[16:]), le.Uint32(p[40:]), le.Uint32(p[56:]), le.Uint32(p[size-8:]), payload[:length], size,
	}, true
}

// record is told of a write to a segment. It reports
// whether that was a new frame other than the one that ends a segment.
func (w *world) record(file string, offset int64, p []byte) bool {
	const nextSegment = 6
	j := &w.journal
	f, ok := parseFrame(p)
	if !ok || f.previous != j.tip().checksum {
		return false // recovery is rewriting or erasing the tail
	}
	kind, lsn, slot, count := f.kind, f.lsn, f.slot, f.count
	w.absorb(p[f.size-12 : f.size])
	w.logf("log %v: LSN %d, count %d, slot %d", kind, lsn, count, slot)

	var added []model.Entry
	switch kind {
	case log.Commands:
		added = model.Commands(lsn, slot, f.payload)
		if count > 2*state.WarmGroup {
			w.counts["batches of three groups or more"]++
		}
	case log.Skip, log.Clock:
		added = []model.Entry{{LSN: lsn - 1 + uint64(count), Slot: slot}}
	case nextSegment:
		w.counts["rotations"]++
	case log.Marker:
		w.counts["checkpoints"]++
	}
	for _, e := range added {
		if e.Body != nil && e.LSN <= j.issued {
			w.failf("reissued id: LSN %d is taken again, though clients have seen LSNs up to %d", e.LSN, j.issued)
		}
		if c := new(wire.Command); e.Body != nil && wire.Kind(e.Body[0]).IsWrite() {
			w.traffic.spend(e.Body)
		} else if c.Decode(e.Body) == nil {
			w.traffic.checkOwnCommand(c)
		}
		j.entries = append(j.entries, entry{e, w.now, j.started, w.traffic.absent})
	}
	j.frames = append(j.frames, frameEnd{f.checksum, len(j.entries), file, offset + int64(f.size)})
	return kind != nextSegment
}

// survey finds what the next recovery will, and checks that it is enough.
func (w *world) survey() (scan log.ScanResult) {
	j := &w.journal
	var err error
	w.disk.peek(func() { scan, err = log.Scan(w.disk.FS, logDir, log.ScanOptions{}, nil) })
	if err != nil {
		w.failf("a crash left a log that can't be recovered: %v", err)
	}
	for j.tip().checksum != scan.End.Checksum {
		if len(j.frames) == 0 {
			w.failf("the log ends with a frame that was never written, or was cut off before")
		}
		j.frames = j.frames[:len(j.frames)-1]
	}
	if scan.Stop == log.TornTail {
		if w.note("torn tails"); w.disk.segmentReused {
			w.counts["torn tails in a reused segment"]++
		}
	}
	kept, lost := j.tip().entries, 0
	for _, e := range j.entries[min(kept, j.shown):j.shown] {
		if e.Body != nil {
			lost++
		}
	}
	switch {
	case lost > 0 && (!w.disk.lossy || lost > j.policy.atRisk):
		w.failf("lost acknowledged write: under --sync %s the log ends at LSN %d, but clients saw LSN %d",
			j.policy.flag, scan.End.LSN, j.entries[j.shown-1].LSN)
	case kept < j.durable:
		w.failf("lost durable write: the log ends at LSN %d, but a recovery, checkpoint, pause or clean stop had secured LSN %d",
			scan.End.LSN, j.entries[j.durable-1].LSN)
	case lost > 0:
		if w.note("losses that a weak policy allows"); lost > 200 {
			w.counts["losses of over 200 commands"]++
		}
	}
	j.entries, j.shown = j.entries[:kept], min(j.shown, kept)
	if w.oracle.applied > kept {
		w.oracle = newOracle()
	}
	return scan
}
