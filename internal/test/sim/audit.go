package sim

import (
	"bytes"
	"encoding/binary"
	"io"
	"maps"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

// follow brings the model to where the executor's state is.
func (w *world) follow() {
	o, m := w.oracle, w.exec.Machine()
	w.advance(uint64(m.LSN()), uint64(m.Slot()))
	if o.LSN != uint64(m.LSN()) || o.Slot != uint64(m.Slot()) {
		w.failf("the sidecar is at LSN %d and slot %d, but has only written the log up to %d and %d", m.LSN(), m.Slot(), o.LSN, o.Slot)
	}
}

func (w *world) compareState() {
	w.follow()
	w.compare(w.exec.Machine())
}

// compare checks a whole state: first by itself, then against the model.
func (w *witness) compare(m *state.Machine) {
	have, want := w.look(m), map[string]model.Identity{}
	if err := have.checkHolders(w.oracle.capacities); err != nil {
		w.failf("%v, at LSN %d", err, m.LSN())
	}
	for _, kind := range listKinds {
		maps.Copy(want, w.oracle.List(&wire.Query{Kind: kind}, 2))
	}
	for i, record := range have.encoded {
		if _, ok := want[string(record)]; !ok {
			w.failf("wrong state at LSN %d: the model disagrees about %s", m.LSN(), have.label(i))
		}
	}
	if used := w.oracle.Usage(); len(have.encoded) != len(want) || used != model.Usage(m.Usage()) || have.rules != w.oracle.Rules {
		w.failf("wrong state at LSN %d: it has rules %d and %d records, and uses %+v; the model has %d, %d and %+v",
			m.LSN(), have.rules, len(have.encoded), m.Usage(), w.oracle.Rules, len(want), used)
	}
}

// audit checks that the live state, a replay of the whole log, and each snapshot
// with a replay of the rest are the same bytes. No checkpoint may be under way.
func (w *world) audit() {
	if !w.alive() {
		return
	}
	w.compareState()
	o, live := w.oracle, w.encode(w.exec.Machine())
	if !bytes.Equal(live, w.encode(o.replay)) {
		w.failf("diverged: at LSN %d the live state differs from a replay of the whole log", o.LSN)
	}
	if len(o.Waiters()) > 1 && w.chaos {
		w.expectNoCycle(live)
	}
	if o.LSN > 0 && w.oneIn(8) {
		w.tryLowerLimits(live)
	}
	for _, info := range w.snapshots() {
		if info.Path == w.damaged || w.oneIn(2) {
			continue
		}
		m := w.load(info)
		entries := w.journal.entries[:o.applied]
		for _, e := range entries[len(upTo(entries, uint64(m.LSN()), uint64(m.Slot()))):] {
			w.replay(m, e.Entry)
		}
		if !bytes.Equal(live, w.encode(m)) {
			w.failf("diverged: at LSN %d the live state differs from %s and the log after it", o.LSN, info.Path)
		}
		m.Close()
		w.counts["snapshots replayed"]++
	}
}

// checkNewestSnapshot insists that it is the state of one moment. Replaying the
// rest of the log over it could hide a later change that had leaked in.
func (w *world) checkNewestSnapshot() {
	infos := w.snapshots()
	if len(infos) == 0 || infos[0].Path == w.damaged {
		return
	}
	got, want := w.load(infos[0]), state.New()
	defer got.Close()
	defer want.Close()
	for _, e := range upTo(w.journal.entries, uint64(got.LSN()), uint64(got.Slot())) {
		w.replay(want, e.Entry)
	}
	if !bytes.Equal(w.encode(got), w.encode(want)) {
		w.failf("diverged: %s is not the state at its LSN", infos[0].Path)
	}
}

func (w *witness) encode(m *state.Machine) []byte {
	var b bytes.Buffer
	err := m.Check()
	if err == nil {
		err = m.Encode(&b)
	}
	if err != nil {
		w.failf("the state at LSN %d is unsound: %v", m.LSN(), err)
	}
	return b.Bytes()
}

func (w *world) snapshots() (infos []snap.Info) {
	var err error
	if w.disk.peek(func() { infos, err = snap.List(w.disk.FS, snapDir) }); err != nil {
		w.failf("%v", err)
	}
	return infos
}

func (w *world) load(info snap.Info) (m *state.Machine) {
	const clockRecord, sectionMark = 44, 0xC1 // these come before the state
	var err error
	w.disk.peek(func() {
		_, err = snap.Read(w.disk.FS, info.Path, func(_ snap.Meta, body io.Reader, size int64) (err error) {
			whole := make([]byte, size)
			if _, err = io.ReadFull(body, whole); err != nil {
				return err
			}
			if whole = whole[clockRecord:]; whole[0] == sectionMark {
				whole = whole[5+binary.LittleEndian.Uint32(whole[1:]):]
			}
			m, err = state.Decode(bytes.NewReader(whole), int64(len(whole)))
			return err
		})
	})
	if err != nil {
		w.failf("damaged snapshot, though no bit of it was flipped: %v", err)
	}
	return m
}
