package table

import "math/bits"

// Index finds a table's rows by hash; the caller compares the keys. It uses
// linear hashing: buckets are split one at a time as rows arrive, so there is
// never a pause to rehash, and a nearly empty index stays in a few cache lines
// however large its capacity.
type Index struct {
	buckets region[uint32]
	nodes   region[node]
	size    uint32 // buckets in use
	mask    uint32 // the next power of two at or above size, less one
	count   uint32
}

type node struct{ hash, next uint32 }

const minBuckets = 16

func bucketsFor(rows uint32) uint32 { return rows + rows/2 + minBuckets }

// IndexBytes is the most memory that an Index over n rows takes.
func IndexBytes(n uint32) int64 { return 4*int64(bucketsFor(n)) + int64(n+1)*sizeOf[node]() }

// Grow makes room for rows up to n, and keeps those up to top.
func (x *Index) Grow(n, top uint32) error {
	if err := x.buckets.grow(int(bucketsFor(n)), int(x.size)); err != nil {
		return err
	}
	if x.size == 0 {
		x.Expect(0)
	}
	return x.nodes.grow(int(n)+1, int(top)+1)
}

// Expect spares an empty index the splits on its way to so many rows.
func (x *Index) Expect(rows uint32) { x.resize(bucketsFor(rows)) }

func (x *Index) resize(size uint32) {
	x.size, x.mask = size, 1<<bits.Len32(size-1)-1
}

func (x *Index) bucket(hash uint32) *uint32 {
	b := hash & x.mask
	if b >= x.size {
		b &= x.mask >> 1
	}
	return &x.buckets.rows[b]
}

// First returns a row that has this hash, or 0.
func (x *Index) First(hash uint32) uint32 { return x.seek(*x.bucket(hash), hash) }

// Likely returns the row that First would look at first, or 0.
func (x *Index) Likely(hash uint32) uint32 { return *x.bucket(hash) }

// After returns the row that First would look at after row i, or 0.
func (x *Index) After(i uint32) uint32 { return x.nodes.rows[i].next }

// Next returns another row with the hash of row i, or 0.
func (x *Index) Next(i uint32) uint32 {
	at := x.nodes.rows[i]
	return x.seek(at.next, at.hash)
}

func (x *Index) seek(i, hash uint32) uint32 {
	for i != 0 && x.nodes.rows[i].hash != hash {
		i = x.nodes.rows[i].next
	}
	return i
}

// Len is the number of rows indexed.
func (x *Index) Len() uint32 { return x.count }

// Insert adds row i.
func (x *Index) Insert(hash, i uint32) {
	for x.count++; x.size < bucketsFor(x.count); {
		x.split()
	}
	x.link(hash, i)
}

func (x *Index) link(hash, i uint32) {
	b := x.bucket(hash)
	x.nodes.rows[i], *b = node{hash, *b}, i
}

func (x *Index) split() {
	x.resize(x.size + 1)
	parent := &x.buckets.rows[(x.size-1)&(x.mask>>1)]
	i := *parent
	for *parent = 0; i != 0; {
		at := x.nodes.rows[i]
		x.link(at.hash, i)
		i = at.next
	}
}

// Remove takes out row i.
func (x *Index) Remove(i uint32) {
	at := x.nodes.rows[i]
	from := x.bucket(at.hash)
	for *from != i {
		if *from == 0 {
			panic("table: removing a row that is not indexed")
		}
		from = &x.nodes.rows[*from].next
	}
	*from = at.next
	x.count--
}

// Close gives the memory back.
func (x *Index) Close() {
	x.buckets.release()
	x.nodes.release()
}
