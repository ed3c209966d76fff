package sim

import (
	"slices"
	"time"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// write is one operation, through all of its attempts.
type write struct {
	wire.Command
	keyed    bool // its id is not the client's own, so it is never acknowledged
	inFlight int
	doubt    bool // an attempt went unanswered
	last     wire.Code
	madeOn   *greeting
}

// request is an attempt or a query that is owed a reply.
type request struct {
	write *write
	body  string
	acks  []wire.OperationID

	query   wire.Query
	listing *listing

	// These are for a cluster, whose replies take time.
	sent  time.Duration
	floor uint64 // the highest LSN that any client had heard of by then
}

// greeting is what a client knows of one connection.
type greeting struct {
	protocol uint16
	hello    uint64 // its slot
	slot     uint64 // the latest seen
	lastLSN  uint64 // of a write's reply
}

// agenda is what clients have under way. They share their operations, as processes that share keys would.
type agenda struct {
	w          *witness
	operations uint64

	retries  []*write // may be sent again, after any delay
	acks     []wire.OperationID
	listings []*listing
	watchAt  wire.EventPosition

	// credit is, for each body, the attempts that are neither logged nor known to have failed.
	credit map[string]int
}

func newAgenda(w *witness) agenda { return agenda{w: w, credit: map[string]int{}} }

func (a *agenda) begin(c *greeting, command wire.Command) *write {
	a.operations++
	command.Operation, command.FirstSlot = wire.OperationID{15: 1}.Add(a.operations), c.slot
	return &write{Command: command, keyed: a.w.oneIn(3), madeOn: c}
}

// drawRetry may return nil.
func (a *agenda) drawRetry(c *greeting) *write {
	w := a.w
	i := len(a.retries) - 1 - w.rand.IntN(min(len(a.retries), pick(w, 1, 3, 24)))
	op := a.retries[i]
	if !w.oneIn(4) {
		a.retries = slices.Delete(a.retries, i, i+1)
	}
	switch {
	case op.Kind == 0: // acknowledged since
	case model.RulesFor(&op.Command) > 1 && c.protocol < 2:
	case op.keyed && op.User != 0 && op.Kind != wire.Enter && w.oneIn(3):
		op.User = w.drawUser(op.ID) // the same task, delivered to another worker
		return op
	case op.keyed && w.oneIn(6):
		// The same key for another command, which no other write can be.
		other := a.begin(c, wire.Command{Kind: wire.Revoke, ID: 1<<40 + a.operations})
		other.Operation, other.keyed = op.Operation, true
		return other
	default:
		return op
	}
	return nil
}

// attempt is for a write that is about to be sent.
func (a *agenda) attempt(c *greeting, op *write) *request {
	r := &request{write: op}
	if op.Acks, op.AnyUser = nil, c.protocol >= 2; op.madeOn != c {
		op.FirstSlot = min(op.FirstSlot, c.hello)
	}
	if op.Kind == wire.Acknowledge || a.w.oneIn(2) {
		n := min(len(a.acks), 8)
		r.acks, a.acks = slices.Clone(a.acks[:n]), a.acks[n:]
	}
	for rest := r.acks; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n] == rest[0].Add(uint64(n)) {
			n++
		}
		op.Acks, rest = op.Acks.Append(rest[0], uint16(n)), rest[n:]
	}
	r.body = string(op.Append(nil))
	a.credit[r.body]++
	op.inFlight++
	return r
}

func (a *agenda) spend(body []byte) {
	if a.credit[string(body)]--; a.credit[string(body)] < 0 {
		a.w.failf("unsent write: the log has one more often than it was sent, or despite a definite failure: %q", body)
	}
}

func (a *agenda) again(r *request) {
	a.acks = append(a.acks, r.acks...)
	a.remember(r.write)
}

func (a *agenda) remember(op *write) {
	if len(a.retries) < 24 {
		a.retries = append(a.retries, op)
	} else {
		a.retries[a.w.rand.IntN(len(a.retries))] = op
	}
}

// settled is told the code of each answered attempt.
func (a *agenda) settled(r *request, code wire.Code) {
	op := r.write
	op.inFlight, op.last, op.doubt = op.inFlight-1, code, op.doubt || code.IsIndefinite()
	switch {
	case code.IsFailure():
		a.again(r)
	case op.Kind == wire.Acknowledge:
	case !op.keyed && !op.doubt && op.inFlight == 0 && code != wire.Waiting:
		a.acks, op.Kind = append(a.acks, op.Operation), 0
	case a.w.oneIn(2):
		a.remember(op)
	}
}

// unanswered is for an attempt whose connection has closed. It may still run.
func (a *agenda) unanswered(r *request) {
	r.write.inFlight, r.write.doubt = r.write.inFlight-1, true
	a.again(r)
}

func (a *agenda) drawRead(protocol uint16) *request {
	w := a.w
	r := &request{query: w.drawQuery(a.watchAt, protocol)}
	if slices.Contains(listKinds, r.query.Kind) {
		if r.listing = (&listing{query: r.query}); len(a.listings) > 0 && !w.oneIn(4) &&
			(protocol >= 2 || a.listings[0].query.Resource == nil) {
			r.listing, a.listings = a.listings[0], a.listings[1:]
		}
		r.query = r.listing.query
	}
	return r
}
