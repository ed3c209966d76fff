package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/guard"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

// runCmd has no --key: two runs with one key would share their resources.
type runCmd struct {
	wantFlags
	Holder string `placeholder:"H" empty:"ok" help:"Who holds them (default: HOST:PID:COMMAND)."`
	TTL    ttl    `name:"ttl" default:"30s" help:"The hold is renewed for this long at a time. The command survives a sidecar that is away for a third of it."`
	jobFlags
}

func (*runCmd) Help() string {
	return "Put the command after --, as in:\n\n\t" + program + " run --any gpus=2 --amount licences=1 --wait 10m -- ./train.sh\n\n" +
		"It gets ALLOCDB_RESOURCES and ALLOCDB_TOKEN. ALLOCDB_CLAIM_1, ALLOCDB_CLAIM_2 and so on have what each claim got, a name a line, " +
		"and ALLOCDB_CLAIMS has it all as JSON. Every process that it starts is gone before the resources can go to anyone else."
}

func (c *runCmd) Validate(parsed *kong.Context) error {
	if len(c.argv) == 0 {
		return errors.New("put the command after --, as in: run gpu-0 -- ./train.sh")
	}
	return c.read(parsed)
}

func (c *runCmd) Run() error {
	if c.Holder == "" {
		c.Holder = defaultHolder(c.argv[0])
	}
	if err := c.checkCommas(slices.Concat(c.Names, c.Whole)); err != nil {
		return err
	}
	return c.runJob(c.subject(), func(ctx context.Context, db *allocdb.Client) (*allocdb.Hold, time.Duration, error) {
		defer showWait(c.Wait)()
		hold, err := db.Hold(ctx, c.request(c.Holder, c.TTL))
		if err == nil {
			if err = c.checkCommas(hold.Resources); err != nil {
				_ = hold.Release() // or else it ends with its TTL
			}
		}
		return hold, time.Duration(c.TTL), err
	})
}

// checkCommas keeps the promise that with plain names or --pool, a command can rely on ALLOCDB_RESOURCES.
func (c *runCmd) checkCommas(names []string) error {
	if err := guard.CheckCommas(names); err != nil && !c.mixed() {
		return withHint(invalidRequest(err), "with --amount, --shared or --any a name can have commas; the command then reads ALLOCDB_CLAIM_1 and so on")
	}
	return nil
}

// jobFlags are those of a subcommand that runs a command under a hold.
type jobFlags struct {
	Linger           waitTime `default:"2s" help:"What the command leaves running gets this long to finish, before SIGTERM."`
	KillAfter        waitTime `default:"2s" help:"The time from that SIGTERM, or an eviction's, to SIGKILL."`
	ConflictExitCode uint8    `short:"E" default:"1" help:"The exit code if the resources are taken or drained, or the wait runs out."`
	clientFlags

	argv []string
}

// takeCommand keeps the subcommand's command from the parser, which would take it for more names.
func (c *jobFlags) takeCommand(subcommand string, args []string) []string {
	if end := slices.Index(args, "--"); end > 0 && args[0] == subcommand {
		args, c.argv = args[:end], args[end+1:]
	}
	return args
}

// An acquirer waits for a job's hold, and returns it with its TTL.
type acquirer func(context.Context, *allocdb.Client) (*allocdb.Hold, time.Duration, error)

func (c *jobFlags) runJob(about subject, acquire acquirer) error {
	job, err := guard.New(c.argv, guard.Grace{Linger: time.Duration(c.Linger), KillAfter: time.Duration(c.KillAfter)}, warnf)
	if err != nil {
		return c.explain(err)
	}
	ctx := job.Listen(func(sig syscall.Signal) error { return interruption{sig} })
	code, err := c.holdAndRun(ctx, job, about, acquire)
	if err != nil {
		if code = report(ctx, c.explain(err), c.JSON); notAcquired(err) && ctx.Err() == nil {
			code = int(c.ConflictExitCode)
		}
	}
	if job.Interrupted() {
		dieOfInterrupt()
	}
	return exitStatus(code)
}

func (c *jobFlags) holdAndRun(ctx context.Context, job *guard.Job, about subject, acquire acquirer) (code int, err error) {
	db, err := c.dial(ctx)
	if err != nil {
		return 0, err
	}
	hold, lasts, err := acquire(ctx, db)
	if err != nil {
		_ = db.Close() // gives back what may have been granted
		if errors.Is(err, allocdb.ErrOutcomeUnknown) {
			err = withHint(err, "the command was not started, and any grant ends with its TTL; run it again")
		}
		return 0, c.advise(err, about)
	}
	code, err = job.Run(ctx, db, hold, lasts)
	if !errors.Is(err, allocdb.ErrHoldLost) { // or else closing might wait for a sidecar that is away
		_ = db.Close()
	}
	return code, err
}

// notAcquired is a refusal that means "not now", and no mistake or fault.
func notAcquired(err error) bool {
	e, refused := errors.AsType[*allocdb.RefusedError](err)
	return refused && (errors.Is(e, allocdb.ErrBusy) || errors.Is(e, allocdb.ErrWaitTimeout) || e.Code == wire.ResourceDrained.String())
}

// explain gives a failure its exit code and its advice.
func (c *jobFlags) explain(err error) error {
	if e, ok := errors.AsType[*guard.StartError](err); ok {
		return &codedError{e.ExitCode(), "command_not_started", err}
	}
	if !errors.Is(err, allocdb.ErrHoldLost) {
		return err
	}
	const ended = "the command is not running"
	lost := &codedError{exitFailed, "hold_lost", err}
	unavailable, _ := errors.AsType[*allocdb.UnavailableError](err)
	switch {
	case errors.Is(err, guard.ErrAbandoned):
		return withHint(lost, "find those processes and end them; the resources come free when the TTL ends")
	case !errors.Is(err, guard.ErrLapsed):
		return withHint(lost, ended)
	case errors.Is(err, allocdb.ErrRefused) || unavailable != nil && unavailable.Code != "":
		return withHint(lost, "%s; for the state of the sidecar that refused the renewal: %s", ended, c.command("status"))
	}
	return withHint(lost, "%s; a longer --ttl rides out longer pauses", ended)
}

// defaultHolder tells someone who lists the resources where to find their user.
func defaultHolder(command string) string {
	host, _ := os.Hostname()
	holder := term.Safe(fmt.Sprintf("%.64s:%d:%s", host, os.Getpid(), filepath.Base(command)))
	return strings.ToValidUTF8(holder[:min(len(holder), wire.MaxName)], "")
}
