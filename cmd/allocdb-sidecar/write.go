package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os/signal"
	"syscall"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/claims"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

// writeFlags are embedded by every subcommand that changes something.
type writeFlags struct {
	Key string `placeholder:"K" empty:"warn" help:"Name this write. Repeating it with the same key gives the first result, and changes nothing."`
	clientFlags
}

// write sends one write about a reservation, and prints the answer. Given no
// key it makes one up, so that an unknown outcome can always be asked about.
func (f *writeFlags) write(ctx context.Context, about subject, send func(*allocdb.Client, ...allocdb.Option) error) error {
	db, err := f.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	var result allocdb.Result
	key := cmp.Or(f.Key, rand.Text())
	err = send(db, allocdb.WithKey(key), allocdb.WithResult(&result))
	if e, ok := errors.AsType[*allocdb.OutcomeUnknownError](err); ok {
		if e.Code == wire.RetryWindowPassed.String() {
			return withHint(err, "to see what happened: %s", f.command("list", "reservations"))
		}
		return withHint(&keyedError{err, key},
			"to find out, run the same command with --key=%s within the retry window (5m by default); it takes effect at most once", shellQuote(key))
	}
	if err != nil {
		return f.advise(err, about)
	}

	r := result.Reservation
	r.LSN = result.LSN
	text := summary(r) + replayNote(result.Replayed)
	if outliveReader(); f.JSON {
		line := newReservationJSON(r)
		line.Replayed = &result.Replayed
		err = printJSON(line)
	} else {
		_, err = fmt.Println(text)
	}
	if err = afterWrite(err, text); err != nil && r.State == allocdb.Reserved && !r.Evicted {
		return withHint(err, "to give it up: %s", f.command("relinquish", fmt.Sprint(r.ID), "--holder="+r.Holder))
	}
	return err
}

// outliveReader turns SIGPIPE into an error, so that a write that has taken
// effect can still be reported on standard error.
func outliveReader() { signal.Ignore(syscall.SIGPIPE) }

// afterWrite keeps a failure to print a result from passing for a failure of the write.
func afterWrite(err error, result string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the command took effect (%s), but its output was lost: %w", result, err)
}

func summary(r allocdb.Reservation) string {
	text := fmt.Sprintf("reservation %d: %s", r.ID, reservationState(r))
	if len(r.Resources) > 0 {
		text += " " + claims.Text(claims.Of(r))
	}
	if r.State == allocdb.Reserved || r.State == allocdb.Confirmed {
		text += fmt.Sprintf(" for %s, token %d", term.Name(r.Holder), r.Token)
	}
	if r.State == allocdb.Reserved {
		text += ", " + term.Duration(r.TimeLeft) + " left"
	}
	return text
}

func replayNote(replayed bool) string {
	if replayed {
		return " (replayed)"
	}
	return ""
}
