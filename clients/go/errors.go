package allocdb

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/allocdb/allocdb/wire"
)

// The three kinds of failure, for errors.Is. Each has a type for errors.As.
var (
	ErrRefused        = errors.New("allocdb: refused")
	ErrUnavailable    = errors.New("allocdb: unavailable")
	ErrOutcomeUnknown = errors.New("allocdb: outcome unknown")
)

// Common refusals, for errors.Is. [RefusedError.Code] tells all of them apart.
var (
	// ErrBusy is resource_busy or pool_exhausted.
	ErrBusy = refusals(wire.ResourceBusy, wire.PoolExhausted)
	// ErrExists is already_exists.
	ErrExists = refusals(wire.AlreadyExists)
	// ErrNotFound is resource_not_found, pool_not_found, reservation_not_found or reservation_retired.
	ErrNotFound = refusals(wire.ResourceNotFound, wire.PoolNotFound, wire.ReservationNotFound, wire.ReservationRetired)
	// ErrExpired is reservation_expired.
	ErrExpired = refusals(wire.ReservationExpired)
	// ErrRevoked is reservation_revoked: the reservation was revoked or evicted.
	ErrRevoked = refusals(wire.ReservationRevoked)
	// ErrHolderMismatch is holder_mismatch.
	ErrHolderMismatch = refusals(wire.HolderMismatch)
	// ErrWaitTimeout is wait_timeout.
	ErrWaitTimeout = refusals(wire.WaitTimeout)
	// ErrConflict is operation_conflict: the key was used for another command.
	ErrConflict = refusals(wire.OperationConflict)
	// ErrInUse is reservation_in_use: another Hold has the reservation.
	ErrInUse = refusals(wire.ReservationInUse)
	// ErrAmountOutOfRange is amount_out_of_range: an amount is 0, or is more than
	// the capacity, or than the reservation has to give back.
	ErrAmountOutOfRange = refusals(wire.AmountOutOfRange)
	// ErrNotHeld is resource_not_held: a part to give back is not in the reservation.
	ErrNotHeld = refusals(wire.ResourceNotHeld)
	// ErrWatchLagged is watch_lagged.
	ErrWatchLagged = refusals(wire.WatchLagged)
	// ErrEnded means that a Reserve, Hold, Extend or Transfer succeeded earlier, but
	// that its reservation has since ended or gone to another holder.
	ErrEnded = errors.New("allocdb: the reservation has ended")
)

// Causes that an error may wrap.
var (
	ErrClosed       = errors.New("the client is closed")
	ErrProtocol     = errors.New("protocol error")
	ErrStoreChanged = errors.New("another store now serves the socket: the data was restored, repaired or replaced")
	ErrHoldLost     = errors.New("allocdb: the hold is lost")
)

type codeSet struct{ codes []wire.Code }

func refusals(codes ...wire.Code) error { return &codeSet{codes} }

func (s *codeSet) Error() string { return "allocdb: " + s.codes[0].String() }

// RefusedError is a definite no. The call changed nothing.
type RefusedError struct {
	Code     string // the result code, such as "resource_busy"
	Resource string // the resource concerned, if it is about one
	Message  string // what is wrong, and what to do
	// Result is the sidecar's answer. If the error matches ErrEnded, it has the
	// earlier "ok" and the reservation as it is now, and Code says how that ended.
	Result Result
	// State is that of the call's reservation, if the refusal is due to it. With
	// invalid_state it tells Confirmed from Released. Otherwise it is "".
	State State
	// Obstacle is what stands in the way. Its ID is 0 if the sidecar named nothing.
	Obstacle Obstacle
	// Pool is the pool concerned, if a request for resources is refused because of one.
	Pool string

	promised uint64 // for reservation_in_use: the last slot of the other user's time
	strayed  bool   // for wait_withdrawn: the sidecar may have lost touch with the caller
	cause    error
}

// Obstacle is the reservation that a refusal is due to. For resource_busy,
// pool_exhausted and wait_timeout, it is a waiter for whom the resources are set
// aside. For invalid_state and reservation_in_use, it is the call's own.
type Obstacle struct {
	ID     uint64
	Holder string
	// TimeLeft is of a waiter's wait, of the time promised to another Hold, or of a TTL.
	TimeLeft time.Duration
}

// cutShort notes that a call which was waiting out this refusal was stopped.
func (e *RefusedError) cutShort(cause error) error {
	e.Message, e.cause = fmt.Sprintf("%s; gave up: %v", e.Message, cause), cause
	return e
}

// impliedState is the state that a code stands for.
var impliedState = map[wire.Code]State{
	wire.ReservationExpired: Expired, wire.ReservationRetired: Retired,
}

func endedMessage(id uint64, fate string) string {
	return fmt.Sprintf("this request succeeded earlier, but reservation %d is now %s; to reserve anew, use another key or none", id, fate)
}

func (e *RefusedError) Error() string { return "allocdb: " + e.Code + ": " + e.Message }

// Unwrap returns what cut a wait short, such as the context's error, or
// [ErrStoreChanged] if that ended a list or watch, or else nil.
func (e *RefusedError) Unwrap() error { return e.cause }

// Is matches ErrRefused and the variable for the code.
func (e *RefusedError) Is(target error) bool {
	if set, ok := target.(*codeSet); ok {
		for _, code := range set.codes {
			if code.String() == e.Code {
				return true
			}
		}
	}
	return target == ErrRefused || target == ErrEnded && e.Result.Code == wire.OK.String()
}

