package sim

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// These say whether a reply is true. One that is given a model judges by the
// state that it is in, and changes nothing if it finds fault.

// checkResult is for a write's reply that is no failure.
func (w *witness) checkResult(c *greeting, r *request, reply *wire.Reply) error {
	kind := wire.Kind(r.body[0])
	v, ok := w.oracle.verdicts[reply.LSN]
	if !ok || string(v.Body) != r.body || reply.LSN <= c.lastLSN {
		w.failf("the reply to a %v has LSN %d, which is another command's, or out of order", kind, reply.LSN)
	}
	delete(w.oracle.verdicts, reply.LSN)
	switch c.lastLSN = reply.LSN; {
	case reply.Slot != v.Slot || !w.accepts(c, v, reply):
		return wrongOutcome(kind, reply, v)
	case reply.Replayed:
		w.counts["replayed"]++
	case reply.Code == wire.OK:
		w.counts["ok: "+kind.String()]++
	}
	return nil
}

func (w *witness) accepts(c *greeting, v verdict, reply *wire.Reply) bool {
	reduced := v.outcome.Reservation.Reduced
	if v.Code, v.outcome = model.Protocol(c.protocol).Reply(v.kind, v.Code, v.outcome); c.protocol < 2 {
		v.obstacles = []wire.Obstacle{{}}
	}
	if reply.LSN != v.LSN || reply.Code != v.Code || reply.Replayed != v.Replayed {
		return false
	}
	for _, v.outcome.Obstacle = range v.obstacles {
		if bytes.Equal(reply.Rest, v.outcome.Append(nil)) {
			if v.outcome.Obstacle.ID != 0 {
				w.counts["obstacle: "+v.Code.String()]++
			}
			if reduced && v.Replayed && v.kind == wire.Reserve {
				w.counts[fmt.Sprint("a reserve repeated after a partial release, in protocol ", c.protocol)]++
			}
			return true
		}
	}
	return false
}

func wrongOutcome(kind wire.Kind, reply *wire.Reply, v verdict) error {
	var got wire.Outcome
	_ = got.Decode(reply.Rest) // only for the message
	return fmt.Errorf("wrong reply to %v at LSN %d: %v, replayed %t, slot %d, %+v; the model says %v, replayed %t, slot %d, %+v, and under protocol 2 one of %+v",
		kind, reply.LSN, reply.Code, reply.Replayed, reply.Slot, got, v.Code, v.Replayed, v.Slot, v.outcome, v.obstacles)
}

// checkAwait accepts the news as it was pushed when the wait ended, or as it stands in m.
func (w *witness) checkAwait(c *greeting, m *model.Model, id uint64, reply *wire.Reply) error {
	now := awaitVerdict(m, id)
	if reply.Code == wire.Waiting || !w.accepts(c, w.oracle.waitEnds[id], reply) && !w.accepts(c, now, reply) {
		return wrongOutcome(wire.Await, reply, now)
	}
	return nil
}

// memory is how much history the executor that answered a watch can have had.
type memory struct {
	firstLSN uint64
	events   int
}

// checkRead is for any query but an await.
func (a *agenda) checkRead(m *model.Model, p model.Protocol, r *request, reply *wire.Reply, kept memory) error {
	q := &r.query
	expect := func(code wire.Code, record []byte) error {
		if reply.Code != code || code == wire.OK && !bytes.Equal(reply.Rest, record) {
			return fmt.Errorf("wrong reply to %v at LSN %d: %v %q; the model says %v %q", q.Kind, reply.LSN, reply.Code, reply.Rest, code, record)
		}
		return nil
	}
	switch {
	case q.RequiredLSN > m.LSN, q.Kind == wire.Watch && q.From.LSN+min(uint64(q.From.Index), 1) > m.LSN+1:
		return expect(wire.FenceNotApplied, nil)
	case q.Kind == wire.GetResource:
		v, code := m.Resource(string(q.Name))
		a.simplified(p, q.Kind, v.Counts.Holders > 1)
		return expect(code, p.Resource(v))
	case q.Kind == wire.GetReservation:
		v, code := m.Reservation(q.ID)
		a.simplified(p, q.Kind, len(v.Claims) > 0)
		return expect(code, p.Reservation(v))
	case q.Kind == wire.GetPool:
		v, code := m.Pool(string(q.Name))
		return expect(code, v.Append(nil))
	case q.Kind == wire.Watch:
		return a.checkWatch(m, p, q, reply, kept)
	case r.listing == nil:
		return expect(wire.OK, nil)
	case r.listing.stale:
		return expect(wire.CursorExpired, nil)
	}
	return a.checkPage(m, p, r.listing, reply)
}

