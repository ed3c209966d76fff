package feed

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/allocdb/allocdb/wire"
)

// A filter's shape is whether it has a pool and a holder, and how long its prefix
// is. Filters are hashed by their names. So an event finds those that may want it
// with one look-up for each shape in use, however many filters there are.
const (
	hasPool = 1 << iota
	hasHolder
	forms = 4
)

type index struct {
	buckets []*Feed
	shift   int
	counts  [wire.MaxName + 1][forms]int32 // of feeds, by prefix length and form
	inUse   [wire.MaxName + 1]uint8        // a bit for each of those that isn't 0
	longest int                            // prefix; -1 without feeds
	uses    uint8                          // hasPool and hasHolder, if any feed does
}

func (x *index) init(feeds int) {
	width := bits.Len(uint(4*feeds - 1))
	x.buckets, x.shift, x.longest = make([]*Feed, 1<<width), 64-width, -1
}

const (
	emptyPrefix = 1
	odd         = 0x9E3779B97F4A7C15
)

func extend(prefix uint64, b byte) uint64 { return (bits.RotateLeft64(prefix, 5) ^ uint64(b)) * odd }

// hashForms hashes the names that each form has.
func hashForms(uses uint8, pool, holder []byte) (byForm [forms]uint64) {
	if uses&hasPool != 0 {
		byForm[hasPool] = xxhash.Sum64(pool)
	}
	if uses&hasHolder != 0 {
		byForm[hasHolder] = bits.RotateLeft64(xxhash.Sum64(holder), 32)
	}
	byForm[hasPool|hasHolder] = byForm[hasPool] + byForm[hasHolder]
	return byForm
}

func formOf(f *wire.Filter) uint8 {
	return uint8(min(len(f.Pool), 1)*hasPool | min(len(f.Holder), 1)*hasHolder)
}

func hashFilter(f *wire.Filter) uint64 {
	prefix, form := uint64(emptyPrefix), formOf(f)
	for _, b := range f.Prefix {
		prefix = extend(prefix, b)
	}
	return prefix + hashForms(form, f.Pool, f.Holder)[form]
}

func (x *index) bucket(hash uint64) **Feed { return &x.buckets[hash*odd>>x.shift] }

func (x *index) insert(f *Feed) {
	b := x.bucket(f.hash)
	f.chain, *b = *b, f
	x.count(&f.filter, 1)
}

// remove leaves f.chain as it is, for a look-up that is passing through f.
func (x *index) remove(f *Feed) {
	from := x.bucket(f.hash)
	for *from != f {
		from = &(*from).chain
	}
	*from = f.chain
	x.count(&f.filter, -1)
}

func (x *index) count(f *wire.Filter, by int32) {
	length, form := len(f.Prefix), formOf(f)
	x.counts[length][form] += by
	if x.inUse[length] &^= 1 << form; x.counts[length][form] > 0 {
		x.inUse[length] |= 1 << form
	}
	var all uint8
	x.longest, x.uses = -1, 0
	for length, inUse := range &x.inUse {
		if all |= inUse; inUse != 0 {
			x.longest = length
		}
	}
	for ; all != 0; all &= all - 1 {
		x.uses |= uint8(bits.TrailingZeros8(all))
	}
}

// dispatch gives an event to the feeds of these protocols that want it.
func (l *Log) dispatch(e *wire.Event, record []byte, to protocols) {
	x := &l.index
	byForm, prefix := hashForms(x.uses, e.Pool, e.Holder), uint64(emptyPrefix)
	for length := 0; ; length++ {
		for inUse := x.inUse[length]; inUse != 0; inUse &= inUse - 1 {
			form := uint8(bits.TrailingZeros8(inUse))
			hash := prefix + byForm[form]
			for f := *x.bucket(hash); f != nil; f = f.chain {
				if f.hash == hash && f.protocol&to != 0 && f.form == form && len(f.filter.Prefix) == length && f.open {
					if l.work++; f.wants(e) {
						l.append(f, e.Position, record)
					}
				}
			}
		}
		if length >= min(x.longest, len(e.Name)) {
			return
		}
		prefix = extend(prefix, e.Name[length])
	}
}
