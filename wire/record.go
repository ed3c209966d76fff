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
}

// Append appends the record.
func (v *Reservation) Append(b []byte) []byte {
	b = le.AppendUint64(le.AppendUint64(b, v.ID), v.Token)
	b = le.AppendUint64(le.AppendUint64(b, v.Deadline), v.Since)
	b = le.AppendUint16(append(b, byte(v.State)), v.Count)
	b = AppendName(AppendName(b, v.Holder), v.Pool)
	return append(le.AppendUint16(b, uint16(v.Names.Len())), v.Names...)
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
}

const (
	flagDrained = 1 << iota
	flagEarmarked
)

// Resource describes a resource and, unless it is available, its reservation.
type Resource struct {
	Version       uint64
	ReservationID uint64
	Token         uint64
	Deadline      uint64
	Since         uint64
	Waiters       uint32 // those that name it, and those that wait on its pool
	State         State
	Drained       bool
	Earmarked     bool // available, but set aside for a waiter
	Name          []byte
	Pool          []byte
	Holder        []byte
}

// Append appends the record.
func (v *Resource) Append(b []byte) []byte {
	var flags byte
	if v.Drained {
		flags |= flagDrained
	}
	if v.Earmarked {
		flags |= flagEarmarked
	}
	b = le.AppendUint64(le.AppendUint64(le.AppendUint64(b, v.Version), v.ReservationID), v.Token)
	b = le.AppendUint32(le.AppendUint64(le.AppendUint64(b, v.Deadline), v.Since), v.Waiters)
	b = append(b, byte(v.State), flags)
	return AppendName(AppendName(AppendName(b, v.Name), v.Pool), v.Holder)
}

// Decode reads the record that b starts with.
func (v *Resource) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.Version, v.ReservationID, v.Token = r.u64(), r.u64(), r.u64()
	v.Deadline, v.Since, v.Waiters, v.State = r.u64(), r.u64(), r.u32(), State(r.u8())
	flags := r.u8()
	v.Drained, v.Earmarked = flags&flagDrained != 0, flags&flagEarmarked != 0
	v.Name, v.Pool, v.Holder = r.name(), r.name(), r.name()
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
}

// Append appends the record.
func (v *Event) Append(b []byte) []byte {
	b = le.AppendUint64(v.Position.append(b), v.Version)
	b = append(le.AppendUint64(le.AppendUint64(b, v.ReservationID), v.Token), byte(v.Cause), byte(v.State))
	return AppendName(AppendName(AppendName(b, v.Name), v.Pool), v.Holder)
}

// Decode reads the record that b starts with.
func (v *Event) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	v.Position.read(&r)
	v.Version, v.ReservationID, v.Token = r.u64(), r.u64(), r.u64()
	v.Cause, v.State = Cause(r.u8()), State(r.u8())
	v.Name, v.Pool, v.Holder = r.name(), r.name(), r.name()
	return r.rest()
}
