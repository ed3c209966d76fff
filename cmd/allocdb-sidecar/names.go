package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/namelist"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

// keyFor returns the key of the write for one of count names. No argument can
// hold a zero byte, so a derived key is never one that somebody typed.
func (f *writeFlags) keyFor(name string, count int) allocdb.Option {
	if f.Key == "" || count == 1 {
		return allocdb.WithKey(f.Key)
	}
	return allocdb.WithKey(f.Key + "\x00" + name)
}

// checkNames lets a bad name stop a subcommand before it has changed anything.
func checkNames(what string, names ...string) error {
	for _, name := range names {
		if err := wire.CheckName(name); err != nil {
			return invalidRequest(fmt.Errorf("the %s %.40q %w", what, name, err))
		}
	}
	return nil
}

func invalidRequest(err error) error {
	return &codedError{exitFailed, wire.InvalidRequest.String(), fmt.Errorf("%v: %w", wire.InvalidRequest, err)}
}

type nameJSON struct {
	Result   string `json:"result"`
	Name     string `json:"name"`
	Pool     string `json:"pool,omitempty"`
	Replayed bool   `json:"replayed"`
	LSN      uint64 `json:"lsn"`
	Capacity int    `json:"capacity,omitempty"`
}

// namesFlags are those of a write to each of some resources.
type namesFlags struct {
	Names  []string `arg:"" optional:"" name:"name" help:"The resources."`
	From   string   `placeholder:"FILE" help:"Read the names from this list or table, or from - for standard input."`
	Column string   `placeholder:"C" help:"The table's column with the names: its title, or its number from 1 (default: name)."`
	Format string   `default:"auto" enum:"auto,lines,table,csv,tsv" help:"How to read the file: auto; lines, where each is a name; or table, csv or tsv."`
	DryRun bool     `help:"Print the names as they are read, and change nothing. It needs no sidecar."`
	writeFlags
}

func (f *namesFlags) Validate() error {
	switch {
	case (len(f.Names) == 0) == (f.From == ""):
		return errors.New("give either names or --from FILE")
	case f.From == "" && (f.Column != "" || f.Format != namelist.Auto):
		return errors.New("--column and --format go with --from")
	case f.Column != "" && f.Format == namelist.Lines:
		return errors.New("--column is for a table, so it doesn't go with --format lines")
	}
	return nil
}

// An action is what a subcommand does to each resource.
type action struct {
	kind wire.Kind
	done string
	// The pool and the capacity are for a name that has none of its own.
	pool     string
	capacity int
	add      func(b *allocdb.Batch, e namelist.Entry, key allocdb.Option)
}

func byName(kind wire.Kind, done string, add func(*allocdb.Batch, string, ...allocdb.Option)) action {
	return action{kind, done, "", 0, func(b *allocdb.Batch, e namelist.Entry, key allocdb.Option) { add(b, e.Name, key) }}
}

func (f *namesFlags) adder(a action, count int) func(*allocdb.Batch, namelist.Entry) {
	return func(b *allocdb.Batch, e namelist.Entry) { a.add(b, e, f.keyFor(e.Name, count)) }
}

func (f *namesFlags) perform(ctx context.Context, a action) error {
	if f.From != "" {
		return f.fromList(ctx, a)
	}
	if err := checkNames("resource name", f.Names...); err != nil {
		return err
	}
	var entries []namelist.Entry
	for _, name := range f.Names {
		entries = append(entries, namelist.Entry{Name: name, Pool: a.pool, Capacity: a.capacity})
	}
	if f.DryRun {
		return f.rehearse(ctx, a, slices.Values(entries))
	}
	return f.eachName(ctx, a, entries)
}

func showEntry(e namelist.Entry) string {
	if e.Pool == "" {
		return term.Name(e.Name) + withCapacity(e.Capacity)
	}
	return term.Name(e.Name) + " " + inPool(e.Pool) + withCapacity(e.Capacity)
}

func withCapacity(capacity int) string {
	if capacity == 0 {
		return ""
	}
	return fmt.Sprint(", capacity ", capacity)
}

