package main

import (
	"errors"
	"syscall"
	"unsafe"
)

// serveAnswers is one thread that reads and answers each connection that is ready. It returns only if it fails.
func serveAnswers(path string) error {
	listener, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	queue, err := syscall.EpollCreate1(0)
	if err != nil {
		return err
	}
	watch := func(fd int) error {
		return syscall.EpollCtl(queue, syscall.EPOLL_CTL_ADD, fd, &syscall.EpollEvent{Events: syscall.EPOLLIN, Fd: int32(fd)})
	}
	if err := errors.Join(syscall.Bind(listener, &syscall.SockaddrUnix{Name: path}), syscall.Listen(listener, syscall.SOMAXCONN), watch(listener)); err != nil {
		return err
	}
	var a answers
	var out []byte
	unread, events := map[int][]byte{}, make([]syscall.EpollEvent, 128)
	for {
		n, err := syscall.EpollWait(queue, events, -1)
		if err != nil && err != syscall.EINTR {
			return err
		}
		for _, event := range events[:max(n, 0)] {
			fd := int(event.Fd)
			if fd == listener {
				if fd, _, err = syscall.Accept(listener); err == nil {
					unread[fd], err = make([]byte, 0, answerBuffer), watch(fd)
				}
				if err != nil {
					return err
				}
				continue
			}
			in := unread[fd]
			got := transfer(syscall.SYS_RECVFROM, fd, in[len(in):cap(in)])
			var rest []byte
			if rest, out, err = a.to(in[:len(in)+got], out[:0]); err != nil {
				return err
			}
			unread[fd] = append(in[:0], rest...)
			if got == 0 || len(out) > 0 && transfer(syscall.SYS_SENDTO, fd, out) < len(out) {
				delete(unread, fd)
				_ = syscall.Close(fd)
			}
		}
	}
}

// transfer takes the sidecar's way into the kernel, and returns 0 for a failure.
func transfer(trap uintptr, fd int, b []byte) int {
	n, _, errno := syscall.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), syscall.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}
