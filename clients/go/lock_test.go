package allocdb

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

func (r *rig) lock(name string, opts ...LockOption) *Hold {
	r.t.Helper()
	h, err := r.db.Lock(r.t.Context(), name, opts...)
	check(r.t, err)
	return h
}

func (r *rig) wantGone(name string) {
	r.t.Helper()
	wantError(r.t, errOf(r.direct.GetResource(r.t.Context(), name)), ErrNotFound)
}

func TestLockNeedsNoSetUpAndLeavesNothing(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	first := r.lock("user:42")
	if v := r.resource("user:42"); !v.Lock || v.Holder != first.Holder || !strings.Contains(v.Holder, fmt.Sprintf(":%d:", os.Getpid())) || first.Remaining() > 30*time.Second {
		t.Fatal(v, first.Remaining())
	}
	wantClaims(t, first.Reservation, got(Whole("user:42"), "user:42"))
	wantError(t, errOf(r.db.Lock(ctx, "user:42", LockWait(0))), ErrBusy)
	wantError(t, errOf(r.db.Lock(ctx, "user:42", LockShared(), LockWait(time.Millisecond))), ErrWaitTimeout)
	_ = wantRefusal(t, errOf(r.db.Lock(ctx, "x", LockWait(-1))), "invalid_request", "negative")
	_ = wantRefusal(t, errOf(r.db.Lock(ctx, "x", LockTTL(0))), "ttl_out_of_range", "above 0")
	_ = wantRefusal(t, errOf(r.db.Lock(ctx, "")), "invalid_request", "is empty")
	check(t, first.Release())
	r.wantGone("user:42")

	a, b := r.lock("user:42", LockShared()), r.lock("user:42", LockShared(), LockHolder("me"), LockTTL(time.Hour))
	if a.Token <= first.Token || a.Holder == first.Holder || b.Holder != "me" || b.Remaining() < time.Minute {
		t.Fatal(first, a, b)
	}
	r.wantUse("user:42", 0, 2)
	check(t, a.Release())
	check(t, b.Release())
	r.wantGone("user:42")
}

func TestLockFitsItselfToTheSidecarsLimits(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t, "--max-wait", "100ms", "--max-ttl", "20s"), t.Context()
	first := r.lock("a")
	wantError(t, errOf(r.db.Lock(ctx, "a", LockWait(250*time.Millisecond))), ErrWaitTimeout)
	before, err := r.direct.AppliedLSN(ctx)
	check(t, err)
	next := start(t, func() (*Hold, error) { return r.db.Lock(ctx, "a") })
	eventually(t, "it has asked three times", func() bool {
		times := 0
		for v, err := range r.direct.ListReservations(ctx, Filter{State: TimedOut}) {
			if check(t, err); v.ID > before {
				times++
			}
		}
		return times >= 2
	})
	check(t, first.Release())
	h, err := next()
	check(t, err)
	check(t, h.Release())
}

func TestLockFollowsAChangeOfAClustersLimits(t *testing.T) {
	t.Parallel()
	member := sidecartest.StartCluster(t, 1).Leader()
	db, ctx := dial(t, member.Socket), t.Context()
	member.Do("cluster", "set-limits", "--max-ttl", "20s", "--history-window", "1s")
	first, err := db.Lock(ctx, "a", LockWait(0))
	check(t, err)
	next := start(t, func() (*Hold, error) { return db.Lock(ctx, "a", LockWait(50*time.Second)) })
	eventually(t, "it waits", func() bool {
		v, err := db.GetResource(ctx, "a")
		return err == nil && v.Waiters == 1
	})

	member.Do("cluster", "set-limits", "--max-wait", "1m")
	other, err := db.Lock(ctx, "b")
	check(t, err)
	_ = wantRefusal(t, errOf(db.Lock(ctx, "c", LockTTL(time.Minute))), "ttl_out_of_range", "at most 20s")
	check(t, first.Release())
	second, err := next()
	check(t, err)
	check(t, second.Release())
	check(t, other.Release())
}

func TestLockOutlastsTheTimeoutWhileItsHellosAreTurnedAway(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	r.proxy.set(func(l *link, f *frame) bool {
		if f.kind == wire.Hello {
			l.fail(&frame{}, wire.Overloaded)
		}
		return cut(l, f)
	})
	const timeout = 50 * time.Millisecond
	r.db.mu.Lock()
	r.db.timeout = timeout
	r.db.mu.Unlock()
	eventually(t, "it is turned away", func() bool { return foundNoRoom(errOf(r.db.AppliedLSN(ctx))) })
	// On a machine that stalls, a whole time-out can pass without any answer, which does end the call.
	eventually(t, "a lock has tried for all of its wait", func() bool {
		began := time.Now()
		return foundNoRoom(errOf(r.db.Lock(ctx, "x", LockWait(6*timeout)))) && time.Since(began) >= 6*timeout
	})
}

