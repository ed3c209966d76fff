package allocdb

import (
	"context"
	"fmt"

	"github.com/allocdb/allocdb/wire"
)

// lookup returns the read that tells what o's refusal means, if it needs one.
func (k *call) lookup(o *op) (kind wire.Kind, name []byte) {
	switch {
	case o.state != settled:
	case o.code == wire.AlreadyExists && o.existOK:
		name, _ = wire.Names(k.argsOf(o)).Next()
		return wire.GetResource, name
	case o.replayed || !o.isReserve():
	case o.code == wire.PoolExhausted:
		if c := k.culprit(o); c.Amount > 1 {
			return wire.GetPool, c.Name
		}
	case o.code == wire.AmountOutOfRange:
		if c := k.culprit(o); c.Amount > 0 {
			return wire.GetResource, c.Name
		}
	}
	return 0, nil
}

// settle runs a caller's writes, and then the reads that their refusals call
// for, all in one round trip.
func (c *Client) settle(ctx context.Context, k *call, window []op) error {
	for {
		err := c.run(ctx, k, window)
		if !k.refused {
			return err
		}
		var refused []*op
		var reads *call
		for i := range window {
			if kind, name := k.lookup(&window[i]); name != nil {
				if reads == nil {
					reads = k.child()
				}
				reads.addQuery(&wire.Query{Kind: kind, Name: name})
				refused = append(refused, &window[i])
			}
		}
		if reads == nil {
			return err
		}
		readErr := err
		if err == nil {
			readErr = c.run(ctx, reads, reads.ops)
		}
		again := false
		for i, o := range refused {
			read := &reads.ops[i]
			if read.state == settled && read.code.IsFailure() && readErr == nil {
				readErr = reads.failure(read)
			}
			again = k.learn(o, read, reads.restOf(read)) || again
		}
		reads.free()
		if !again {
			return err
		}
		if readErr != nil {
			return readErr
		}
	}
}

// learn applies a read to the refusal that called for it, and reports whether
// that leaves the write unfinished.
func (k *call) learn(o, read *op, record []byte) (unfinished bool) {
	switch answered := read.state == settled && !read.code.IsFailure(); {
	case answered && read.code == wire.OK && (!o.existOK || !isLock(record)):
		start := len(k.replies)
		k.replies = append(k.replies, k.restOf(o)...)
		o.rest, o.found = span{start, len(k.replies)}, uint16(len(record))
		k.replies = append(k.replies, record...)
		if o.existOK && k.mismatch(o) == "" {
			o.verdict = wire.OK
		}
	case !o.existOK:
		// The read could only have improved the message.
	case !answered:
		o.state = pending
		return true
	case !o.keyed:
		// The resource has been deleted since, so this is a new create.
		o.state, o.serial, o.epoch = pending, 0, 0
		return true
	}
	return false
}

// isLock reports whether a resource's record is of a lock's name, which nobody has created.
func isLock(record []byte) bool {
	var v wire.Resource
	_, err := v.Decode(record)
	return err == nil && v.Lock
}

// mismatch says why a create's resource, which exists, won't do. It returns "" if
// that was looked up and is as the create asks.
func (k *call) mismatch(o *op) string {
	var v wire.Resource
	if _, err := v.Decode(k.foundBy(o)); err != nil {
		return "already exists"
	}
	pool, capacity := k.created(o)
	if string(v.Pool) != string(pool) {
		return fmt.Sprintf("already exists in %s, and was asked for in %s", poolWords(string(v.Pool)), poolWords(string(pool)))
	}
	if has := v.Counts.OrPlain(v.State).Capacity; o.explicit && has != capacity {
		return fmt.Sprintf("already exists with a capacity of %d, and was asked for with %d; resize it, or leave the capacity out", has, capacity)
	}
	return ""
}

func (k *call) foundBy(o *op) []byte { return k.replies[o.rest.end:][:o.found] }
