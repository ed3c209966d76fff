package allocdb

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// The drills run these tests through a cluster's gateway too.

func TestWriterAmidReadersIsServedInItsTurn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	var (
		readers         sync.WaitGroup
		reading, grants atomic.Int64
		writing, done   atomic.Bool
		mu              sync.Mutex
		reads, writes   []Reservation
	)
	defer readers.Wait()
	defer cancel()
	for range 8 {
		db := dial(t, r.Socket)
		readers.Go(func() {
			for !done.Load() {
				h, err := db.Lock(ctx, "schema", LockShared())
				if err != nil {
					t.Error(err)
					return
				}
				if reading.Add(1); writing.Load() {
					t.Error("a reader is in beside the writer")
				}
				// A reader stays until a later one is in, or someone is queued. So the
				// name is never free, and a writer that is overtaken waits for ever.
				for mine := grants.Add(1); grants.Load() == mine && !done.Load() && ctx.Err() == nil; {
					if v, err := db.GetResource(ctx, "schema"); err == nil && v.Waiters > 1 {
						break
					}
				}
				reading.Add(-1)
				if err := h.Release(); err != nil {
					t.Error(err)
				}
				mu.Lock()
				reads = append(reads, h.Reservation)
				mu.Unlock()
			}
		})
	}
	for range 10 {
		before := grants.Load()
		eventually(t, "the readers stream", func() bool { return grants.Load() > before+16 })
		h, err := r.direct.Lock(ctx, "schema")
		check(t, err)
		writing.Store(true)
		if v := r.resource("schema"); reading.Load() != 0 || v.Holders != 1 {
			t.Errorf("the writer is not alone: %+v", v)
		}
		writing.Store(false)
		check(t, h.Release())
		writes = append(writes, h.Reservation)
	}
	done.Store(true)
	readers.Wait()

	// Ids are in the order of the requests, and tokens in that of the grants.
	for _, w := range writes {
		if w.Token == w.ID {
			t.Errorf("writer %d didn't have to wait", w.ID)
		}
		for _, v := range reads {
			if (v.ID < w.ID) != (v.Token < w.Token) {
				t.Fatalf("writer %d was granted at %d, and reader %d at %d", w.ID, w.Token, v.ID, v.Token)
			}
		}
	}
	r.wantGone("schema")
}

// A floor counts what the holders of a test believe that they have.
type floor struct {
	mu                   sync.Mutex
	whole, shared, units map[string]int
}

// add enters or, with a sign of -1, removes claims, and reports a clash.
func (f *floor) add(claims []Claim, sign int) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range claims {
		if want := map[bool]int{true: c.Amount, false: 1}[c.Kind == ClaimAny]; len(c.Resources) != want {
			err = fmt.Errorf("%v got %v", c, c.Resources)
		}
		for _, name := range c.Resources {
			switch c.Kind {
			case ClaimAmount:
				f.units[name] += sign * c.Amount
			case ClaimShared:
				f.shared[name] += sign
			default:
				f.whole[name] += sign
			}
			if w := f.whole[name]; w > 1 || w == 1 && f.shared[name]+f.units[name] > 0 || f.units[name] > 10 {
				err = fmt.Errorf("%s has %d whole claims, %d shared ones and %d units held", name, w, f.shared[name], f.units[name])
			}
		}
	}
	return err
}

func TestMixedRequestsInAnyOrderNeverDeadlock(t *testing.T) {
	t.Parallel()
	r := newStockRig(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	for _, name := range []string{"gpu-0", "gpu-1", "gpu-2", "port-0", "port-1"} {
		check(t, r.direct.Create(ctx, name, name[:len(name)-2]))
	}
	f := &floor{whole: map[string]int{}, shared: map[string]int{}, units: map[string]int{}}
	var workers sync.WaitGroup
	var waited atomic.Int64
	for worker := range uint64(12) {
		db, random := dial(t, r.Socket), rand.New(rand.NewPCG(1, worker))
		workers.Go(func() {
			for range 20 {
				// Two of the names are members of the pools, so that named and pool claims compete.
				claims := []Claim{
					AnyOf("p", 1+random.IntN(3)), AnyOf("gpu", 1+random.IntN(2)), AnyOf("port", 1+random.IntN(2)),
					[]Claim{Amount("stock", 1+random.IntN(10)), Shared("stock"), Whole("stock")}[random.IntN(3)],
					[]Claim{Shared("a"), Whole("a")}[random.IntN(2)], []Claim{Shared("gpu-0"), Whole("gpu-0")}[random.IntN(2)],
				}
				random.Shuffle(len(claims), func(i, j int) { claims[i], claims[j] = claims[j], claims[i] })
				req := claiming(fmt.Sprint(worker), claims[:2+random.IntN(4)]...)
				req.Wait = time.Hour
				h, err := db.Hold(ctx, req)
				if err != nil {
					t.Errorf("%v: %v", req.Claims, err)
					return
				}
				if h.Token != h.ID {
					waited.Add(1)
				}
				clash := f.add(h.Claims, 1)
				time.Sleep(time.Millisecond)
				_ = f.add(h.Claims, -1)
				if err := h.Release(); err != nil || clash != nil {
					t.Error(err, clash)
				}
			}
		})
	}
	if workers.Wait(); waited.Load() == 0 {
		t.Error("nobody had to wait")
	}
	for v, err := range r.direct.ListResources(ctx, Filter{}) {
		if check(t, err); v.Holders != 0 || v.Waiters != 0 || v.Earmarked {
			t.Errorf("%+v", v)
		}
	}
}