func (f *namesFlags) rehearse(ctx context.Context, a action, entries iter.Seq[namelist.Entry]) (err error) {
	out := bufio.NewWriter(os.Stdout)
	lines := newJSONEncoder(out)
	for e := range entries {
		if f.JSON {
			err = lines.Encode(struct {
				Result   string `json:"result"`
				Name     string `json:"name"`
				Pool     string `json:"pool,omitempty"`
				DryRun   bool   `json:"dry_run"`
				Capacity int    `json:"capacity,omitempty"`
			}{resultOK, e.Name, e.Pool, true, e.Capacity})
		} else {
			_, err = fmt.Fprintln(out, "would", a.kind, showEntry(e))
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return out.Flush()
}

// eachName sends a write for each name and prints a line for each. One that is
// refused doesn't stop the others.
func (f *namesFlags) eachName(ctx context.Context, a action, entries []namelist.Entry) error {
	db, err := f.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	var batch allocdb.Batch
	add := f.adder(a, len(entries))
	for _, e := range entries {
		add(&batch, e)
	}
	_ = db.Do(ctx, &batch) // each write has its own error

	outliveReader()
	exit, unknown, done := exitDone, false, 0
	for i, e := range entries {
		if refusal := batch.Err(i); refusal != nil {
			line := f.failureOf(ctx, e.Name, refusal)
			line.print(f.JSON)
			exit, unknown = max(exit, line.exit), unknown || errors.Is(refusal, allocdb.ErrOutcomeUnknown)
		} else {
			done, err = done+1, cmp.Or(err, f.printDone(a, e, batch.Result(i)))
		}
	}
	if err != nil {
		exit = max(exit, report(ctx, afterWrite(err, fmt.Sprintf("%s %d of %d resources", a.done, done, len(entries))), false))
	}
	if unknown {
		return exitStatus(exitUnknown)
	}
	return exitStatus(exit)
}

func (f *namesFlags) printDone(a action, e namelist.Entry, r allocdb.Result) (err error) {
	switch {
	case f.JSON:
		err = printJSON(nameJSON{r.Code, e.Name, e.Pool, r.Replayed, r.LSN, e.Capacity})
	case r.Code == wire.AlreadyExists.String():
		_, err = fmt.Printf("%s already exists %s\n", term.Name(e.Name), inPool(e.Pool)+withCapacity(e.Capacity))
	default:
		_, err = fmt.Println(a.done, showEntry(e)+replayNote(r.Replayed))
	}
	return err
}

// failureOf reports on one name of several.
func (f *namesFlags) failureOf(ctx context.Context, name string, err error) failure {
	line := describe(ctx, f.advise(err, subject{}))
	if line.Name == "" || !f.JSON && line.Result == wire.OperationConflict.String() {
		line.Message = term.Name(name) + ": " + line.Message
	}
	if line.Name = name; line.exit == exitUnknown {
		line.Key, line.Hint = f.Key, "run the same command again, or look: "+f.commandOn(name, "get", "resource")
	}
	return line
}

type createCmd struct {
	Pool     string `placeholder:"P" empty:"ok" help:"The pool to put them in."`
	Capacity units  `placeholder:"N" help:"How many units each has, for --amount to take (default: 1)."`
	ExistOK  bool   `name:"exist-ok" help:"Accept a resource that exists already, if it has the pool, and any capacity, asked for. --from always does."`
	namesFlags
}

func (c *createCmd) Run(ctx context.Context) error {
	if c.Pool != "" {
		if err := checkNames("pool name", c.Pool); err != nil {
			return err
		}
	}
	var existing allocdb.Option
	if c.ExistOK || c.From != "" {
		existing = allocdb.ExistOK()
	}
	return c.perform(ctx, action{wire.Create, "created", c.Pool, int(c.Capacity), func(b *allocdb.Batch, e namelist.Entry, key allocdb.Option) {
		var capacity allocdb.Option
		if e.Capacity != 0 {
			capacity = allocdb.WithCapacity(e.Capacity)
		}
		b.Create(e.Name, e.Pool, key, existing, capacity)
	}})
}

type resizeCmd struct {
	Capacity units `placeholder:"N" help:"The new capacity. Below what is held, it stops grants until there is room."`
	namesFlags
}

func (c *resizeCmd) Run(ctx context.Context) error {
	if c.Capacity == 0 && c.From == "" {
		return withHint(usagef("give --capacity N"), "see `%s resize --help`", program)
	}
	return c.perform(ctx, action{wire.Resize, "resized", "", int(c.Capacity), func(b *allocdb.Batch, e namelist.Entry, key allocdb.Option) {
		b.Resize(e.Name, e.Capacity, key)
	}})
}

type drainCmd struct{ namesFlags }

func (c *drainCmd) Run(ctx context.Context) error {
	return c.perform(ctx, byName(wire.Drain, "drained", (*allocdb.Batch).Drain))
}

type undrainCmd struct{ namesFlags }

func (c *undrainCmd) Run(ctx context.Context) error {
	return c.perform(ctx, byName(wire.Undrain, "undrained", (*allocdb.Batch).Undrain))
}

type deleteCmd struct{ namesFlags }

func (c *deleteCmd) Run(ctx context.Context) error {
	return c.perform(ctx, byName(wire.Delete, "deleted", (*allocdb.Batch).Delete))
}
