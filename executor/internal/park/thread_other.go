//go:build !linux

package park

import (
	"errors"
	"time"
)

// Thread parks a goroutine that is locked to its thread.
type Thread = Goroutine

// NewThread returns a parking place for one thread.
func NewThread() *Thread { return NewGoroutine() }

// Spin does nothing.
func (p *Goroutine) Spin(time.Duration) {}

// CanSpin reports whether spinning is free.
func CanSpin() bool { return false }

// CheckCPU says why a thread of this process can't be pinned to a CPU.
func CheckCPU(int) error { return errors.New("only Linux can pin a thread") }

// Pin keeps the calling thread on one CPU.
func Pin(cpu int) error { return CheckCPU(cpu) }
