package allocdb

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// enterPoll bounds the pause between two tries at a reservation that is in use.
// Each is a write, so it isn't shorter.
const enterPoll = 250 * time.Millisecond

const needsUsers = "this sidecar is too old to keep two holds out of one reservation; upgrade it"

// Hold reserves, and then extends the reservation every third of its TTL. Defer
// Release, and do the work under the hold's Context.
//
// Cancelling ctx cancels that context too, but the renewals go on until
// Release, so that work which is still winding down keeps its resources.
//
// Calls with one key share a reservation, but only one at a time has a Hold of
// it. A later call waits as [Client.Adopt] does, within the request's Wait. If
// the earlier one releases meanwhile, it gets [ErrEnded]; if that confirms, a
// refusal whose State is Confirmed.
func (c *Client) Hold(ctx context.Context, req Request, opts ...Option) (*Hold, error) {
	return c.hold(ctx, req, opts, bootTime)
}

// Adopt makes a Hold of a reservation that the holder has already, as after a
// restart or in a worker that was given its id. It renews for ttl at a time.
//
// If another Hold has the reservation, Adopt stays until the time promised to
// that one has passed, and then takes over with a new token. If the other
// renews, and so is alive, Adopt gives up with [ErrInUse] once wait has passed.
// A failed Adopt never ends the reservation.
func (c *Client) Adopt(ctx context.Context, id uint64, holder string, ttl, wait time.Duration) (*Hold, error) {
	if wait < 0 {
		return nil, nothingHappened(&failure{wire.InvalidRequest, "the wait is negative"})
	}
	h := c.newHold(holder, ttl, bootTime)
	h.id = id
	if err := h.enter(ctx, h.now()+min(wait, forever)); err != nil {
		return nil, notBegun(err)
	}
	// Only now are its resources sure to be final: it might have been waiting.
	err := h.readResources(ctx)
	if err == nil {
		err = h.begin(ctx)
	}
	if err != nil {
		return nil, notBegun(err)
	}
	return h, nil
}

func (h *Hold) readResources(ctx context.Context) (err error) {
	k := newCall()
	defer k.free()
	k.store = h.store
	h.Reservation, err = read(ctx, h.c, k, &wire.Query{Kind: wire.GetReservation, ID: h.id}, decodeReservation)
	return err
}

func (c *Client) newHold(holder string, ttl time.Duration, now func() time.Duration) *Hold {
	return &Hold{
		c: c, holder: holder, user: max(rand.Uint64(), 1), ttl: ttl, now: now,
		lost: make(chan struct{}), renewed: make(chan struct{}, 1),
	}
}

func (c *Client) hold(ctx context.Context, req Request, opts []Option, now func() time.Duration) (*Hold, error) {
	return c.holdBy(ctx, wire.Reserve, &req, opts, now)
}

// holdBy starts a hold with a lock, or else with the reserve that suits req.
func (c *Client) holdBy(ctx context.Context, kind wire.Kind, req *Request, opts []Option, now func() time.Duration) (*Hold, error) {
	// Close must wait for the release below, should it come to that.
	c.busy.Add(1)
	defer c.busy.Add(-1)
	h, k := c.newHold(req.Holder, req.TTL, now), newCall()
	defer k.free()
	var o *op
	if kind == wire.Lock {
		o = k.addClaims(kind, req, "")
	} else {
		o = k.addReserve(req, keyOf(opts))
	}
	k.user = h.user
	sent := now()
	r, err := c.grant(ctx, k, req, opts)
	if err != nil {
		return nil, err
	}
	h.Reservation, h.store, h.id, h.token, h.until = r, k.store, r.ID, r.Token, sent+req.TTL

	// A grant that was replayed or waited for was made at a time we don't know,
	// and not to this user.
	switch {
	case !r.Replayed && !k.waited:
	case hasUsers(k.welcome):
		if err = h.enter(ctx, sent+min(req.Wait, forever)); o.keyed {
			err = asEnded(err, r)
		}
		if err == nil && h.reduced.Load() { // perhaps since the grant, by the user before
			err = h.readResources(ctx)
			if h.Replayed = r.Replayed; err == nil && o.explicit && len(h.Claims) == 0 {
				k.restoreClaims(o, &h.Reservation)
			}
		}
	case o.keyed && r.Replayed && !o.doubt && r.State == Reserved:
		err = nothingHappened(&failure{wire.UnsupportedVersion, "the key has been used already, and " + needsUsers + ", or use another key"})
	default:
		h.until, err = h.extend(ctx)
	}
	if err == nil {
		err = h.begin(ctx)
	}
	if err != nil {
		if !o.keyed {
			h.abandon()
		}
		return nil, notBegun(err)
	}
	return h, nil
}