// UnavailableError means that the call ended without an answer, and that it
// changed nothing.
type UnavailableError struct {
	Code string // the last failure that the sidecar sent, such as "overloaded", or ""
	Err  error
}

func (e *UnavailableError) Error() string { return fmt.Sprint("allocdb: unavailable: ", e.Err) }
func (e *UnavailableError) Unwrap() error { return e.Err }

// Is matches ErrUnavailable.
func (e *UnavailableError) Is(target error) bool { return target == ErrUnavailable }

// OutcomeUnknownError means that a write may have taken effect, or may yet.
// Find out with [OutcomeUnknownError.Retry], or by repeating it with its key.
// If it matches [ErrClosed], only the key is left, on another client.
type OutcomeUnknownError struct {
	Code string // the last failure that the sidecar sent, such as "retry_window_passed", or ""
	Err  error

	orphan *orphan
}

func (e *OutcomeUnknownError) Error() string {
	text := fmt.Sprint("allocdb: outcome unknown, the write may have taken effect: ", e.Err)
	if errors.Is(e.Err, ErrClosed) {
		text += "; to find out, use another client to read the state or to repeat the write with its key"
	}
	return text
}
func (e *OutcomeUnknownError) Unwrap() error { return e.Err }

// Is matches ErrOutcomeUnknown.
func (e *OutcomeUnknownError) Is(target error) bool { return target == ErrOutcomeUnknown }

// transient marks an error after which another attempt may succeed.
type transient struct{ error }

func (t transient) Unwrap() error { return t.error }

var (
	errTimedOut   = fmt.Errorf("the client's time-out passed (%w)", context.DeadlineExceeded)
	errStrayReply = protocolError(errors.New("a reply matches no request"))
)

const silenceAdvice = "it may be frozen, swamped or waiting for its disk, so check its process and its log"

// silence is the time running out on a sidecar that is there.
type silence struct {
	path  string
	cause error
}

func (s *silence) Error() string {
	return fmt.Sprintf("the sidecar at %q is there but has not answered (%v); %s", s.path, s.cause, silenceAdvice)
}
func (s *silence) Unwrap() error { return s.cause }

func connectionLost(cause error) error {
	return transient{fmt.Errorf("the connection to the sidecar was lost: %w", cause)}
}

func protocolError(cause error) error {
	return fmt.Errorf("%w: %w; check that the socket is an AllocDB sidecar's", ErrProtocol, cause)
}

// failure is a reply that is no outcome.
type failure struct {
	code    wire.Code
	message string
}

func (f *failure) Error() string { return f.code.String() + ": " + f.message }

func newFailure(code wire.Code, message []byte) error {
	f := &failure{code, printable(message)}
	if passing(code) {
		return transient{f}
	}
	return f
}

func (k *call) failure(o *op) *failure {
	if o.code.IsFailure() {
		return &failure{o.code, printable(k.restOf(o))}
	}
	return &failure{o.code, k.message(o, "")}
}

// printable keeps a peer's text from steering a terminal or forging a log line.
func printable(text []byte) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, string(text))
}

func codeOf(err error) string {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.code.String()
	}
	return ""
}

// nothingHappened reports a call that is known to have had no effect.
func nothingHappened(cause error) error {
	if f, ok := cause.(*failure); ok {
		return &RefusedError{Code: f.code.String(), Message: f.message, Result: Result{Code: f.code.String()}}
	}
	return &UnavailableError{Code: codeOf(cause), Err: cause}
}

// errorOf reports an op whose outcome is known. cause is what cut its call short, if anything did.
func (k *call) errorOf(o *op, cause error) error {
	switch {
	case o.state != settled:
		return nothingHappened(cause)
	case o.verdict == wire.OK:
		return nil
	case o.code.IsFailure():
		return nothingHappened(k.failure(o))
	}
	e := &RefusedError{Code: o.verdict.String(), Result: k.result(o, nil), strayed: k.strayed}
	e.Resource, e.Pool = k.subject(o)
	e.State = impliedState[o.verdict]
	if v := k.obstacle(o); v.ID != 0 {
		e.Obstacle, e.promised = Obstacle{ID: v.ID, Holder: string(v.Holder), TimeLeft: between(o.slot, v.Until, k.welcome)}, v.Until
		if o.code == wire.InvalidState || o.code == wire.ReservationInUse {
			e.State = State(v.State.String())
		}
	}
	if e.Message = k.message(o, e.Resource); o.code == wire.OK {
		r := &e.Result.Reservation
		fate := string(r.State)
		if o.verdict == wire.HolderMismatch {
			fate = fmt.Sprintf("transferred to %q", r.Holder)
		} else if r.Evicted && r.State == Reserved {
			fate = "evicted"
		}
		e.State, e.Message = r.State, endedMessage(r.ID, fate)
	}
	if k.undoing {
		if e.cause = cause; errors.Is(cause, ErrClosed) {
			e.Message = "the client was closed during the wait, so the request was taken back"
		} else if cause != nil && o.code == wire.OK && !o.keyed {
			e.Message = fmt.Sprintf("the grant came just as the call gave up (%v), so reservation %d was given back", cause, o.reservation)
		}
	}
	return e
}
