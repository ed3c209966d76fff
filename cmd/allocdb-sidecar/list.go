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
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

// tableRows are sorted and aligned together, which bounds the memory of a listing.
const tableRows = 100_000

var (
	resourceStates    = []string{"available", "reserved", "confirmed", "revoking"}
	reservationStates = []string{"waiting", "reserved", "confirmed", "revoking", "released", "expired", "revoked", "timed_out", "withdrawn"}
)

type filterFlags struct {
	Pool   string `placeholder:"P" help:"Only those of this pool."`
	Holder string `placeholder:"H" help:"Only those of this holder."`
	State  string `placeholder:"S" help:"Only those in this state, such as available, reserved or confirmed."`
	Prefix string `placeholder:"TEXT" empty:"ok" help:"Only names that start like this."`
}

func (f *filterFlags) filter() allocdb.Filter {
	return allocdb.Filter{State: allocdb.State(f.State), Pool: f.Pool, Holder: f.Holder, Prefix: f.Prefix}
}

// checkState keeps a state that nothing can be in from passing for an empty result.
func (f *filterFlags) checkState(states []string) error {
	if f.State != "" && !slices.Contains(states, f.State) {
		return fmt.Errorf("--state is %q; here it can be %s", f.State, strings.Join(states, ", "))
	}
	return nil
}

type listCmd struct {
	Kind string `arg:"" optional:"" default:"resources" enum:"resources,reservations,pools" help:"resources (the default), reservations or pools."`
	filterFlags
	Resource string `placeholder:"NAME" help:"Only the reservations that hold this resource, or wait for it by name."`
	readFlags
}

func (c *listCmd) Validate() error {
	if c.Resource != "" && c.Kind != "reservations" {
		return errors.New("--resource goes with `list reservations`")
	}
	switch c.Kind {
	case "reservations":
		return c.checkState(reservationStates)
	case "pools":
		if c.State != "" || c.Holder != "" {
			return errors.New("pools have no state or holder; use --pool or --prefix")
		}
	}
	return c.checkState(append(slices.Clone(resourceStates), string(allocdb.Drained)))
}

func (c *listCmd) Run(ctx context.Context) error {
	db, err := c.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	switch c.Kind {
	case "resources":
		return printList(c, resourceView, db.ListResources(ctx, c.filter(), c.fence()))
	case "reservations":
		filter := c.filter()
		filter.Resource = c.Resource
		return printList(c, reservationView, db.ListReservations(ctx, filter, c.fence()))
	default:
		return printList(c, poolView, db.ListPools(ctx, c.filter(), c.fence()))
	}
}

func printList[T any](c *listCmd, v view[T], records iter.Seq2[T, error]) error {
	if c.JSON {
		out := bufio.NewWriter(os.Stdout)
		lines := newJSONEncoder(out)
		for record, err := range records {
			if err == nil {
				err = lines.Encode(v.json(record))
			}
			if err != nil {
				return cmp.Or(out.Flush(), err)
			}
		}
		return out.Flush()
	}

	type keyedRow struct {
		key   string
		cells []string
	}
	var block []keyedRow
	rows, found, wide := [][]string{slices.Concat(v.columns, v.extraColumns)}, false, false
	flush := func() error {
		slices.SortFunc(block, func(a, b keyedRow) int { return term.Compare(a.key, b.key) })
		for _, row := range block {
			rows = append(rows, row.cells)
		}
		// The heading comes with the first block, when what later ones need isn't known.
		if wide = wide || len(block) == tableRows; !wide {
			for i := range rows {
				rows[i] = rows[i][:len(v.columns)]
			}
		}
		err := term.Table(os.Stdout, rows)
		block, rows = block[:0], rows[:0]
		return err
	}
	for record, err := range records {
		if err != nil {
			return err
		}
		cells := v.row(record)
		if v.extra != nil {
			extra, needed := v.extra(record)
			cells, wide = append(cells, extra...), wide || needed
		}
		if block, found = append(block, keyedRow{v.key(record), cells}), true; len(block) == tableRows {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	if !found {
		fmt.Fprintln(os.Stderr, "no", v.plural, "found")
		return nil
	}
	return flush()
}