func hasUsers(w *wire.Welcome) bool { return w.Version > wire.Version }

// notBegun words a failure that came between the grant and the start of the hold.
func notBegun(err error) error {
	if errors.Is(err, ErrRefused) || errors.Is(err, ErrHoldLost) {
		return err
	}
	return fmt.Errorf("%w before it began: %w", ErrHoldLost, asUnanswered(err))
}

// asEnded gives a keyed call whose grant r ended before it got in the refusal
// that it would have had, had it come later.
func asEnded(err error, r Reservation) error {
	e, ok := err.(*RefusedError)
	if !ok {
		return err
	}
	switch e.Code {
	case wire.ReservationExpired.String(), wire.ReservationRetired.String(), wire.InvalidState.String():
		if e.State != Confirmed && e.State != "" {
			r.State, r.TimeLeft, r.LSN = e.State, 0, e.Result.LSN
			e.Result = Result{Code: wire.OK.String(), Replayed: r.Replayed, LSN: r.LSN, Reservation: r}
			e.Message = endedMessage(r.ID, string(r.State))
		}
	}
	return e
}

// enter makes h the reservation's user. It outstays another user that has gone
// quiet, and one that renews until waitEnds.
func (h *Hold) enter(ctx context.Context, waitEnds time.Duration) error {
	var first, inUse *RefusedError
	var keepAliveAt time.Duration
	for poll := minBackoff; ; poll = min(4*poll, enterPoll) {
		r, until, err := h.prolong(ctx, wire.Enter, h.user)
		if err == nil {
			h.token, h.until, h.TimeLeft, h.LSN = r.Token, until, r.TimeLeft, r.LSN
			if r.Replayed { // so another user may have come since
				h.until, err = h.extend(ctx)
			}
			return err
		}
		if inUse != nil && ctx.Err() != nil {
			return inUse.cutShort(ctx.Err())
		}
		if !errors.Is(err, ErrInUse) {
			return err
		}
		if inUse, _ = errors.AsType[*RefusedError](err); first == nil {
			first = inUse
		}

		refusedAt := h.now()
		askAt := refusedAt + min(poll, h.ttl/3, inUse.Obstacle.TimeLeft+minBackoff)
		if inUse.promised > first.promised {
			if refusedAt >= waitEnds {
				return inUse
			}
			askAt = min(askAt, waitEnds)
		}
		if refusedAt >= keepAliveAt {
			// The reservation would otherwise expire just as its user's time ends.
			// If this fails for good, the next enter says why.
			if _, _, err := h.prolong(ctx, wire.Extend, 0); err == nil {
				keepAliveAt = refusedAt + h.ttl/3
			}
		}
		if err := h.c.pause(ctx, new(call), askAt-h.now(), nil); err != nil {
			return inUse.cutShort(err)
		}
	}
}

// begin makes sure that h has time to work in, and starts its renewals.
func (h *Hold) begin(ctx context.Context) (err error) {
	for tries := 0; h.until-h.now() < h.ttl/2; tries++ {
		if tries == 3 {
			return fmt.Errorf("%w: %w; the TTL of %v is too short", ErrHoldLost, errLapsed, h.ttl)
		}
		if h.until, err = h.extend(ctx); err != nil {
			return err
		}
	}
	h.Token = h.token
	h.ctx, h.cancel = context.WithCancelCause(ctx)
	renewing, stop := context.WithCancel(context.Background())
	h.mu.Lock()
	defer h.mu.Unlock()
	h.trouble = nil
	h.stopRenewing, h.watchdog = stop, time.AfterFunc(0, h.watch)
	h.renewer.Go(func() { h.renew(renewing) })
	return nil
}

// abandon releases, in the background, a hold that its caller never got.
func (h *Hold) abandon() {
	h.c.busy.Add(1)
	go func() {
		defer h.c.busy.Add(-1)
		_ = h.send(h.c.life, wire.Relinquish, nil) // failing that, the TTL ends it
	}()
}
