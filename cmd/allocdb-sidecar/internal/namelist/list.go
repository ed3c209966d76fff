package namelist

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"iter"
)

// Entry is a name, and the pool and the capacity that its row gives it, if any.
type Entry struct {
	Name, Pool string
	Capacity   int
}

// details are what a row says besides its name: the pool, and then perhaps a zero
// byte, which no pool has, and the capacity.
type details []byte

func appendDetails(d details, pool []byte, capacity int) details {
	if d = append(d, pool...); capacity != 0 {
		d = binary.AppendUvarint(append(d, 0), uint64(capacity))
	}
	return d
}

func (d details) split() (pool []byte, capacity int) {
	pool, rest, _ := bytes.Cut(d, []byte{0})
	n, _ := binary.Uvarint(rest)
	return pool, int(n)
}

// List is distinct names, in the order first seen. Ten million fit in little
// more than their own bytes; a map of strings would take several times that.
type List struct {
	// Warnings are about lines that may not mean what they were taken for.
	Warnings []string

	chunks [][]byte // records, none of which spans two
	count  int
	bytes  int
	seed   maphash.Seed
	// Each shard grows alone, so that the index is never in memory twice.
	shards [256]shard
}

// A shard is an open hash table of places in chunks, plus one; 0 is free. The
// bits above placeMask come from the hash, and spare most looks at other names.
type shard struct {
	slots []uint32
	used  int
}

// A record is a byte with the name's length less one, and the name. With the
// hasDetails bit, their length and the details follow.
const (
	hasDetails = 0x80
	chunkSize  = 1 << 18
	placeBits  = 29
	placeMask  = 1<<placeBits - 1
)

// Len is the number of names.
func (l *List) Len() int { return l.count }

// All yields the entries in order.
func (l *List) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, rest := range l.chunks {
			for len(rest) > 0 {
				name, d, after := cutRecord(rest)
				pool, capacity := d.split()
				if rest = after; !yield(Entry{string(name), string(pool), capacity}) {
					return
				}
			}
		}
	}
}

func cutRecord(b []byte) (name []byte, d details, rest []byte) {
	end := 2 + int(b[0]&^hasDetails)
	if name, rest = b[1:end], b[end:]; b[0]&hasDetails != 0 {
		end = 1 + int(rest[0])
		d, rest = rest[1:end], rest[end:]
	}
	return name, d, rest
}

func (l *List) at(slot uint32) (name []byte, d details) {
	place := slot&placeMask - 1
	name, d, _ = cutRecord(l.chunks[place/chunkSize][place%chunkSize:])
	return name, d
}

// add keeps a valid name unless it is there, and returns the details that it then has.
func (l *List) add(name []byte, d details) details {
	hash := maphash.Bytes(l.seed, name)
	s := &l.shards[hash>>56]
	if s.used >= len(s.slots)*7/8 {
		l.grow(s)
	}
	i, tag := s.home(hash), uint32(hash>>32)<<placeBits
	for ; s.slots[i] != 0; i = s.after(i) {
		if s.slots[i]&^placeMask != tag {
			continue
		}
		if known, its := l.at(s.slots[i]); bytes.Equal(known, name) {
			return its
		}
	}
	s.slots[i] = tag | (l.store(name, d) + 1)
	s.used++
	return d
}

func (s *shard) home(hash uint64) int { return int(uint64(uint32(hash)) * uint64(len(s.slots)) >> 32) }

func (s *shard) after(i int) int {
	if i+1 == len(s.slots) {
		return 0
	}
	return i + 1
}

// grow quadruples, since each move is a miss in the cache. From 13, that leads
// to a size that just suits ten million names.
func (l *List) grow(s *shard) {
	old := s.slots
	s.slots = make([]uint32, max(13, 4*len(old)))
	for _, slot := range old {
		if slot == 0 {
			continue
		}
		name, _ := l.at(slot)
		i := s.home(maphash.Bytes(l.seed, name))
		for s.slots[i] != 0 {
			i = s.after(i)
		}
		s.slots[i] = slot
	}
}

func (l *List) store(name []byte, d details) (place uint32) {
	last := len(l.chunks) - 1
	if last < 0 || len(l.chunks[last])+len(name)+len(d)+2 > chunkSize {
		l.chunks, last = append(l.chunks, make([]byte, 0, chunkSize)), last+1
	}
	start := len(l.chunks[last])
	chunk := append(append(l.chunks[last], byte(len(name)-1)), name...)
	if len(d) > 0 {
		chunk[start] |= hasDetails
		chunk = append(append(chunk, byte(len(d))), d...)
	}
	l.chunks[last], l.count, l.bytes = chunk, l.count+1, l.bytes+len(chunk)-start
	return uint32(last*chunkSize + start)
}
