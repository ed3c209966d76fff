package main

import (
	"context"
	"fmt"
	"strconv"
	"time"
)

// settleTime lets a sidecar finish what it starts in the background before its memory is read.
const settleTime = 200 * time.Millisecond

func settledResident(ctx context.Context, s *sidecar) (float64, error) {
	if err := sleep(ctx, settleTime); err != nil {
		return 0, err
	}
	return s.resident()
}

func (h *harness) emptySidecar(ctx context.Context) (resident float64, ready time.Duration, err error) {
	err = h.inFolder(func(set setup) error {
		set.resources, set.flags = 0, nil
		s, err := startSidecar(ctx, set)
		if err != nil {
			return err
		}
		defer s.stop()
		ready = s.ready
		resident, err = settledResident(ctx, s)
		return err
	})
	return resident, ready, err
}

func (h *harness) empty(ctx context.Context, s scenario) error {
	return h.eachRound(func() error {
		resident, ready, err := h.emptySidecar(ctx)
		if err == nil {
			h.record(s, ours, figures{residentMiB: resident / (1 << 20), readyMs: millis(ready)})
		}
		return err
	})
}

func (h *harness) scale(ctx context.Context, s scenario) error {
	if !h.wants(ours) {
		return nil
	}
	base, _, err := h.emptySidecar(ctx)
	if err != nil {
		return err
	}
	h.note("AllocDB at scale", "also `--max-resources` equal to the size")
	return alternate(h.rounds, h.sizes, func(size int) error {
		return h.withSidecar(ctx, size, "--max-resources="+strconv.Itoa(size), func(sc *sidecar) error {
			loaded, err := settledResident(ctx, sc)
			if err != nil {
				return err
			}
			if err := restart(ctx, sc); err != nil {
				return err
			}
			reloaded, err := settledResident(ctx, sc)
			if err != nil {
				return err
			}
			w := s.workload
			w.resources = size
			f, err := h.measure(ctx, sc, w, flatOutFor(h.duration))
			if err != nil {
				return err
			}
			f[bytesEach], f[bytesReloaded] = (loaded-base)/float64(size), (reloaded-base)/float64(size)
			f[resourcesHeld], f[residentMiB], f[readyMs] = float64(size), loaded/(1<<20), millis(sc.ready)
			h.record(s, number(float64(size))+" resources", f)
			return nil
		})
	})
}

// restart takes a checkpoint, kills the sidecar, and starts it again.
func restart(ctx context.Context, s *sidecar) error {
	if _, err := s.admin.Checkpoint(ctx); err != nil {
		return err
	}
	s.stop()
	if err := s.boot(ctx); err != nil {
		return err
	}
	status, err := s.admin.Status(ctx)
	if got := status.Tables["resources"].Used; err == nil && got != uint64(s.resources) {
		return fmt.Errorf("%d of %d resources came back from a restart", got, s.resources)
	}
	return err
}
