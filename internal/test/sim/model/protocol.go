package model

import "github.com/allocdb/allocdb/wire"

// Protocol is a session's version, which decides how much of a record it is shown.
// Version 1 knows whole claims, and one holder for each resource: the oldest.
type Protocol uint16

// Resource encodes a record.
func (p Protocol) Resource(v wire.Resource) []byte {
	if p < 2 {
		v.Lock, v.Counts, v.Earmarked = false, wire.Counts{}, v.Earmarked && v.ReservationID == 0
	}
	return v.Append(nil)
}

// Reservation encodes a record.
func (p Protocol) Reservation(v wire.Reservation) []byte {
	v = p.reservation(v)
	return v.Append(nil)
}

func (p Protocol) reservation(v wire.Reservation) wire.Reservation {
	if p < 2 {
		for rest := v.Claims; len(rest) > 0; {
			var c wire.Claim
			if c, rest = rest.Next(); c.Kind == wire.ClaimAny && string(c.Name) == string(v.Pool) {
				v.Count = uint16(c.Amount)
			}
		}
		v.Evicted, v.Reduced, v.Claims = false, false, nil
	}
	return v
}

// Reply returns what is said of a request of that kind.
func (p Protocol) Reply(kind wire.Kind, code wire.Code, out wire.Outcome) (wire.Code, wire.Outcome) {
	if p < 2 && out.Reservation.Reduced && (IsRequest(kind) || kind == wire.Extend) {
		return wire.InvalidState, wire.Outcome{}
	}
	out.Reservation = p.reservation(out.Reservation)
	return code, out
}

// Event returns an event as it is sent, and reports whether it is.
func (p Protocol) Event(e wire.Event) (_ wire.Event, sent bool) {
	if p >= 2 {
		return e, true
	}
	if oldest := e.Oldest; oldest.ID != 0 {
		e.ReservationID, e.Token, e.Holder = oldest.ID, oldest.Token, oldest.Holder
	}
	e.Counts, e.Oldest = wire.Counts{}, wire.Holding{}
	return e, e.Cause != wire.CauseResized && e.Cause != wire.CauseEvicted
}
