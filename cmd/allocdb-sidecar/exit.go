package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

const (
	exitDone        = 0
	exitFailed      = 1
	exitUsage       = 2
	exitUnreachable = 3
	exitUnknown     = 4
	exitDismissed   = 78  // of a member that no restart can help; the systemd unit makes none after it
	exitSignal      = 128 // plus the signal's number
)

// exitStatus ends the program with a code and no message, for a subcommand that
// has already printed its failure.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

// codedError chooses the exit code and the JSON "result" of an error that is not
// the client's. Any other is 1 and "failed".
type codedError struct {
	exit   int
	result string
	err    error
}

func (e *codedError) Error() string { return e.err.Error() }
func (e *codedError) Unwrap() error { return e.err }

func usagef(format string, args ...any) error {
	return &codedError{exitUsage, "usage", fmt.Errorf(format, args...)}
}

type hintedError struct {
	error
	hint string
}

func (e *hintedError) Unwrap() error { return e.error }

// withHint adds a line that says what to do next.
func withHint(err error, format string, args ...any) error {
	return &hintedError{err, fmt.Sprintf(format, args...)}
}

// failure is an error as it is printed.
type failure struct {
	Result   string      `json:"result"`
	Name     string      `json:"name,omitempty"`
	Pool     string      `json:"pool,omitempty"`
	ID       uint64      `json:"id,omitempty"`
	State    string      `json:"state,omitempty"`
	Holder   string      `json:"holder,omitempty"`
	Waiter   *waiterJSON `json:"waiter,omitempty"`
	Replayed *bool       `json:"replayed,omitempty"`
	LSN      uint64      `json:"lsn,omitempty"`
	Key      string      `json:"key,omitempty"`
	Message  string      `json:"message"`
	Hint     string      `json:"hint,omitempty"`

	exit int
}

// waiterJSON is the waiter for whom what was asked for is set aside.
type waiterJSON struct {
	ID       uint64 `json:"id"`
	Holder   string `json:"holder"`
	TimeLeft any    `json:"time_left_seconds"`
}

func waiterInTheWay(e *allocdb.RefusedError) *waiterJSON {
	if o := e.Obstacle; o.ID != 0 && (errors.Is(e, allocdb.ErrBusy) || errors.Is(e, allocdb.ErrWaitTimeout)) {
		return &waiterJSON{o.ID, o.Holder, secondsIf(true, o.TimeLeft)}
	}
	return nil
}

// plainMessage takes out of the client's wording what only a Go programmer needs.
func plainMessage(err error) string {
	text := strings.TrimPrefix(err.Error(), "allocdb: ")
	text = strings.ReplaceAll(text, ": allocdb: ", ": ")
	if errors.Is(err, context.DeadlineExceeded) {
		text = strings.NewReplacer(" (context deadline exceeded)", "", "context deadline exceeded", "the time-out passed").Replace(text)
	}
	return text
}

func describe(ctx context.Context, err error) failure {
	f := failure{Result: "failed", Message: plainMessage(err), exit: exitFailed}
	if e, ok := errors.AsType[*hintedError](err); ok {
		f.Hint = e.hint
	}
	stop, interrupted := errors.AsType[interruption](context.Cause(ctx))
	if e, ok := errors.AsType[*codedError](err); ok {
		f.Result, f.exit = e.result, e.exit
	} else if errors.Is(err, allocdb.ErrOutcomeUnknown) {
		f.Result, f.exit = "outcome_unknown", exitUnknown
	} else if interrupted && (errors.Is(err, context.Canceled) || errors.Is(err, stop)) {
		f.Result, f.Message, f.exit = "interrupted", "interrupted", exitSignal+int(stop.signal)
	} else if e, ok := errors.AsType[*allocdb.RefusedError](err); ok {
		r := e.Result.Reservation
		f.Result, f.Name, f.ID, f.State, f.Holder = e.Code, e.Resource, r.ID, string(cmp.Or(e.State, r.State)), r.Holder
		if f.Waiter = waiterInTheWay(e); f.Waiter == nil && e.Obstacle.ID != 0 {
			f.ID, f.Holder = e.Obstacle.ID, e.Obstacle.Holder
		}
		f.Pool, f.Replayed, f.LSN = e.Pool, &e.Result.Replayed, e.Result.LSN
	} else if e, ok := errors.AsType[*allocdb.UnavailableError](err); ok {
		f.Result = cmp.Or(e.Code, "unavailable")
		if e.Code != wire.Overloaded.String() && e.Code != wire.StorageFull.String() && e.Code != wire.OperationTableFull.String() {
			f.exit = exitUnreachable
		}
	}
	if f.Hint == "" && f.exit == exitUnreachable && errors.Is(err, context.DeadlineExceeded) {
		f.Hint = "to wait longer, give --timeout"
	}
	if e, ok := errors.AsType[*keyedError](err); ok {
		f.Key = e.key
	}
	return f
}

// keyedError is an unknown outcome, with the key that can settle it.
type keyedError struct {
	error
	key string
}

func (e *keyedError) Unwrap() error { return e.error }

// print writes JSON to standard output, with the results, or else text to standard error.
func (f failure) print(asJSON bool) {
	if asJSON && printJSON(f) == nil {
		return
	}
	warnf("%s", f.Message)
	if f.Hint != "" {
		fmt.Fprintln(stderr, "  "+term.Safe(f.Hint))
	}
}

// stderr is standard error, or for serve the spool in front of it.
var stderr io.Writer = os.Stderr

// warnf prints one line to standard error.
func warnf(format string, args ...any) {
	fmt.Fprintln(stderr, program+": "+term.Safe(fmt.Sprintf(format, args...)))
}

// report prints err, if there is one, and returns the exit code.
func report(ctx context.Context, err error, asJSON bool) int {
	if err == nil {
		return exitDone
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	f := describe(ctx, err)
	f.print(asJSON)
	return f.exit
}
