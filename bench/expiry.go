package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

const (
	expiringHolds = 100_000
	expiringPool  = "expiring"
	expiryLead    = 3 * time.Second // in which to take them all
)

func (h *harness) expiry(ctx context.Context, s scenario) error {
	return h.eachRound(func() error {
		return h.withSidecar(ctx, resourceCount, "", func(sc *sidecar) error {
			if err := sc.create(ctx, resourceCount, resourceCount+expiringHolds, expiringPool); err != nil {
				return err
			}
			l, err := connect(ctx, sc, s.workload)
			if err != nil {
				return err
			}
			defer l.close()
			settleDisk()
			deadline, err := holdUntilOneSlot(ctx, sc)
			if err != nil {
				return err
			}
			before, err := l.flatOut(ctx, time.Until(deadline))
			if err != nil {
				return err
			}
			var freed time.Duration
			during, err := l.while(ctx, func(ctx context.Context) error {
				err := awaitFreePool(ctx, sc.admin)
				freed = time.Since(deadline)
				return err
			})
			if err != nil {
				return err
			}
			during[allFreeMs] = millis(freed)
			h.record(s, "before the deadline", before)
			h.record(s, whileExpiring, during)
			return nil
		})
	})
}

const whileExpiring = "while they expire"

// holdUntilOneSlot reserves the whole pool so that every hold has the same deadline slot.
// The time that it returns is never after the end of that slot.
func holdUntilOneSlot(ctx context.Context, s *sidecar) (time.Time, error) {
	asked := time.Now()
	status, err := s.admin.Status(ctx)
	if err != nil {
		return time.Time{}, err
	}
	slot := time.Duration(status.SlotSeconds * float64(time.Second))
	slots := expiryLead / slot
	target, deadline := status.Slot+uint64(slots), asked.Add(slots*slot)

	var holds, undo allocdb.Batch
	for next := 0; next < expiringHolds; {
		now := status.Slot
		if now >= target {
			return deadline, fmt.Errorf("only %d holds were taken before their deadline; is the machine busy?", next)
		}
		holds.Reset()
		for i := next; i < min(next+500, expiringHolds); i++ {
			holds.Reserve(allocdb.Request{Resources: []string{nameOf(resourceCount + i)}, Holder: "sleeper", TTL: time.Duration(target-now) * slot})
		}
		if err := s.doAll(ctx, &holds); err != nil {
			return deadline, err
		}
		if status, err = s.admin.Status(ctx); err != nil {
			return deadline, err
		}
		if status.Slot == now {
			next += holds.Len()
			continue
		}
		// The slot turned meanwhile, so some of these may have a later deadline.
		undo.Reset()
		for i := range holds.Len() {
			undo.Release(holds.ID(i), "sleeper")
		}
		if err := s.doAll(ctx, &undo); err != nil {
			return deadline, err
		}
		if status, err = s.admin.Status(ctx); err != nil {
			return deadline, err
		}
	}
	pool, err := s.admin.GetPool(ctx, expiringPool)
	if err == nil && pool.Held != expiringHolds {
		err = fmt.Errorf("%d of %d are held before the deadline", pool.Held, expiringHolds)
	}
	return deadline, err
}

func awaitFreePool(ctx context.Context, db *allocdb.Client) error {
	for start := time.Now(); time.Since(start) < time.Minute; {
		if pool, err := db.GetPool(ctx, expiringPool); err != nil || pool.Available == expiringHolds {
			return err
		}
		if err := sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
	}
	return errors.New("some holds are still there a minute after their deadline")
}
