package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"
)

type harness struct {
	options
	results
}

func (h *harness) wants(system string) bool { return slices.Contains(h.systems, system) }

func (h *harness) sidecarFlags(more ...string) []string {
	return slices.Concat([]string{"--sync=always", "--history-window=1s", "--retry-window=" + retryWindow.String()}, more, h.serveFlags)
}

func (h *harness) record(s scenario, subject string, f figures) {
	h.add(s.name, subject, f)
	line := fmt.Sprintf("%-18s %-20s", s.name, subject)
	for _, m := range s.columns {
		if v, ok := f[m]; ok {
			line += fmt.Sprintf(" %s=%s", m, number(v))
		}
	}
	fmt.Fprintln(os.Stderr, line)
}

// inFolder gives one run a folder, and leaves the disk nothing to write back in the next.
func (h *harness) inFolder(run func(setup) error) error {
	dir, err := os.MkdirTemp(h.dir, "bench-")
	if err != nil {
		return err
	}
	defer settleDisk()
	err = run(setup{dir: dir, resources: resourceCount, ttl: holdTTL, binary: h.binary, flags: h.sidecarFlags()})
	return errors.Join(err, os.RemoveAll(dir))
}

func settleDisk() { syscall.Sync() } //nolint:errcheck // only macOS returns an error

// alternate runs every subject once a round, and starts each round with the next,
// so that a drift in the machine's speed falls on all alike.
func alternate[T any](rounds int, subjects []T, run func(T) error) error {
	for round := range rounds {
		for i := range subjects {
			subject := subjects[(round+i)%len(subjects)]
			if err := run(subject); err != nil {
				return fmt.Errorf("%v: %w", subject, err)
			}
		}
	}
	return nil
}

func (h *harness) among(systems ...string) []string {
	return slices.DeleteFunc(slices.Clone(systems), func(s string) bool { return !h.wants(s) })
}

// A phase is the measured part of a run.
type phase func(context.Context, *load) (figures, error)

func flatOutFor(d time.Duration) phase {
	return func(ctx context.Context, l *load) (figures, error) { return l.flatOut(ctx, d) }
}

// measure warms a server up, runs the phase, and adds what it cost.
func (h *harness) measure(ctx context.Context, srv server, w workload, measured phase) (figures, error) {
	l, err := connect(ctx, srv, w)
	if err != nil {
		return nil, err
	}
	defer l.close()
	settleDisk()
	if _, err := l.flatOut(ctx, h.warmup); err != nil {
		return nil, err
	}
	counted := func() (figures, error) { return nil, nil }
	if c, ok := srv.(counter); ok {
		if counted, err = c.count(ctx); err != nil {
			return nil, err
		}
	}
	serverBefore, clientBefore, ticksBefore, start := srv.cpu(), ownCPU(), machineTicks(), time.Now()
	f, err := measured(ctx, l)
	if err != nil {
		return nil, err
	}
	commands := f[rate] * time.Since(start).Seconds()
	f[clientCPU] = micros(ownCPU()-clientBefore) / commands
	f[serverCPU] = micros(srv.cpu()-serverBefore) / commands
	if ticks := machineTicks(); ticks.all > ticksBefore.all {
		f[stolenPercent] = 100 * (ticks.stolen - ticksBefore.stolen) / (ticks.all - ticksBefore.all)
	}
	counts, err := counted()
	maps.Copy(f, counts)
	return f, err
}

// Keys that the caller chose are not acknowledged, so they stay for the whole retry window.
const keysFlag = "--max-operations=16777216"

// once starts a fresh server, measures it and stops it.
func (h *harness) once(ctx context.Context, system string, w workload, measured phase) (f figures, err error) {
	err = h.inFolder(func(set setup) error {
		if w.keyed && system == ours {
			set.keyed, set.flags = true, h.sidecarFlags(keysFlag)
			h.note("AllocDB with keys", "also `"+keysFlag+"`")
		}
		start := starters[system]
		if system == floor {
			start = startAnswerer
		}
		srv, err := start(ctx, set)
		if err != nil {
			return err
		}
		defer srv.stop()
		f, err = h.measure(ctx, srv, w, measured)
		return err
	})
	return f, err
}

func (h *harness) compare(ctx context.Context, s scenario) error {
	return alternate(h.rounds, h.among(s.systems...), func(system string) (err error) {
		var f figures
		if starters[system] != nil || system == floor && s.workload.conns > 1 {
			f, err = h.once(ctx, system, s.workload, flatOutFor(h.duration))
		} else {
			err = h.inFolder(func(set setup) (err error) {
				if system == floor {
					f, err = runFloor(ctx, set.dir, h.duration)
				} else {
					f, err = runRedisSet(ctx, set, s.workload, h.warmup, h.duration)
				}
				return err
			})
		}
		if err == nil {
			h.record(s, system, f)
		}
		return err
	})
}

const (
	steadyCover = 40 * time.Millisecond
	maxDepth    = 4096
)

// depthFor lets each system's clients have the same span of arrivals in flight. Were it
// the same number, the faster system's would be the first to fall behind their timetable.
func depthFor(perSecond float64, w workload) int {
	return min(max(int(perSecond*steadyCover.Seconds())/w.conns, w.depth), maxDepth)
}

func (h *harness) fixedRate(ctx context.Context, s scenario) error {
	probe := h.steady / 6 // long enough for the top rate to pay for checkpoints
	return alternate(1, h.among(ours, redisScript), func(system string) error {
		top, err := h.once(ctx, system, s.workload, flatOutFor(probe))
		if err != nil {
			return err
		}
		w := s.workload
		w.depth = cmp.Or(h.steadyDepth, depthFor(top[rate]/2, w))
		f, err := h.once(ctx, system, w, func(ctx context.Context, l *load) (figures, error) {
			return l.paced(ctx, top[rate]/2, h.steady)
		})
		if err != nil {
			return err
		}
		f[offered], f[mostInFlight] = top[rate]/2, float64(w.conns*w.depth)
		h.note("Fixed arrival rate", fmt.Sprintf("one run of %gs, after %.3gs to find the top rate", h.steady.Seconds(), probe.Seconds()))
		h.record(s, system, f)
		return nil
	})
}

// withSidecar runs a sidecar that has this many resources and these further flags.
func (h *harness) withSidecar(ctx context.Context, resources int, flags string, run func(*sidecar) error) error {
	return h.inFolder(func(set setup) error {
		set.resources, set.flags = resources, h.sidecarFlags(strings.Fields(flags)...)
		s, err := startSidecar(ctx, set)
		if err != nil {
			return err
		}
		defer s.stop()
		return run(s)
	})
}

// eachRound is for the scenarios that have the sidecar alone.
func (h *harness) eachRound(run func() error) error {
	return alternate(h.rounds, h.among(ours), func(string) error { return run() })
}
