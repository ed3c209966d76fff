package executor

import (
	"iter"
	"math/bits"
	"time"

	"github.com/allocdb/allocdb/executor/state"
)

// wait is what the leader knows of a waiter beyond the state: who is there to
// hear of its grant, and when it has to be ended.
type wait struct {
	// Several can await it, if they share a key. The last is the session that
	// made the request, which stands for a caller until its await arrives.
	callers  [asker + 1]origin
	id       state.LSN
	deadline state.Slot
	since    time.Duration // in serving time: when the first scan missed its callers
	lonely   bool          // a scan has
	overdue  bool
	reported bool // an away or a back is on its way through the log
	links    [linksPerWait]struct{ prev, next link }
}

// A wait is on several lists at once, so that nothing has to walk them all. Its
// first links put it on the list of each caller's session.
const (
	asker = 4 + iota
	byDeadline
	byAbsence
	byDoubt
	linksPerWait
)

// link is one of a wait's links, or 0 for none.
type link uint32

func linkOf(ticket state.Ticket, which int) link { return link(ticket)*linksPerWait + link(which) }

func (k link) ticket() state.Ticket { return state.Ticket(k / linksPerWait) }

// waitList is a circle, given by its first link.
type waitList struct{ head link }

// waits has a wait for every ticket.
type waits struct {
	all []wait

	spokes  []waitList // by deadline, modulo their number
	swept   state.Slot // deadlines before it are on overdue instead
	overdue waitList

	missed waitList // without a caller, since the last scan
	lonely waitList // and since before it, longest first

	doubtful waitList // the state may be wrong about whether a caller is there

	visits int // to count work by
}

func (ws *waits) at(k link) *struct{ prev, next link } {
	return &ws.all[k.ticket()].links[k%linksPerWait]
}

// push does nothing to a link that is on a list already.
func (ws *waits) push(l *waitList, k link) {
	switch at := ws.at(k); {
	case at.next != 0:
	case l.head == 0:
		l.head, at.prev, at.next = k, k, k
	default:
		head := ws.at(l.head)
		at.prev, at.next = head.prev, l.head
		ws.at(head.prev).next, head.prev = k, k
	}
}

// remove does nothing to a link that is on no list.
func (ws *waits) remove(l *waitList, k link) {
	at := ws.at(k)
	switch {
	case at.next == 0:
		return
	case at.next == k:
		l.head = 0
	case l.head == k:
		l.head = at.next
	}
	ws.at(at.prev).next, ws.at(at.next).prev = at.next, at.prev
	at.prev, at.next = 0, 0
}

// each yields the links of a list. The loop may remove the one that it is given.
func (ws *waits) each(l waitList) iter.Seq2[link, *wait] {
	return func(yield func(link, *wait) bool) {
		if l.head == 0 {
			return
		}
		for k, last := l.head, ws.at(l.head).prev; ; {
			next := ws.at(k).next
			if ws.visits++; !yield(k, &ws.all[k.ticket()]) || k == last {
				return
			}
			k = next
		}
	}
}

// grow makes room for so many tickets. With a spoke for each, a slot comes across one waiter that isn't due, on average.
func (ws *waits) grow(tickets int) {
	if tickets < len(ws.all) {
		return
	}
	old := ws.spokes
	ws.all = append(make([]wait, 0, tickets+1), ws.all...)[:tickets+1]
	ws.spokes = make([]waitList, 1<<bits.Len(uint(max(tickets, 255))))
	for i := range old {
		for k, w := range ws.each(old[i]) {
			ws.remove(&old[i], k)
			ws.push(ws.spoke(w.deadline), k)
		}
	}
}

func (ws *waits) spoke(deadline state.Slot) *waitList {
	return &ws.spokes[deadline&state.Slot(len(ws.spokes)-1)]
}

func (ws *waits) deadlineList(w *wait) *waitList {
	if w.overdue {
		return &ws.overdue
	}
	return ws.spoke(w.deadline)
}

// add starts a wait, as yet without a caller.
func (ws *waits) add(ticket state.Ticket, id state.LSN, deadline state.Slot) {
	w := &ws.all[ticket]
	w.id, w.deadline, w.overdue = id, deadline, deadline < ws.swept
	ws.push(ws.deadlineList(w), linkOf(ticket, byDeadline))
	ws.push(&ws.missed, linkOf(ticket, byAbsence))
}

func (ws *waits) end(ticket state.Ticket) {
	w := &ws.all[ticket]
	for i := range w.callers {
		ws.seat(ticket, i, origin{})
	}
	ws.remove(ws.deadlineList(w), linkOf(ticket, byDeadline))
	ws.remove(&ws.doubtful, linkOf(ticket, byDoubt))
	ws.attended(ticket)
	*w = wait{}
}

// seat replaces a wait's i-th caller.
func (ws *waits) seat(ticket state.Ticket, i int, o origin) {
	k, caller := linkOf(ticket, i), &ws.all[ticket].callers[i]
	if caller.Session != nil {
		ws.remove(&caller.Session.waits, k)
	}
	if *caller = o; o.Session != nil {
		ws.push(&o.Session.waits, k)
	}
}

func (ws *waits) attended(ticket state.Ticket) {
	w, from := &ws.all[ticket], &ws.missed
	if w.lonely {
		w.lonely, from = false, &ws.lonely
	}
	ws.remove(from, linkOf(ticket, byAbsence))
}

// sweep finds the waits whose deadline is before slot, and starts the grace of those that have been missed.
func (ws *waits) sweep(slot state.Slot, served time.Duration) {
	for ws.swept = max(ws.swept, slot-min(slot, state.Slot(len(ws.spokes)))); ws.swept < slot; ws.swept++ {
		spoke := ws.spoke(ws.swept)
		for k, w := range ws.each(*spoke) {
			if w.overdue = w.deadline < slot; w.overdue {
				ws.remove(spoke, k)
				ws.push(&ws.overdue, k)
			}
		}
	}
	for k, w := range ws.each(ws.missed) {
		ws.remove(&ws.missed, k)
		ws.push(&ws.lonely, k)
		w.lonely, w.since = true, served
	}
}

// firstDeadline is no later than any wait's, or else it is until.
func (ws *waits) firstDeadline(until state.Slot) state.Slot {
	if k := ws.overdue.head; k != 0 {
		return ws.all[k.ticket()].deadline
	}
	slot := ws.swept
	for slot < until && ws.spoke(slot).head == 0 {
		slot++
	}
	return slot
}
