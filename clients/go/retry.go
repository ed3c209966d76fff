package allocdb

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const (
	minBackoff = time.Millisecond
	maxBackoff = 100 * time.Millisecond
	// telling is how long a silence must last to say more than the answer before it.
	telling = time.Second
)

// setDeadline gives k the default time-out, unless ctx has a deadline.
func (c *Client) setDeadline(ctx context.Context, k *call, wait time.Duration) {
	k.deadline = 0
	if _, ok := ctx.Deadline(); !ok {
		k.deadline = monotonic() + c.timeout + min(max(wait, 0), forever)
	}
}

// closed returns the channel whose closing ends k.
func (c *Client) closed(k *call) <-chan struct{} {
	if k.cleanup {
		return c.life.Done()
	}
	return c.closing
}

func (c *Client) closedTo(k *call) error {
	if isClosed(c.closed(k)) {
		return ErrClosed
	}
	return nil
}

// pause waits for d or for ready, and fails if the call ends first.
func (c *Client) pause(ctx context.Context, k *call, d time.Duration, ready <-chan struct{}) error {
	var err error
	if left := k.deadline - monotonic(); k.deadline != 0 && left <= d {
		d, err = left, errTimedOut
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ready:
		return nil
	case <-timer.C:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-c.closed(k):
		return ErrClosed
	}
}

// persist calls try until it succeeds, fails for good, or the call ends.
func (c *Client) persist(ctx context.Context, k *call, try func() error) error {
	var last error
	var lastAt time.Duration
	err := ctx.Err()
	for backoff := minBackoff; err == nil; backoff = min(2*backoff, maxBackoff) {
		if err = try(); err == nil {
			return nil
		}
		if _, ok := err.(transient); !ok {
			break
		}
		if k.onRetry != nil {
			k.onRetry(err)
		}
		last, err = err, c.pause(ctx, k, backoff/2+rand.N(backoff/2), nil)
		lastAt = monotonic()
	}
	if s, ok := err.(*silence); ok && last != nil {
		if monotonic()-lastAt >= telling {
			return err
		}
		err = s.cause
	}
	if last != nil && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)) {
		return fmt.Errorf("%w; gave up: %w", last, err)
	}
	return err
}

// turnedAway reports that the sidecar had no room for o, and that it has never run.
func (o *op) turnedAway() bool { return o.code == wire.Overloaded && !o.doubt }

// run makes attempts until every op of the window is settled or stuck, or else
// says why some are left pending.
func (c *Client) run(ctx context.Context, k *call, window []op) error {
	defer c.returnAcks(k)
	return c.persist(ctx, k, func() error { return c.attempt(ctx, k, window) })
}

func (c *Client) attempt(ctx context.Context, k *call, window []op) error {
	pinged := !window[0].kind.IsWrite()
	for connected := false; ; {
		var err error
		c.mu.Lock()
		switch {
		case c.conn == nil && connected:
			c.mu.Unlock()
			return connectionLost(errors.New("it closed after the hello"))
		case c.conn == nil:
			c.mu.Unlock()
			err, connected = c.connect(ctx, k), true
		case !pinged && monotonic() > c.conn.staleAt:
			// An old first slot would use up the write's retry window.
			c.mu.Unlock()
			err, pinged = c.ping(ctx, k), true
		default:
			return c.exchange(ctx, k, window)
		}
		if err != nil {
			return err
		}
	}
}

func (c *Client) ping(ctx context.Context, parent *call) error {
	k := parent.child()
	defer k.free()
	k.addQuery(&wire.Query{Kind: wire.Ping})
	return c.attempt(ctx, k, k.ops)
}

// child returns a call for a request made on k's behalf.
func (k *call) child() *call {
	child := newCall()
	child.store, child.deadline, child.cleanup = k.store, k.deadline, k.cleanup
	return child
}

// exchange sends the pending ops on the current connection and judges what
// comes back. It is entered with c.mu held, and releases it.
func (c *Client) exchange(ctx context.Context, k *call, window []op) error {
	defer c.mu.Unlock()
	if err := c.closedTo(k); err != nil {
		return err
	}
	first := k.store == nil
	if !first && k.store != c.store {
		return ErrStoreChanged
	}
	cn := c.conn
	if err := cn.send(k, window); err != nil {
		return err
	}

	c.mu.Unlock()
	if cancelled := ctx.Done(); cn.readFor(ctx, cancelled, k) || cancelled == nil {
		<-k.done
	} else {
		select {
		case <-k.done:
		case <-cancelled:
			c.mu.Lock()
			if k.conn != nil {
				cn.detach(k, ctx.Err())
			}
			c.mu.Unlock()
			<-k.done
		}
	}
	c.mu.Lock()

	if first && k.unsent {
		k.store = nil
	}
	return c.judge(cn, k, window)
}

