// Command bench measures the sidecar beside Redis, PostgreSQL and etcd. README.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

type options struct {
	binary, dir, out               string
	scenarios, systems             []string
	sizes                          []int
	serveFlags                     []string
	rounds, gateways, steadyDepth  int
	warmup, duration, steady, idle time.Duration
}

func main() {
	answerIfAsked()
	o, err := parseOptions(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	// A closed output mustn't end the harness before it has cleaned up. Nor does SIGPIPE
	// interrupt it, since a write to a server that was killed on purpose raises one too.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err = run(ctx, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string, help io.Writer) (o options, err error) {
	var scenarioNames []string
	for _, s := range scenarios {
		scenarioNames = append(scenarioNames, s.name)
	}
	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.SetOutput(help)
	set.StringVar(&o.binary, "binary", "", "the allocdb-sidecar `file` to measure")
	set.StringVar(&o.dir, "dir", os.TempDir(), "a `folder` on the disk to measure, for the servers' temporary folders")
	set.StringVar(&o.out, "out", "", "also write report.md, results.json and chart.svg into this `folder`")
	chosen := set.String("scenarios", strings.Join(scenarioNames, ","), "the scenarios to run")
	systems := set.String("systems", strings.Join(systemNames, ","), "the systems to run")
	sizes := set.String("sizes", "100000,1000000,10000000", "the resource counts of the scale scenario")
	serveFlags := set.String("serve-flags", "", "more `flags` for the sidecar, separated by spaces")
	set.IntVar(&o.rounds, "rounds", 3, "runs of each system in each scenario; steady has one")
	set.DurationVar(&o.warmup, "warmup", 500*time.Millisecond, "unmeasured load before each run")
	set.DurationVar(&o.duration, "duration", 2*time.Second, "the measured time of a run")
	set.DurationVar(&o.steady, "steady", time.Minute, "the measured time of the steady scenario")
	set.IntVar(&o.steadyDepth, "steady-depth", 0, "the most commands that a connection has in flight in the steady scenario; 0 for those that arrive in 40 ms")
	set.DurationVar(&o.idle, "idle", 10*time.Second, "how long an idle cluster is watched")
	set.IntVar(&o.gateways, "gateways", 100, "how many there are in the gateways scenario")
	if err := set.Parse(args); err != nil {
		return o, err
	}
	switch {
	case set.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q", set.Arg(0))
	case o.binary == "":
		return o, errors.New("--binary is required; `make build` writes bin/allocdb-sidecar")
	case o.rounds < 1 || o.warmup <= 0 || o.duration <= 0 || o.steady <= 0 || o.idle <= 0:
		return o, errors.New("--rounds, --warmup, --duration, --steady and --idle must be positive")
	case o.steadyDepth < 0 || o.steadyDepth > maxDepth:
		return o, errors.New("--steady-depth must be from 0 to 4096")
	case o.gateways < 1 || o.gateways > 1000:
		return o, errors.New("--gateways must be from 1 to 1000")
	}
	const minSize, maxSize = 1024, 1_000_000_000 // at least a resource for each command in flight
	for text := range strings.SplitSeq(*sizes, ",") {
		n, err := strconv.Atoi(text)
		if err != nil || n < minSize || n > maxSize {
			return o, fmt.Errorf("--sizes: %q is not a number from %d to %d", text, minSize, maxSize)
		}
		o.sizes = append(o.sizes, n)
	}
	slices.Sort(o.sizes)
	o.sizes, o.serveFlags = slices.Compact(o.sizes), strings.Fields(*serveFlags)
	var errs [4]error
	o.scenarios, errs[0] = choose("--scenarios", *chosen, scenarioNames)
	o.systems, errs[1] = choose("--systems", *systems, systemNames)
	// The servers run in their own folders.
	o.binary, errs[2] = filepath.Abs(o.binary)
	o.dir, errs[3] = filepath.Abs(o.dir)
	return o, errors.Join(errs[:]...)
}

func choose(flagName, list string, known []string) ([]string, error) {
	names := strings.Split(list, ",")
	for _, n := range names {
		if !slices.Contains(known, n) {
			return nil, fmt.Errorf("%s: %q is none of %s", flagName, n, strings.Join(known, ", "))
		}
	}
	return names, nil
}

func run(ctx context.Context, o options) error {
	h := &harness{options: o}
	if err := h.survey(ctx); err != nil {
		if errors.Is(err, exec.ErrNotFound) {
			return fmt.Errorf("%w; install it, or leave it out of --systems", err)
		}
		return err
	}
	if o.out != "" {
		if err := os.MkdirAll(o.out, 0o755); err != nil {
			return err
		}
	}
	for _, s := range scenarios {
		if !slices.Contains(o.scenarios, s.name) || ctx.Err() != nil {
			continue
		}
		if err := s.run(h, ctx, s); err != nil {
			if ctx.Err() != nil {
				err = errors.New("interrupted")
			}
			fmt.Fprintf(os.Stderr, "%s: %v\n", s.name, err)
			h.Failures = append(h.Failures, fmt.Sprintf("%s: %v", s.name, err))
		}
	}
	h.Targets = h.judge()
	fmt.Print(h.markdown())
	if o.out != "" {
		if err := h.save(o.out); err != nil {
			return err
		}
	}
	switch {
	case len(h.Failures) > 0:
		return fmt.Errorf("incomplete: %s", strings.Join(h.Failures, "; "))
	case len(h.Series) == 0:
		return errors.New("none of these --systems takes part in these --scenarios")
	}
	return ctx.Err()
}
