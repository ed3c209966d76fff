package linearize

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

const slot = 10 * time.Millisecond

var resources = []struct {
	name, pool string
	capacity   uint32 // or 0 for the default
}{
	{"gpu-0", "gpus", 4}, {"gpu-1", "gpus", 4}, {"gpu-2", "gpus", 0}, {"gpu-3", "gpus", 0}, {"port-0", "ports", 0}, {"port-1", "ports", 0},
	{"seat-0", "", 0}, {"seat-1", "", 0}, {"standing", "", 12},
}

var (
	pools = []string{"gpus", "ports"}
	locks = []string{"lock-0", "lock-1", "seat-0"}
)

// call is one call of the Go client, as its caller saw it.
type call struct {
	client     int
	socket     string
	began, end int64
	command    wire.Command // what it asked for; a read's Kind is that of its query
	cancelled  bool
	unseen     bool // a lock was granted, but had ended before its caller could enter

	result   allocdb.Result // of any call: Code and LSN, and a Reservation if it has one
	subject  string         // the resource or pool that a refusal named
	resource allocdb.Resource
	pool     allocdb.Pool
	hold     *allocdb.Hold
}

// history collects calls, and tells the test how far they have got.
type history struct {
	origin  time.Time
	clients int
	running sync.WaitGroup
	over    atomic.Bool
	pause   atomic.Int64 // the longest that a client rests between turns

	mu     sync.Mutex
	calls  []call
	failed error
}

// start adds a client, which takes turns until finish.
func (h *history) start(t *testing.T, socket string, turn func(*client)) {
	db, err := allocdb.Dial(t.Context(), socket, allocdb.WithTimeout(patience))
	if err != nil {
		t.Fatal(err)
	}
	c := &client{Rand: rand.New(rand.NewPCG(uint64(h.clients), 1)), number: h.clients, socket: socket, db: db, history: h}
	h.clients++
	t.Cleanup(func() { _ = db.Close() })
	h.running.Go(func() {
		for c.do(create(c.number%len(resources)), 0); !h.over.Load(); time.Sleep(time.Duration(c.Int64N(h.pause.Load() + 1))) {
			turn(c)
		}
	})
}

func (h *history) finish() {
	h.over.Store(true)
	h.running.Wait()
}

func (h *history) now() int64 { return int64(time.Since(h.origin)) }

func (h *history) add(c call, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		h.failed = errors.Join(h.failed, fmt.Errorf("%v: %w", c.command.Kind, err))
	} else if c.result.Code != "" {
		h.calls = append(h.calls, c)
	}
}

type client struct {
	*rand.Rand
	number  int
	socket  string
	db      *allocdb.Client
	history *history
	keys    int
}

// do makes a call and records it. It returns the result.
func (c *client) do(command wire.Command, cancelAfter time.Duration) call {
	k := call{client: c.number, socket: c.socket, command: command, cancelled: cancelAfter > 0, began: c.history.now()}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	options := []allocdb.Option{allocdb.WithResult(&k.result)}
	// Without a key, a cancelled reserve is released behind its caller's back.
	if c.keys++; k.cancelled || c.IntN(3) == 0 {
		options = append(options, allocdb.WithKey(fmt.Sprint(c.number, "/", c.keys)))
	}
	if k.cancelled {
		defer time.AfterFunc(cancelAfter, cancel).Stop()
	}
	err := c.invoke(ctx, &k, options)
	if unknown, ok := errors.AsType[*allocdb.OutcomeUnknownError](err); ok && k.cancelled {
		k.result, err = unknown.Retry(context.Background())
	}
	k.end = c.history.now()
	if refused, ok := errors.AsType[*allocdb.RefusedError](err); ok {
		k.result, k.subject, err = refused.Result, refused.Resource+refused.Pool, nil
		k.unseen = command.Kind == wire.Lock && !slices.Contains([]string{"resource_busy", "resource_drained", "wait_timeout", "wait_withdrawn"}, refused.Code)
		if k.unseen {
			k.result.Code = refused.Code
		}
	} else if command.Kind == wire.Lock && errors.Is(err, allocdb.ErrHoldLost) {
		k.result.Code, k.unseen, err = "lost", true, nil
	} else if k.cancelled && errors.Is(err, allocdb.ErrUnavailable) {
		err = nil // it says that nothing happened, so the log must not have it
	}
	c.history.add(k, err)
	return k
}