// judge moves each op on from the attempt that has just ended, and returns nil
// if none needs another.
func (c *Client) judge(cn *conn, k *call, window []op) error {
	k.carried = slices.DeleteFunc(k.carried, func(r ackRange) bool {
		o := &window[r.carrier]
		return o.state == answered && !o.code.IsFailure()
	})
	err := k.err
	if err != nil && errors.Is(err, context.DeadlineExceeded) && window[0].isPrompt() {
		err = &silence{c.path, err}
	}
	for i := range window {
		o := &window[i]
		if o.state == inFlight {
			o.state, o.doubt = pending, o.doubt || o.kind.IsWrite() && !k.unsent
		}
		if o.state != answered {
			continue
		}
		if o.kind.IsWrite() && !o.code.IsFailure() {
			if bad := k.readOutcome(o); bad != nil {
				o.state, o.doubt, err = pending, true, bad
				cn.fail(bad)
				continue
			}
		}
		o.advance()
		if o.code != wire.OK {
			k.refused = true
		}
		switch {
		case o.state == pending && err == nil:
			err = transient{k.failure(o)}
		case o.state == settled && o.code != wire.Waiting && !o.code.IsFailure():
			c.acks.finish(o)
		}
	}
	if c.acks.ids > fewAcks {
		cn.armSweep()
	}
	return err
}

// isPrompt reports whether a sound sidecar answers o at once.
func (o *op) isPrompt() bool {
	return o.kind != wire.Await && o.kind != wire.Watch && o.kind != wire.Checkpoint && o.kind != wire.Backup
}

// advance holds the retry rules: it says what a reply means for its request.
func (o *op) advance() {
	switch code := o.code; {
	case code.IsIndefinite():
		o.state, o.doubt = pending, o.kind.IsWrite()
	case o.turnedAway() && o.kind.IsWrite():
		// Its retry window need not start before an attempt that may run.
		o.state, o.epoch = pending, 0
	case passing(code):
		o.state = pending
	case code == wire.RetryWindowPassed && !o.doubt && !o.keyed:
		// The id is ours and no attempt has run, so it can start afresh.
		o.state, o.epoch = pending, 0
	case code == wire.RetryWindowPassed:
		o.state, o.doubt = stuck, true
	case code == wire.OperationTableFull && o.doubt:
		// This refusal isn't stored, so an attempt still on its way could yet run.
		o.state = pending
	case code.IsFailure() && o.doubt:
		o.state = stuck
	default:
		o.state = settled
	}
}

// passing reports whether a failure is one that waiting may cure.
func passing(code wire.Code) bool {
	return code == wire.Overloaded || code == wire.ShuttingDown || code == wire.Recovering || code == wire.StorageStalled || code.IsIndefinite()
}

var errOutcome = protocolError(errors.New("a result doesn't fit its command"))

// shortestOutcome is the size of an outcome that has a reservation but no names.
var shortestOutcome = len((&wire.Outcome{Reservation: wire.Reservation{ID: 1}}).Append(nil))

// readOutcome checks a write's result, and whether a hold that it shows is live.
func (k *call) readOutcome(o *op) error {
	grantee, rest := k.grantee(o), k.restOf(o)
	if grantee == nil && o.code == wire.OK && len(rest) >= shortestOutcome && rest[2] == 1 {
		// Only the id is needed yet, and decoding the rest is a sixth of a batch's cost.
		o.reservation = le.Uint64(rest[3:])
		return nil
	}
	var out wire.Outcome
	if err := out.Decode(rest); err != nil {
		return protocolError(err)
	}
	v := &out.Reservation
	o.reservation, k.reduced = v.ID, v.Reduced
	if o.code == wire.Waiting && (o.wait <= 0 || v.ID == 0) {
		return errOutcome
	}
	if o.code != wire.OK || grantee == nil {
		return nil
	}
	switch late := o.replayed || k.waited; {
	case v.ID == 0:
		return errOutcome
	case v.State == wire.StateRetired:
		o.verdict = wire.ReservationRetired
	case string(v.Holder) != string(grantee):
		o.verdict = wire.HolderMismatch
	case v.State == wire.StateExpired, v.State == wire.StateReserved && late && v.Deadline < o.slot:
		o.verdict = wire.ReservationExpired
	case v.State == wire.StateRevoking, v.State == wire.StateRevoked, v.State == wire.StateReserved && v.Evicted:
		o.verdict = wire.ReservationRevoked
	case v.State != wire.StateReserved && v.State != wire.StateConfirmed:
		o.verdict = wire.InvalidState
	}
	return nil
}
