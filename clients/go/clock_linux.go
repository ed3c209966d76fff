package allocdb

import (
	"syscall"
	"time"
	"unsafe"
)

// bootTime reads the clock that the sidecar times holds on. Unlike Go's
// monotonic clock, it runs while the machine is suspended.
func bootTime() time.Duration {
	const clockBoottime = 7
	var ts syscall.Timespec
	if _, _, errno := syscall.RawSyscall(syscall.SYS_CLOCK_GETTIME, clockBoottime, uintptr(unsafe.Pointer(&ts)), 0); errno != 0 {
		return monotonic()
	}
	return time.Duration(ts.Nano())
}
