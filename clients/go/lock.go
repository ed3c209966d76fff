package allocdb

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"github.com/allocdb/allocdb/wire"
)

const (
	defaultLockTTL = 30 * time.Second
	// maxLapses ends a Lock whose TTL is too short for any grant to arrive in.
	maxLapses = 3
)

// LockOption is a setting of one [Client.Lock].
type LockOption struct {
	shared          bool
	hasWait, hasTTL bool
	wait, ttl       time.Duration
	holder          string
}

// LockShared asks for a read lock. Any number of those are held together, but
// never beside a lock without this option.
func LockShared() LockOption { return LockOption{shared: true} }

// LockWait bounds the wait for a lock, which is then refused with
// [ErrWaitTimeout]. With 0 it is tried once, and refused with [ErrBusy].
func LockWait(d time.Duration) LockOption { return LockOption{hasWait: true, wait: d} }

// LockTTL sets how soon the lock comes free if this process dies. The default is
// 30 seconds, or the sidecar's longest TTL if that is less.
func LockTTL(d time.Duration) LockOption { return LockOption{hasTTL: true, ttl: d} }

// LockHolder sets the holder that reads show. The default, also chosen by "", has
// the host, the process id and random digits.
func LockHolder(holder string) LockOption { return LockOption{holder: holder} }

// Lock waits its turn for a name, and holds it until Release. The name needs no
// Create: unless it is a resource, it exists only while it is held or waited for.
//
// Lock waits until ctx ends, or for as long as [LockWait] says. The hold's Context
// ends with ctx too, so use LockWait to bound the wait alone. A lock is not
// reentrant: a second call for the same name waits for the first one's Release.
func (c *Client) Lock(ctx context.Context, name string, opts ...LockOption) (*Hold, error) {
	req, wait, hasTTL := Request{Claims: []Claim{Whole(name)}}, forever, false
	for _, opt := range opts {
		switch {
		case opt.shared:
			req.Claims[0].Kind = ClaimShared
		case opt.hasWait:
			wait = min(opt.wait, forever)
		case opt.hasTTL:
			req.TTL, hasTTL = opt.ttl, true
		case opt.holder != "":
			req.Holder = opt.holder
		}
	}
	if req.Holder == "" {
		req.Holder = fmt.Sprintf("%s:%016x", processName(), rand.Uint64())
	}
	var w *wire.Welcome
	for ends, lapses := monotonic()+wait, 0; ; {
		var h *Hold
		var err error
		if w, err = c.limits(ctx, w); err == nil {
			if !hasTTL {
				req.TTL = min(defaultLockTTL, between(0, uint64(w.MaxTTL), w))
			}
			// The sidecar bounds one wait, so a longer one takes several requests.
			req.Wait = min(wait, between(0, uint64(w.MaxWait), w))
			h, err = c.holdBy(ctx, wire.Lock, &req, nil, bootTime)
		}
		if errors.Is(err, errBeyondLimits) {
			if now, _ := c.limits(ctx, w); *now != *w {
				continue
			}
		}
		if wait = ends - monotonic(); err == nil || wait <= 0 || ctx.Err() != nil {
			return h, err
		}
		switch {
		case errors.Is(err, ErrWaitTimeout), lostPlace(err), foundNoRoom(err):
		case lapsed(err) && lapses < maxLapses:
			lapses++
		default:
			return nil, err
		}
	}
}

var errBeyondLimits = refusals(wire.TTLOutOfRange, wire.WaitOutOfRange)

// foundNoRoom tells a sidecar that turned every attempt away from one that is absent.
func foundNoRoom(err error) bool {
	e, ok := errors.AsType[*UnavailableError](err)
	return ok && e.Code == wire.Overloaded.String()
}

// lostPlace tells a waiter that the sidecar lost touch with from one that was withdrawn on purpose.
func lostPlace(err error) bool {
	e, ok := errors.AsType[*RefusedError](err)
	return ok && e.Code == wire.WaitWithdrawn.String() && e.strayed
}

var errRanOut = refusals(wire.ReservationExpired, wire.ReservationRetired)

// lapsed reports that a request came to its end unseen, as while the process was frozen.
func lapsed(err error) bool {
	if e, ok := errors.AsType[*OutcomeUnknownError](err); ok {
		return e.Code == wire.RetryWindowPassed.String()
	}
	return errors.Is(err, errRanOut)
}

var processName = sync.OnceValue(func() string {
	host, _ := os.Hostname()
	if len(host) > wire.MaxName/2 || wire.CheckName(host) != nil {
		host = "host"
	}
	return fmt.Sprintf("%s:%d", host, os.Getpid())
})

// limits returns what the sidecar last said of itself. Without a connection that
// is w, or if that is nil, what it says once it is connected.
func (c *Client) limits(ctx context.Context, w *wire.Welcome) (*wire.Welcome, error) {
	c.mu.Lock()
	if c.conn != nil {
		w = c.conn.welcome
	}
	c.mu.Unlock()
	if w != nil {
		return w, nil
	}
	return get(ctx, c, &wire.Query{Kind: wire.Ping}, func(k *call, b []byte) (*wire.Welcome, []byte, error) { return k.welcome, b, nil })
}
