package executor

import (
	"time"

	"github.com/allocdb/allocdb/executor/internal/feed"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	// A watch with nothing to report is answered after this long, so that its
	// client's position keeps up and a watch that was given up is let go.
	watchPatience = 2 * time.Second
	// All watchers together get this much work at a time.
	watchWork = 4096

	// A page costs much the same however few events it has. So pages that aren't
	// full go out no faster than this, in all, and the events gather meanwhile.
	pageGap, pageBurst = 400 * time.Microsecond, 64
	// A watcher that has waited this long has no need to gather.
	quietSpell = 100 * time.Millisecond
)

// watcher is a watch request that has yet to be answered.
type watcher struct {
	origin
	feed    *feed.Feed
	from    wire.EventPosition
	arrived time.Duration

	on         *watchQueue
	prev, next *watcher
}

type watchQueue struct{ head, tail *watcher }

func (w *watcher) moveTo(q *watchQueue) {
	if old := w.on; old != nil {
		before, after := &old.head, &old.tail
		if w.prev != nil {
			before = &w.prev.next
		}
		if w.next != nil {
			after = &w.next.prev
		}
		*before, *after = w.next, w.prev
	}
	if w.on, w.prev, w.next = q, q.tail, nil; q.tail == nil {
		q.head = w
	} else {
		q.tail.next = w
	}
	q.tail = w
}

// watchers has each watcher on one queue.
type watchers struct {
	all    []watcher
	count  int
	parked []watchQueue // by feed: it has no events for them
	paced  watchQueue   // they have less than a page
	prompt watchQueue   // to be answered now
	spare  watchQueue

	nextPage time.Duration // for the paced
	turnover uint64        // when a member last brought the parked up to date
}

func newWatchers(most int, events *feed.Log) watchers {
	return watchers{all: make([]watcher, 0, most), parked: make([]watchQueue, events.Feeds())}
}

func (l *leader) watch(o origin, q *wire.Query) {
	ws, applied := &l.watchers, uint64(l.machine.LSN())
	r := feed.Request{Filter: q.Filter, From: q.From, Version1: o.Session.version() < 2, Asker: o.Session, Now: l.now, Applied: applied}
	if q.From.LSN == 0 {
		r.From = wire.EventPosition{LSN: applied + 1}
	} else if q.From.LSN > applied+1 || q.From.LSN == applied+1 && q.From.Index > 0 {
		l.refuse(o, wire.Watch, wire.FenceNotApplied)
		return
	}
	f := l.events.Open(&r)
	switch {
	case f == nil:
		l.refuse(o, wire.Watch, wire.WatchLagged)
		return
	case q.From.LSN == 0:
		l.sendPage(o, f, r.From)
		return
	case ws.count == cap(ws.all):
		l.out.fail(o, wire.Watch, wire.Overloaded, "there are too many watchers; raise --max-watchers")
		return
	}
	queue, unread := &ws.prompt, l.events.Unread(f, r.From, state.PageBytes)
	if unread < state.PageBytes {
		if queue = &ws.paced; unread == 0 {
			queue = &ws.parked[f.ID]
		}
		// It may wait, so it stays charged only for the events that it has already.
		kept := min(o.Cost, uint32(unread))
		o.Cost -= kept
		l.out.discharge(o)
		o.Cost = kept
	}
	w := ws.spare.head
	if w == nil {
		ws.all = ws.all[:len(ws.all)+1]
		w = &ws.all[len(ws.all)-1]
	}
	w.origin, w.feed, w.from, w.arrived = o, f, r.From, l.now
	w.moveTo(queue)
	l.countWatcher(f, 1)
	l.schedule.next = min(l.schedule.next, l.now+watchPatience)
}

func (l *leader) countWatcher(f *feed.Feed, by int) {
	f.Waiting += by
	l.watchers.count += by
	l.stats.watchers.Store(uint64(l.watchers.count))
}

// stirWatchers moves on the parked ones that have had events, and reports whether any watcher has some.
func (l *leader) stirWatchers() bool {
	ws := &l.watchers
	for f := l.events.Stirred(); f != nil; f = l.events.Stirred() {
		for q := &ws.parked[f.ID]; q.head != nil; {
			if w := q.head; l.now-w.arrived >= quietSpell {
				w.moveTo(&ws.prompt)
			} else {
				w.moveTo(&ws.paced)
			}
		}
	}
	// The next leader has no feeds, so a position must stay among the latest events, which it does have.
	if l.reign != nil && ws.count > 0 && l.events.Turnover() != ws.turnover {
		ws.turnover = l.events.Turnover()
		for i := range ws.all {
			if w := &ws.all[i]; w.feed != nil && w.on == &ws.parked[w.feed.ID] && w.from.LSN <= uint64(l.machine.LSN()) {
				w.moveTo(&ws.paced)
			}
		}
	}
	return ws.prompt.head != nil || ws.paced.head != nil
}

// serveWatchers answers some of those that have events, and reports whether it did.
func (l *leader) serveWatchers() bool {
	if !l.stirWatchers() {
		return false
	}
	ws, before, pages := &l.watchers, l.meter.reading, 0
	for l.measure(); l.meter.reading-before+pages*workOfDelivery < watchWork; pages++ {
		w := ws.paced.head
		if w != nil && l.now >= ws.nextPage {
			ws.nextPage = max(ws.nextPage, l.now-pageBurst*pageGap) + pageGap
		} else if w = ws.prompt.head; w == nil {
			break
		}
		l.sendPage(w.origin, w.feed, w.from)
		l.billRead(w.Session)
		l.dropWatcher(w)
	}
	if ws.paced.head != nil {
		l.schedule.next = min(l.schedule.next, ws.nextPage)
	}
	return pages > 0
}

// endQuietWatches has those answered that have waited long enough, and returns when to call it again.
func (l *leader) endQuietWatches() time.Duration {
	ws, next := &l.watchers, never
	l.events.Sweep(l.now)
	for i := range ws.all {
		switch w := &ws.all[i]; {
		case w.feed == nil || w.on == &ws.prompt:
		case w.arrived+watchPatience <= l.now || !w.present():
			w.moveTo(&ws.prompt)
		case w.on == &ws.paced:
			next = min(next, ws.nextPage)
		default:
			next = min(next, w.arrived+watchPatience)
		}
	}
	return next
}

func (l *leader) dropWatcher(w *watcher) {
	l.countWatcher(w.feed, -1)
	w.Session, w.feed = nil, nil
	w.moveTo(&l.watchers.spare)
}

func (l *leader) sendPage(o origin, f *feed.Feed, from wire.EventPosition) {
	head := l.beginReply(o, wire.OK)
	out, page, ok := l.events.Read(new(wire.Page).Append(head), f, from, state.PageBytes, uint64(l.machine.LSN()))
	if !ok {
		l.refuse(o, wire.Watch, wire.WatchLagged)
		return
	}
	page.Append(out[:len(head)])
	l.out.send(o, wire.Watch, wire.OK, out)
}

// dismissWatchers gives a last page to those that are behind, since the next run has no events from before it.
func (l *leader) dismissWatchers(code wire.Code) {
	for i := range l.watchers.all {
		w := &l.watchers.all[i]
		switch {
		case w.feed == nil:
			continue
		case code == wire.ShuttingDown && l.reign == nil && w.from.LSN <= uint64(l.machine.LSN()):
			l.sendPage(w.origin, w.feed, w.from)
		default:
			l.out.fail(w.origin, wire.Watch, code, Explain(code))
		}
		l.dropWatcher(w)
	}
}
