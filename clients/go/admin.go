package allocdb

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// checkpointWait is added to the default time-out of calls that write a snapshot.
const checkpointWait = 10 * time.Minute

func (c *Client) chunk(ctx context.Context, k *call, q wire.Query, wait time.Duration) (chunk wire.Chunk, of Snapshot, err error) {
	b, err := c.query(ctx, k, &q, wait)
	if err != nil {
		return chunk, of, err
	}
	if err := chunk.Decode(b); err != nil {
		return chunk, of, garbled(err)
	}
	return chunk, Snapshot{LSN: k.ops[0].lsn, Size: int64(min(chunk.Total, math.MaxInt64))}, nil
}

// Status returns the sidecar's counters, table use and settings.
func (c *Client) Status(ctx context.Context) (Status, error) {
	k := newCall()
	defer k.free()
	chunk, _, err := c.chunk(ctx, k, wire.Query{Kind: wire.GetStatus}, 0)
	if err != nil {
		return Status{}, err
	}
	var s Status
	if err := json.Unmarshal(chunk.Data, &s); err != nil {
		return Status{}, garbled(err)
	}
	return s, nil
}

// Checkpoint has the sidecar write a snapshot, and returns when it is durable.
func (c *Client) Checkpoint(ctx context.Context) (Snapshot, error) {
	k := newCall()
	defer k.free()
	_, snap, err := c.chunk(ctx, k, wire.Query{Kind: wire.Checkpoint}, checkpointWait)
	return snap, err
}

// Backup takes a checkpoint and copies its snapshot file to w. After each piece
// it calls progress, unless that is nil. If it fails, discard what w was given.
func (c *Client) Backup(ctx context.Context, w io.Writer, progress func(done, total int64)) (Snapshot, error) {
	k := newCall()
	defer k.free()
	if err := c.closedTo(k); err != nil {
		return Snapshot{}, nothingHappened(err)
	}
	// A connection has one backup open at a time, so each gets its own.
	own, err := Dial(ctx, c.path, WithTimeout(c.timeout))
	if err != nil {
		return Snapshot{}, err
	}
	defer own.Close()
	defer context.AfterFunc(c.life, func() { _ = own.Close() })()

	chunk, snap, err := own.chunk(ctx, k, wire.Query{Kind: wire.Backup}, checkpointWait)
	epoch := k.ops[0].epoch
	for done, of := int64(0), snap; err == nil; {
		if done += int64(len(chunk.Data)); len(chunk.Data) == 0 || done > snap.Size || of != snap {
			return Snapshot{}, garbled(errors.New("the pieces of the backup don't add up"))
		}
		if _, err := w.Write(chunk.Data); err != nil {
			return Snapshot{}, fmt.Errorf("allocdb: writing the backup: %w", err)
		}
		if progress != nil {
			progress(done, snap.Size)
		}
		if done == snap.Size {
			return snap, nil
		}
		chunk, of, err = own.chunk(ctx, k, wire.Query{Kind: wire.Backup, Cursor: uint64(done)}, 0)
		if now := k.ops[0].epoch; now != 0 && now != epoch {
			err = nothingHappened(errors.New("the connection was lost during the backup; start it again"))
		}
	}
	return Snapshot{}, err
}
