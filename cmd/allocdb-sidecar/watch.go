package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

type watchCmd struct {
	filterFlags
	From decimal `placeholder:"LSN" help:"Start at this LSN, if the sidecar still has it (default: the next change)."`
	clientFlags
}

func (c *watchCmd) Validate() error { return c.checkState(resourceStates) }

func (c *watchCmd) Run(ctx context.Context) error {
	db, err := c.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	from := uint64(c.From)
	if from == 0 {
		if from, err = db.AppliedLSN(ctx); err != nil {
			return err
		}
		from++
	}
	if !c.JSON {
		fmt.Fprintf(os.Stderr, "watching from LSN %d\n", from)
	}
	for event, err := range db.Watch(ctx, c.filter(), from) {
		switch {
		case err == nil:
			if err := c.print(event); err != nil {
				return err
			}
		case ctx.Err() != nil: // a signal is how a watch is meant to end
		case errors.Is(err, allocdb.ErrWatchLagged):
			return withHint(err, "to see how things stand: %s", c.command("list", "resources"))
		default:
			return err
		}
	}
	return nil
}

func (c *watchCmd) print(e allocdb.Event) error {
	if c.JSON {
		return printJSON(struct {
			Result        string        `json:"result"`
			LSN           uint64        `json:"lsn"`
			Cause         string        `json:"cause"`
			Name          string        `json:"name"`
			Pool          *string       `json:"pool"`
			State         allocdb.State `json:"state"`
			Version       uint64        `json:"version"`
			ReservationID *uint64       `json:"reservation_id"`
			Token         *uint64       `json:"token"`
			Holder        *string       `json:"holder"`
			Capacity      int           `json:"capacity"`
			Used          int           `json:"used"`
			Holders       int           `json:"holders"`
		}{
			resultOK, e.LSN, e.Cause, e.Name, orNull(e.Pool), e.State, e.Version, orNull(e.ReservationID), orNull(e.Token), orNull(e.Holder),
			e.Capacity, e.Used, e.Holders,
		})
	}
	line := fmt.Sprintf("%-8d %-11s  %s", e.LSN, e.Cause, term.Name(e.Name))
	if e.Pool != "" {
		line += " " + inPool(e.Pool)
	}
	if e.ReservationID != 0 {
		line += fmt.Sprintf(": reservation %d, holder %s, token %d", e.ReservationID, term.Name(e.Holder), e.Token)
	}
	if !plainCounts(e.Capacity, e.Used, e.Holders) {
		line += fmt.Sprintf("; %d of %d used, %s", e.Used, e.Capacity, counted(uint64(e.Holders), "holder"))
	}
	_, err := fmt.Println(line)
	return err
}
