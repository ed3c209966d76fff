package door

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

type (
	kernelQueue  int
	kernelEvents [eventsAtOnce]unix.EpollEvent
)

func newKernelQueue() (kernelQueue, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return kernelQueue(fd), err
}

func (q kernelQueue) close() { _ = unix.Close(int(q)) }

func (q kernelQueue) control(op, fd int, also uint32) error {
	return unix.EpollCtl(int(q), op, fd, &unix.EpollEvent{Events: unix.EPOLLET | unix.EPOLLIN | unix.EPOLLRDHUP | also, Fd: int32(fd)})
}

func (q kernelQueue) add(fd int) error { return q.control(unix.EPOLL_CTL_ADD, fd, 0) }

func (q kernelQueue) watchWritable(fd int, on bool) error {
	if on {
		return q.control(unix.EPOLL_CTL_MOD, fd, unix.EPOLLOUT)
	}
	return q.control(unix.EPOLL_CTL_MOD, fd, 0)
}

func (q kernelQueue) poll(buffer *kernelEvents, events []Event, wait bool) []Event {
	timeout := 0
	if wait {
		timeout = -1
	}
	n, err := unix.EpollWait(int(q), buffer[:], timeout)
	if err != nil && err != unix.EINTR {
		panic("door: epoll_wait: " + err.Error())
	}
	for _, e := range buffer[:max(n, 0)] {
		events = append(events, Event{
			fd: int(e.Fd), Writable: e.Events&(unix.EPOLLOUT|unix.EPOLLHUP|unix.EPOLLERR) != 0,
			HungUp: e.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0,
		})
	}
	return events
}

// A socket never blocks, so these calls needn't tell the scheduler. They are
// also a shorter way into the kernel than read and write.

// Receive reads from a socket without blocking.
func Receive(fd int, b []byte) (int, error) { return transfer(unix.SYS_RECVFROM, fd, b, 0) }

// Send writes to a socket without blocking.
func Send(fd int, b []byte) (int, error) { return transfer(unix.SYS_SENDTO, fd, b, unix.MSG_NOSIGNAL) }

func transfer(trap uintptr, fd int, b []byte, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), flags|unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func peerUID(fd int) (uint32, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return cred.Uid, nil
}
