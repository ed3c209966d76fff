package feed

import (
	"math"
	"sort"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/wire"
)

const (
	chunkSize = 4096
	minEvent  = 42
)

// chunk is a run of one feed's events, as they are sent.
type chunk struct {
	count  uint16
	bounds [chunkSize/minEvent + 1]uint16 // event i is from bounds[i] to bounds[i+1]
	data   [chunkSize]byte
}

func (c *chunk) position(i int) position { return positionOf(c.data[c.bounds[i]:]) }

func (l *Log) append(f *Feed, at position, record []byte) {
	c := l.chunks.Mut(f.tail)
	if f.tail == 0 || int(c.bounds[c.count])+len(record) > chunkSize {
		if l.chunks.Len() == l.capacity {
			if l.makeRoom(); !f.open {
				return
			}
		}
		f.tail, c = l.chunks.Add()
		l.chain.Push(&f.chunks, f.tail)
	}
	start := c.bounds[c.count]
	c.count++
	c.bounds[c.count], l.lasts[f.tail] = start+uint16(copy(c.data[start:], record)), at
	if f.Waiting > 0 && !f.stirred {
		f.stirred, l.stirred = true, append(l.stirred, f)
	}
}

// makeRoom takes the oldest events of the feed that has the most. So no feed
// loses any while it has less than an even share, whatever the others want.
func (l *Log) makeRoom() {
	var f *Feed
	for i := range l.feeds {
		if other := &l.feeds[i]; other != l.filling && (f == nil || other.chunks.Len > f.chunks.Len) {
			f = other
		}
	}
	l.work += len(l.feeds) / 4
	l.trim(f, 1+min(f.chunks.Len/16, 16)) // several, so that the search is rare
	// If all of its readers have lagged, they cost nothing more.
	if f.Waiting == 0 && f.since.LSN > f.readAt {
		l.close(f)
	}
}

func (l *Log) trim(f *Feed, chunks uint32) {
	for range chunks {
		i := f.chunks.Head
		f.since = position{LSN: l.lasts[i].LSN, Index: l.lasts[i].Index + 1}
		l.chain.Remove(&f.chunks, i)
		l.chunks.Remove(i)
	}
	if f.chunks.Len == 0 {
		f.tail = 0
	}
}

// seek returns the end of a feed's list of chunks that has the events from a position on, or at most so much of it.
func (l *Log) seek(f *Feed, from position, most uint32) (rest table.List) {
	for i := range l.chain.Backward(f.chunks) {
		if rest.Len == most || before(l.lasts[i], from) {
			break
		}
		rest = table.List{Head: i, Len: rest.Len + 1}
	}
	l.work += int(rest.Len / 4)
	return rest
}

// Unread bounds the bytes that a feed has from a position on. It counts no further than most.
func (l *Log) Unread(f *Feed, from position, most int) int {
	if before(from, f.since) {
		return most
	}
	return min(int(l.seek(f, from, uint32(most/chunkSize+1)).Len)*chunkSize, most)
}

// Read appends at most so many bytes of a feed's events, from a position on.
// applied is the LSN of the last command. It reports false if events are missing.
func (l *Log) Read(b []byte, f *Feed, from position, most int, applied uint64) (_ []byte, page wire.Page, ok bool) {
	if !l.cover(f, from) {
		return b, page, false
	}
	f.readAt, page.Next = applied+1, position{LSN: applied + 1}
	for at := range l.chain.All(l.seek(f, from, math.MaxUint32)) {
		c, first := l.chunks.At(at), 0
		end := int(c.count)
		if page.Count == 0 {
			first = sort.Search(end, func(i int) bool { return !before(c.position(i), from) })
		}
		for int(c.bounds[end]-c.bounds[first]) > most {
			end--
		}
		run := c.data[c.bounds[first]:c.bounds[end]]
		b, most, page.Count = append(b, run...), most-len(run), page.Count+uint16(end-first)
		if end < int(c.count) {
			page.Next = c.position(end)
			break
		}
	}
	return b, page, true
}
