package allocdb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// lifecycle takes a resource through every write. step makes the call that it is given.
func lifecycle(db *Client, name string, step func(func(context.Context, Option) error) Result) {
	var r Reservation
	id := func() uint64 { return r.ID }
	step(func(ctx context.Context, o Option) error { return db.Create(ctx, name, name, o) })
	r = step(func(ctx context.Context, o Option) error { return errOf(db.Reserve(ctx, ask("h", name), o)) }).Reservation
	step(func(ctx context.Context, o Option) error { return errOf(db.Extend(ctx, id(), "h", time.Hour, o)) })
	step(func(ctx context.Context, o Option) error { return errOf(db.Transfer(ctx, id(), "h", "i", o)) })
	step(func(ctx context.Context, o Option) error { return db.Confirm(ctx, id(), "i", o) })
	step(func(ctx context.Context, o Option) error { return db.Revoke(ctx, id(), o) })
	step(func(ctx context.Context, o Option) error { return db.Reclaim(ctx, id(), o) })
	r = step(func(ctx context.Context, o Option) error {
		return errOf(db.Reserve(ctx, Request{Pool: name, Holder: "h", TTL: time.Hour}, o))
	}).Reservation
	step(func(ctx context.Context, o Option) error { return db.Release(ctx, id(), "h", o) })
	step(func(ctx context.Context, o Option) error { return db.Drain(ctx, name, o) })
	step(func(ctx context.Context, o Option) error { return db.Undrain(ctx, name, o) })
	step(func(ctx context.Context, o Option) error { return db.Delete(ctx, name, o) })
}

var lifecycleCauses = []string{
	"created", "reserved", "extended", "transferred", "confirmed", "revoked",
	"reclaimed", "reserved", "released", "drained", "undrained", "deleted",
}

// history returns the causes of all changes from the LSN on, by resource.
func (r *rig) history(from uint64) map[string][]string {
	check(r.t, r.direct.Create(r.t.Context(), "the end", ""))
	causes := map[string][]string{}
	for e, err := range r.direct.Watch(r.t.Context(), Filter{}, from) {
		if check(r.t, err); e.Name == "the end" {
			break
		}
		causes[e.Name] = append(causes[e.Name], e.Cause)
	}
	return causes
}

// expiring is a context whose deadline passes when it is cancelled.
type expiring struct{ context.Context }

func (c expiring) Err() error {
	if c.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

// The first attempt at each write meets the fault after each number of bytes,
// from none to all. The sidecar's own events then show what ran.
func TestEveryWriteRunsOnceWhereverItsBytesStop(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"cut", "delay", "drop"} {
		for _, reply := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s reply=%v", fault, reply), func(t *testing.T) {
				t.Parallel()
				faultAtEveryByte(t, fault, reply)
			})
		}
	}
}

func faultAtEveryByte(t *testing.T, fault string, reply bool) {
	r := newRig(t, "--sync", "checkpoint")
	from, err := r.direct.AppliedLSN(t.Context())
	check(t, err)

	positions := 0
	for struck := true; struck; positions++ {
		struck = false
		at := positions
		var late []func()
		name, steps := fmt.Sprint(at), 0
		lifecycle(r.db, name, func(write func(context.Context, Option) error) (res Result) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var used atomic.Bool
			after := make(chan func(), 1)
			r.proxy.set(func(l *link, f *frame) bool {
				if !f.kind.IsWrite() || f.kind == wire.Acknowledge || f.reply != reply || used.Swap(true) || at > len(f.raw) {
					return false
				}
				// Nothing passes the link from here on, the reply to a whole request included.
				l.mute.Store(fault != "delay" || !reply)
				next := func() {}
				switch {
				case fault == "delay" && !reply:
					next = func() { l.deliverLate(t, f.raw[at:]) }
				case fault == "drop":
					next = l.cut
				}
				after <- next
				_, _ = l.onward(f).Write(f.raw[:at])
				switch {
				case fault == "cut":
					l.cut()
				case fault == "drop":
					cancel()
				case reply:
					time.Sleep(100 * time.Microsecond)
					_, _ = l.client.Write(f.raw[at:])
				default:
					_ = l.client.Close()
				}
				return true
			})
			opt := WithResult(&res)
			if steps++; fault == "drop" {
				// With a key, a reserve that is given up on stays for Retry to find.
				opt.key = fmt.Sprint(name, "/", steps)
			}
			err := write(expiring{ctx}, opt)
			select {
			case next := <-after:
				if struck = true; fault == "drop" {
					next()
				} else {
					late = append(late, next)
				}
			default:
			}
			if unknown, ok := errors.AsType[*OutcomeUnknownError](err); ok && fault == "drop" {
				res, err = unknown.Retry(t.Context())
			}
			if err != nil || res.Code != "ok" {
				t.Fatalf("byte %d, step %d: %v, %v", at, steps, res, err)
			}
			return res
		})
		// This carries any acknowledgement that would let a late duplicate run.
		r.proxy.set(nil)
		wantError(t, r.db.Delete(t.Context(), name), ErrNotFound)
		for _, deliver := range late {
			deliver()
		}
	}

	history := r.history(from + 1)
	if positions < 50 || len(history) != positions {
		t.Fatalf("%d positions, %d resources", positions, len(history))
	}
	for name, causes := range history {
		if !slices.Equal(causes, lifecycleCauses) {
			t.Errorf("byte %s: %v", name, causes)
		}
	}
}

