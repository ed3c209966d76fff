package allocdb

import (
	"fmt"
	"strings"

	"github.com/allocdb/allocdb/wire"
)

const tryLater = "try again later, or give the request a wait"

var advice = map[wire.Code]string{
	wire.OperationConflict:    "the key was already used for a different command; repeat that one exactly, or use another key",
	wire.OperationTableFull:   "the table of recent operations is full; try again later, or raise --max-operations",
	wire.RetryWindowPassed:    "the sidecar no longer remembers operations this old (--retry-window); read the state to see what happened",
	wire.ResourceTableFull:    "the resource table is full, counting the names of locks that are in use; delete some resources, or raise --max-resources",
	wire.ReservationTableFull: "the reservation table is full; raise --max-reservations, or shorten --history-window",
	wire.MemberTableFull:      "the table of reserved resources is full; raise --max-members, or shorten --history-window",
	wire.ExpirationIndexFull:  "too many holds share this deadline; try again, or raise --max-expiration-bucket",
	wire.WaiterTableFull:      "too many requests are waiting; try again later, or raise --max-waiters",
	wire.ReservationNotFound:  "there is no reservation with this id; check the id",
	wire.ReservationRetired:   "no reservation with this id is live, and any that was has left the history; reserve again",
	wire.HolderMismatch:       "the reservation belongs to another holder; check the id and the holder",
	wire.ReservationExpired:   "the reservation's TTL has passed; stop using its resources, and reserve again",
	wire.ReservationRevoked:   "the reservation was revoked or evicted; stop using its resources",
	wire.ReservationInUse:     "another hold is using the reservation; leave the work to that one",
	wire.PoolNotFound:         "no resource is in this pool; check its name, or create resources in it",
	wire.WaitTimeout:          "the wait ended before the resources came free; try again, or wait longer",
	wire.WaitWithdrawn:        "the request was withdrawn from the queue before its turn; reserve again",
	wire.Quarantined:          "the store was restored or repaired, and grants nothing until its quarantine ends; status shows the time left",
	wire.CursorExpired:        "the sidecar restarted during the listing; list again",
	wire.WatchLagged:          "the sidecar no longer has the events from this position; list again, and watch from there",
}

var neededState = map[wire.Kind]string{
	wire.Confirm: "reserved", wire.Extend: "reserved", wire.Release: "reserved, confirmed or waiting",
	wire.Relinquish: "reserved or waiting", wire.Transfer: "reserved or confirmed", wire.Revoke: "confirmed", wire.Reclaim: "revoking",
	wire.ReleasePart: "reserved or confirmed", wire.Evict: "reserved",
}

// message words a refusal, since results carry none.
func (k *call) message(o *op, resource string) string {
	fact, remedy := k.explain(o, resource)
	if strings.Contains(remedy, "raise --max-") { // a client can't tell a cluster from a single sidecar
		remedy += " (in a cluster, with `cluster set-limits`)"
	}
	switch v := k.obstacle(o); {
	case v.ID == 0:
	case o.code == wire.InvalidState:
		fact, remedy = fmt.Sprintf("%s, and reservation %d is %v", fact, v.ID, v.State), ""
	case o.code == wire.ReservationInUse:
		fact = fmt.Sprintf("another hold is using reservation %d, and has %v left unless it renews", v.ID, between(o.slot, v.Until, k.welcome))
	default:
		if o.code == wire.ResourceBusy {
			fact = fmt.Sprintf("the resource %q is not free", resource)
		}
		fact = fmt.Sprintf("%s: %q is ahead in the queue with reservation %d, and waits up to %v more", fact, v.Holder, v.ID, between(o.slot, v.Until, k.welcome))
		remedy += "; if it waits for something that you hold, ask for everything in one request"
	}
	if o.replayed && o.keyed {
		return "this is the key's stored answer, and things may have changed since: " + fact + "; to try anew, use another key or none"
	}
	if remedy == "" {
		return fact
	}
	return fact + "; " + remedy
}

// obstacle returns what the sidecar says o's refusal is due to.
func (k *call) obstacle(o *op) wire.Obstacle {
	var out wire.Outcome
	if !o.kind.IsWrite() || o.code.IsFailure() || out.Decode(k.restOf(o)) != nil {
		return wire.Obstacle{}
	}
	return out.Obstacle
}