func TestCancelledLockLeavesTheQueue(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first := r.lock("name")
	ctx, cancel := context.WithCancel(t.Context())
	next := start(t, func() (*Hold, error) { return r.db.Lock(ctx, "name") })
	r.awaitWaiters("name", 1)
	cancel()
	wantError(t, errOf(next()), context.Canceled)
	r.awaitWaiters("name", 0)
	check(t, first.Release())
	r.wantGone("name")
}

func TestLockThatIsGrantedAsItIsCancelledIsGivenBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first := r.lock("name")
	ctx, cancel := context.WithCancel(t.Context())
	granted := r.proxy.once(wire.Await, true, swallow)
	next := start(t, func() (*Hold, error) { return r.db.Lock(ctx, "name") })
	r.awaitWaiters("name", 1)
	check(t, first.Release())
	receive(t, granted)
	cancel()
	wantError(t, wantRefusal(t, errOf(next()), "invalid_state", "gave up (context canceled)"), context.Canceled)
	r.wantGone("name")
}

func TestLockIsKeptAndWaitedForAcrossARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	first := r.lock("name")
	next := start(t, func() (*Hold, error) { return r.db.Lock(t.Context(), "name") })
	r.awaitWaiters("name", 1)
	r.Restart()
	wantError(t, errOf(r.direct.Lock(t.Context(), "name", LockWait(0))), ErrBusy)
	check(t, first.Release())
	h, err := next()
	if check(t, err); h.Token <= first.Token {
		t.Fatal(first, h)
	}
	check(t, h.Release())
	r.wantGone("name")
}

func TestReleaseReportsALossThatNoRenewalHasMet(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	released, confirmed, forgotten := r.lock("x", LockTTL(time.Hour)), r.lock("y", LockTTL(time.Hour)), r.lock("z", LockTTL(time.Hour))
	check(t, r.direct.Release(ctx, released.ID, released.Holder))
	wantError(t, released.Release(), ErrHoldLost, ErrRefused)
	wantError(t, released.Err(), ErrHoldLost)
	receive(t, released.Lost())

	check(t, r.direct.Confirm(ctx, confirmed.ID, confirmed.Holder))
	wantError(t, confirmed.Release(), ErrRefused)
	check(t, confirmed.Err())

	r.proxy.target.Store(&newRig(t).Socket)
	r.proxy.once(wire.Relinquish, false, cut)
	wantError(t, forgotten.Release(), ErrHoldLost, ErrStoreChanged)
}

func TestLockAsksAgainOnlyIfItsWaitWasWithdrawnInItsAbsence(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	withdraw := func() {
		r.awaitWaiters("name", 1)
		for v, err := range r.direct.ListReservations(ctx, Filter{State: Waiting}) {
			check(t, err)
			check(t, r.direct.Release(ctx, v.ID, v.Holder))
		}
	}
	first := r.lock("name", LockTTL(time.Hour))
	links := make(chan *link, 1)
	r.proxy.once(wire.Await, false, func(l *link, _ *frame) bool { links <- l; return true })
	next := start(t, func() (*Hold, error) { return r.db.Lock(ctx, "name") })
	away := receive(t, links)
	withdraw()
	away.cut()
	r.awaitWaiters("name", 1)
	check(t, first.Release())
	second, err := next()
	check(t, err)

	// On a machine that stalls, a prompt await can look like an absence.
	ended := make(chan error, 1)
	go func() { ended <- errOf(r.db.Lock(ctx, "name")) }()
	eventually(t, "the wait has ended", func() bool {
		if r.resource("name").Waiters == 1 {
			withdraw()
		}
		return len(ended) > 0
	})
	_ = wantRefusal(t, <-ended, "wait_withdrawn", "")
	check(t, second.Release())
}

func TestLockAsksAgainIfItsGrantRanOutUnseen(t *testing.T) {
	t.Parallel()
	for _, history := range []string{"10m", "10ms"} {
		r := newRig(t, "--history-window", history)
		first := r.lock("name")
		var late func()
		granted := r.proxy.once(wire.Await, true, func(l *link, f *frame) bool {
			late = func() { _, _ = l.client.Write(f.raw) }
			return true
		})
		next := start(t, func() (*Hold, error) { return r.db.Lock(t.Context(), "name", LockTTL(time.Second)) })
		r.awaitWaiters("name", 1)
		check(t, first.Release())
		receive(t, granted)
		eventually(t, "the grant has run out", func() bool {
			for v, err := range r.direct.ListReservations(t.Context(), Filter{}) {
				if check(t, err); v.State == Reserved || history == "10ms" {
					return false
				}
			}
			return true
		})
		late()
		h, err := next()
		check(t, err)
		_ = h.Release() // so short a TTL may not survive a stall
	}
}
