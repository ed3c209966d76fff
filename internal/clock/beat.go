package clock

import "time"

// NextBeat is the first multiple of every that is later than now.
func NextBeat(now, every time.Duration) time.Duration { return now.Truncate(every) + every }

// UntilBeat is how long it is to the boot clock's NextBeat. Waking a process costs
// far more than most periodic work does, so all such work waits for a beat, and
// shares the wake-up. That takes periods that are multiples of one another.
func UntilBeat(every time.Duration) time.Duration {
	now := system{}.Boot()
	return NextBeat(now, every) - now
}

// LastBeat is an origin for times whose multiples of every are to be the boot clock's beats.
func LastBeat(every time.Duration) time.Time {
	until := UntilBeat(every)
	return time.Now().Add(until - every)
}
