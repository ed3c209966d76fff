package allocdb

import (
	"context"

	"github.com/allocdb/allocdb/wire"
)

const (
	// fewAcks is how many acknowledgements aren't worth a commit of their own.
	fewAcks      = 8
	ackRangeSize = 18
)

// ackRange is a run of generated operation ids whose records can go.
type ackRange struct {
	serial  uint64
	count   int
	carrier int // once sent: the place in the window of the write that took it
}

// ackQueue holds the acknowledgements that wait for a write to carry them.
type ackQueue struct {
	ranges []ackRange
	ids    int
}

func (q *ackQueue) add(serial uint64, count int) {
	q.ids += count
	if n := len(q.ranges); n > 0 {
		if last := &q.ranges[n-1]; last.serial+uint64(last.count) == serial && last.count+count <= wire.MaxAcks {
			last.count += count
			return
		}
	}
	q.ranges = append(q.ranges, ackRange{serial: serial, count: count})
}

// finish queues the acknowledgement of a write that has its final result, if
// no copy of it can still arrive and nobody can ask about it again.
func (q *ackQueue) finish(o *op) {
	if o.serial != 0 && !o.doubt {
		q.add(o.serial, 1)
	}
}

// takeBack queues again what k failed to deliver. A call keeps those until its
// own next attempt, or in a storm they could pass from one rejected request to
// the next and never arrive.
func (q *ackQueue) takeBack(k *call) {
	for _, r := range k.carried {
		q.add(r.serial, r.count)
	}
	k.carried = k.carried[:0]
}

// returnAcks is takeBack for a call that makes no more attempts.
func (c *Client) returnAcks(k *call) {
	if len(k.carried) > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.acks.takeBack(k)
	}
}

// appendAcks encodes a write's acknowledgements in at most room bytes beyond
// their count, and notes them in k in case they must be sent again.
func (c *Client) appendAcks(b []byte, k *call, carrier, room int) []byte {
	q, countAt := &c.acks, len(b)
	b = append(b, 0)
	for ids := 0; len(q.ranges) > 0 && b[countAt] < wire.MaxAckRanges && room >= ackRangeSize; room -= ackRangeSize {
		r := q.ranges[len(q.ranges)-1]
		if ids += r.count; ids > wire.MaxAcks {
			break
		}
		q.ranges, q.ids, r.carrier = q.ranges[:len(q.ranges)-1], q.ids-r.count, carrier
		k.carried = append(k.carried, r)
		b = wire.Acks(b).Append(c.firstID.Add(r.serial), uint16(r.count))
		b[countAt]++
	}
	return b
}

// flushAcks sends acknowledgements that no write has come to carry. They only
// save the sidecar room, so it neither reconnects nor retries.
func (c *Client) flushAcks(ctx context.Context) {
	k := newCall()
	defer k.free()
	defer c.returnAcks(k)
	for ctx.Err() == nil {
		k.reset()
		k.cleanup = true
		c.setDeadline(ctx, k, 0)
		o := k.begin(wire.Acknowledge, "")
		c.mu.Lock()
		if c.conn == nil || c.acks.ids <= fewAcks || c.conn.maxBody < writeHead+ackRangeSize {
			c.mu.Unlock()
			return
		}
		if c.exchange(ctx, k, k.ops) != nil || o.code != wire.OK {
			return
		}
	}
}
