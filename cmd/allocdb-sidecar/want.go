package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/alecthomas/kong"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/typed"
)

// wantFlags say what reserve and run ask for.
type wantFlags struct {
	Names  []string `arg:"" optional:"" name:"name" help:"Resources to hold alone. All that is asked for is granted together, or nothing."`
	Amount []string `sep:"none" placeholder:"NAME=N" help:"Take N units of a resource's capacity. It can be repeated."`
	Shared []string `sep:"none" placeholder:"NAME" help:"Share a resource with all but those who want it alone. It can be repeated."`
	Any    []string `sep:"none" placeholder:"POOL=N" help:"Take any N resources of a pool. It can be repeated."`
	Whole  []string `sep:"none" name:"name" placeholder:"NAME" help:"A resource to hold alone, even if its name starts with a hyphen. It can be repeated."`
	Pool   string   `placeholder:"P" empty:"ok" help:"Take any resources of this pool, and nothing else."`
	Count  *int     `placeholder:"N" help:"How many of that pool (default: 1)."`
	Wait   waitTime `placeholder:"D" help:"Queue for up to this long if they aren't free."`

	claims []allocdb.Claim // in the order typed
}

// namesAsFlags lets names stand between the flags that make claims, and keep
// their places there. The parser takes names in one run only.
func namesAsFlags(parser *kong.Kong, args []string) []string {
	if len(args) == 0 || args[0] != "reserve" && args[0] != "run" {
		return args
	}
	takesValue := map[string]bool{}
	for _, command := range parser.Model.Children {
		for _, flag := range command.Flags {
			if command.Name == args[0] && !flag.IsBool() {
				takesValue["--"+flag.Name], takesValue["-"+string(flag.Short)] = true, true
			}
		}
	}
	out, mixed, flagsEnded := args[:1:1], false, false
	for i := 1; i < len(args); i++ {
		switch arg := args[i]; {
		case flagsEnded || arg == "-" || !strings.HasPrefix(arg, "-"):
			out = append(out, "--name="+arg)
		case arg == "--":
			flagsEnded = true
		default:
			flag, _, _ := strings.Cut(arg, "=")
			mixed = mixed || flag == "--name" || flag == "--amount" || flag == "--shared" || flag == "--any"
			if out = append(out, arg); takesValue[arg] && i+1 < len(args) {
				i++
				out = append(out, args[i])
			}
		}
	}
	if !mixed {
		return args
	}
	return out
}

// mixed reports whether the request is more than a list of names, or --pool.
func (f *wantFlags) mixed() bool { return len(f.Amount)+len(f.Shared)+len(f.Any) > 0 }

// read checks the flags, and makes claims of them.
func (f *wantFlags) read(parsed *kong.Context) error {
	f.claims = nil
	taken := map[string]int{}
	next := func(flag string, values []string) string {
		taken[flag]++
		return values[taken[flag]-1]
	}
	for _, name := range f.Names {
		f.claims = append(f.claims, allocdb.Whole(name))
	}
	for _, step := range parsed.Path {
		if step.Flag == nil {
			continue
		}
		switch flag := step.Flag.Name; flag {
		case "name":
			f.claims = append(f.claims, allocdb.Whole(next(flag, f.Whole)))
		case "shared":
			f.claims = append(f.claims, allocdb.Shared(next(flag, f.Shared)))
		case "amount":
			name, n, err := splitAmount(next(flag, f.Amount))
			if err != nil {
				return fmt.Errorf("--amount takes NAME=N, such as tickets=4: %w", err)
			}
			f.claims = append(f.claims, allocdb.Amount(name, n))
		case "any":
			pool, n, err := splitAmount(next(flag, f.Any))
			if err != nil {
				return fmt.Errorf("--any takes POOL=N, such as gpus=2: %w", err)
			}
			f.claims = append(f.claims, allocdb.AnyOf(pool, n))
		}
	}
	switch {
	case len(f.claims) == 0 && f.Pool == "":
		return errors.New("name the resources, or give --amount, --shared, --any or --pool")
	case len(f.claims) > 0 && f.Pool != "":
		return errors.New("--pool stands alone; to ask for a pool beside other things, give --any POOL=N")
	case f.Count != nil && f.Pool == "":
		return errors.New("--count goes with --pool")
	case f.Count != nil && *f.Count < 1:
		return errors.New("--count must be at least 1")
	case f.Pool != "":
		f.claims = append(f.claims, allocdb.AnyOf(f.Pool, orDefault(f.Count, 1)))
	}
	return nil
}

func (f *wantFlags) request(holder string, lasts ttl) allocdb.Request {
	return allocdb.Request{Claims: f.claims, Holder: holder, TTL: time.Duration(lasts), Wait: time.Duration(f.Wait)}
}

// subject is the pool, if that is all that was asked for.
func (f *wantFlags) subject() subject {
	if len(f.claims) == 1 {
		return subject{pool: f.claims[0].Pool}
	}
	return subject{}
}

// splitAmount splits at the last "=", since a name may have others.
func splitAmount(text string) (name string, n int, err error) {
	at := strings.LastIndexByte(text, '=')
	switch {
	case at < 0 || at == len(text)-1:
		return "", 0, fmt.Errorf("%.40q has no number", text)
	case at == 0:
		return "", 0, fmt.Errorf("%.40q has no name", text)
	}
	n, err = typed.Units(text[at+1:])
	return text[:at], n, err
}

// readParts reads the values of release --only. What one means never depends on
// what the reservation has, or a repeat could give back something else.
func readParts(texts []string) (parts []allocdb.Claim, err error) {
	for _, text := range texts {
		at := strings.LastIndexByte(text, '=')
		_, notNumber := typed.Number(text[at+1:])
		switch {
		case at > 0 && text[at+1:] == "all":
			parts = append(parts, allocdb.Whole(text[:at]))
		case at <= 0 || notNumber != nil:
			parts = append(parts, allocdb.Whole(text))
		default:
			name, n, err := splitAmount(text)
			if err != nil {
				return nil, fmt.Errorf("--only: %w; if all of %q is the name, add =all", err, text)
			}
			parts = append(parts, allocdb.Amount(name, n))
		}
	}
	return parts, nil
}

// noLimit is a wait without a limit.
const noLimit = waitTime(math.MaxInt64)

// showWait tells a person at a terminal why nothing is happening, until stop is called.
func showWait(wait waitTime) (stop func()) {
	if wait == 0 || !term.IsTerminal(os.Stderr) {
		return func() {}
	}
	limit := ""
	if wait != noLimit {
		limit = fmt.Sprint(" of ", time.Duration(wait))
	}
	var drawing sync.WaitGroup
	done := make(chan struct{})
	drawing.Go(func() {
		progress, start := term.NewProgress(os.Stderr), time.Now()
		defer progress.Clear()
		for {
			select {
			case <-done:
				return
			case <-time.After(time.Second):
				progress.Printf("waiting in the queue: %v%s", time.Since(start).Round(time.Second), limit)
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
	}
}
