package door

import "golang.org/x/sys/unix"

type (
	kernelQueue  int
	kernelEvents [eventsAtOnce]unix.Kevent_t
)

func newKernelQueue() (kernelQueue, error) {
	fd, err := unix.Kqueue()
	return kernelQueue(fd), err
}

func (q kernelQueue) close() { _ = unix.Close(int(q)) }

func (q kernelQueue) control(fd int, filter int16, flags uint16) error {
	_, err := unix.Kevent(int(q), []unix.Kevent_t{{Ident: uint64(fd), Filter: filter, Flags: flags}}, nil, nil)
	return err
}

func (q kernelQueue) add(fd int) error {
	return q.control(fd, unix.EVFILT_READ, unix.EV_ADD|unix.EV_CLEAR)
}

func (q kernelQueue) watchWritable(fd int, on bool) error {
	if on {
		return q.control(fd, unix.EVFILT_WRITE, unix.EV_ADD|unix.EV_CLEAR)
	}
	return q.control(fd, unix.EVFILT_WRITE, unix.EV_DELETE)
}

func (q kernelQueue) poll(buffer *kernelEvents, events []Event, wait bool) []Event {
	timeout := &unix.Timespec{}
	if wait {
		timeout = nil
	}
	n, err := unix.Kevent(int(q), nil, buffer[:], timeout)
	if err != nil && err != unix.EINTR {
		panic("door: kevent: " + err.Error())
	}
	for _, e := range buffer[:max(n, 0)] {
		events = append(events, Event{fd: int(e.Ident), Writable: e.Filter == unix.EVFILT_WRITE, HungUp: e.Flags&unix.EV_EOF != 0})
	}
	return events
}

// Receive reads from a socket without blocking.
func Receive(fd int, b []byte) (int, error) {
	n, err := unix.Read(fd, b)
	return max(n, 0), err
}

// Send writes to a socket without blocking.
func Send(fd int, b []byte) (int, error) {
	n, err := unix.Write(fd, b)
	return max(n, 0), err
}

func peerUID(fd int) (uint32, error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return 0, err
	}
	return cred.Uid, nil
}
