//go:build !linux

package clock

import "time"

var started = time.Now()

// Without a boot id no time is credited across a restart, so a clock that
// starts with the process will do.
func (system) Boot() time.Duration { return time.Since(started) }

func (system) BootID() [16]byte { return [16]byte{} }
