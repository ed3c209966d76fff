// Command allocdb-sidecar serves an AllocDB store, and is its command line.
//
// A subcommand is a struct with a Run method. It embeds clientFlags if it talks
// to a sidecar, or else jsonFlag. Run may take a context.Context, which SIGINT
// and SIGTERM cancel. The error that it returns is printed here, and decides
// the exit code.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/guard"
	"github.com/allocdb/allocdb/internal/monitor"
)

const program = "allocdb-sidecar"

type cli struct {
	Serve   serveCmd   `cmd:"" help:"Run the sidecar."`
	Gateway gatewayCmd `cmd:"" help:"Offer a cluster on a local socket."`
	Cluster clusterCmd `cmd:"" help:"Make, show and change a cluster."`

	Create  createCmd  `cmd:"" group:"Resources" help:"Add resources."`
	Drain   drainCmd   `cmd:"" group:"Resources" help:"Stop new grants of resources; their holders keep them."`
	Undrain undrainCmd `cmd:"" group:"Resources" help:"Let drained resources be granted again."`
	Resize  resizeCmd  `cmd:"" group:"Resources" help:"Change the capacity of resources; their holders keep what they have."`
	Delete  deleteCmd  `cmd:"" group:"Resources" help:"Remove resources that are free."`

	Reserve    reserveCmd    `cmd:"" group:"Reservations" help:"Hold resources for a time."`
	Confirm    confirmCmd    `cmd:"" group:"Reservations" help:"Keep a reservation until it is released."`
	Release    releaseCmd    `cmd:"" group:"Reservations" help:"Free the resources of a reservation, or a part of them."`
	Relinquish relinquishCmd `cmd:"" group:"Reservations" help:"Release a reservation unless it is confirmed, to clean up after a failure."`
	Extend     extendCmd     `cmd:"" group:"Reservations" help:"Put off a reservation's deadline."`
	Transfer   transferCmd   `cmd:"" group:"Reservations" help:"Give a reservation to another holder."`
	Revoke     revokeCmd     `cmd:"" group:"Reservations" help:"Take a confirmed reservation from its holder; its resources stay blocked."`
	Reclaim    reclaimCmd    `cmd:"" group:"Reservations" help:"Free the resources of a revoked reservation."`
	Evict      evictCmd      `cmd:"" group:"Reservations" help:"Make the holder of an unconfirmed reservation stop and give it back."`
	Run        runCmd        `cmd:"" group:"Reservations" help:"Hold resources for as long as a command runs."`
	Lock       lockCmd       `cmd:"" group:"Reservations" help:"Hold a lock on any name for as long as a command runs."`

	Get    getCmd    `cmd:"" group:"Reading" help:"Show a resource, a reservation or a pool."`
	List   listCmd   `cmd:"" group:"Reading" help:"List resources, reservations or pools."`
	Watch  watchCmd  `cmd:"" group:"Reading" help:"Print changes as they happen."`
	Status statusCmd `cmd:"" group:"Reading" help:"Show the sidecar's state, table use and counters."`

	Ops     opsCommands     `embed:"" group:"Operating"`
	Storage storageCommands `embed:"" group:"Data folder"`

	Bench      benchCmd      `cmd:"" help:"Measure throughput and latency."`
	Completion completionCmd `cmd:"" help:"Print the script that gives a shell tab completion."`
	Version    versionCmd    `cmd:"" help:"Print the version."`
}

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	if code, played := guard.Helper(args); played {
		return code
	}
	var root cli
	ctx := context.Background()
	parser := kong.Must(&root, append(valueRules(), kong.Name(program),
		kong.Description("AllocDB hands out scarce things, never to more holders than there is room for."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.BindSingletonProvider(func() (context.Context, error) {
			ctx = untilSignal()
			return ctx, nil
		}))...)

	if complete(parser, args) {
		return exitDone
	}
	args = root.Lock.takeCommand("lock", root.Run.takeCommand("run", commandFirst(args)))
	if len(args) == 0 {
		if usage, err := kong.Trace(parser, nil); err == nil {
			_ = usage.PrintUsage(false) // the exit code says enough
		}
		return exitUsage
	}
	var spool *monitor.Spool
	if args[0] == "serve" || args[0] == "gateway" { // which must not wait for a reader even to say why it exits
		spool = monitor.NewSpool(os.Stderr)
		stderr = spool
		defer spool.Flush(lastLines)
	}
	parsed, err := parser.Parse(namesAsFlags(parser, args))
	if err != nil {
		return report(ctx, parseFailure(err), slices.Contains(args, "--json"))
	}
	err = parsed.Run(spool)
	cmd, ok := parsed.Selected().Target.Addr().Interface().(interface{ wantsJSON() bool })
	return passInterruptOn(ctx, report(ctx, err, ok && cmd.wantsJSON()))
}

// commandFirst lets the shared flags stand before the subcommand. They can't
// belong to the root, because serve gives --socket another meaning.
func commandFirst(args []string) []string {
	n := 0
	for n < len(args) {
		flag, _, hasValue := strings.Cut(args[n], "=")
		if flag != "--socket" && flag != "--timeout" && flag != "--json" {
			break
		}
		if n++; !hasValue && flag != "--json" {
			n++
		}
	}
	if n >= len(args) {
		return nil
	}
	rest := args[n:]
	switch rest[0] {
	case "help":
		return append(slices.Clone(rest[1:]), "--help")
	case "--version":
		rest = append([]string{"version"}, rest[1:]...)
	}
	end := slices.Index(rest, "--")
	if end < 0 {
		end = len(rest)
	}
	return slices.Concat(rest[:end], args[:n], rest[end:])
}

func parseFailure(err error) error {
	help := program
	if parse, ok := errors.AsType[*kong.ParseError](err); ok && parse.Context != nil && parse.Context.Selected() != nil {
		help = parse.Context.Selected().FullPath()
		if help == program+" lock" && strings.HasPrefix(err.Error(), "unexpected argument") { // as flock would take it
			err = fmt.Errorf("lock: %w", errLockUsage)
		}
	}
	return withHint(usagef("%w", err), "see `%s --help`", help)
}
