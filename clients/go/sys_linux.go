package allocdb

import (
	"syscall"
	"time"
	"unsafe"
)

// The socket never blocks, so these calls needn't tell the scheduler, which
// would wake its monitor thread on every round trip.

func sysRead(fd uintptr, b []byte) (int, error) { return transfer(syscall.SYS_READ, fd, b) }

func sysWrite(fd uintptr, b []byte) (int, error) { return transfer(syscall.SYS_WRITE, fd, b) }

func transfer(trap, fd uintptr, b []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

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
