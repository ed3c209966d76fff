package allocdb

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const (
	// cancelGrace is how long a cancelled call stays to give something back.
	cancelGrace = 500 * time.Millisecond
	// hangUpInterval spaces hang-ups, since each makes the other calls send again.
	hangUpInterval = time.Second
	// absence is how long after its request an await may be too late to keep the place.
	absence = time.Second
)

// perform takes the call's one write to its end, through a wait if it has one.
// If it leaves the write unfinished, it says why.
func (c *Client) perform(ctx context.Context, k *call) error {
	o := &k.ops[0]
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		if o.state == pending {
			if err := c.settle(ctx, k, k.ops); err != nil {
				return err
			}
		}
		if !o.queued() {
			return nil
		}
		if err := c.await(ctx, k); err != nil || o.finished() {
			return err
		}
		if err := c.pause(ctx, k, backoff, nil); err != nil {
			return err
		}
	}
}

func (o *op) queued() bool   { return o.state == settled && o.code == wire.Waiting }
func (o *op) finished() bool { return o.state == settled && o.code != wire.Waiting }

// await waits in the queue, and makes the end of the wait the write's result.
func (c *Client) await(ctx context.Context, k *call) error {
	o, q := &k.ops[0], k.child()
	defer q.free()
	k.waited = true
	q.addQuery(&wire.Query{Kind: wire.Await, ID: o.reservation})
	q.onRetry = func(error) { k.strayed = true }
	late := monotonic()-(k.waitEnds-min(o.wait, forever)) > absence
	err := c.run(ctx, q, q.ops)
	k.strayed = k.strayed || late || q.epoch != k.epoch
	if q.welcome != nil {
		k.welcome, k.epoch = q.welcome, q.epoch
	}
	if err != nil {
		return err
	}
	a := &q.ops[0]
	if a.code.IsFailure() {
		return q.failure(a)
	}
	if a.code != wire.OK && a.code != wire.WaitTimeout && a.code != wire.WaitWithdrawn {
		// The reservation has left the history, but the write's stored result says how it ended.
		o.state, o.doubt = pending, true
		return nil
	}
	k.record(o, &wire.Reply{Code: a.code, Replayed: o.replayed, LSN: a.lsn, Slot: a.slot, Rest: q.restOf(a)})
	if err := k.readOutcome(o); err != nil {
		o.state, o.doubt = pending, true
		return err
	}
	o.state = settled
	c.mu.Lock()
	defer c.mu.Unlock()
	c.acks.finish(o)
	if c.conn != nil {
		c.conn.armSweep()
	}
	return nil
}

// undo takes back a reserve whose caller has gone. With a key the caller can
// come back for a grant, so then only its place in the queue is given up.
func (c *Client) undo(ctx context.Context, k *call) error {
	o := &k.ops[0]
	if o.state == pending && !k.mayShareWait(o) {
		if err := c.run(ctx, k, k.ops); err != nil {
			return err
		}
	}
	if !o.finished() && k.mayShareWait(o) {
		c.hangUp(k.epoch)
		return errWaitShared
	}
	kind := wire.Relinquish
	if o.keyed {
		kind = wire.Withdraw
	}
	if granted := o.finished() && o.verdict == wire.OK; !o.queued() && (o.keyed || !granted) {
		return nil
	}
	k.undoing = true
	u := k.child()
	defer u.free()
	u.addByHolder(kind, o.reservation, string(k.grantee(o)), "")
	u.user = k.user
	if err := c.run(ctx, u, u.ops); err != nil {
		return err
	}
	if sent := &u.ops[0]; sent.state != settled || sent.code.IsFailure() || sent.code == wire.OperationTableFull {
		if o.queued() {
			c.hangUp(k.epoch)
		}
		return u.failure(sent)
	}
	return nil
}

var errWaitShared = errors.New("another call with the key may be waiting")

// mayShareWait reports whether o's place in the queue is not its alone to give
// up. A repeat knows of the call before it. A Hold must expect one after it, as
// when a browser drops a form's first submission for the second.
func (k *call) mayShareWait(o *op) bool {
	return o.keyed && (o.replayed || k.user != 0 && hasUsers(k.welcome))
}

