package executor

import (
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

// Between two batches, reads get this much work, counted in gets. A page of a
// list uses it all, so that listing never holds up writes for long.
const queryWork = 1024

func (a *applier) answerQueries() bool {
	work := 0
	for work < queryWork {
		o, body, ok := a.e.queries.Peek()
		if !ok {
			break
		}
		work += a.answerQuery(o, body)
		a.e.queries.Pop()
	}
	if work > 0 {
		a.e.queries.Release()
	}
	return work > 0
}

func (a *applier) answerQuery(o origin, body []byte) (work int) {
	q := &a.query
	switch err := q.Decode(body); {
	case err != nil:
		a.fail(o, q.Kind, wire.InvalidRequest, err.Error())
	case a.e.stopCode() == wire.EngineHalted:
		a.fail(o, q.Kind, wire.EngineHalted, Explain(wire.EngineHalted))
	case state.LSN(q.RequiredLSN) > a.machine.LSN():
		a.refuse(o, q.Kind, wire.FenceNotApplied)
	case q.Kind == wire.Await:
		a.await(o, state.LSN(q.ID))
	case q.Kind == wire.Watch:
		a.watch(o, q)
	case q.Kind >= wire.ListResources && q.Kind <= wire.ListPools:
		a.list(o, q)
		return queryWork
	default:
		a.get(o, q)
	}
	return 1
}

// begin returns the session's output with the start of a read's reply on its end.
func (a *applier) begin(o origin, code wire.Code) []byte {
	reply := wire.Reply{Code: code, LSN: uint64(a.machine.LSN()), Slot: uint64(a.e.clock.slot(a.now))}
	return reply.Append(wire.BeginFrame(o.Session.out, o.ID))
}

func (a *applier) refuse(o origin, kind wire.Kind, code wire.Code) {
	a.send(o, kind, code, a.begin(o, code))
}

func (a *applier) get(o origin, q *wire.Query) {
	out, code := a.begin(o, wire.OK), wire.OK
	switch q.Kind {
	case wire.GetResource:
		var v wire.Resource
		code = a.machine.Resource(q.Name, &v)
		out = v.Append(out)
	case wire.GetReservation:
		var v wire.Reservation
		code = a.machine.Reservation(state.LSN(q.ID), &v)
		out = v.Append(out)
	case wire.GetPool:
		var v wire.Pool
		code = a.machine.Pool(q.Name, &v)
		out = v.Append(out)
	}
	if code != wire.OK {
		out = a.begin(o, code)
	}
	a.send(o, q.Kind, code, out)
}

// list answers with one page. A cursor is a row number, which a restart
// changes, so it carries the run's epoch.
func (a *applier) list(o origin, q *wire.Query) {
	if q.Cursor != 0 && uint32(q.Cursor>>32) != a.epoch {
		a.refuse(o, q.Kind, wire.CursorExpired)
		return
	}
	var page wire.Page
	var next uint32
	head := a.begin(o, wire.OK)
	out := page.Append(head)
	if out, page.Count, next = a.machine.List(out, q, uint32(q.Cursor)); next != 0 {
		page.Cursor = uint64(a.epoch)<<32 | uint64(next)
	}
	page.Append(out[:len(head)])
	a.send(o, q.Kind, wire.OK, out)
}
