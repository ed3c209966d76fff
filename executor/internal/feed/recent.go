package feed

import (
	"sort"

	"github.com/allocdb/allocdb/wire"
)

const (
	eventRoom = 128 // bytes for each event that can be kept
	maxEvent  = 640
)

// recent keeps the latest events of all, encoded. A new feed is filled from them.
type recent struct {
	data        []byte   // a ring; an event that passes its end runs on into spare room
	starts      []uint64 // by event number: how many bytes came before it
	first, next uint64   // the numbers of those kept
	end         uint64
	count, size uint64 // the most events and bytes kept, both powers of two
	origin      uint64 // the first command of this run
}

func (v *recent) init(count int, applied uint64) {
	v.count, v.size = uint64(count), uint64(count)*eventRoom
	v.data, v.starts, v.origin = make([]byte, v.size+maxEvent), make([]uint64, v.count), applied+1
}

// add returns the event's bytes.
func (v *recent) add(e *wire.Event) []byte {
	for v.next-v.first == v.count || v.first < v.next && v.end+maxEvent-v.starts[v.first&(v.count-1)] > v.size {
		v.first++
	}
	at := v.end & (v.size - 1)
	v.starts[v.next&(v.count-1)] = v.end
	record := e.Append(v.data[at:at])
	v.next, v.end = v.next+1, v.end+uint64(len(record))
	return record
}

// read decodes event n, and returns its bytes.
func (v *recent) read(n uint64, e *wire.Event) []byte {
	b := v.data[v.starts[n&(v.count-1)]&(v.size-1):]
	rest, _ := e.Decode(b)
	return b[:len(b)-len(rest)]
}

func (v *recent) position(n uint64) position {
	return positionOf(v.data[v.starts[n&(v.count-1)]&(v.size-1):])
}

// find returns the number of the first event at or after from. It reports false
// if one between them may have been dropped.
func (v *recent) find(from position) (uint64, bool) {
	n := v.first + uint64(sort.Search(int(v.next-v.first), func(i int) bool { return !before(v.position(v.first+uint64(i)), from) }))
	if v.first == 0 {
		return n, from.LSN >= v.origin
	}
	return n, n > v.first || v.position(n) == from
}

type position = wire.EventPosition

func before(a, b position) bool { return a.LSN < b.LSN || a.LSN == b.LSN && a.Index < b.Index }

func positionOf(record []byte) position {
	var e wire.Event
	_, _ = e.Decode(record) // this package encoded it
	return e.Position
}
