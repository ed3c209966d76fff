// Package clock is the seam between the executor and the machine's clocks.
package clock

import "time"

// Clock tells the time. It is safe for concurrent use.
type Clock interface {
	// Boot is the time since the machine started, suspensions included. Nobody can set it.
	Boot() time.Duration
	// Wall is the time since 1970, as far as anyone has told the machine.
	Wall() time.Duration
	// BootID differs after every reboot. It is zero if the machine won't say.
	BootID() [16]byte
}

// System returns the machine's own clocks.
func System() Clock { return system{} }

type system struct{}

func (system) Wall() time.Duration { return time.Duration(time.Now().UnixNano()) }
