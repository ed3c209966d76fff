package wire

// Reservation describes a reservation.
type Reservation struct {
	ID       uint64
	Token    uint64 // 0 until granted
	Deadline uint64 // the last slot of the hold if reserved, of the wait if waiting
	Since    uint64 // the slot of the grant, or until then of the request
	State    State
	Count    uint16 // how many resources were asked for
	Holder   []byte
	Pool     []byte // the pool that it is waiting on, if any
	Names    Names

	// From protocol 2 on.
	Evicted bool // it can't be renewed, confirmed or transferred
	Reduced bool // it has given a part back
	// Claims is set if the names don't say it all, and is then sent in their place.
	Claims Claims
}

// hasTail, in a record's state, says that what protocol 2 adds follows the record.
const hasTail = 0x80

const (
	flagEvicted = 1 << iota
	flagReduced
)

func bit(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}

// Append appends the record.
func (v *Reservation) Append(b []byte) []byte {
	b = le.AppendUint64(le.AppendUint64(b, v.ID), v.Token)
	b = le.AppendUint64(le.AppendUint64(b, v.Deadline), v.Since)
	names, tail := v.Names, v.Evicted || v.Reduced || len(v.Claims) > 0
	if len(v.Claims) > 0 {
		names = nil
	}
	b = le.AppendUint16(append(b, byte(v.State)|bit(tail, hasTail)), v.Count)
	b = AppendName(AppendName(b, v.Holder), v.Pool)
	if b = append(le.AppendUint16(b, uint16(names.Len())), names...); !tail {
		return b
	}
	b = append(b, bit(v.Evicted, flagEvicted)|bit(v.Reduced, flagReduced))
	return append(le.AppendUint16(b, uint16(v.Claims.Len())), v.Claims...)
}

// Decode reads the record that b starts with.
func (v *Reservation) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.read(&r)
	return r.rest()
}

func (v *Reservation) read(r *reader) {
	v.ID, v.Token, v.Deadline, v.Since = r.u64(), r.u64(), r.u64(), r.u64()
	v.State, v.Count, v.Holder, v.Pool = State(r.u8()), r.u16(), r.name(), r.name()
	v.Names = r.names(int(r.u16()))
	if v.Evicted, v.Reduced, v.Claims = false, false, nil; v.State&hasTail != 0 {
		flags := r.u8()
		v.State, v.Evicted, v.Reduced = v.State&^hasTail, flags&flagEvicted != 0, flags&flagReduced != 0
		if count := r.u16(); count > 0 {
			v.Claims = r.claims(int(count))
		}
	}
}

const (
	flagDrained = 1 << iota
	flagEarmarked
	flagLock
)

// Counts says how much of a resource is held. A whole claim uses all of it.
type Counts struct{ Capacity, Used, Holders uint32 }

// OrPlain returns c or, for a record that had no counts, those of a resource
// with one unit that is in this state.
func (c Counts) OrPlain(state State) Counts {
	switch {
	case c.Capacity != 0:
		return c
	case state == StateAvailable:
		return Counts{Capacity: 1}
	}
	return Counts{1, 1, 1}
}

func (c Counts) append(b []byte) []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint32(b, c.Capacity), c.Used), c.Holders)
}

// readTail takes hasTail off a state, and reads the counts that it announces.
func (c *Counts) readTail(r *reader, state *State) bool {
	if *c = (Counts{}); *state&hasTail == 0 {
		return false
	}
	*state, *c = *state&^hasTail, Counts{r.u32(), r.u32(), r.u32()}
	return true
}

// Resource describes a resource and, unless it is available, its oldest reservation.
type Resource struct {
	Version       uint64
	ReservationID uint64
	Token         uint64
	Deadline      uint64
	Since         uint64
	Waiters       uint32 // those that name it, and those that wait on its pool
	State         State
	Drained       bool
	Earmarked     bool // some or all of it is set aside for a waiter
	Name          []byte
	Pool          []byte
	Holder        []byte

	// From protocol 2 on.
	Lock   bool   // it exists only while it is held or waited for
	Counts Counts // zero if it has one unit, and is free or held whole
}

