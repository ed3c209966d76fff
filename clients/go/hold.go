package allocdb

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// holdPoll bounds how long a hold goes without looking at the boot clock. Go's
// timers stand still while the machine is suspended.
const holdPoll = 100 * time.Millisecond

var errLapsed = errors.New("it could not be renewed in time")

// Hold is a reservation that renews itself until Release or Confirm. Its
// methods are safe for concurrent use.
type Hold struct {
	// Reservation is as it was when the hold began, even after a ReleasePart.
	Reservation

	c      *Client
	store  *store
	id     uint64
	token  uint64
	holder string
	user   uint64 // tells this Hold from others of the same reservation
	ttl    time.Duration
	now    func() time.Duration

	ctx           context.Context
	cancel        context.CancelCauseFunc
	lost, renewed chan struct{}
	stopRenewing  context.CancelFunc
	renewer       sync.WaitGroup
	ending        sync.Mutex  // held through Release, ReleasePart and Confirm
	reduced       atomic.Bool // the latest renewal or enter said that a part has been given back

	mu       sync.Mutex
	until    time.Duration // on the boot clock: the sidecar can't regrant before this
	watchdog *time.Timer
	trouble  error // why the latest renewal failed
	err      error // why it is lost
	over     bool  // Release or Confirm has ended it
	letGo    bool  // there is nothing for Release to send
	parting  bool  // ReleasePart is under way, and may be giving back the last part
}

// send confirms or relinquishes, on the store that made the grant and no other.
func (h *Hold) send(ctx context.Context, kind wire.Kind, opts []Option) error {
	k := newCall()
	defer k.free()
	k.store, k.user, k.cleanup = h.store, h.user, kind == wire.Relinquish
	k.addByHolder(kind, h.id, h.holder, keyOf(opts))
	return h.c.do(ctx, k, opts)
}

// prolong sends an extend or an enter, and returns how long that guarantees. The
// sidecar counts the TTL from some moment after the request left, so counting
// from before it left is safe.
func (h *Hold) prolong(ctx context.Context, kind wire.Kind, user uint64) (_ Reservation, until time.Duration, _ error) {
	k := newCall()
	defer k.free()
	k.store, k.user, k.onRetry = h.store, user, h.noteTrouble
	k.addProlong(kind, h.id, h.holder, h.ttl, "")
	sent := h.now()
	r, err := h.c.grant(ctx, k, nil, nil)
	h.reduced.Store(k.reduced)
	if h.store == nil { // an adopted reservation's first request
		h.store = k.store
	}
	return r, sent + h.ttl, err
}

// extend renews once.
func (h *Hold) extend(ctx context.Context) (time.Duration, error) {
	r, until, err := h.prolong(ctx, wire.Extend, h.user)
	if err == nil && r.Token != h.token {
		err = &RefusedError{Code: wire.HolderMismatch.String(), Message: "the reservation was transferred, and has a new token"}
	}
	return until, err
}

// errNotOurs matches the refusals after which no renewal can succeed.
var errNotOurs = refusals(wire.ReservationNotFound, wire.ReservationRetired, wire.HolderMismatch,
	wire.ReservationExpired, wire.ReservationRevoked, wire.InvalidState, wire.ReservationInUse)

// errReleased matches the refusals of a renewal that comes after a release.
var errReleased = refusals(wire.InvalidState, wire.ReservationRetired)

func (h *Hold) renew(ctx context.Context) {
	for pause := time.Duration(0); ; {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-h.store.replaced:
			err = ErrStoreChanged
		case <-h.c.closing:
			err = ErrClosed
		case <-time.After(pause):
			if early := h.Remaining() - h.ttl*2/3; early > 0 {
				pause = min(early, holdPoll)
				continue
			}
		}
		var until time.Duration
		if err == nil {
			until, err = h.extend(ctx)
		}
		if ctx.Err() != nil && err != nil {
			return
		}
		h.noteRenewal(until, err)
		if pause = 0; err != nil {
			pause = min(h.ttl/20, holdPoll)
		}
	}
}

// noteTrouble keeps the reason why a renewal is still trying, since the hold
// may be lost before that gives up.
func (h *Hold) noteTrouble(cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.trouble = nothingHappened(cause)
}

// asUnanswered makes a renewal's unknown outcome a plain lack of an answer. In
// the error of Confirm, it would pass for the confirm's own, and invite a Retry.
func asUnanswered(err error) error {
	if unknown, ok := err.(*OutcomeUnknownError); ok {
		return &UnavailableError{Code: unknown.Code, Err: unknown.Err}
	}
	return err
}

func (h *Hold) noteRenewal(until time.Duration, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch h.trouble = asUnanswered(err); {
	case errors.Is(err, ErrStoreChanged):
		h.letGo = true
		h.lose(ErrStoreChanged)
	case errors.Is(err, ErrClosed):
		h.lose(ErrClosed)
	case errors.Is(err, ErrRevoked):
		h.lose(err) // an evicted reservation keeps its resources until its release
	case h.parting && errors.Is(err, errReleased):
		// ReleasePart's reply tells whether that was its doing. If not, the next renewal is refused too.
	case errors.Is(err, errNotOurs):
		h.letGo = true
		h.lose(err)
	case err == nil && h.left() > 0:
		h.until = until
		select {
		case h.renewed <- struct{}{}:
		default:
		}
	}
}

// margin is how long before its guarantee ends that a hold counts as lost, so
// that a timer which fires late still warns in time.
func (h *Hold) margin() time.Duration { return h.ttl / 10 }