// simplified counts the reads in which protocol 1 met something that it has no words for.
func (a *agenda) simplified(p model.Protocol, kind wire.Kind, met bool) {
	if p < 2 && met {
		a.w.counts["claims read in protocol 1: "+kind.String()]++
	}
}

func (a *agenda) checkWatch(o *model.Model, p model.Protocol, q *wire.Query, reply *wire.Reply, kept memory) error {
	index := func(first wire.EventPosition) int {
		return sort.Search(len(o.Events), func(i int) bool {
			at := o.Events[i].Position
			return at.LSN > first.LSN || at.LSN == first.LSN && at.Index >= first.Index
		})
	}
	from := q.From
	if from.LSN == 0 {
		from = wire.EventPosition{LSN: o.LSN + 1}
	}
	// With the longest names, about a quarter of the events fit.
	if reply.Code == wire.WatchLagged && (from.LSN < kept.firstLSN || len(o.Events)-index(from) >= kept.events/4-1) {
		a.watchAt = wire.EventPosition{}
		return nil
	}
	var page wire.Page
	records, err := page.Decode(reply.Rest)
	if reply.Code != wire.OK || err != nil || page.Next.LSN > o.LSN+1 || index(page.Next) < index(from) {
		return fmt.Errorf("wrong reply to a watch from %+v at LSN %d: %v, next %+v", from, o.LSN, reply.Code, page.Next)
	}
	var want []byte
	var count uint16
	for _, e := range o.Events[index(from):index(page.Next)] {
		if shown, sent := p.Event(e); sent && model.Watched(q.Filter, &shown) {
			want, count = shown.Append(want), count+1
			a.simplified(p, q.Kind, e.Counts.Holders > 1)
		}
	}
	if !bytes.Equal(records, want) || page.Count != count {
		return fmt.Errorf("wrong events from %+v to %+v, of which the page counts %d: %s", from, page.Next, page.Count, firstDifference(records, want))
	}
	a.watchAt = page.Next
	a.w.counts["events watched"] += int(count)
	return nil
}

func firstDifference(have, want []byte) string {
	next := func(records *[]byte) string {
		var e wire.Event
		*records, _ = e.Decode(*records) // a malformed one ends the list
		return fmt.Sprintf("%v %.8q of pool %.8q is %v, and %v at version %d, by %d with token %d for %.8q; %+v, oldest %d with token %d for %.8q",
			e.Position, e.Name, e.Pool, e.Cause, e.State, e.Version, e.ReservationID, e.Token, e.Holder, e.Counts, e.Oldest.ID, e.Oldest.Token, e.Oldest.Holder)
	}
	for len(have)+len(want) > 0 {
		if a, b := next(&have), next(&want); a != b {
			return a + "; the model says " + b
		}
	}
	return "the events are the same"
}

// listing is a list query through its pages.
type listing struct {
	query wire.Query
	seen  []model.Identity
	owed  []model.Identity // what has matched at every page so far
	on    *line            // that began it, in a cluster
	stale bool             // its cursor is from before a restart
}

func (a *agenda) checkPage(m *model.Model, p model.Protocol, l *listing, reply *wire.Reply) error {
	var page wire.Page
	var have view
	records, err := page.Decode(reply.Rest)
	if reply.Code != wire.OK || err != nil || have.decode(l.query.Kind, records) != nil ||
		len(have.encoded) != int(page.Count) || l.query.Limit > 0 && page.Count > l.query.Limit {
		return fmt.Errorf("wrong reply to %v: %v, %+v", l.query.Kind, reply.Code, page)
	}
	want, seen, owed := m.List(&l.query, p), l.seen, slices.Clone(l.owed)
	a.simplified(p, l.query.Kind, p < 2 && page.Count > 0 && !maps.Equal(want, m.List(&l.query, 2)))
	for _, record := range have.encoded {
		identity, ok := want[string(record)]
		if !ok || slices.Contains(seen, identity) {
			return fmt.Errorf("wrong record, or a repeated one, in %v with filter %+v: %q", l.query.Kind, l.query.Filter, record)
		}
		seen = append(seen, identity)
	}
	matching := slices.Collect(maps.Values(want))
	if l.query.Cursor == 0 {
		owed = slices.Clone(matching)
	}
	owed = slices.DeleteFunc(owed, func(i model.Identity) bool { return !slices.Contains(matching, i) || slices.Contains(seen, i) })
	if page.Cursor == 0 && len(owed) > 0 {
		return fmt.Errorf("%v with filter %+v left out %d records that were there throughout", l.query.Kind, l.query.Filter, len(owed))
	}
	if l.seen, l.owed, l.query.Cursor = seen, owed, page.Cursor; page.Cursor != 0 {
		a.listings = append(a.listings, l)
	}
	return nil
}
