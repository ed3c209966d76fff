//go:build !linux

package allocdb

import (
	"syscall"
	"time"
)

func sysRead(fd uintptr, b []byte) (int, error) {
	n, err := syscall.Read(int(fd), b)
	return max(n, 0), err
}

func sysWrite(fd uintptr, b []byte) (int, error) {
	n, err := syscall.Write(int(fd), b)
	return max(n, 0), err
}

func bootTime() time.Duration { return monotonic() }
