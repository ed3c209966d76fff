package guard

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

const (
	// recheckEvery is how soon we learn that someone else has ended the
	// reservation. A renewal would find out too, but only a third of a TTL later.
	recheckEvery = 250 * time.Millisecond
	// lostReleaseWait is all the time that a sidecar gets to take back a hold which is about to expire anyway.
	lostReleaseWait = 500 * time.Millisecond
)

// ErrComma is a resource name that ALLOCDB_RESOURCES can't carry.
var ErrComma = errors.New("has a comma, which ALLOCDB_RESOURCES uses between names")

// ErrAbandoned means that nothing is known of the command's descendants any
// more. The resources are not released, and so stay held until the TTL ends.
var ErrAbandoned = fmt.Errorf("%w: both processes that guard the command were killed, so what it started may still run", allocdb.ErrHoldLost)

// Grace is the time that is given to what a command leaves running.
type Grace struct {
	Linger    time.Duration // from the command's end to SIGTERM
	KillAfter time.Duration // from there to SIGKILL
}

// Job is a command, and what it is to hold while it runs. A process can run only one.
type Job struct {
	path  string
	argv  []string
	grace Grace
	warnf func(format string, args ...any)

	signals            chan os.Signal
	ending             []os.Signal // the endingSignals that our caller doesn't ignore
	unhandledInterrupt bool
}

// New checks what can be checked before queueing. The error may be a [StartError].
func New(argv []string, grace Grace, warnf func(string, ...any)) (*Job, error) {
	path, err := find(argv[0])
	if err != nil {
		return nil, err
	}
	return &Job{path: path, argv: argv, grace: grace, warnf: warnf, signals: make(chan os.Signal, signalBacklog)}, nil
}

// Listen takes over the signals that ask a program to end. They cancel the
// context, with the cause that interrupted makes. Once Run has started the
// command, they are the command's to deal with.
func (j *Job) Listen(interrupted func(syscall.Signal) error) context.Context {
	// SIGHUP and SIGINT stay ignored if our caller ignores them, as nohup does, and
	// the command inherits that. Of the other two we can't tell: Go's runtime has
	// put its own handlers in place, so the command gets their default actions.
	j.ending = slices.DeleteFunc(slices.Clone(endingSignals), signal.Ignored)
	ctx, cancel := context.WithCancelCause(context.Background())
	first := make(chan os.Signal, 1)
	signal.Notify(first, j.ending...)
	signal.Notify(j.signals, j.ending...)
	go func() { cancel(interrupted((<-first).(syscall.Signal))) }()
	return ctx
}

// Interrupted reports whether a SIGINT has come that the command didn't deal
// with: it died of it, or wasn't running then. Don't call it during Run.
func (j *Job) Interrupted() bool {
	drain(j.signals, func(sig syscall.Signal) { j.unhandledInterrupt = j.unhandledInterrupt || sig == syscall.SIGINT })
	return j.unhandledInterrupt && slices.Contains(j.ending, os.Interrupt)
}

// Run runs the command under hold, which has that TTL, releases it, and returns the
// command's exit code. If the hold was lost first, the error matches allocdb.ErrHoldLost.
func (j *Job) Run(ctx context.Context, db *allocdb.Client, hold *allocdb.Hold, ttl time.Duration) (code int, err error) {
	code, free, err := j.supervise(ctx, db, hold, ttl)
	if !free {
		return code, err
	}
	released := make(chan error, 1)
	go func() { released <- hold.Release() }()
	var giveUp <-chan time.Time
	if errors.Is(err, allocdb.ErrHoldLost) && !errors.Is(err, errEvicted) { // which may have most of its TTL left
		giveUp = time.After(lostReleaseWait)
	}
	select {
	case failure := <-released:
		if failure != nil && err == nil && !errors.Is(failure, allocdb.ErrRevoked) {
			j.warnf("reservation %d was not released, and will end with its TTL at the latest: %v", hold.ID, failure)
		}
	case <-giveUp:
	}
	return code, err
}

// awaitTakeover sends an error if the reservation stops being ours. It may send
// errEvicted before that, so taken needs room for two.
func awaitTakeover(ctx context.Context, db *allocdb.Client, granted allocdb.Reservation, taken chan<- error) {
	for evicted := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(recheckEvery):
		}
		r, err := db.GetReservation(ctx, granted.ID)
		switch {
		case errors.Is(err, allocdb.ErrNotFound):
			err = fmt.Errorf("reservation %d is gone", granted.ID)
		case err != nil:
			continue // the deadline covers a sidecar that doesn't answer
		case r.State != allocdb.Reserved:
			err = fmt.Errorf("reservation %d is now %s", granted.ID, r.State)
		case r.Token != granted.Token:
			err = fmt.Errorf("reservation %d was transferred to %q", granted.ID, r.Holder)
		case r.Evicted && !evicted:
			evicted = true
			taken <- errEvicted
			continue
		default:
			continue
		}
		taken <- err
		return
	}
}
