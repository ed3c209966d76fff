package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

// readFlags are embedded by get and list.
type readFlags struct {
	RequiredLSN decimal `name:"required-lsn" placeholder:"LSN" help:"Refuse unless the sidecar has applied this LSN."`
	clientFlags
}

func (f *readFlags) fence() allocdb.ReadOption { return allocdb.WithRequiredLSN(uint64(f.RequiredLSN)) }

type getCmd struct {
	Kind string `arg:"" enum:"resource,reservation,pool" help:"resource, reservation or pool."`
	Name string `arg:"" help:"Its name, or a reservation's id."`
	readFlags

	id decimal
}

func (c *getCmd) Validate() error {
	if c.Kind == "reservation" && c.Name != "" {
		return c.id.UnmarshalText([]byte(c.Name))
	}
	return nil
}

func (c *getCmd) Run(ctx context.Context) error {
	if err := checkNames("name", c.Name); err != nil && c.id == 0 {
		return err
	}
	db, err := c.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	switch c.Kind {
	case "resource":
		r, err := db.GetResource(ctx, c.Name, c.fence())
		return printRecord(c, resourceView, r, err, []string{"token", numberOrDash(r.Token)}, []string{"version", fmt.Sprint(r.Version)})
	case "reservation":
		r, err := db.GetReservation(ctx, uint64(c.id), c.fence())
		return printRecord(c, reservationView, r, err)
	default:
		p, err := db.GetPool(ctx, c.Name, c.fence())
		return printRecord(c, poolView, p, err)
	}
}

func printRecord[T any](c *getCmd, v view[T], record T, err error, more ...[]string) error {
	if err != nil {
		return c.advise(err, subject{})
	}
	if c.JSON {
		return printJSON(v.json(record))
	}
	var rows [][]string
	for i, cell := range v.row(record) {
		rows = append(rows, []string{strings.ToLower(v.columns[i]), cell})
	}
	if rows = append(rows, more...); v.extra != nil {
		cells, _ := v.extra(record)
		for i, cell := range cells {
			rows = append(rows, []string{strings.ToLower(v.extraColumns[i]), cell})
		}
	}
	return term.Table(os.Stdout, rows)
}
