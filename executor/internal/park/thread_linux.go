package park

import (
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	futexWaitPrivate = 128
	futexWakePrivate = 129

	longLoss   = time.Millisecond
	crowdStays = 100 * time.Millisecond
)

// Thread parks a goroutine that is locked to its thread, on a futex. Through
// the Go scheduler, waking one takes two threads: one to find it runnable, and
// then its own.
type Thread struct {
	state     atomic.Uint32
	crowdedAt time.Time // when a spin last lost its CPU for long
}

// NewThread returns a parking place for one thread.
func NewThread() *Thread { return new(Thread) }

// Wake ends the present Park, or else the next.
func (p *Thread) Wake() {
	if p.state.Load() != woken && p.state.Swap(woken) == asleep {
		_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&p.state)), futexWakePrivate, 1)
	}
}

// Park sleeps until Wake or the time-out. It may return early.
func (p *Thread) Park(timeout time.Duration) {
	if timeout > 0 && p.state.CompareAndSwap(awake, asleep) {
		var limit *unix.Timespec
		if timeout != Forever {
			ts := unix.NsecToTimespec(int64(timeout))
			limit = &ts
		}
		_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&p.state)), futexWaitPrivate,
			uintptr(asleep), uintptr(unsafe.Pointer(limit)), 0, 0)
	}
	p.state.Store(awake)
}

// Spin waits on the CPU, at most this long, until the next Park would not sleep.
// It gives way to other threads, since the kernel may have put the one that it
// waits for on the same CPU. Beside a thread that keeps the CPU it doesn't spin:
// only a sleeper gets ahead of that one.
func (p *Thread) Spin(limit time.Duration) {
	began := time.Now()
	if began.Sub(p.crowdedAt) < crowdStays {
		return
	}
	for p.state.Load() != woken && time.Since(began) < limit {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
	if time.Since(began) > limit+longLoss {
		p.crowdedAt = began
	}
}

// CheckCPU says why a thread of this process can't be pinned to cpu.
func CheckCPU(cpu int) error {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return fmt.Errorf("reading the allowed CPUs: %w", err)
	}
	if allowed.IsSet(cpu) {
		return nil
	}
	var cpus []int
	for n := 0; len(cpus) < allowed.Count(); n++ {
		if allowed.IsSet(n) {
			cpus = append(cpus, n)
		}
	}
	return fmt.Errorf("this process may run only on CPUs %v", cpus)
}

// Pin keeps the calling thread on one CPU.
func Pin(cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	return unix.SchedSetaffinity(0, &set)
}
