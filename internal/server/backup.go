package server

import (
	"fmt"
	"os"
	"sync"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

const backupChunk = 128 << 10

// backup is a connection's checkpoint in progress, or the snapshot that it is
// copying. The file stays open, so later checkpoints may delete it meanwhile.
type backup struct {
	mu      sync.Mutex
	pending bool
	closed  bool
	file    *os.File
	info    snap.Info
	buf     []byte
}

func (b *backup) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.drop()
}

func (b *backup) drop() {
	if b.file != nil {
		_ = b.file.Close()
	}
	b.file, b.buf = nil, nil
}

// snapshot handles a checkpoint or backup request.
func (c *conn) snapshot(id uint32, kind wire.Kind, offset uint64) {
	b := &c.backup
	b.mu.Lock()
	busy, starts := b.pending, offset == 0
	switch {
	case busy:
		c.fail(id, kind, wire.Overloaded, "this connection is already waiting for a checkpoint")
	case starts:
		b.pending = true
	case b.file == nil || offset >= uint64(b.info.Size):
		c.fail(id, kind, wire.InvalidRequest, fmt.Sprintf("no backup on this connection has an offset %d; start from 0", offset))
	default:
		c.replies = c.appendChunk(c.replies, id, kind, b.info, offset)
	}
	b.mu.Unlock()
	if !busy && starts {
		// While it is owed, the connection keeps its place, so requests can't pile up beyond the connections.
		const cost = 256
		c.charged += cost
		e := c.exec
		e.Checkpoint(func(info snap.Info, err error) { c.out.Deliver(c.checkpointed(e, id, kind, info, err), cost) })
	}
}

// checkpointed runs on the checkpointer, and returns the reply.
func (c *conn) checkpointed(e *executor.Executor, id uint32, kind wire.Kind, info snap.Info, err error) []byte {
	b := &c.backup
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending = false
	if b.closed {
		return nil
	}
	if err == nil && kind == wire.Backup {
		b.drop()
		b.file, err = os.Open(info.Path)
		b.info, b.buf = info, make([]byte, backupChunk)
	}
	if err != nil {
		code := e.Health()
		if code == wire.OK {
			code = wire.CheckpointFailed
		}
		c.count(kind, code)
		return wire.AppendFailure(nil, id, code, err.Error())
	}
	return c.appendChunk(nil, id, kind, info, 0)
}

func (c *conn) appendChunk(out []byte, id uint32, kind wire.Kind, info snap.Info, offset uint64) []byte {
	b, chunk := &c.backup, wire.Chunk{Total: uint64(info.Size)}
	if kind == wire.Backup {
		chunk.Data = b.buf[:min(backupChunk, chunk.Total-offset)]
		_, err := b.file.ReadAt(chunk.Data, int64(offset))
		if err != nil || offset+uint64(len(chunk.Data)) == chunk.Total {
			b.drop()
		}
		if err != nil {
			c.count(kind, wire.CheckpointFailed)
			return wire.AppendFailure(out, id, wire.CheckpointFailed, err.Error())
		}
	}
	reply := c.server.exec.Load().Reply()
	reply.LSN = info.LSN
	c.count(kind, wire.OK)
	return appendResult(out, id, reply, &chunk)
}
