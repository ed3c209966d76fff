package wire

// Protocol 1 knows one holder for each resource, and only whole claims. These
// methods leave in a record what such a client can read.

// ForVersion1 leaves the reservation's names, and drops the rest of its claims.
// Beside a pool, such a client reads the count as what is wanted of that pool.
func (v *Reservation) ForVersion1() {
	for rest := v.Claims; len(v.Pool) > 0 && len(rest) > 0; {
		var claim Claim
		if claim, rest = rest.Next(); claim.Kind == ClaimAny {
			v.Count = uint16(claim.Amount)
			break
		}
	}
	v.Evicted, v.Reduced, v.Claims = false, false, nil
}

// ForVersion1 leaves the resource's oldest holder, and drops its counts.
func (v *Resource) ForVersion1() {
	v.Counts, v.Lock = Counts{}, false
	v.Earmarked = v.Earmarked && v.State == StateAvailable
}

// ForVersion1 makes the event one about the resource's oldest holder, if it
// still has any. It reports false for an event that protocol 1 has no cause for.
func (v *Event) ForVersion1() bool {
	if v.Oldest.ID != 0 {
		v.ReservationID, v.Token, v.Holder = v.Oldest.ID, v.Oldest.Token, v.Oldest.Holder
	}
	v.Counts, v.Oldest = Counts{}, Holding{}
	return v.Cause <= CauseDeleted
}
