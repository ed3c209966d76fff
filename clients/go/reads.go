package allocdb

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// watchPoll is how long the sidecar may keep a watch's reply for want of events.
const watchPoll = 2 * time.Second

// ReadOption is a setting of one get or list.
type ReadOption struct{ lsn uint64 }

// WithRequiredLSN has a read refused with fence_not_applied unless the sidecar
// has applied this LSN.
func WithRequiredLSN(lsn uint64) ReadOption { return ReadOption{lsn} }

func requiredLSN(opts []ReadOption) (lsn uint64) {
	for _, opt := range opts {
		lsn = max(lsn, opt.lsn)
	}
	return lsn
}

// query asks q, which may take wait longer than usual, and returns what an ok
// adds. Queries that share k go to one store.
func (c *Client) query(ctx context.Context, k *call, q *wire.Query, wait time.Duration) ([]byte, error) {
	c.busy.Add(1)
	defer c.busy.Add(-1)
	k.ops, k.args, k.replies = k.ops[:0], k.args[:0], k.replies[:0]
	k.addQuery(q)
	c.setDeadline(ctx, k, wait)
	o := &k.ops[0]
	var cause error
	if o.state == pending {
		cause = c.run(ctx, k, k.ops)
	}
	return k.restOf(o), k.errorOf(o, cause)
}

func garbled(cause error) error { return nothingHappened(protocolError(cause)) }

func get[T any](ctx context.Context, c *Client, q *wire.Query, decode decoder[T]) (T, error) {
	k := newCall()
	defer k.free()
	return read(ctx, c, k, q, decode)
}

func read[T any](ctx context.Context, c *Client, k *call, q *wire.Query, decode decoder[T]) (none T, err error) {
	b, err := c.query(ctx, k, q, 0)
	if err != nil {
		return none, err
	}
	v, _, err := decode(k, b)
	if err != nil {
		return none, garbled(err)
	}
	return v, nil
}

// GetResource reads a resource.
func (c *Client) GetResource(ctx context.Context, name string, opts ...ReadOption) (Resource, error) {
	return get(ctx, c, &wire.Query{Kind: wire.GetResource, Name: []byte(name), RequiredLSN: requiredLSN(opts)}, decodeResource)
}

// GetReservation reads a reservation, live or recently ended.
func (c *Client) GetReservation(ctx context.Context, id uint64, opts ...ReadOption) (Reservation, error) {
	return get(ctx, c, &wire.Query{Kind: wire.GetReservation, ID: id, RequiredLSN: requiredLSN(opts)}, decodeReservation)
}

// GetPool reads a pool's counts.
func (c *Client) GetPool(ctx context.Context, name string, opts ...ReadOption) (Pool, error) {
	return get(ctx, c, &wire.Query{Kind: wire.GetPool, Name: []byte(name), RequiredLSN: requiredLSN(opts)}, decodePool)
}

// AppliedLSN returns the LSN of the latest change. To follow a list without a
// gap, take it before listing and Watch from the next one.
func (c *Client) AppliedLSN(ctx context.Context) (uint64, error) {
	return get(ctx, c, &wire.Query{Kind: wire.Ping}, func(k *call, b []byte) (uint64, []byte, error) { return k.ops[0].lsn, b, nil })
}

// ListResources yields the matching resources in no set order, fetching them a
// page at a time. One that exists throughout appears exactly once. An error is
// the last thing yielded.
func (c *Client) ListResources(ctx context.Context, f Filter, opts ...ReadOption) iter.Seq2[Resource, error] {
	return pages(ctx, c, wire.Query{Kind: wire.ListResources, RequiredLSN: requiredLSN(opts)}, f, decodeResource)
}

// ListReservations is like ListResources. A reservation matches a pool or prefix
// if one of its resources does, or if it waits on that pool. To see who holds a
// resource, set the filter's Resource.
func (c *Client) ListReservations(ctx context.Context, f Filter, opts ...ReadOption) iter.Seq2[Reservation, error] {
	return pages(ctx, c, wire.Query{Kind: wire.ListReservations, RequiredLSN: requiredLSN(opts)}, f, decodeReservation)
}