// Append appends the record.
func (v *Resource) Append(b []byte) []byte {
	flags, tail := bit(v.Drained, flagDrained)|bit(v.Earmarked, flagEarmarked)|bit(v.Lock, flagLock), v.Counts.Capacity != 0
	b = le.AppendUint64(le.AppendUint64(le.AppendUint64(b, v.Version), v.ReservationID), v.Token)
	b = le.AppendUint32(le.AppendUint64(le.AppendUint64(b, v.Deadline), v.Since), v.Waiters)
	b = append(b, byte(v.State)|bit(tail, hasTail), flags)
	if b = AppendName(AppendName(AppendName(b, v.Name), v.Pool), v.Holder); tail {
		b = v.Counts.append(b)
	}
	return b
}

// Decode reads the record that b starts with.
func (v *Resource) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.Version, v.ReservationID, v.Token = r.u64(), r.u64(), r.u64()
	v.Deadline, v.Since, v.Waiters, v.State = r.u64(), r.u64(), r.u32(), State(r.u8())
	flags := r.u8()
	v.Drained, v.Earmarked, v.Lock = flags&flagDrained != 0, flags&flagEarmarked != 0, flags&flagLock != 0
	v.Name, v.Pool, v.Holder = r.name(), r.name(), r.name()
	v.Counts.readTail(&r, &v.State)
	return r.rest()
}

// Pool describes a pool.
type Pool struct {
	Total     uint32
	Available uint32 // could be granted now: not held, drained or earmarked
	Held      uint32
	Drained   uint32 // held or not
	Waiters   uint32
	Name      []byte
}

// Append appends the record.
func (v *Pool) Append(b []byte) []byte {
	for _, n := range [...]uint32{v.Total, v.Available, v.Held, v.Drained, v.Waiters} {
		b = le.AppendUint32(b, n)
	}
	return AppendName(b, v.Name)
}

// Decode reads the record that b starts with.
func (v *Pool) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.Total, v.Available, v.Held, v.Drained, v.Waiters = r.u32(), r.u32(), r.u32(), r.u32(), r.u32()
	v.Name = r.name()
	return r.rest()
}

// EventPosition names an event: the Index-th, from 0, that the command at LSN
// caused. In a Watch, LSN 0 means "from now".
type EventPosition struct {
	LSN   uint64
	Index uint32
}

func (p EventPosition) append(b []byte) []byte {
	return le.AppendUint32(le.AppendUint64(b, p.LSN), p.Index)
}

func (p *EventPosition) read(r *reader) { p.LSN, p.Index = r.u64(), r.u32() }

// Event is one change to one resource. State and Version are those after it;
// the reservation is the one concerned, even if this change ended it.
type Event struct {
	Position      EventPosition
	Version       uint64
	ReservationID uint64
	Token         uint64
	Cause         Cause
	State         State
	Name          []byte
	Pool          []byte
	Holder        []byte

	// From protocol 2 on, and as in a Resource. Oldest is sent only with counts.
	Counts Counts
	Oldest Holding
}

// Holding is one of a resource's holders. Its ID is 0 if there is none.
type Holding struct {
	ID, Token uint64
	Holder    []byte
}

// Append appends the record.
func (v *Event) Append(b []byte) []byte {
	tail := v.Counts.Capacity != 0
	b = le.AppendUint64(v.Position.append(b), v.Version)
	b = append(le.AppendUint64(le.AppendUint64(b, v.ReservationID), v.Token), byte(v.Cause), byte(v.State)|bit(tail, hasTail))
	if b = AppendName(AppendName(AppendName(b, v.Name), v.Pool), v.Holder); tail {
		b = AppendName(le.AppendUint64(le.AppendUint64(v.Counts.append(b), v.Oldest.ID), v.Oldest.Token), v.Oldest.Holder)
	}
	return b
}

// Decode reads the record that b starts with.
func (v *Event) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.Position.read(&r)
	v.Version, v.ReservationID, v.Token = r.u64(), r.u64(), r.u64()
	v.Cause, v.State = Cause(r.u8()), State(r.u8())
	v.Name, v.Pool, v.Holder = r.name(), r.name(), r.name()
	if v.Oldest = (Holding{}); v.Counts.readTail(&r, &v.State) {
		v.Oldest = Holding{r.u64(), r.u64(), r.name()}
	}
	return r.rest()
}
