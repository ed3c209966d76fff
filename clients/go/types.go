package allocdb

import (
	"slices"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// State is the state of a resource or a reservation.
type State string

// A resource is Available, Reserved, Confirmed or Revoking.
const (
	Available State = "available"
	Reserved  State = "reserved"
	Confirmed State = "confirmed"
	Revoking  State = "revoking"
	Waiting   State = "waiting"
	Released  State = "released"
	Expired   State = "expired"
	Revoked   State = "revoked"
	TimedOut  State = "timed_out"
	Withdrawn State = "withdrawn"
	Retired   State = "retired" // ended, and gone from the history
	Drained   State = "drained" // only in a Filter: drained resources, held or not
)

// Request asks for all of Resources and Claims, or for any Count of Pool. It names
// a resource or a pool once, and is granted all together or not at all.
type Request struct {
	Resources []string
	Pool      string
	Count     int // 0 means 1

	Holder string
	TTL    time.Duration // from the grant; rounded up to the sidecar's slots
	Wait   time.Duration // how long to queue if they aren't free; 0 for not at all
	Key    string        // see WithKey

	Claims []Claim // amounts, shared claims and pools, in any mix
}

// Reservation is a reservation as it stood at LSN.
type Reservation struct {
	ID uint64
	// Token is the fencing token. On any one resource, a later holder's is greater.
	Token     uint64
	State     State
	Holder    string
	Resources []string // set by Reserve, Hold, Lock, ReleasePart and reads
	Pool      string   // the pool that it is waiting on, if any
	Count     int      // how many resources it has, or waits for

	Age      time.Duration // since the grant, or until then since the request
	TimeLeft time.Duration // of the TTL if Reserved, of the wait if Waiting

	Replayed bool // the write that returned it had already run
	LSN      uint64

	// Claims says what each claim has, in the request's order, with those of the
	// request's Resources first. It comes with Resources. If it is empty, every
	// resource is held whole. The grant of a request with Claims always has it.
	Claims []Claim
	// Evicted means that it can't be renewed, confirmed or transferred. Its State
	// stays Reserved until its release or its deadline.
	Evicted bool
}

// Result is the sidecar's answer to a write.
type Result struct {
	Code     string // "ok" or a refusal's code; "" if there was no answer
	Replayed bool   // the write had already run, and this is its stored result
	LSN      uint64 // the latest applied when the answer was made
	// Reservation is the one concerned as it stands now, which after a replay
	// may be ended. Its ID is 0 if there is none.
	Reservation Reservation
}

// Resource is a resource as it stood at LSN.
type Resource struct {
	Name      string
	Pool      string
	State     State
	Version   uint64 // counts its changes of state
	Drained   bool
	Earmarked bool // some or all of it is set aside for a waiter
	Waiters   int  // those that name it, and those that wait on its pool

	// These describe its oldest reservation, and are zero while it is available.
	ReservationID uint64
	Token         uint64
	Holder        string
	Age, TimeLeft time.Duration

	LSN uint64

	Capacity int  // in units
	Used     int  // units held, which after a Resize can exceed Capacity; a whole claim uses all
	Holders  int  // reservations that hold it
	Lock     bool // it is a lock's name, and exists only while it is held or waited for
}

// Pool is a pool's counts as they stood at LSN.
type Pool struct {
	Name      string
	Total     int
	Available int // could be granted now
	Held      int
	Drained   int // held or not
	Waiters   int
	LSN       uint64
}

// Event is one change to one resource.
type Event struct {
	LSN   uint64
	Index int // among the events of the same LSN, from 0
	// Cause is created, reserved, confirmed, released, expired, revoked,
	// reclaimed, extended, transferred, drained, undrained, deleted, resized or evicted.
	Cause string

	Name    string
	Pool    string
	State   State // after the change
	Version uint64

	// These describe the reservation concerned, even if the change ended it.
	ReservationID uint64
	Token         uint64
	Holder        string

	Capacity, Used, Holders int // as in a Resource, after the change
	// OldestHolder is the Holder that a read of the resource would show after the change.
	OldestHolder string
}

// Filter narrows a list or a watch. A field left empty matches everything.
type Filter struct {
	State  State
	Pool   string
	Holder string
	Prefix string // of a resource's name, or in ListPools of a pool's

	// Resource, for ListReservations only, selects a resource's holders and waiters.
	// Ended reservations are left out, unless State asks for them.
	Resource string
}

// Status is the sidecar's report on itself.
type Status = wire.Status

// Snapshot describes the file that a checkpoint wrote.
type Snapshot struct {
	LSN  uint64
	Size int64 // in bytes
}

// result builds a write's answer. Given the request, it shares that one's strings.
func (k *call) result(o *op, req *Request) Result {
	if !o.finished() {
		return Result{}
	}
	res := Result{Code: o.code.String(), Replayed: o.replayed, LSN: o.lsn}
	var out wire.Outcome
	if !o.kind.IsWrite() || o.code.IsFailure() || out.Decode(k.restOf(o)) != nil || out.Reservation.ID == 0 {
		return res
	}
	v := &out.Reservation
	asAsked := o.kind == wire.Reserve && !v.Reduced
	if asAsked {
		v.Names = k.bundle(o)
	}
	if req != nil && asAsked && !o.explicit && o.verdict == wire.OK {
		v.Holder, v.Names = nil, nil
		res.Reservation = k.reservation(o, v)
		res.Reservation.Holder, res.Reservation.Resources = req.Holder, slices.Clone(req.Resources)
	} else {
		res.Reservation = k.reservation(o, v)
	}
	if o.explicit && len(v.Claims) == 0 {
		k.restoreClaims(o, &res.Reservation)
	}
	if o.code == wire.OK && o.verdict == wire.ReservationExpired {
		res.Reservation.State = Expired // even if the sidecar has yet to log that
	}
	return res
}

func (k *call) reservation(o *op, v *wire.Reservation) Reservation {
	r := Reservation{
		ID: v.ID, Token: v.Token, State: State(v.State.String()), Holder: string(v.Holder), Pool: string(v.Pool),
		Count: int(v.Count), TimeLeft: between(o.slot, v.Deadline, k.welcome), Replayed: o.replayed, LSN: o.lsn,
		Evicted: v.Evicted,
	}
	if len(v.Claims) > 0 {
		r.readClaims(v.Claims)
	}
	if v.State != wire.StateRetired {
		r.Age = between(v.Since, o.slot, k.welcome)
	}
	for names := v.Names; len(names) > 0; {
		var name []byte
		name, names = names.Next()
		r.Resources = append(r.Resources, string(name))
	}
	return r
}

// A decoder reads one record of the reply to k's query, and returns what follows it.
type decoder[T any] func(k *call, b []byte) (T, []byte, error)

func decodeReservation(k *call, b []byte) (Reservation, []byte, error) {
	var v wire.Reservation
	b, err := v.Decode(b)
	return k.reservation(&k.ops[0], &v), b, err
}

func decodeResource(k *call, b []byte) (Resource, []byte, error) {
	var v wire.Resource
	b, err := v.Decode(b)
	o, n := &k.ops[0], v.Counts.OrPlain(v.State)
	r := Resource{
		Name: string(v.Name), Pool: string(v.Pool), State: State(v.State.String()), Version: v.Version,
		Drained: v.Drained, Earmarked: v.Earmarked, Waiters: int(v.Waiters),
		ReservationID: v.ReservationID, Token: v.Token, Holder: string(v.Holder), LSN: o.lsn,
		Capacity: int(n.Capacity), Used: int(n.Used), Holders: int(n.Holders), Lock: v.Lock,
	}
	if v.ReservationID != 0 {
		r.Age, r.TimeLeft = between(v.Since, o.slot, k.welcome), between(o.slot, v.Deadline, k.welcome)
	}
	return r, b, err
}

func decodePool(k *call, b []byte) (Pool, []byte, error) {
	var v wire.Pool
	b, err := v.Decode(b)
	return Pool{
		Name: string(v.Name), Total: int(v.Total), Available: int(v.Available), Held: int(v.Held),
		Drained: int(v.Drained), Waiters: int(v.Waiters), LSN: k.ops[0].lsn,
	}, b, err
}

func decodeEvent(_ *call, b []byte) (Event, []byte, error) {
	var v wire.Event
	b, err := v.Decode(b)
	n := v.Counts.OrPlain(v.State)
	e := Event{
		LSN: v.Position.LSN, Index: int(v.Position.Index), Cause: v.Cause.String(),
		Name: string(v.Name), Pool: string(v.Pool), State: State(v.State.String()), Version: v.Version,
		ReservationID: v.ReservationID, Token: v.Token, Holder: string(v.Holder),
		Capacity: int(n.Capacity), Used: int(n.Used), Holders: int(n.Holders),
	}
	if v.Counts.Capacity != 0 {
		e.OldestHolder = string(v.Oldest.Holder)
	} else if v.State != wire.StateAvailable {
		e.OldestHolder = e.Holder
	}
	return e, b, err
}
