package state

import "github.com/allocdb/allocdb/wire"

// WarmGroup is the most commands that Warm takes.
const WarmGroup = 32

// Warm draws into the cache the rows that some commands are about to use. It
// changes nothing. Finding a row is a chain of cache misses, each waiting for
// the last; taking one step for all the commands at a time lets the processor
// have their misses in flight together.
func (m *Machine) Warm(commands []wire.Command) {
	if len(commands) < 2 {
		return
	}
	var nameRoom, idRoom [WarmGroup]uint32
	names, ids := nameRoom[:0], idRoom[:0]
	for i := range commands {
		switch c := &commands[i]; {
		case c.ID != 0:
			ids = append(ids, hashID(LSN(c.ID)))
		case len(c.Names) > 0:
			first, _ := c.Names.Next()
			names = append(names, hashName(first))
		case len(c.Claims) > 0:
			first, _ := c.Claims.Next()
			names = append(names, hashName(first.Name))
		case len(c.Name) > 0:
			names = append(names, hashName(c.Name))
		}
	}
	m.warmth += m.warmResources(names) + m.warmReservations(ids)
}

// warmResources looks at the first two rows of each hash's bucket, which is nearly always enough.
func (m *Machine) warmResources(at []uint32) (sum uint32) {
	for i, hash := range at {
		at[i] = m.resources.index.Likely(hash)
	}
	for range 2 {
		for i, row := range at {
			sum += m.resources.At(row).pool
			at[i] = m.resources.index.After(row)
		}
	}
	return sum
}

// warmReservations follows each hash to the first resource of its reservation.
func (m *Machine) warmReservations(at []uint32) (sum uint32) {
	for i, hash := range at {
		at[i] = m.reservations.index.First(hash)
	}
	for i, row := range at {
		at[i] = m.reservations.At(row).first
	}
	for i, row := range at {
		at[i] = m.members.At(row).resource
	}
	for _, row := range at {
		sum += m.resources.At(row).pool
	}
	return sum
}

// eachResource visits every resource with the hash of its name, and its bucket warm.
func (m *Machine) eachResource(visit func(i, hash uint32)) {
	var rows, hashes, scratch [WarmGroup]uint32
	for next := uint32(1); next <= m.resources.Top(); {
		n := 0
		for ; n < WarmGroup && next <= m.resources.Top(); next++ {
			if r := m.resources.At(next); r.created != 0 {
				rows[n], hashes[n] = next, hashName(m.names.get(r.name[:]))
				n++
			}
		}
		scratch = hashes
		m.warmth += m.warmResources(scratch[:n])
		for i := range n {
			visit(rows[i], hashes[i])
		}
	}
}
