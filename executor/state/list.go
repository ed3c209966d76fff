package state

import (
	"bytes"

	"github.com/allocdb/allocdb/wire"
)

const (
	// PageBytes is the size at which a page takes no further record.
	PageBytes = 32 << 10
	// pageWork bounds the rows that one page looks at, and with that its time.
	pageWork = 2048
)

// List appends the records of one page of a list query, starting after row
// from. It returns the row to go on after, or 0 at the end. Row numbers mean
// nothing to another Machine.
func (m *Machine) List(b []byte, q *wire.Query, from uint32) (_ []byte, count uint16, next uint32) {
	top := m.resources.Top()
	switch q.Kind {
	case wire.ListReservations:
		top = m.reservations.Top()
	case wire.ListPools:
		top = m.pools.Top()
	}
	start, work := len(b), 0
	for i := from; i < top; {
		if work >= pageWork || len(b)-start >= PageBytes || q.Limit > 0 && count == q.Limit {
			return b, count, i
		}
		i, work = i+1, work+1
		m.work += workOfListed
		before := len(b)
		switch q.Kind {
		case wire.ListReservations:
			work += int(m.reservations.At(i).count())
			b = m.listReservation(b, m.reservations.At(i), q)
		case wire.ListPools:
			b = m.listPool(b, m.pools.At(i), &q.Filter)
		default:
			b = m.listResource(b, m.resources.At(i), q)
		}
		if len(b) > before {
			count++
		}
	}
	return b, count, 0
}

func matches(want, have []byte) bool { return len(want) == 0 || bytes.Equal(want, have) }

// Matches reports whether a resource with these names passes f, leaving its state aside.
func Matches(f *wire.Filter, name, pool, holder []byte) bool {
	return matches(f.Pool, pool) && matches(f.Holder, holder) && bytes.HasPrefix(name, f.Prefix)
}

func (m *Machine) listResource(b []byte, r *resource, q *wire.Query) []byte {
	if r.created == 0 {
		return b
	}
	var out wire.Resource
	m.describeResource(r, &out)
	f := &q.Filter
	inState := f.State == 0 || f.State == out.State || f.State == wire.StateDrained && out.Drained
	if !inState || !Matches(f, out.Name, out.Pool, out.Holder) {
		return b
	}
	if q.Protocol < 2 {
		out.ForVersion1()
	}
	return out.Append(b)
}

func (m *Machine) listReservation(b []byte, v *reservation, q *wire.Query) []byte {
	f := &q.Filter
	if v.state == 0 || f.State != 0 && f.State != v.state || !matches(f.Holder, m.names.get(v.holder[:])) {
		return b
	}
	inPool, hasPrefix, hasIt := len(f.Pool) == 0, len(f.Prefix) == 0, len(q.Resource) == 0
	if !hasIt && f.State == 0 && v.ended() {
		return b
	}
	for at := m.waiters.At(v.waiter).wants; at != 0 && !inPool; at = m.wants.At(at).next {
		inPool = matches(f.Pool, m.poolName(m.wants.At(at).pool))
	}
	for at := v.first; at != 0 && (!inPool || !hasPrefix || !hasIt); at = m.members.At(at).next {
		if r := m.shown(v, at); r != nil {
			name := m.names.get(r.name[:])
			inPool = inPool || matches(f.Pool, m.poolName(r.pool))
			hasPrefix, hasIt = hasPrefix || bytes.HasPrefix(name, f.Prefix), hasIt || bytes.Equal(name, q.Resource)
		}
	}
	if !inPool || !hasPrefix || !hasIt {
		return b
	}
	var out wire.Reservation
	if m.describeReservation(v, true, &out); q.Protocol < 2 {
		out.ForVersion1()
	}
	return out.Append(b)
}

func (m *Machine) listPool(b []byte, p *pool, f *wire.Filter) []byte {
	var out wire.Pool
	m.describePool(p, &out)
	if len(out.Name) == 0 || !matches(f.Pool, out.Name) || !bytes.HasPrefix(out.Name, f.Prefix) {
		return b
	}
	return out.Append(b)
}
