package clock

import (
	"runtime"
	"time"
)

const yieldEvery = 8 * time.Millisecond

// Yielder is for a goroutine that waits only in system calls. After 10 ms of that
// the runtime takes it for a hog and takes its P away. The runtime's monitor thread
// then wakes every 20 µs for a while, which costs a busy process a twentieth of a core.
type Yielder struct{ last time.Time }

// Pass goes through the Go scheduler if that is due. Call it between two pieces of work.
func (y *Yielder) Pass() {
	since := time.Since(y.last)
	if since < yieldEvery {
		return
	}
	if since < 2*yieldEvery { // or else it has been idle, and it is too late
		runtime.Gosched()
	}
	y.last = time.Now()
}
