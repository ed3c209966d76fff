package allocdb

import (
	"context"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// Batch is a list of writes for [Client.Do] to send together. It is no
// transaction: each write succeeds or fails alone. They run in the order added,
// except that one which has to be retried runs after the others.
//
// The methods that add a write mirror the Client's. Of the options WithResult
// is ignored; read the answers by position. The zero Batch is empty and ready, and
// one that is Reset and used again doesn't allocate. It serves one goroutine at
// a time, and must not be copied.
type Batch struct {
	k       call
	sent    int           // how many writes Do has dealt with
	cause   error         // why Do stopped early
	unknown map[int]error // by position
}

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() {
	b.k.reset()
	b.sent, b.cause, b.unknown = 0, nil, nil
}

// Len is the number of writes added.
func (b *Batch) Len() int { return len(b.k.ops) }

// Create adds a [Client.Create].
func (b *Batch) Create(name, pool string, opts ...Option) { b.k.addCreate(name, pool, opts) }

// Reserve adds a [Client.Reserve]. The request can't have a Wait.
func (b *Batch) Reserve(req Request, opts ...Option) {
	if o := b.k.addReserve(&req, keyOf(opts)); req.Wait > 0 {
		b.k.invalid(o, "a request in a batch can't wait; call Reserve for it")
	}
}

// Confirm adds a [Client.Confirm].
func (b *Batch) Confirm(id uint64, holder string, opts ...Option) {
	b.k.addByHolder(wire.Confirm, id, holder, keyOf(opts))
}

// Release adds a [Client.Release].
func (b *Batch) Release(id uint64, holder string, opts ...Option) {
	b.k.addByHolder(wire.Release, id, holder, keyOf(opts))
}

// Relinquish adds a [Client.Relinquish].
func (b *Batch) Relinquish(id uint64, holder string, opts ...Option) {
	b.k.addByHolder(wire.Relinquish, id, holder, keyOf(opts))
}

// ReleasePart adds a [Client.ReleasePart].
func (b *Batch) ReleasePart(id uint64, holder string, parts []Claim, opts ...Option) {
	b.k.addReleasePart(id, holder, parts, keyOf(opts))
}

// Extend adds a [Client.Extend].
func (b *Batch) Extend(id uint64, holder string, ttl time.Duration, opts ...Option) {
	b.k.addProlong(wire.Extend, id, holder, ttl, keyOf(opts))
}

// Transfer adds a [Client.Transfer].
func (b *Batch) Transfer(id uint64, holder, to string, opts ...Option) {
	b.k.addTransfer(id, holder, to, keyOf(opts))
}

// Revoke adds a [Client.Revoke].
func (b *Batch) Revoke(id uint64, opts ...Option) { b.k.addByID(wire.Revoke, id, keyOf(opts)) }

// Reclaim adds a [Client.Reclaim].
func (b *Batch) Reclaim(id uint64, opts ...Option) { b.k.addByID(wire.Reclaim, id, keyOf(opts)) }

// Evict adds a [Client.Evict].
func (b *Batch) Evict(id uint64, opts ...Option) { b.k.addByID(wire.Evict, id, keyOf(opts)) }

// Resize adds a [Client.Resize].
func (b *Batch) Resize(name string, capacity int, opts ...Option) {
	b.k.addResize(name, capacity, keyOf(opts))
}

// Drain adds a [Client.Drain].
func (b *Batch) Drain(name string, opts ...Option) { b.k.addNamed(wire.Drain, name, keyOf(opts)) }

// Undrain adds a [Client.Undrain].
func (b *Batch) Undrain(name string, opts ...Option) { b.k.addNamed(wire.Undrain, name, keyOf(opts)) }

// Delete adds a [Client.Delete].
func (b *Batch) Delete(name string, opts ...Option) { b.k.addNamed(wire.Delete, name, keyOf(opts)) }

var errBatchUsed = &failure{wire.InvalidRequest, "the batch has already been sent; Reset it before using it again"}

// Do sends a batch of any size. It returns nil if every write has its answer,
// be that a refusal, so check each one. Otherwise it returns the error of the
// first write whose outcome is unknown, or failing that of the first that was
// left undone. The default time-out applies to each 4,096 writes.
func (c *Client) Do(ctx context.Context, b *Batch) error {
	if b.sent > 0 {
		return nothingHappened(errBatchUsed)
	}
	c.busy.Add(1)
	defer c.busy.Add(-1)
	k := &b.k
	if k.done == nil {
		k.done = make(chan struct{}, 1)
	}
	b.sent = len(k.ops)
	for rest := k.ops; len(rest) > 0 && b.cause == nil; {
		n := min(len(rest), maxWindow)
		c.setDeadline(ctx, k, 0)
		b.cause, rest = c.settle(ctx, k, rest[:n]), rest[n:]
	}

	var unknown, undone error
	for i := range k.ops {
		switch o := &k.ops[i]; {
		case o.state == settled:
		case o.unknown():
			err := c.giveUp(k, o, b.cause)
			if unknown == nil {
				unknown, b.unknown = err, map[int]error{}
			}
			b.unknown[i] = err
		case undone == nil:
			undone = nothingHappened(b.cause)
		}
	}
	if unknown != nil {
		return unknown
	}
	return undone
}

var errBatchUnsent = &failure{wire.InvalidRequest, "this write has not been sent; pass the batch to Do"}

// Err returns the error that the i-th write would have had as a call of its own.
func (b *Batch) Err(i int) error {
	switch o := &b.k.ops[i]; {
	case o.state == settled && o.verdict == wire.OK:
		return nil
	case i >= b.sent:
		return nothingHappened(errBatchUnsent)
	case o.unknown():
		return b.unknown[i]
	default:
		return b.k.errorOf(o, b.cause)
	}
}

// Code returns "ok", the code of the i-th write's refusal, or "" if it has no
// answer. Unlike Err and Result, it never allocates.
func (b *Batch) Code(i int) string {
	if o := &b.k.ops[i]; o.state == settled {
		return o.verdict.String()
	}
	return ""
}

// ID returns the id of the i-th write's reservation if it succeeded, or else 0.
// It never allocates.
func (b *Batch) ID(i int) uint64 {
	if o := &b.k.ops[i]; o.state == settled && o.verdict == wire.OK {
		return o.reservation
	}
	return 0
}

// Result returns the i-th write's whole answer. It stays valid after Reset.
func (b *Batch) Result(i int) Result { return b.k.result(&b.k.ops[i], nil) }
