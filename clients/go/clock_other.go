//go:build !linux

package allocdb

import "time"

func bootTime() time.Duration { return monotonic() }
