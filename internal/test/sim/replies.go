package sim

import (
	"slices"

	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/wire"
)

// Deliver checks replies at the moment they leave the executor.
func (c *connection) Deliver(replies []byte, cost int) {
	w := c.w
	if !w.alive() || c.pending == nil {
		return
	}
	w.follow()
	w.absorb(replies)
	c.hear(cost)
	for len(replies) > 0 {
		id, size, err := wire.ParseHeader(replies)
		var reply wire.Reply
		if err == nil {
			err = reply.Decode(replies[wire.HeaderSize : wire.HeaderSize+size])
		}
		r := c.pending[id]
		if err != nil || r == nil {
			w.failf("a reply to request %d is malformed, or its second: %v", id, err)
		}
		delete(c.pending, id)
		c.awaits = slices.DeleteFunc(c.awaits, func(open *request) bool { return open == r })
		if !reply.Code.IsFailure() {
			j, o := &w.journal, w.oracle
			if c.slot = max(c.slot, reply.Slot); o.lastCommand > j.shown {
				j.show(o.lastCommand)
			}
		}
		if r.write != nil {
			c.answerWrite(r, &reply)
		} else {
			c.answerQuery(r, &reply)
		}
		replies = replies[wire.HeaderSize+size:]
	}
}

// checkFailure insists that something has happened which explains a failure.
func (w *world) checkFailure(code wire.Code, size int) {
	excused := code == wire.Overloaded || code == wire.ShuttingDown && w.exec.Health() != wire.OK
	switch code {
	case wire.CommandTooLarge:
		excused = size > w.cfg.CommandBytes
	case wire.StorageFull:
		excused = w.disk.faults > 0 || w.disk.limited
	case wire.StorageFailure, wire.EngineHalted:
		excused = w.exec.Health() == wire.EngineHalted && (w.disk.faults > 0 || w.disk.limited)
	}
	if !excused {
		w.failf("a request got %v for no reason", code)
	}
}

func (c *connection) answerWrite(r *request, reply *wire.Reply) {
	w := c.w
	w.counts["code: "+reply.Code.String()]++
	defer w.traffic.settled(r, reply.Code)
	if reply.Code.IsFailure() {
		if w.checkFailure(reply.Code, len(r.body)); !reply.Code.IsIndefinite() {
			w.traffic.spend([]byte(r.body))
		}
		return
	}
	w.insist(w.checkResult(&c.greeting, r, reply))
	if reply.Code == wire.Waiting && !reply.Replayed {
		w.traffic.callers[reply.LSN] = &caller{maker: c, alone: w.now}
		if !w.oneIn(3) {
			w.traffic.staying = append(w.traffic.staying, reply.LSN)
		}
	}
}

func (c *connection) answerQuery(r *request, reply *wire.Reply) {
	w, o, q := c.w, c.w.oracle, &r.query
	w.counts["code: "+reply.Code.String()]++
	switch {
	case reply.Code.IsFailure():
		w.checkFailure(reply.Code, 0)
		return
	case q.Kind == wire.Await:
		w.insist(w.checkAwait(&c.greeting, o.Model, q.ID, reply))
	case reply.LSN != o.LSN || reply.Slot < o.Slot:
		w.failf("stale read: %v has LSN %d and slot %d, but the state is at %d and %d", q.Kind, reply.LSN, reply.Slot, o.LSN, o.Slot)
	default:
		w.insist(w.traffic.checkRead(o.Model, model.Protocol(c.protocol), r, reply, memory{w.traffic.firstLSN, w.cfg.WatchEvents}))
	}
	if reply.Code == wire.OK {
		w.counts["ok: "+q.Kind.String()]++
	}
}

func (w *world) insist(err error) {
	if err != nil {
		w.compareState() // it may have a better name for what went wrong
		w.failf("%v", err)
	}
}
