package wire

import (
	"errors"
	"fmt"
)

const helloMagic = "ALDB"

var (
	errMagic  = errors.New("the hello lacks the protocol's magic")
	errPrefix = errors.New("the name prefix is longer than 128 bytes")
)

// Filter selects what a list or a watch returns. An empty field matches anything.
type Filter struct {
	State                State
	Pool, Holder, Prefix []byte
}

// Query is a request that is not logged. Each kind uses only some fields.
type Query struct {
	Kind Kind

	MinVersion, MaxVersion uint16 // Hello

	RequiredLSN uint64 // gets and lists: the read fence
	ID          uint64 // GetReservation, Await
	Name        []byte // GetResource, GetPool
	Cursor      uint64 // lists: 0, or the last page's; Backup: the byte offset
	Limit       uint16 // lists: the most records wanted, 0 for no preference
	From        EventPosition
	Filter      Filter
	Resource    []byte // ListReservations, from protocol 2 on: only those of this resource
	Document    []byte // Cluster: JSON

	// Protocol is not sent. Whoever answers a list sets it, to get records beyond those of version 1.
	Protocol uint16
}

// Append appends the query as a frame's body.
func (q *Query) Append(b []byte) []byte {
	b = append(b, byte(q.Kind))
	switch q.Kind {
	case Hello:
		b = le.AppendUint16(le.AppendUint16(append(b, helloMagic...), q.MinVersion), q.MaxVersion)
	case GetResource, GetPool:
		b = AppendName(le.AppendUint64(b, q.RequiredLSN), q.Name)
	case GetReservation:
		b = le.AppendUint64(le.AppendUint64(b, q.RequiredLSN), q.ID)
	case ListResources, ListReservations, ListPools:
		b = le.AppendUint64(le.AppendUint64(b, q.RequiredLSN), q.Cursor)
		if b = q.Filter.append(le.AppendUint16(b, q.Limit)); q.Kind == ListReservations && len(q.Resource) > 0 {
			b = AppendName(b, q.Resource)
		}
	case Await:
		b = le.AppendUint64(b, q.ID)
	case Watch:
		b = q.Filter.append(q.From.append(b))
	case Backup:
		b = le.AppendUint64(b, q.Cursor)
	case Cluster:
		b = append(le.AppendUint32(b, uint32(len(q.Document))), q.Document...)
	}
	return b
}

// Decode reads a body into q, and checks both layout and contents.
func (q *Query) Decode(body []byte) error {
	r := reader{b: body}
	*q = Query{Kind: Kind(r.u8())}
	var invalid error
	switch q.Kind {
	case Hello:
		if string(r.take(len(helloMagic))) != helloMagic {
			return errMagic
		}
		// A later version may add fields, and must still be told which version to speak.
		q.MinVersion, q.MaxVersion = r.u16(), r.u16()
		_, err := r.rest()
		return err
	case GetResource, GetPool:
		q.RequiredLSN, q.Name = r.u64(), r.name()
		invalid = required("name", q.Name)
	case GetReservation:
		q.RequiredLSN, q.ID = r.u64(), r.u64()
	case ListResources, ListReservations, ListPools:
		q.RequiredLSN, q.Cursor, q.Limit = r.u64(), r.u64(), r.u16()
		if invalid = q.Filter.read(&r); q.Kind == ListReservations && r.at < len(body) {
			q.Resource = r.name()
			invalid = first(invalid, required("resource name", q.Resource))
		}
	case Await:
		q.ID = r.u64()
	case Watch:
		q.From.read(&r)
		invalid = q.Filter.read(&r)
	case Backup:
		q.Cursor = r.u64()
	case Cluster:
		q.Document = r.take(int(min(r.u32(), MaxBody+1)))
	case Ping, GetStatus, Health, Checkpoint:
	default:
		return unknownKind(q.Kind)
	}
	return first(r.end(), invalid)
}

func (f *Filter) append(b []byte) []byte {
	return AppendName(AppendName(AppendName(append(b, byte(f.State)), f.Pool), f.Holder), f.Prefix)
}

func (f *Filter) read(r *reader) error {
	f.State, f.Pool, f.Holder, f.Prefix = State(r.u8()), r.name(), r.name(), r.name()
	if f.State > StateDrained {
		return fmt.Errorf("unknown state %d", uint8(f.State))
	}
	if len(f.Prefix) > MaxName {
		return errPrefix
	}
	return first(optional("pool name", f.Pool), optional("holder", f.Holder))
}
