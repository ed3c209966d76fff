package allocdb

import (
	"context"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// Option is a setting of one write.
type Option struct {
	key     string
	result  *Result
	existOK bool

	hasCapacity bool
	capacity    int
}

// WithKey names a write. Until the sidecar's retry window has passed, the same
// write with the same key, from any process, gets the first one's result and
// does not run again. That goes for refusals too. "" is no key.
func WithKey(key string) Option { return Option{key: key} }

// WithResult stores the write's whole answer in r, whether it succeeds or not.
func WithResult(r *Result) Option { return Option{result: r} }

// ExistOK lets Create succeed if the resource exists already and is in the pool
// that was asked for. The [Result] then has the code "already_exists". A
// resource in any other pool is still refused, and so is one whose capacity is not
// what [WithCapacity] gives. Other writes ignore the option.
func ExistOK() Option { return Option{existOK: true} }

// WithCapacity has Create make a resource of so many units, which an [Amount]
// takes some of. The default is 1. Other writes ignore the option.
func WithCapacity(units int) Option { return Option{hasCapacity: true, capacity: units} }

func keyOf(opts []Option) (key string) {
	for _, opt := range opts {
		if opt.key != "" {
			key = opt.key
		}
	}
	return key
}

// do runs the one write in k.
func (c *Client) do(ctx context.Context, k *call, opts []Option) error {
	err := c.write(ctx, k)
	for _, opt := range opts {
		if opt.result != nil {
			*opt.result = k.result(&k.ops[0], nil)
		}
	}
	return err
}

// grant runs a write whose caller is given the reservation.
func (c *Client) grant(ctx context.Context, k *call, req *Request, opts []Option) (Reservation, error) {
	if err := c.do(ctx, k, opts); err != nil {
		return Reservation{}, err
	}
	return k.result(&k.ops[0], req).Reservation, nil
}

// Create adds a resource. The pool may be "".
func (c *Client) Create(ctx context.Context, name, pool string, opts ...Option) error {
	k := newCall()
	defer k.free()
	k.addCreate(name, pool, opts)
	return c.do(ctx, k, opts)
}

// Reserve takes all that the request asks for, or nothing. What it returns was
// live when the sidecar answered: the replay of a grant that has ended or been
// transferred is a refusal that matches [ErrEnded].
//
// If ctx ends while the request waits, it is withdrawn, unless an earlier call
// with its key queued it. If the call fails and had no key, whatever it was
// granted is released.
//
// Every call with one key gets the same reservation. If only one of them may
// work on it at a time, use [Client.Hold].
func (c *Client) Reserve(ctx context.Context, req Request, opts ...Option) (Reservation, error) {
	k := newCall()
	defer k.free()
	k.addReserve(&req, keyOf(opts))
	return c.grant(ctx, k, &req, opts)
}

// Confirm takes away a reservation's deadline. It then lasts until it is
// released or revoked.
func (c *Client) Confirm(ctx context.Context, id uint64, holder string, opts ...Option) error {
	return c.byHolder(ctx, wire.Confirm, id, holder, opts)
}

// Release ends a reservation and frees its resources, even a confirmed one. To
// clean up after a failure, use [Client.Relinquish]. So that it can be deferred,
// it tries for half a second even if ctx is cancelled or already over.
func (c *Client) Release(ctx context.Context, id uint64, holder string, opts ...Option) error {
	return c.byHolder(ctx, wire.Release, id, holder, opts)
}

// Relinquish is Release, except that it leaves a confirmed reservation alone and
// is then refused with invalid_state. So it can't undo a sale.
func (c *Client) Relinquish(ctx context.Context, id uint64, holder string, opts ...Option) error {
	return c.byHolder(ctx, wire.Relinquish, id, holder, opts)
}

// ReleasePart gives back parts of a reservation, even a confirmed one, and returns
// what is left. A part is [Whole], for all that is held of a resource, or an
// [Amount]. All are given back or none. The rest keeps its id, token and deadline.
// Giving back the last part ends it, and the State is then Released.
//
// Unlike a Release, a second call gives back more. So give a refund a key.
func (c *Client) ReleasePart(ctx context.Context, id uint64, holder string, parts []Claim, opts ...Option) (Reservation, error) {
	k := newCall()
	defer k.free()
	k.addReleasePart(id, holder, parts, keyOf(opts))
	return c.grant(ctx, k, nil, opts)
}

// Extend makes an unconfirmed reservation last at least ttl from now. It never
// shortens one.
func (c *Client) Extend(ctx context.Context, id uint64, holder string, ttl time.Duration, opts ...Option) (Reservation, error) {
	k := newCall()
	defer k.free()
	k.addProlong(wire.Extend, id, holder, ttl, keyOf(opts))
	return c.grant(ctx, k, nil, opts)
}

// Transfer gives a reservation to another holder, with a new token.
func (c *Client) Transfer(ctx context.Context, id uint64, holder, to string, opts ...Option) (Reservation, error) {
	k := newCall()
	defer k.free()
	k.addTransfer(id, holder, to, keyOf(opts))
	return c.grant(ctx, k, nil, opts)
}

// Revoke takes a confirmed reservation from its holder. Its resources stay
// blocked until Reclaim.
func (c *Client) Revoke(ctx context.Context, id uint64, opts ...Option) error {
	return c.byID(ctx, wire.Revoke, id, opts)
}

// Reclaim frees the resources of a revoked reservation. Call it once you know
// that the holder has stopped using them.
func (c *Client) Reclaim(ctx context.Context, id uint64, opts ...Option) error {
	return c.byID(ctx, wire.Reclaim, id, opts)
}

// Evict asks the holder of an unconfirmed reservation to go. Its renewals, confirm
// and transfer are then refused with [ErrRevoked]. Its resources come free at its
// release or its deadline, and never sooner.
func (c *Client) Evict(ctx context.Context, id uint64, opts ...Option) error {
	return c.byID(ctx, wire.Evict, id, opts)
}

// Resize sets a resource's capacity. Lowering it below what is held takes nothing
// from anyone: grants stop until there is room.
func (c *Client) Resize(ctx context.Context, name string, capacity int, opts ...Option) error {
	k := newCall()
	defer k.free()
	k.addResize(name, capacity, keyOf(opts))
	return c.do(ctx, k, opts)
}

// Drain stops new grants of a resource. Its present holder keeps it.
func (c *Client) Drain(ctx context.Context, name string, opts ...Option) error {
	return c.byName(ctx, wire.Drain, name, opts)
}

// Undrain lets a resource be granted again.
func (c *Client) Undrain(ctx context.Context, name string, opts ...Option) error {
	return c.byName(ctx, wire.Undrain, name, opts)
}

// Delete removes a resource that nobody holds or waits for.
func (c *Client) Delete(ctx context.Context, name string, opts ...Option) error {
	return c.byName(ctx, wire.Delete, name, opts)
}

func (c *Client) byID(ctx context.Context, kind wire.Kind, id uint64, opts []Option) error {
	k := newCall()
	defer k.free()
	k.addByID(kind, id, keyOf(opts))
	return c.do(ctx, k, opts)
}

func (c *Client) byHolder(ctx context.Context, kind wire.Kind, id uint64, holder string, opts []Option) error {
	k := newCall()
	defer k.free()
	k.addByHolder(kind, id, holder, keyOf(opts))
	return c.do(ctx, k, opts)
}

func (c *Client) byName(ctx context.Context, kind wire.Kind, name string, opts []Option) error {
	k := newCall()
	defer k.free()
	k.addNamed(kind, name, keyOf(opts))
	return c.do(ctx, k, opts)
}
