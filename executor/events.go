package executor

import (
	"sort"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	eventRoom = 128 // bytes for each event that can be kept
	maxEvent  = 512
)

// events keeps the latest changes, encoded, for all watchers to read at their
// own pace. A slow watcher therefore costs nothing; it only finds its place gone.
type events struct {
	data        []byte   // a ring; an event that passes its end runs on into spare room
	starts      []uint64 // by event number: how many bytes came before it
	first, next uint64   // the numbers of those kept
	end         uint64
	count, size uint64    // the most events and bytes kept, both powers of two
	origin      state.LSN // the first command of this run
}

func (v *events) init(count int, applied state.LSN) {
	v.count, v.size = uint64(count), uint64(count)*eventRoom
	v.data, v.starts, v.origin = make([]byte, v.size+maxEvent), make([]uint64, v.count), applied+1
}

func (v *events) add(e *wire.Event) {
	for v.next-v.first == v.count || v.first < v.next && v.end+maxEvent-v.starts[v.first&(v.count-1)] > v.size {
		v.first++
	}
	at := v.end & (v.size - 1)
	v.starts[v.next&(v.count-1)] = v.end
	v.next++
	v.end += uint64(len(e.Append(v.data[at:at])))
}

// read decodes event n, and returns its bytes.
func (v *events) read(n uint64, e *wire.Event) []byte {
	b := v.data[v.starts[n&(v.count-1)]&(v.size-1):]
	rest, _ := e.Decode(b)
	return b[:len(b)-len(rest)]
}

func (v *events) position(n uint64) wire.EventPosition {
	var e wire.Event
	v.read(n, &e)
	return e.Position
}

// find returns the number of the first event at or after from. It reports false
// if one between them may have been dropped.
func (v *events) find(from wire.EventPosition) (uint64, bool) {
	n := v.first + uint64(sort.Search(int(v.next-v.first), func(i int) bool {
		at := v.position(v.first + uint64(i))
		return at.LSN > from.LSN || at.LSN == from.LSN && at.Index >= from.Index
	}))
	if v.first == 0 {
		return n, state.LSN(from.LSN) >= v.origin
	}
	return n, n > v.first || v.position(n) == from
}