// hangUp ends a connection, which is the only way to end an await on it. The
// sidecar then withdraws that waiter, unless someone else awaits it too.
func (c *Client) hangUp(epoch uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	cn, now := c.conn, monotonic()
	if cn == nil || epoch != c.epoch || epoch == c.hungUp {
		return
	}
	end := func() { cn.fail(connectionLost(errors.New("it was closed to leave a queue"))) }
	soonest := c.hangUpAt + hangUpInterval
	if c.hungUp == 0 || soonest <= now {
		c.hungUp, c.hangUpAt = epoch, now
		end()
		return
	}
	c.hungUp, c.hangUpAt = epoch, soonest
	time.AfterFunc(soonest-now, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		end()
	})
}

// write runs a call of one write for a caller.
func (c *Client) write(ctx context.Context, k *call) error {
	c.busy.Add(1)
	defer c.busy.Add(-1)
	o := &k.ops[0]
	c.setDeadline(ctx, k, o.wait)
	if o.wait > 0 {
		k.waitEnds = monotonic() + min(o.wait, forever)
	}
	overBefore := ctx.Err() != nil
	cause := c.perform(ctx, k)

	// A deferred release often has a context that is already over.
	releasing := cause != nil && (o.kind == wire.Release || o.kind == wire.Relinquish) && (overBefore || errors.Is(cause, context.Canceled))
	if releasing || o.queued() {
		grace, cancel := context.WithTimeout(c.life, cancelGrace)
		defer cancel()
		k.cleanup, k.deadline = true, 0
		if releasing || c.undo(grace, k) == nil {
			_ = c.perform(grace, k)
		}
	}
	if o.unknown() {
		return c.giveUp(k, o, cause)
	}
	return k.errorOf(o, cause)
}

func (o *op) unknown() bool { return o.queued() || o.doubt && o.state != settled }

// An orphan is a write that was reported as having an unknown outcome.
type orphan struct {
	c *Client

	mu      sync.Mutex
	k       *call
	stop    func() // ends the clean-up, if any, and waits until it has let go of k
	claimed bool   // Retry has reported the outcome, so a grant is the caller's
}

func (c *Client) giveUp(k *call, o *op, cause error) error {
	p := &orphan{c: c, k: k.extract(o)}
	p.k.ops[0].doubt = true // its record must stay for Retry
	return p.leave(cause)
}

// leave reports the unknown outcome, and undoes a reserve in the background.
func (p *orphan) leave(cause error) error {
	c, k, o := p.c, p.k, &p.k.ops[0]
	if o.state == stuck {
		cause = k.failure(o)
	}
	err := &OutcomeUnknownError{Code: codeOf(cause), Err: cause, orphan: p}
	if o.isReserve() && o.state != stuck && !p.claimed && (!o.keyed || o.wait > 0) {
		ctx, cancel := context.WithCancel(c.life)
		done := make(chan struct{})
		p.stop = func() { cancel(); <-done }
		k.cleanup = true
		c.setDeadline(ctx, k, 0)
		c.busy.Add(1)
		go func() {
			defer c.busy.Add(-1)
			defer close(done)
			defer cancel()
			_ = c.undo(ctx, k) // failing that, the TTL ends it
		}()
	}
	return err
}

// Retry asks again, under the same operation id, so the write still takes
// effect at most once. It works until the sidecar's retry window has passed,
// on the same store, and while the client is open.
//
// A Reserve without a key is released in the background when its call fails.
// If that came first, Retry returns a refusal that matches [ErrEnded].
func (e *OutcomeUnknownError) Retry(ctx context.Context) (Result, error) {
	p := e.orphan
	if p == nil {
		return Result{}, e
	}
	p.c.busy.Add(1)
	defer p.c.busy.Add(-1)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stop != nil {
		p.stop()
	}
	c, k, o := p.c, p.k, &p.k.ops[0]
	k.cleanup = false
	c.setDeadline(ctx, k, o.wait)
	if k.undoing {
		// A release may be on its way, so the grant can't be handed out.
		if err := c.undo(ctx, k); err != nil {
			return Result{}, p.leave(err)
		}
	}
	if !o.queued() {
		o.state = pending
	}
	cause := c.perform(ctx, k)
	if o.unknown() {
		return Result{}, p.leave(cause)
	}
	p.claimed, k.undoing = true, false
	return k.result(o, nil), k.errorOf(o, nil)
}