// ListPools is like ListResources. Only the filter's Pool and Prefix count.
func (c *Client) ListPools(ctx context.Context, f Filter, opts ...ReadOption) iter.Seq2[Pool, error] {
	return pages(ctx, c, wire.Query{Kind: wire.ListPools, RequiredLSN: requiredLSN(opts)}, f, decodePool)
}

// Watch yields the matching changes in order, starting at the LSN from, or if
// that is 0 when the loop starts. It goes on until the loop is left or it yields
// an error: [ErrWatchLagged] if events were missed or the store was replaced, or
// an [UnavailableError] when ctx ends or the sidecar stays away.
func (c *Client) Watch(ctx context.Context, f Filter, from uint64) iter.Seq2[Event, error] {
	return pages(ctx, c, wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: from}}, f, decodeEvent)
}

func (f *Filter) encode() (wire.Filter, error) {
	w := wire.Filter{Pool: []byte(f.Pool), Holder: []byte(f.Holder), Prefix: []byte(f.Prefix)}
	if f.State == "" {
		return w, nil
	}
	var known []string
	for w.State = wire.StateAvailable; w.State <= wire.StateDrained; w.State++ {
		if w.State.String() == string(f.State) {
			return w, nil
		}
		known = append(known, w.State.String())
	}
	return w, nothingHappened(&failure{wire.InvalidRequest, fmt.Sprintf("the state %q is none of %v", f.State, known)})
}

func pages[T any](ctx context.Context, c *Client, first wire.Query, f Filter, decode decoder[T]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		if err := walk(ctx, c, first, f, decode, yield); err != nil {
			var none T
			yield(none, err)
		}
	}
}

// listAgain ends a list or watch whose position is in a store that has gone.
// The sidecar gives the same codes for a position from before a restart.
func listAgain(kind wire.Kind) error {
	code := wire.CursorExpired.String()
	if kind == wire.Watch {
		code = wire.WatchLagged.String()
	}
	return &RefusedError{Code: code, Message: ErrStoreChanged.Error() + "; list again", Result: Result{Code: code}, cause: ErrStoreChanged}
}

// answers reports whether a ping is answered promptly.
func (c *Client) answers(ctx context.Context, k *call) bool {
	ctx, cancel := context.WithTimeout(ctx, min(c.timeout, 3*time.Second))
	defer cancel()
	_, err := c.query(ctx, k, &wire.Query{Kind: wire.Ping}, 0)
	return err == nil || errors.Is(err, ErrStoreChanged)
}

func walk[T any](ctx context.Context, c *Client, q wire.Query, f Filter, decode decoder[T], yield func(T, error) bool) (err error) {
	if q.Filter, err = f.encode(); err != nil {
		return err
	}
	if q.Resource = []byte(f.Resource); f.Resource != "" && q.Kind != wire.ListReservations {
		return nothingHappened(&failure{wire.InvalidRequest, "only ListReservations takes a filter's Resource; use its Prefix"})
	}
	var wait time.Duration
	if q.Kind == wire.Watch {
		wait = watchPoll
	}
	k := newCall()
	defer k.free()
	for {
		b, err := c.query(ctx, k, &q, wait)
		if q.Kind == wire.Watch && errors.Is(err, errTimedOut) && c.answers(ctx, k) {
			// It may be this process that was stopped for so long.
			b, err = c.query(ctx, k, &q, wait)
		}
		if errors.Is(err, ErrStoreChanged) {
			return listAgain(q.Kind)
		}
		if err != nil {
			return err
		}
		var page wire.Page
		if b, err = page.Decode(b); err != nil {
			return garbled(err)
		}
		if q.Kind == wire.Watch && page.Next.LSN == 0 || q.Kind != wire.Watch && page.Cursor != 0 && page.Cursor == q.Cursor {
			return garbled(errors.New("a page leads nowhere"))
		}
		for range page.Count {
			var v T
			if v, b, err = decode(k, b); err != nil {
				return garbled(err)
			}
			if !yield(v, nil) {
				return nil
			}
		}
		if q.Cursor, q.From = page.Cursor, page.Next; q.Kind != wire.Watch && q.Cursor == 0 {
			return nil
		}
	}
}