func (c *client) invoke(ctx context.Context, k *call, options []allocdb.Option) (err error) {
	m, db := &k.command, c.db
	name, holder, ttl := string(m.Name), string(m.Holder), time.Duration(m.TTL)*slot
	switch m.Kind {
	case wire.Create:
		return db.Create(ctx, name, string(m.Pool), append(options, allocdb.WithCapacity(max(int(m.Capacity), 1)))...)
	case wire.Resize:
		return db.Resize(ctx, name, int(m.Capacity), options...)
	case wire.Evict:
		return db.Evict(ctx, m.ID, options...)
	case wire.ReleasePart:
		_, err = db.ReleasePart(ctx, m.ID, holder, clientClaims(m.Claims), options...)
	case wire.Lock:
		claim := clientClaims(m.Claims)[0]
		terms := []allocdb.LockOption{allocdb.LockHolder(holder), allocdb.LockTTL(ttl), allocdb.LockWait(time.Duration(m.Wait) * slot)}
		if claim.Kind == allocdb.ClaimShared {
			terms = append(terms, allocdb.LockShared())
		}
		if k.hold, err = db.Lock(ctx, claim.Name, terms...); err == nil {
			k.result = allocdb.Result{Code: "ok", LSN: k.hold.LSN, Reservation: k.hold.Reservation}
		}
	case wire.Reserve, wire.ReserveAny, wire.ReserveClaims:
		request := allocdb.Request{Resources: model.Names(m.Names), Claims: clientClaims(m.Claims), Holder: holder, TTL: ttl, Wait: time.Duration(m.Wait) * slot}
		if m.Kind == wire.ReserveAny {
			request.Pool, request.Count = string(m.Pool), int(m.Count)
		}
		_, err = db.Reserve(ctx, request, options...)
	case wire.Confirm:
		return db.Confirm(ctx, m.ID, holder, options...)
	case wire.Release:
		return db.Release(ctx, m.ID, holder, options...)
	case wire.Relinquish:
		return db.Relinquish(ctx, m.ID, holder, options...)
	case wire.Extend:
		_, err = db.Extend(ctx, m.ID, holder, ttl, options...)
	case wire.Transfer:
		_, err = db.Transfer(ctx, m.ID, holder, string(m.To), options...)
	case wire.Revoke:
		return db.Revoke(ctx, m.ID, options...)
	case wire.Reclaim:
		return db.Reclaim(ctx, m.ID, options...)
	case wire.Drain:
		return db.Drain(ctx, name, options...)
	case wire.Undrain:
		return db.Undrain(ctx, name, options...)
	case wire.Delete:
		return db.Delete(ctx, name, options...)
	case wire.GetResource:
		k.resource, err = db.GetResource(ctx, name)
		k.result = allocdb.Result{Code: "ok", LSN: k.resource.LSN}
	case wire.GetPool:
		k.pool, err = db.GetPool(ctx, name)
		k.result = allocdb.Result{Code: "ok", LSN: k.pool.LSN}
	case wire.GetReservation:
		k.result.Reservation, err = db.GetReservation(ctx, m.ID)
		k.result.Code, k.result.LSN = "ok", k.result.Reservation.LSN
	}
	return err
}

// clientClaims leaves out what a claim on a pool got.
func clientClaims(encoded wire.Claims) (claims []allocdb.Claim) {
	for _, c := range model.Held(&wire.Reservation{Claims: encoded}) {
		switch name := string(c.Name); c.Kind {
		case wire.ClaimWhole:
			claims = append(claims, allocdb.Whole(name))
		case wire.ClaimAmount:
			claims = append(claims, allocdb.Amount(name, int(c.Amount)))
		case wire.ClaimShared:
			claims = append(claims, allocdb.Shared(name))
		case wire.ClaimAny:
			claims = append(claims, allocdb.AnyOf(name, int(c.Amount)))
		}
	}
	return claims
}