// left returns the guaranteed time, and notices when too little is left. h.mu is held.
func (h *Hold) left() time.Duration {
	left := h.until - h.now()
	if left <= h.margin() && h.trouble != nil {
		h.lose(fmt.Errorf("%w: %w", errLapsed, h.trouble))
	} else if left <= h.margin() {
		h.lose(errLapsed)
	}
	if h.err != nil || h.over {
		return 0
	}
	return left
}

func (h *Hold) lose(cause error) {
	if h.err == nil && !h.over {
		h.err = fmt.Errorf("%w: %w", ErrHoldLost, cause)
		h.cancel(h.err)
		close(h.lost)
		h.stopRenewing()
	}
}

func (h *Hold) watch() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if left := h.left(); left > 0 {
		h.watchdog.Reset(min(left-h.margin(), holdPoll))
	}
}

// Context is cancelled when the hold is lost, released or confirmed, or the
// context that it was made with ends. After a loss its cause matches [ErrHoldLost].
func (h *Hold) Context() context.Context { return h.ctx }

// Lost is closed when a renewal is refused, or when none has succeeded and a
// tenth of the TTL is left.
func (h *Hold) Lost() <-chan struct{} { return h.lost }

// Renewed receives after a renewal, when Remaining has grown. Signals that
// nobody takes merge into one.
func (h *Hold) Renewed() <-chan struct{} { return h.renewed }

// Remaining returns how long the reservation is sure not to expire, or 0 once
// the hold is lost or over. To turn it into a deadline, read your clock first.
func (h *Hold) Remaining() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.left()
}

// Err returns nil unless the hold is lost, and then an error that matches
// [ErrHoldLost]. That wraps the last renewal's [RefusedError] or
// [UnavailableError], if it had one. Err reads the clock, so it is right even
// just after a pause.
func (h *Hold) Err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.left()
	return h.err
}

// RenewalErr returns why the latest renewal has not succeeded, or nil. It warns
// of a loss while there is still time to wind down.
func (h *Hold) RenewalErr() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.trouble
}

// end closes the hold. It returns the loss, if there was one, and whether a
// release is still to be sent.
func (h *Hold) end(letGo bool) (release bool, lost error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.left()
	release, h.over, h.letGo = !h.letGo, true, h.letGo || letGo
	h.watchdog.Stop()
	h.cancel(nil)
	return release, h.err
}

// Release stops the renewals and frees the resources. It takes no context
// because it must work after a cancellation; the client's time-out bounds it.
// If the hold was lost, even since its last renewal, it returns that error, and
// still frees an evicted one. Later calls send nothing. It never frees a
// reservation that has been confirmed, by whatever means.
func (h *Hold) Release() error {
	h.ending.Lock()
	defer h.ending.Unlock()
	release, lost := h.end(true)
	h.stopRenewing()
	h.renewer.Wait()
	var err error
	if release {
		err = h.send(context.Background(), wire.Relinquish, nil)
	}
	if lost == nil && err != nil {
		lost = h.lossShownBy(err)
	}
	if lost != nil {
		return lost
	}
	return err
}

// lossShownBy learns from a failed release of a loss that no renewal had met yet.
func (h *Hold) lossShownBy(err error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	e, refused := errors.AsType[*RefusedError](err)
	maybeConfirmed := refused && e.Code == wire.InvalidState.String() && (e.State == "" || e.State == Confirmed)
	// Later, the reservation may just as well have run out after the work had ended.
	taken := errors.Is(err, errNotOurs) && !maybeConfirmed && h.now() < h.until
	if taken || errors.Is(err, ErrStoreChanged) {
		h.err = fmt.Errorf("%w: %w", ErrHoldLost, asUnanswered(err))
		close(h.lost)
	}
	return h.err
}

var errHoldOver = &failure{wire.InvalidState, "the hold has been released or confirmed; to give back part of a sale, use Client.ReleasePart"}

// ReleasePart gives back parts as [Client.ReleasePart] does, and returns what is
// left, which the hold goes on renewing. Stop using the parts first. Giving back
// the last part ends the hold, as Release does.
func (h *Hold) ReleasePart(ctx context.Context, parts []Claim, opts ...Option) (Reservation, error) {
	h.ending.Lock()
	defer h.ending.Unlock()
	if err := h.setParting(true); err != nil {
		return Reservation{}, err
	}
	k := newCall()
	defer k.free()
	k.store, k.user = h.store, h.user
	k.addReleasePart(h.id, h.holder, parts, keyOf(opts))
	left, err := h.c.grant(ctx, k, nil, opts)
	if err == nil && (left.State == Released || left.State == Retired) {
		_, _ = h.end(true)
		h.stopRenewing()
	}
	_ = h.setParting(false)
	return left, err
}

// setParting fails if the hold is lost or over.
func (h *Hold) setParting(parting bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.left(); h.err != nil {
		return h.err
	} else if h.over {
		return nothingHappened(errHoldOver)
	}
	h.parting = parting
	return nil
}

// Confirm ends the hold by making its reservation permanent. If it succeeds, or
// its outcome is unknown, a later Release does nothing.
func (h *Hold) Confirm(ctx context.Context, opts ...Option) error {
	h.ending.Lock()
	defer h.ending.Unlock()
	h.stopRenewing()
	h.renewer.Wait()
	err := h.Err()
	if err == nil {
		err = h.send(ctx, wire.Confirm, opts)
	}
	_, _ = h.end(err == nil || errors.Is(err, ErrOutcomeUnknown))
	return err
}
