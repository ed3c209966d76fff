package server

import (
	"sync"
	"time"
)

// deadline calls a function when its time has come. Moving it later or
// clearing it, which a busy connection does all the time, touches no timer.
// Its owner's lock guards it, and is held for the call.
type deadline struct {
	lock   sync.Locker
	expire func()
	at     time.Time // zero for none
	timer  *time.Timer
	armed  bool
}

// set must not bring an earlier deadline closer.
func (d *deadline) set(within time.Duration) {
	d.at = time.Now().Add(within)
	switch {
	case d.timer == nil:
		d.timer = time.AfterFunc(within, d.check)
	case !d.armed:
		d.timer.Reset(within)
	}
	d.armed = true
}

func (d *deadline) isSet() bool { return !d.at.IsZero() }

func (d *deadline) clear() { d.at = time.Time{} }

// stop is clear for good: it lets go of the owner at once.
func (d *deadline) stop() {
	if d.clear(); d.timer != nil {
		d.timer.Stop()
	}
}

func (d *deadline) check() {
	d.lock.Lock()
	defer d.lock.Unlock()
	left := time.Until(d.at)
	if d.armed = d.isSet() && left > 0; d.armed {
		d.timer.Reset(left)
	} else if d.isSet() {
		d.clear()
		d.expire()
	}
}