func TestReadsAndWaitsSurviveACutAtEveryByte(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--sync", "checkpoint")
	held := r.take("first", "a")
	for _, reply := range []bool{false, true} {
		for _, kind := range []wire.Kind{wire.GetResource, wire.ListResources, wire.Await} {
			var size atomic.Int32
			for at := 0; at <= int(size.Load()); at++ {
				fired := r.proxy.once(kind, reply, func(l *link, f *frame) bool {
					size.Store(int32(len(f.raw)))
					_, _ = l.onward(f).Write(f.raw[:at])
					return cut(l, f)
				})
				switch kind {
				case wire.GetResource:
					if v, err := r.db.GetResource(t.Context(), "a"); err != nil || v.ReservationID != held.ID {
						t.Fatal(v, err)
					}
				case wire.ListResources:
					if got := collect(t, r.db.ListResources(t.Context(), Filter{State: Reserved})); len(got) != 1 {
						t.Fatal(got)
					}
				default:
					wait := start(t, func() (Reservation, error) { return r.db.Reserve(t.Context(), waitFor("next", "a")) })
					r.awaitWaiters("a", 1)
					check(t, r.direct.Release(t.Context(), held.ID, held.Holder))
					var err error
					if held, err = wait(); err != nil || r.resource("a").Token != held.Token {
						t.Fatal(held, err)
					}
				}
				receive(t, fired)
			}
		}
	}
}

func TestCallsAndBatchesRunOnceAcrossRestarts(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var cycles [8]atomic.Uint64
	var stop atomic.Bool
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop.Store(true)
	db := dial(t, r.Socket)
	for w := range cycles {
		name := fmt.Sprint("w", w)
		check(t, db.Create(t.Context(), name, ""))
		workers.Go(func() {
			var b Batch
			for ctx := t.Context(); !stop.Load(); cycles[w].Add(1) {
				v, err := db.Reserve(ctx, ask(name, name))
				if err == nil && w%2 == 0 {
					err = db.Release(ctx, v.ID, name)
				} else if err == nil {
					b.Reset()
					b.Release(v.ID, name)
					err = errors.Join(db.Do(ctx, &b), b.Err(0))
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for i := range 6 {
		before := cycles[0].Load()
		eventually(t, "calls go through", func() bool { return cycles[0].Load() > before+5 || t.Failed() })
		if i%3 == 2 {
			r.Stop()
		}
		r.Restart()
	}
	stop.Store(true)
	workers.Wait()
	for w := range cycles {
		if v := r.resource(fmt.Sprint("w", w)); v.Version != 2*cycles[w].Load() {
			t.Errorf("%d cycles left %+v", cycles[w].Load(), v)
		}
	}
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	db := dial(t, r.proxy.socket, WithTimeout(time.Second))
	r.proxy.once(wire.Reserve, true, func(l *link, _ *frame) bool {
		l.mute.Store(true)
		t.Cleanup(l.cut)
		return true
	})
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if v, err := db.Reserve(ctx, ask("h", "a")); err != nil || !v.Replayed || r.resource("a").Version != 1 {
		t.Fatal(v, err)
	}
}