// explain says what is wrong, and what to do if there is anything.
func (k *call) explain(o *op, resource string) (fact, remedy string) {
	w := k.welcome
	switch o.code {
	case wire.AlreadyExists:
		return fmt.Sprintf("the resource %q %s", resource, k.mismatch(o)), ""
	case wire.PoolExhausted:
		return k.explainExhausted(o)
	case wire.PoolNotFound:
		if o.isReserve() {
			return fmt.Sprintf("no resource is in the pool %q", k.culprit(o).Name), "check its name, or create resources in it"
		}
	case wire.AmountOutOfRange:
		return k.explainAmount(o)
	case wire.ResourceNotHeld:
		return fmt.Sprintf("the reservation doesn't hold %q", resource), "get the reservation to see what it has"
	case wire.ResourceNotFound:
		return fmt.Sprintf("there is no resource %q", resource), "check its name, or create it"
	case wire.ResourceDrained:
		return fmt.Sprintf("the resource %q is drained", resource), "choose another, or undrain it"
	case wire.ResourceBusy:
		if o.kind == wire.Delete {
			return fmt.Sprintf("the resource %q is held or waited for", resource), "drain it, and delete it once it is free"
		}
		if c := k.culprit(o); c.Kind == wire.ClaimAmount {
			return fmt.Sprintf("the request is for %d of %q, and too few of its units are free and not owed to a waiter", c.Amount, resource), tryLater
		}
		return fmt.Sprintf("the resource %q is held, or owed to a waiter", resource), tryLater
	case wire.BundleTooLarge:
		return fmt.Sprintf("a reservation has at most %d resources", w.MaxBundleSize), "ask for fewer, or raise --max-bundle-size"
	case wire.TTLOutOfRange:
		return fmt.Sprintf("the TTL is %v, but must be above 0 and at most %v (--max-ttl)", o.ttl, between(0, uint64(w.MaxTTL), w)), ""
	case wire.WaitOutOfRange:
		return fmt.Sprintf("the wait is %v, but must be from 0 to %v", o.wait, between(0, uint64(w.MaxWait), w)), ""
	case wire.FenceNotApplied:
		if o.kind == wire.Watch {
			return fmt.Sprintf("the sidecar has applied only up to LSN %d, so this position is not from its store", o.lsn), "list again, and watch from there"
		}
		return fmt.Sprintf("the sidecar has applied only up to LSN %d", o.lsn), "try again, or check that the LSN is from this store"
	case wire.InvalidState:
		if o.kind == wire.Enter {
			return "a hold needs a reservation that is reserved", ""
		}
		if need := neededState[o.kind]; need != "" {
			return fmt.Sprintf("%v needs a reservation that is %s", o.kind, need), "get the reservation to see its state"
		}
	}
	if text := advice[o.code]; text != "" {
		fact, remedy, _ = strings.Cut(text, "; ")
		return fact, remedy
	}
	return fmt.Sprintf("the sidecar refused the %v", o.kind), ""
}

func poolWords(name string) string {
	if name == "" {
		return "no pool"
	}
	return fmt.Sprintf("the pool %q", name)
}

func (k *call) explainExhausted(o *op) (fact, remedy string) {
	const tooMany = "ask for fewer, or create more in it"
	c := k.culprit(o)
	var pool wire.Pool
	if _, err := pool.Decode(k.foundBy(o)); err == nil && pool.Total < c.Amount {
		return fmt.Sprintf("the request is for %d, and the pool %q has only %d in all", c.Amount, c.Name, pool.Total), tooMany
	}
	if o.wait <= 0 {
		return fmt.Sprintf("the pool %q has too few free resources", c.Name), tryLater
	}
	// It would have queued, if the pool could ever do.
	fact = fmt.Sprintf("the request is for %d, which is more than the pool %q has in all", c.Amount, c.Name)
	if o.kind == wire.ReserveClaims {
		fact += ", besides the members that the request names"
	}
	return fact, tooMany
}

func (k *call) explainAmount(o *op) (fact, remedy string) {
	c := k.culprit(o)
	var v wire.Resource
	switch _, err := v.Decode(k.foundBy(o)); {
	case c.Amount == 0:
		return fmt.Sprintf("the amount of %q is 0, but must be at least 1", c.Name), ""
	case o.kind == wire.ReleasePart:
		return fmt.Sprintf("the reservation can't give back %d of %q: it has fewer units, or holds it whole or shared", c.Amount, c.Name),
			"get the reservation to see what it has"
	case err == nil && v.Counts.OrPlain(v.State).Capacity < c.Amount:
		fact = fmt.Sprintf("the request is for %d of %q, whose capacity is %d", c.Amount, c.Name, v.Counts.OrPlain(v.State).Capacity)
	default:
		fact = fmt.Sprintf("the request is for %d of %q, which is more than its capacity", c.Amount, c.Name)
	}
	return fact, "ask for fewer, or resize it"
}

// subject returns the name of the resource or the pool that a refusal is about, if any.
func (k *call) subject(o *op) (resource, pool string) {
	var name []byte
	switch o.kind {
	case wire.Create, wire.Drain, wire.Undrain, wire.Delete, wire.Resize:
		name, _ = wire.Names(k.argsOf(o)).Next()
	case wire.GetResource:
		name, _ = wire.Names(k.argsOf(o)[8:]).Next()
	default:
		c := k.culprit(o)
		if c.Kind == wire.ClaimAny {
			return "", string(c.Name)
		}
		name = c.Name
	}
	return string(name), ""
}
