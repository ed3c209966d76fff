package allocdb

import (
	"io"
	"runtime"
	"slices"
	"syscall"

	"github.com/allocdb/allocdb/wire"
)

const readBufferSize = 64 << 10

// flush gets cn.out on its way without blocking. A lone caller writes for
// itself, which is quickest. Several leave it to the writer, which gathers
// their requests into one system call.
func (cn *conn) flush() {
	if cn.writing {
		return
	}
	if cn.c.busy.Load() <= 1 {
		err := cn.raw.Write(cn.writeNow)
		if err == nil {
			err = cn.writeErr
		}
		if err != nil {
			cn.fail(connectionLost(err))
			return
		}
	}
	if len(cn.out) > 0 {
		cn.writing = true
		cn.wake <- struct{}{}
	}
}

func (cn *conn) writeOnce(fd uintptr) bool {
	n, err := sysWrite(fd, cn.out)
	if err != nil && err != syscall.EAGAIN && err != syscall.EINTR {
		cn.writeErr = err
	}
	cn.offered += uint64(n)
	cn.out = cn.out[:copy(cn.out, cn.out[n:])]
	return true
}

func (cn *conn) writeLoop() {
	var b []byte
	for range cn.wake {
		// Callers that are ready to run get to add their requests first.
		runtime.Gosched()
		cn.c.mu.Lock()
		for len(cn.out) > 0 && cn.err == nil {
			b, cn.out = cn.out, b[:0]
			cn.offered += uint64(len(b))
			cn.c.mu.Unlock()
			n, err := cn.nc.Write(b)
			cn.c.mu.Lock()
			if err != nil {
				cn.offered -= uint64(len(b) - n)
				cn.fail(connectionLost(err))
			}
		}
		cn.writing = false
		cn.c.mu.Unlock()
	}
}

func (cn *conn) readLoop() {
	var cause error
	b := make([]byte, 0, readBufferSize)
	// Returning false waits until the socket has news. Staying inside one Read
	// means that no news is missed between one wait and the next.
	err := cn.raw.Read(func(fd uintptr) bool {
		for {
			if len(b) == cap(b) {
				b = slices.Grow(b, len(b)) // a frame's size is bounded, so this is too
			}
			room := b[len(b):cap(b)]
			n, err := sysRead(fd, room)
			switch {
			case err == syscall.EAGAIN:
				return false
			case err == syscall.EINTR:
				continue
			case err != nil:
				cause = connectionLost(err)
				return true
			case n == 0:
				cause = connectionLost(io.EOF)
				return true
			}
			var idle bool
			if b, idle, cause = cn.receive(b[:len(b)+n]); cause != nil {
				return true
			}
			// A short read has emptied the socket. Another could only find that it
			// has closed, and with no reply owed the next write can find that.
			if idle && n < len(room) {
				return false
			}
		}
	})
	if cause == nil {
		cause = connectionLost(err)
	}
	cn.c.mu.Lock()
	cn.fail(cause)
	cn.c.mu.Unlock()
	_ = cn.nc.Close()
}

// receive delivers the whole frames in b, and returns b with only the rest in it.
func (cn *conn) receive(b []byte) (_ []byte, idle bool, err error) {
	cn.c.mu.Lock()
	defer cn.c.mu.Unlock()
	if cn.err != nil {
		return nil, false, cn.err
	}
	rest, seen := b, cn.slot
	for len(rest) >= wire.HeaderSize {
		id, size, err := wire.ParseHeader(rest)
		if err != nil {
			return nil, false, protocolError(err)
		}
		end := wire.HeaderSize + size
		if len(rest) < end {
			break
		}
		if err := cn.deliver(id, rest[wire.HeaderSize:end]); err != nil {
			return nil, false, err
		}
		rest = rest[end:]
	}
	if cn.silent = 0; cn.slot > seen {
		cn.staleAt = monotonic() + cn.freshFor
	}
	return b[:copy(b, rest)], cn.owed == 0, nil
}

func (cn *conn) deliver(id uint32, body []byte) error {
	var p wire.Reply
	if err := p.Decode(body); err != nil {
		return protocolError(err)
	}
	if id == 0 && p.Code.IsFailure() {
		// It concerns the connection, so the next one may fare better.
		return transient{newFailure(p.Code, p.Rest)}
	}
	n, place := int(id>>windowBits)-1, int(id%maxWindow)
	if n < 0 || n >= len(cn.lanes) || cn.lanes[n].owed == 0 {
		return errStrayReply
	}
	l := &cn.lanes[n]
	k := l.call
	if k != nil {
		if place >= len(k.window) || k.window[place].state != inFlight {
			return errStrayReply
		}
		k.record(&k.window[place], &p)
	}
	cn.slot = max(cn.slot, p.Slot)
	cn.owed--
	if l.owed--; l.owed == 0 {
		cn.idle = append(cn.idle, n)
		if k != nil {
			cn.detach(k, nil)
		}
	}
	return nil
}
