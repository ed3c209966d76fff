package executor

import (
	"math"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

// Between two batches, reads get this much work, counted in gets. A page of a
// list uses it all, so that listing never holds up writes for long.
const queryWork = 1024

func (l *leader) answerQueries() bool {
	work, confirmed, reign := 0, uint64(math.MaxUint64), uint64(0)
	if r := l.reign; r != nil {
		if !l.timed {
			return false
		}
		// Another member may have taken over and answered writes. So a read waits for a
		// majority to say, after it arrived, that none has. Reads share these rounds.
		confirmed, reign = r.Confirmed.Load(), r.Number
		if arrived := l.queries.Claimed(); confirmed == r.Asked.Load() && arrived > max(confirmed, l.queries.Taken()) {
			r.Asked.Store(arrived)
			l.proposals.wake()
		}
	}
	l.measure()
	for work < queryWork && l.queries.Taken() < confirmed {
		o, body, ok := l.queries.Peek()
		if !ok {
			break
		}
		if work++; !o.outlived(reign) {
			work += l.answerQuery(o, body)
			l.billRead(o.Session)
		}
		l.queries.Pop()
	}
	if work > 0 {
		l.queries.Release()
	}
	return work > 0
}

// answerQuery returns its work beyond that of a get.
func (l *leader) answerQuery(o origin, body []byte) (work int) {
	q := &l.query
	err := q.Decode(body)
	switch q.Protocol = o.Session.version(); {
	case err != nil:
		l.out.fail(o, q.Kind, wire.InvalidRequest, err.Error())
	case l.gate.stopCode() == wire.EngineHalted:
		l.out.fail(o, q.Kind, wire.EngineHalted, Explain(wire.EngineHalted))
	case state.LSN(q.RequiredLSN) > l.machine.LSN():
		l.refuse(o, q.Kind, wire.FenceNotApplied)
	case q.Kind == wire.Await:
		l.await(o, state.LSN(q.ID))
	case q.Kind == wire.Watch:
		l.watch(o, q)
	case q.Kind >= wire.ListResources && q.Kind <= wire.ListPools:
		l.list(o, q)
		return queryWork
	default:
		l.get(o, q)
	}
	return 0
}

// beginReply returns the session's output with the start of a read's reply on its end.
func (l *leader) beginReply(o origin, code wire.Code) []byte {
	reply := wire.Reply{Code: code, LSN: uint64(l.machine.LSN()), Slot: uint64(l.slot())}
	return reply.Append(wire.BeginFrame(o.Session.out, o.ID))
}

func (l *leader) refuse(o origin, kind wire.Kind, code wire.Code) {
	l.out.send(o, kind, code, l.beginReply(o, code))
}

func (l *leader) get(o origin, q *wire.Query) {
	out, code := l.beginReply(o, wire.OK), wire.OK
	switch q.Kind {
	case wire.GetResource:
		var v wire.Resource
		if code = l.machine.Resource(q.Name, &v); q.Protocol < 2 {
			v.ForVersion1()
		}
		out = v.Append(out)
	case wire.GetReservation:
		var v wire.Reservation
		if code = l.machine.Reservation(state.LSN(q.ID), &v); q.Protocol < 2 {
			v.ForVersion1()
		}
		out = v.Append(out)
	case wire.GetPool:
		var v wire.Pool
		code = l.machine.Pool(q.Name, &v)
		out = v.Append(out)
	}
	if code != wire.OK {
		out = l.beginReply(o, code)
	}
	l.out.send(o, q.Kind, code, out)
}

// list answers with one page. A cursor is a row number, which a restart
// changes, so it carries the term's epoch.
func (l *leader) list(o origin, q *wire.Query) {
	if q.Cursor != 0 && uint32(q.Cursor>>32) != l.epoch {
		l.refuse(o, q.Kind, wire.CursorExpired)
		return
	}
	var page wire.Page
	var next uint32
	head := l.beginReply(o, wire.OK)
	out := page.Append(head)
	if out, page.Count, next = l.machine.List(out, q, uint32(q.Cursor)); next != 0 {
		page.Cursor = uint64(l.epoch)<<32 | uint64(next)
	}
	page.Append(out[:len(head)])
	l.out.send(o, q.Kind, wire.OK, out)
}
