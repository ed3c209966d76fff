package main

import (
	"cmp"
	"context"
	"errors"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

const lockTTL = 30 * time.Second

var errLockUsage = errors.New("give one name, and put the command after --, as in: lock backup -- ./backup.sh")

type lockCmd struct {
	Name   *string   `arg:"" optional:"" help:"Any name. If it is a resource, the lock is a hold on it."`
	Named  *string   `name:"name" placeholder:"NAME" help:"The name, even if it starts with a hyphen."`
	Shared bool      `help:"Take a read lock. Any number of those are held together, but never beside a plain lock."`
	Wait   *waitTime `placeholder:"D" help:"Give up after this long; 0 tries once (default: no limit)."`
	Holder string    `placeholder:"H" empty:"ok" help:"Who holds it (default: HOST:PID:RANDOM)."`
	TTL    *ttl      `name:"ttl" placeholder:"D" help:"The lock is renewed for this long at a time (default: 30s, or the sidecar's --max-ttl if that is less)."`
	jobFlags
}

func (*lockCmd) Help() string {
	return "It is run, on a name that needs no create. Put the command after --, as in:\n\n\t" +
		program + " lock backup --wait 0 -E 75 -- ./backup.sh\n\n" +
		"The command gets ALLOCDB_TOKEN. Every process that it starts is gone before the lock can go to anyone else."
}

func (c *lockCmd) Validate() error {
	if len(c.argv) == 0 || (c.Name == nil) == (c.Named == nil) {
		return errLockUsage
	}
	return nil
}

func (c *lockCmd) Run() error {
	name := *cmp.Or(c.Name, c.Named)
	return c.runJob(subject{name: name}, func(ctx context.Context, db *allocdb.Client) (*allocdb.Hold, time.Duration, error) {
		lasts, err := c.lasts(ctx, db)
		if err != nil {
			return nil, 0, err
		}
		wait := orDefault(c.Wait, noLimit)
		options := []allocdb.LockOption{allocdb.LockTTL(lasts), allocdb.LockWait(time.Duration(wait)), allocdb.LockHolder(c.Holder)}
		if c.Shared {
			options = append(options, allocdb.LockShared())
		}
		defer showWait(wait)()
		hold, err := db.Lock(ctx, name, options...)
		return hold, lasts, err
	})
}

// lasts works out the client's default, because the guard's deadlines are fractions of it.
func (c *lockCmd) lasts(ctx context.Context, db *allocdb.Client) (time.Duration, error) {
	if c.TTL != nil {
		return time.Duration(*c.TTL), nil
	}
	s, err := db.Status(ctx)
	return min(lockTTL, time.Duration(s.MaxTTLSeconds*float64(time.Second))), err
}
