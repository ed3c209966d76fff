package park

import (
	"sync/atomic"
	"testing"
	"time"
)

type parker interface {
	Wake()
	Park(time.Duration)
}

// A lost wake-up hangs this test.
func TestNoWakeIsLost(t *testing.T) {
	const rounds = 20_000
	var turn atomic.Int64
	play := func(own, other parker, parity int64) {
		for n := turn.Load(); n < rounds; n = turn.Load() {
			if n%2 == parity {
				turn.Add(1)
				other.Wake()
			} else {
				own.Park(Forever)
			}
		}
	}
	a, b, done := NewThread(), NewGoroutine(), make(chan struct{}, 2)
	go func() { play(a, b, 0); done <- struct{}{} }()
	go func() { play(b, a, 1); done <- struct{}{} }()
	for range 2 {
		select {
		case <-done:
		case <-time.After(2 * time.Minute):
			t.Fatalf("stuck at turn %d", turn.Load())
		}
	}
}

func TestParkSleeps(t *testing.T) {
	for _, p := range []parker{NewThread(), NewGoroutine()} {
		parks := 0
		for began := time.Now(); time.Since(began) < 50*time.Millisecond; parks++ {
			p.Park(10 * time.Millisecond)
		}
		if parks > 50 {
			t.Errorf("%T returned %d times in five time-outs", p, parks)
		}
	}
}
