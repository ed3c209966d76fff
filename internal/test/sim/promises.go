package sim

import (
	"slices"
	"time"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// These checks go by what the real state machine answered, one command at a
// time, and by the true time, which knows nothing of slots, restarts or the wall
// clock. None of them asks the model what should have happened.

// promise is what a reservation was told.
type promise struct {
	asked    time.Duration
	until    time.Duration // its wait, and then its hold, lasts at least this long
	ttl      uint32
	lastSlot uint64 // of its wait

	id        uint64
	has       map[string]wire.Claim // once it is granted, by resource
	confirmed bool
	evicted   bool

	user      uint64
	userUntil time.Duration // that user believes itself inside for this long
}

// outcome is one command, with what the real machine made of it.
type outcome struct {
	entry
	wire.Command
	Code     wire.Code
	Replayed bool
	before   wire.Reservation // the one that it names, if there was any
}

func (w *witness) after(e entry, slots uint32) time.Duration {
	return e.at + time.Duration(slots)*w.oracle.Limits.SlotDuration
}

// checkTiming is for the sidecar's own commands.
func (w *witness) checkTiming(x *outcome) {
	p, id := w.oracle.promises[x.ID], x.ID
	switch {
	case x.Code != wire.OK:
	case x.Kind == wire.Expire && x.at < p.until:
		w.failf("early expiry: LSN %d ends reservation %d with %v of its TTL left", x.LSN, id, p.until-x.at)
	case x.Kind == wire.TimeOut && x.at < p.until:
		w.failf("early time-out: LSN %d ends reservation %d with %v of its wait left", x.LSN, id, p.until-x.at)
	case x.Kind == wire.Abandon && x.at-max(p.asked, x.started) < waiterGrace:
		w.failf("early withdrawal: LSN %d ends reservation %d after %v of serving time", x.LSN, id, x.at-max(p.asked, x.started))
	}
}

// keepPromises is for a client's write that has just succeeded or begun to wait.
func (w *witness) keepPromises(x *outcome) {
	o, until := w.oracle, w.after(x.entry, x.TTL)
	if model.IsRequest(x.Kind) {
		if x.at < o.quarantinedUntil {
			w.failf("quarantine broken: LSN %d is accepted with %v of it left", x.LSN, o.quarantinedUntil-x.at)
		}
		p := &promise{id: x.LSN, asked: x.at, until: w.after(x.entry, x.Wait), ttl: x.TTL, lastSlot: x.Slot + uint64(x.Wait)}
		if o.promises[x.LSN] = p; x.Code == wire.OK {
			p.until, p.user, p.userUntil = until, x.User, until
		}
		return
	}
	p := o.promises[x.ID]
	switch other := x.User != 0 && p != nil && p.user != 0 && p.user != x.User; {
	case other && x.Kind != wire.Enter:
		w.failf("two users: LSN %d lets user %d %v reservation %d, which is user %d's", x.LSN, x.User, x.Kind, x.ID, p.user)
	case other && x.at < p.userUntil:
		w.failf("two users: LSN %d lets user %d into reservation %d, where user %d has %v left", x.LSN, x.User, x.ID, p.user, p.userUntil-x.at)
	case x.Kind == wire.Enter && p.user != x.User && x.at < o.quarantinedUntil:
		w.failf("two users: LSN %d lets user %d into reservation %d, where a forgotten one may be", x.LSN, x.User, x.ID)
	case x.Kind == wire.Enter && p.user != x.User:
		if p.user, p.userUntil = x.User, until; other {
			w.counts["users displaced"]++
		}
	}
	if x.Kind == wire.Extend || x.Kind == wire.Enter {
		if p.until = max(p.until, until); p.user == x.User {
			p.userUntil = max(p.userUntil, until)
		}
	}
}

// checkFullTable is for a write that got operation_table_full.
func (w *witness) checkFullTable(x *outcome) {
	o, v := w.oracle, x.before
	if o.replay.Rules() < 2 || v.State != wire.StateReserved || v.Deadline < x.Slot || string(v.Holder) != string(x.Holder) ||
		x.User != 0 && x.User != o.promises[x.ID].user {
		return
	}
	renews := x.Kind == wire.Extend && x.TTL >= 1 && x.TTL <= o.Limits.TTLSlots && o.replay.Holds() <= o.Limits.ExpirationBucket &&
		(!v.Reduced || x.User != 0 || x.AnyUser)
	if (renews || x.Kind == wire.Confirm) && !v.Evicted || x.Kind == wire.Release || x.Kind == wire.Relinquish {
		w.failf("holder locked out: at LSN %d a full operation table refuses the %v of reservation %d", x.LSN, x.Kind, x.ID)
	}
}

// checkWaiting is for a command that succeeded while there were waiters.
func (w *witness) checkWaiting(x *outcome) {
	v := w.look(w.oracle.replay)
	for _, r := range v.reservations {
		if r.Token != x.LSN || x.Kind == wire.Transfer || x.Kind == wire.Enter {
			continue
		}
		if err := v.checkGrant(r.ID); err != nil {
			w.failf("%v, at LSN %d", err, x.LSN)
		}
		switch p := w.oracle.promises[r.ID]; {
		case r.ID == x.LSN || v.rules < 2:
		case x.Slot > p.lastSlot:
			w.failf("late grant: LSN %d grants reservation %d in slot %d, though its wait ended with slot %d", x.LSN, r.ID, x.Slot, p.lastSlot)
		case slices.Contains(x.absent, r.ID):
			w.failf("grant to an absent caller: LSN %d, a %v, grants reservation %d", x.LSN, x.Kind, r.ID)
		default:
			w.counts["waiter granted by: "+x.Kind.String()]++
		}
	}
	if err := v.checkQueue(w.oracle.Away); err != nil {
		w.failf("%v, at LSN %d", err, x.LSN)
	}
	if w.oracle.applied > w.journal.shown {
		v.countSituations(w.counts)
	}
	// A waiter that can be satisfied again is older than some who have earmarks.
	revives := x.Kind == wire.Undrain || x.Kind == wire.Resize || x.before.State == wire.StateConfirmed
	if revives && len(v.queue()) > 1 && w.oracle.applied > w.journal.shown && w.oneIn(2) {
		w.expectNoCycle(w.encode(w.oracle.replay))
	}
}

func (w *witness) checkTokens(events []wire.Event) {
	for _, e := range events {
		if e.Cause != wire.CauseReserved && e.Cause != wire.CauseTransferred {
			continue
		}
		if last := w.oracle.tokens[string(e.Name)]; e.Token < last || e.Token == last && e.Counts.Holders < 2 { // one command's grants share theirs
			w.failf("the token of %q went from %d to %d", e.Name, last, e.Token)
		}
		w.oracle.tokens[string(e.Name)] = e.Token
	}
}
