package executor

import (
	"time"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	// A watch with nothing to report is answered after this long, so that its
	// client's position keeps up and a watch that was given up is let go.
	watchPatience = 2 * time.Second
	// Between two batches, all watchers together look at this many events.
	watchWork = 4096
)

// watcher is a watch request that is waiting for an event that it wants.
type watcher struct {
	origin
	next  uint64 // the event to look at
	until time.Duration
	state wire.State
	names [3 * (wire.MaxName + 1)]byte // the filter's pool, holder and prefix
}

func (w *watcher) filter() (f wire.Filter) {
	rest := wire.Names(w.names[:])
	f.Pool, rest = rest.Next()
	f.Holder, rest = rest.Next()
	f.Prefix, _ = rest.Next()
	return f
}

// Changed records an event.
func (a *applier) Changed(e *wire.Event) { a.events.add(e) }

func (a *applier) watch(o origin, q *wire.Query) {
	w := watcher{origin: o, next: a.events.next, until: a.now + watchPatience, state: q.Filter.State}
	wire.AppendName(wire.AppendName(wire.AppendName(w.names[:0], q.Filter.Pool), q.Filter.Holder), q.Filter.Prefix)
	if q.From.LSN == 0 {
		a.servePage(&w, 0, true)
		return
	}
	var kept bool
	w.next, kept = a.events.find(q.From)
	switch next := uint64(a.machine.LSN()) + 1; {
	case q.From.LSN > next, q.From.LSN == next && q.From.Index > 0:
		a.refuse(o, wire.Watch, wire.FenceNotApplied)
	case !kept:
		a.refuse(o, wire.Watch, wire.WatchLagged)
	case len(a.watchers) == cap(a.watchers):
		a.fail(o, wire.Watch, wire.Overloaded, "there are too many watchers; raise --max-watchers")
	default:
		// Its cost stays charged only if it is about to be answered.
		if w.next == a.events.next {
			a.discharge(o)
			w.Cost = 0
		}
		a.watchers = append(a.watchers, w)
		a.schedule.next = min(a.schedule.next, w.until)
		a.e.stats.watchers.Store(uint64(len(a.watchers)))
	}
}

// serveWatchers answers those that have events, taking turns, and reports whether it looked at any.
func (a *applier) serveWatchers() bool {
	work := 0
	for turns := len(a.watchers); turns > 0 && work < watchWork; turns-- {
		a.nextWatch %= len(a.watchers)
		if w := &a.watchers[a.nextWatch]; w.next < a.events.next {
			from := w.next
			answered := a.servePage(w, watchWork-work, false)
			if work += 1 + int(w.next-from); answered {
				a.dropWatcher(a.nextWatch)
				continue
			}
			a.discharge(w.origin)
			w.Cost = 0
		}
		a.nextWatch++
	}
	return work > 0
}

// answerQuietWatchers ends the watches that have waited long enough, and returns when the next will have.
func (a *applier) answerQuietWatchers() time.Duration {
	next := never
	for i := len(a.watchers) - 1; i >= 0; i-- {
		if w := &a.watchers[i]; w.until <= a.now || !w.present() {
			a.servePage(w, 0, true)
			a.dropWatcher(i)
		} else {
			next = min(next, w.until)
		}
	}
	return next
}

func (a *applier) dropWatcher(i int) {
	last := len(a.watchers) - 1
	a.watchers[i] = a.watchers[last]
	a.watchers[last].Session = nil
	a.watchers = a.watchers[:last]
	a.e.stats.watchers.Store(uint64(last))
}

// servePage looks at up to work events for w, and reports whether it answered.
func (a *applier) servePage(w *watcher, work int, evenIfEmpty bool) bool {
	if w.next < a.events.first {
		a.refuse(w.origin, wire.Watch, wire.WatchLagged)
		return true
	}
	page := wire.Page{Next: wire.EventPosition{LSN: uint64(a.machine.LSN()) + 1}}
	filter, head := w.filter(), a.begin(w.origin, wire.OK)
	out := page.Append(head)
	for ; work > 0 && w.next < a.events.next && len(out)-len(head) < state.PageBytes; work, w.next = work-1, w.next+1 {
		var e wire.Event
		record := a.events.read(w.next, &e)
		inState := w.state == 0 || w.state == e.State || w.state == wire.StateDrained && e.Cause == wire.CauseDrained
		if inState && state.Matches(&filter, e.Name, e.Pool, e.Holder) {
			out, page.Count = append(out, record...), page.Count+1
		}
	}
	if page.Count == 0 && !evenIfEmpty {
		w.Session.out = out[:len(w.Session.out)] // keep the room, if it grew
		return false
	}
	if w.next < a.events.next {
		page.Next = a.events.position(w.next)
	}
	page.Append(out[:len(head)])
	a.send(w.origin, wire.Watch, wire.OK, out)
	return true
}
