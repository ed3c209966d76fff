package allocdb

import (
	"runtime"
	"syscall"
)

// flush gets cn.out on its way without blocking. A lone caller writes for
// itself, which is quickest. Several leave it to the writer, which gathers
// their requests into one system call.
func (cn *conn) flush() {
	if cn.writing || cn.err != nil {
		return
	}
	if cn.c.busy.Load() <= 1 {
		n, err := cn.socket.tryWrite(cn.out)
		if err != nil && err != syscall.EAGAIN && err != syscall.EINTR {
			cn.fail(connectionLost(err))
			return
		}
		cn.offered += uint64(n)
		cn.out = cn.out[:copy(cn.out, cn.out[n:])]
	}
	if len(cn.out) > 0 {
		cn.writing = true
		cn.wake <- struct{}{}
	}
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
			n, err := cn.socket.Write(b)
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
