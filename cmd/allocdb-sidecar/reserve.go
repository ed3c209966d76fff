package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alecthomas/kong"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

type reserveCmd struct {
	wantFlags
	Holder string `required:"" placeholder:"H" help:"Who will hold them."`
	TTL    ttl    `required:"" name:"ttl" placeholder:"D" help:"How long the hold lasts unless it is confirmed or extended, such as 30s."`
	writeFlags
}

func (*reserveCmd) Help() string {
	return "Names, --amount, --shared and --any mix, as in:\n\n\t" +
		program + " reserve seat-21A --amount meals=2 --any lockers=1 --holder order-7 --ttl 5m"
}

func (c *reserveCmd) Validate(parsed *kong.Context) error { return c.read(parsed) }

func (c *reserveCmd) Run(ctx context.Context) error {
	return c.write(ctx, c.subject(), func(db *allocdb.Client, opts ...allocdb.Option) error {
		defer showWait(c.Wait)()
		_, err := db.Reserve(ctx, c.request(c.Holder, c.TTL), opts...)
		return err
	})
}

// idFlags are those of a write to one reservation.
type idFlags struct {
	ID decimal `arg:"" name:"id" help:"The reservation's id, as reserve printed it."`
	writeFlags
}

func (f *idFlags) change(ctx context.Context, send func(db *allocdb.Client, id uint64, opts []allocdb.Option) error) error {
	return f.write(ctx, subject{id: uint64(f.ID)}, func(db *allocdb.Client, opts ...allocdb.Option) error {
		return send(db, uint64(f.ID), opts)
	})
}

// heldFlags are those of a write that only the holder may send.
type heldFlags struct {
	Holder string `required:"" placeholder:"H" help:"Who holds it now."`
	idFlags
}

type confirmCmd struct{ heldFlags }

func (c *confirmCmd) Run(ctx context.Context) error {
	return c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		return db.Confirm(ctx, id, c.Holder, opts...)
	})
}

type releaseCmd struct {
	Only []string `sep:"none" placeholder:"NAME[=N]" help:"Give back only this resource, or N units of it. It can be repeated. NAME=all is safe with any name."`
	heldFlags

	parts []allocdb.Claim
}

func (c *releaseCmd) Validate() (err error) {
	c.parts, err = readParts(c.Only)
	return err
}

func (c *releaseCmd) Run(ctx context.Context) error {
	err := c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		if len(c.parts) == 0 {
			return db.Release(ctx, id, c.Holder, opts...)
		}
		_, err := db.ReleasePart(ctx, id, c.Holder, c.parts, opts...)
		return err
	})
	if e, ok := errors.AsType[*allocdb.RefusedError](err); ok && errors.Is(e, allocdb.ErrNotHeld) {
		i := slices.IndexFunc(c.parts, func(part allocdb.Claim) bool { return part.Name == e.Resource })
		if i >= 0 && c.parts[i].Kind == allocdb.ClaimAmount {
			return withHint(err, "if all of %q is the name, give --only=%s", c.Only[i], shellQuote(c.Only[i]+"=all"))
		}
	}
	return err
}

type relinquishCmd struct{ heldFlags }

func (c *relinquishCmd) Run(ctx context.Context) error {
	return c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		return db.Relinquish(ctx, id, c.Holder, opts...)
	})
}

type extendCmd struct {
	TTL ttl `required:"" name:"ttl" placeholder:"D" help:"Make it last at least this long from now."`
	heldFlags
}

func (c *extendCmd) Run(ctx context.Context) error {
	return c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		_, err := db.Extend(ctx, id, c.Holder, time.Duration(c.TTL), opts...)
		return err
	})
}

type transferCmd struct {
	To string `required:"" placeholder:"H2" help:"The new holder."`
	heldFlags
}

func (c *transferCmd) Run(ctx context.Context) error {
	return c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		_, err := db.Transfer(ctx, id, c.Holder, c.To, opts...)
		return err
	})
}

type revokeCmd struct{ idFlags }

func (c *revokeCmd) Run(ctx context.Context) error {
	err := c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		return db.Revoke(ctx, id, opts...)
	})
	if err == nil && !c.JSON {
		fmt.Println("once its holder has stopped, free the resources:", term.Safe(c.command("reclaim", fmt.Sprint(c.ID))))
	}
	return err
}

type evictCmd struct{ idFlags }

func (*evictCmd) Help() string {
	return "The holder can't extend, confirm or transfer it afterwards, and run and lock stop their command. " +
		"The resources come free at its release or its deadline, never sooner. For a confirmed reservation, use revoke."
}

func (c *evictCmd) Run(ctx context.Context) error {
	err := c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		return db.Evict(ctx, id, opts...)
	})
	if e, ok := errors.AsType[*allocdb.RefusedError](err); ok && e.State == allocdb.Confirmed {
		return withHint(err, "to take a confirmed reservation from its holder: %s", c.command("revoke", fmt.Sprint(c.ID)))
	}
	return err
}

type reclaimCmd struct{ idFlags }

func (c *reclaimCmd) Run(ctx context.Context) error {
	return c.change(ctx, func(db *allocdb.Client, id uint64, opts []allocdb.Option) error {
		return db.Reclaim(ctx, id, opts...)
	})
}
