package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/namelist"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

const (
	// maxRefusals from a list are shown to a person, and the rest counted.
	maxRefusals = 10
	// listMemory has room for the longest list. Left alone, the collector would let the heap reach twice that.
	listMemory = 312 << 20
)

// readList reads aside, since a terminal or a pipe can block beyond a signal.
func (f *namesFlags) readList(ctx context.Context, a action) (*namelist.List, error) {
	debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), listMemory))
	var list *namelist.List
	done := make(chan error, 1)
	go func() {
		var err error
		file, label := os.Stdin, "standard input"
		if f.From != "-" {
			if file, err = os.Open(f.From); err != nil {
				done <- err
				return
			}
			defer file.Close()
			label = f.From
		}
		list, err = namelist.Read(file, namelist.Options{
			File: f.From, Format: f.Format, Column: f.Column, Pools: a.kind == wire.Create, Pool: a.pool,
			Capacities: a.kind == wire.Create || a.kind == wire.Resize, Capacity: a.capacity, NeedCapacity: a.kind == wire.Resize,
		})
		if err != nil {
			done <- withHint(invalidRequest(fmt.Errorf("%s: %w", label, err)), "nothing was %s; mend that and run the command again", a.done)
			return
		}
		for _, warning := range list.Warnings {
			warnf("warning: %s: %s", label, warning)
		}
		if list.Len() == 0 {
			warnf("the list has no names")
		}
		done <- nil
	}()
	select {
	case err := <-done:
		return list, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// A tally counts the outcomes of a list.
type tally struct {
	action
	total, changed, needless, refused      int
	firstCode                              string
	firstPool                              *string
	severalPools, otherPool, otherCapacity bool
}

func (t *tally) count(o namelist.Outcome) {
	if t.firstPool == nil {
		t.firstPool = &o.Pool
	}
	t.severalPools = t.severalPools || o.Pool != *t.firstPool
	switch {
	case o.Code == resultOK:
		t.changed++
	case !t.refuses(o):
		t.needless++
	default:
		t.refused++
		t.otherPool = t.otherPool || o.Found.Pool != o.Pool
		t.otherCapacity = t.otherCapacity || o.Found.Capacity != o.Capacity
		t.firstCode = cmp.Or(t.firstCode, o.Code)
	}
}

// refuses is false for a name that is as wanted already, so that a list is safe to send again.
func (a action) refuses(o namelist.Outcome) bool {
	return o.Refusal != nil && (a.kind != wire.Delete || o.Code != wire.ResourceNotFound.String())
}

func (t *tally) place() string {
	if t.severalPools {
		return "in the pools that the table gives"
	}
	return inPool(orDefault(t.firstPool, t.pool))
}

func (t *tally) summary() string {
	text := fmt.Sprintf("%s %s of %s resources", t.done, term.Count(t.changed), term.Count(t.total))
	switch t.kind {
	case wire.Create:
		return fmt.Sprintf("%s %s; %s already existed", text, t.place(), term.Count(t.needless+t.refused))
	case wire.Delete:
		return fmt.Sprintf("%s; %s did not exist", text, term.Count(t.needless))
	}
	return text
}

func (f *namesFlags) fromList(ctx context.Context, a action) error {
	list, err := f.readList(ctx, a)
	if err != nil {
		return err
	}
	entries := func(yield func(namelist.Entry) bool) {
		for e := range list.All() {
			if e.Pool, e.Capacity = cmp.Or(e.Pool, a.pool), cmp.Or(e.Capacity, a.capacity); !yield(e) {
				return
			}
		}
	}
	if f.DryRun {
		return f.rehearse(ctx, a, entries)
	}
	db, err := f.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()

	outliveReader()
	out, progress := bufio.NewWriter(os.Stdout), term.NewProgress(os.Stderr)
	t := tally{action: a, total: list.Len()}
	for o, failed := range namelist.Apply(ctx, db, entries, f.adder(a, t.total)) {
		if err = failed; err != nil {
			break
		}
		if t.count(o); f.JSON {
			f.encodeOutcome(ctx, out, a, o)
		} else if a.refuses(o) && t.refused <= maxRefusals {
			progress.Clear()
			if o.Misplaced() {
				warnf("%s already exists %s", term.Name(o.Name), inPool(o.Found.Pool)+withCapacity(o.Found.Capacity))
			} else {
				warnf("%s", f.failureOf(ctx, o.Name, o.Refusal).Message)
			}
		}
		if done := t.changed + t.needless + t.refused; done%1024 == 0 && (!f.JSON || !term.IsTerminal(os.Stdout)) {
			progress.Step(a.kind.String(), int64(done), int64(t.total))
		}
	}
	progress.Clear()
	if !f.JSON {
		fmt.Fprintln(out, t.summary())
	}
	unprinted := afterWrite(out.Flush(), t.summary())
	if err != nil {
		err = withHint(err, "the command is safe to run again, and will %v the rest", a.kind)
	} else if t.refused > 0 {
		err = f.refusals(&t)
	}
	if err != nil && unprinted != nil {
		warnf("%v", unprinted)
	}
	return cmp.Or(err, unprinted)
}

// encodeOutcome leaves a failure to write for the flush to report.
func (f *namesFlags) encodeOutcome(ctx context.Context, out io.Writer, a action, o namelist.Outcome) {
	var line any = nameJSON{o.Code, o.Name, o.Pool, o.Replayed, o.LSN, o.Capacity}
	if o.Misplaced() {
		line = nameJSON{o.Code, o.Name, o.Found.Pool, o.Replayed, o.LSN, o.Found.Capacity}
	} else if a.refuses(o) {
		line = f.failureOf(ctx, o.Name, o.Refusal)
	}
	_ = newJSONEncoder(out).Encode(line)
}

func (f *namesFlags) refusals(t *tally) error {
	text, hint := "don't exist", "to see what exists: "+f.command("list", "resources")
	switch t.kind {
	case wire.Create:
		text = "exist, but not " + t.place() + ", and stay where they are"
		hint = "to move one, remove it with `" + f.command("delete", "NAME") + "` and run this again"
		if resize := "`" + f.command("resize", "NAME", "--capacity", "N") + "`"; t.otherCapacity && t.otherPool {
			text, hint = "exist with another pool or capacity, and stay as they are", hint+"; to change a capacity, use "+resize
		} else if t.otherCapacity {
			text, hint = "exist with another capacity, and keep it", "to change one, use "+resize
		}
	case wire.Delete:
		text, hint = "are held or waited for", "drain the list, and run this again once they are free"
	}
	err := fmt.Errorf("%s: %s of the names %s", t.firstCode, term.Count(t.refused), text)
	return withHint(&codedError{exitFailed, t.firstCode, err}, "%s", hint)
}

func inPool(pool string) string {
	if pool == "" {
		return "without a pool"
	}
	return "in pool " + term.Name(pool)
}
