package allocdb

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

func TestBatchHasEveryWriteAndKeepsTheirOrder(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	var b Batch
	check(t, r.db.Do(ctx, &b))
	b.Create("x", "")
	b.Reserve(ask("h", "x"), WithKey("k"))
	b.Reserve(ask("i", "a", "x"))
	b.Reserve(waitFor("i", "x"))
	b.Reserve(Request{Pool: "p", Holder: "i", TTL: time.Hour})
	_ = wantRefusal(t, b.Err(0), "invalid_request", "not been sent")
	check(t, r.db.Do(ctx, &b))
	_ = wantRefusal(t, r.db.Do(ctx, &b), "invalid_request", "Reset")
	_ = wantRefusal(t, b.Err(2), "resource_busy", `"x"`)
	_ = wantRefusal(t, b.Err(3), "invalid_request", "can't wait")
	id, pooled, first := b.ID(1), b.ID(4), b.Result(1)
	if b.Code(2) != "resource_busy" || b.ID(2) != 0 || len(b.Result(4).Reservation.Resources) != 1 {
		t.Fatal(b.Result(2), b.Result(4))
	}

	b.Reset()
	b.Extend(id, "h", time.Hour)
	b.Transfer(id, "h", "i")
	b.Confirm(id, "i")
	b.Revoke(id)
	b.Reclaim(id)
	b.Drain("x")
	b.Undrain("x")
	b.Delete("x")
	b.Release(pooled, "i")
	b.Reserve(ask("h", "x"), WithKey("k"))
	check(t, r.db.Do(ctx, &b))
	for i := range b.Len() - 1 {
		check(t, b.Err(i))
	}
	wantError(t, b.Err(9), ErrEnded)
	if b.ID(9) != 0 || b.Code(9) == "ok" || first.Reservation.ID != id || !slices.Equal(first.Reservation.Resources, []string{"x"}) {
		t.Fatal(b.Result(9), first)
	}
}

func TestBatchCutMidwayRunsEachWriteOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var frames atomic.Int32
	r.proxy.set(func(l *link, f *frame) bool {
		switch n := frames.Add(1); {
		case f.kind != wire.Create || n > 1000:
			return false
		case n%170 == 0:
			return cut(l, f)
		default:
			return !f.reply && n%7 == 0 && l.fail(f, wire.Overloaded)
		}
	})
	var b Batch
	for i := range 300 {
		b.Create(fmt.Sprint(i), "q")
	}
	check(t, r.db.Do(t.Context(), &b))
	for i := range b.Len() {
		check(t, b.Err(i))
	}
	if p, err := r.direct.GetPool(t.Context(), "q"); err != nil || p.Total != b.Len() {
		t.Fatal(p, err)
	}
}

func TestCancelledBatchSaysWhichWritesMayHaveRun(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var b Batch
	for i := range maxWindow + 1 {
		b.Create(fmt.Sprint(i), "")
	}
	_ = r.unanswered(wire.Create, true, func(ctx context.Context) error { return r.db.Do(ctx, &b) })
	if res, err := wantUnknown(t, b.Err(0)).Retry(t.Context()); err != nil || !res.Replayed {
		t.Fatal(res, err)
	}
	wantError(t, b.Err(maxWindow), ErrUnavailable, context.Canceled)
	wantError(t, errOf(r.direct.GetResource(t.Context(), fmt.Sprint(maxWindow))), ErrNotFound)
}

// This test counts the whole process's allocations, so it runs alone.
func TestReusedBatchDoesNotAllocate(t *testing.T) {
	db := dial(t, yesMan(t))
	var b Batch
	names := seatNames(0, 256)
	allocs := testing.AllocsPerRun(50, func() { check(t, batchCycle(t.Context(), db, &b, names)) })
	if allocs != 0 {
		t.Errorf("%v allocations for %d commands", allocs, 3*len(names))
	}
}
