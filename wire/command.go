package wire

import "fmt"

// OperationID identifies one write through all of its attempts.
type OperationID [16]byte

// Add returns the id n places after id. The first eight bytes are the counter,
// little-endian and wrapping; the other eight stay as they are.
func (id OperationID) Add(n uint64) OperationID {
	le.PutUint64(id[:], le.Uint64(id[:])+n)
	return id
}

const (
	// MaxAckRanges bounds the acknowledged ranges on one command.
	MaxAckRanges = 255
	// MaxAcks bounds the ids that those ranges cover together.
	MaxAcks = 4096

	ackSize      = 18
	userSize     = 8
	capacitySize = 4
	limitsSize   = 52
)

// Acks is a run of acknowledged ranges, each as Append writes it.
type Acks []byte

// Append adds the range of count ids that starts at first.
func (a Acks) Append(first OperationID, count uint16) Acks {
	return le.AppendUint16(append(a, first[:]...), count)
}

// Next splits off the first range. a must not be empty.
func (a Acks) Next() (first OperationID, count uint16, rest Acks) {
	return OperationID(a), le.Uint16(a[16:]), a[ackSize:]
}

// Command is a write or an internal command. Each kind uses only some fields.
type Command struct {
	Kind Kind

	// Writes only.
	Operation OperationID
	FirstSlot uint64 // no later than the slot of the first attempt
	Acks      Acks

	ID       uint64 // of a reservation
	Name     []byte // of a resource
	Pool     []byte
	Holder   []byte
	To       []byte // Transfer's new holder
	Names    Names  // Reserve's bundle
	Claims   Claims // of ReserveClaims and Lock, or what ReleasePart gives back
	Count    uint16 // how many names or claims there are, or how many resources ReserveAny wants
	Capacity uint32 // for Resize, and for Create unless it is 0
	TTL      uint32 // in slots
	Wait     uint32 // in slots
	Deadline uint64 // Expire's slot
	User     uint64 // which of those who share the holder's name this is; 0 for any
	AnyUser  bool   // Extend: send User even if it is 0, as protocol 2 does
	Rules    uint16 // the version of the rules that SetRules raises to, and SetLimits too unless it is 0

	// Args is set by Decode to the encoded arguments, which with Kind are what
	// makes two commands the same. It leaves out an optional User, so that a key
	// matches whoever repeats it. For SetLimits it is the limits, in both directions.
	Args []byte
}

// Append appends the command as a frame's body.
func (c *Command) Append(b []byte) []byte {
	b = append(b, byte(c.Kind))
	if c.Kind.IsWrite() {
		b = append(b, c.Operation[:]...)
		b = le.AppendUint64(b, c.FirstSlot)
		b = append(append(b, byte(len(c.Acks)/ackSize)), c.Acks...)
	}
	switch c.Kind {
	case Create:
		if b = AppendName(AppendName(b, c.Name), c.Pool); c.Capacity != 0 {
			b = le.AppendUint32(b, c.Capacity)
		}
	case Resize:
		b = le.AppendUint32(AppendName(b, c.Name), c.Capacity)
	case ReserveClaims, Lock:
		b = append(c.appendTerms(b), c.Claims...)
	case ReleasePart:
		b = append(le.AppendUint16(AppendName(le.AppendUint64(b, c.ID), c.Holder), c.Count), c.Claims...)
	case Reserve:
		b = append(c.appendTerms(b), c.Names...)
	case ReserveAny:
		b = AppendName(c.appendTerms(b), c.Pool)
	case Confirm, Release, Withdraw, Relinquish:
		b = AppendName(le.AppendUint64(b, c.ID), c.Holder)
	case Extend:
		b = le.AppendUint32(AppendName(le.AppendUint64(b, c.ID), c.Holder), c.TTL)
	case Enter:
		b = le.AppendUint64(le.AppendUint32(AppendName(le.AppendUint64(b, c.ID), c.Holder), c.TTL), c.User)
	case Transfer:
		b = AppendName(AppendName(le.AppendUint64(b, c.ID), c.Holder), c.To)
	case Revoke, Reclaim, Evict, TimeOut, Abandon, Away, Back:
		b = le.AppendUint64(b, c.ID)
	case Drain, Undrain, Delete:
		b = AppendName(b, c.Name)
	case Expire:
		b = le.AppendUint64(le.AppendUint64(b, c.ID), c.Deadline)
	case SetLimits:
		if b = append(b, c.Args...); c.Rules != 0 {
			b = le.AppendUint16(b, c.Rules)
		}
	case SetRules:
		b = le.AppendUint16(b, c.Rules)
	}
	if c.User != 0 && c.Kind.takesUser() || c.AnyUser && c.Kind == Extend {
		b = le.AppendUint64(b, c.User)
	}
	return b
}

func (c *Command) appendTerms(b []byte) []byte {
	b = AppendName(b, c.Holder)
	return le.AppendUint16(le.AppendUint32(le.AppendUint32(b, c.TTL), c.Wait), c.Count)
}

// Decode reads a body into c. It checks the layout; a Validator checks the contents.
func (c *Command) Decode(body []byte) error {
	r := reader{b: body}
	*c = Command{}
	c.Kind = Kind(r.u8())
	if c.Kind.IsWrite() {
		if id := r.take(len(c.Operation)); id != nil {
			c.Operation = OperationID(id)
		}
		c.FirstSlot = r.u64()
		c.Acks = r.take(int(r.u8()) * ackSize)
	}
	var err error
	if c.Args, err = r.rest(); err != nil {
		return err
	}
	switch c.Kind {
	case Create:
		if c.Name, c.Pool = r.name(), r.name(); len(body)-r.at == capacitySize {
			if c.Capacity = r.u32(); c.Capacity == 0 {
				return errNoCapacity
			}
		}
	case Resize:
		c.Name, c.Capacity = r.name(), r.u32()
	case ReserveClaims, Lock:
		c.Holder, c.TTL, c.Wait, c.Count = r.name(), r.u32(), r.u32(), r.u16()
		c.Claims = r.claims(int(c.Count))
	case ReleasePart:
		c.ID, c.Holder, c.Count = r.u64(), r.name(), r.u16()
		c.Claims = r.claims(int(c.Count))
	case Reserve:
		c.Holder, c.TTL, c.Wait, c.Count = r.name(), r.u32(), r.u32(), r.u16()
		c.Names = r.names(int(c.Count))
	case ReserveAny:
		c.Holder, c.TTL, c.Wait, c.Count = r.name(), r.u32(), r.u32(), r.u16()
		c.Pool = r.name()
	case Confirm, Release, Withdraw, Relinquish:
		c.ID, c.Holder = r.u64(), r.name()
	case Extend:
		c.ID, c.Holder, c.TTL = r.u64(), r.name(), r.u32()
	case Enter:
		c.ID, c.Holder, c.TTL, c.User = r.u64(), r.name(), r.u32(), r.u64()
	case Transfer:
		c.ID, c.Holder, c.To = r.u64(), r.name(), r.name()
	case Revoke, Reclaim, Evict, TimeOut, Abandon, Away, Back:
		c.ID = r.u64()
	case Drain, Undrain, Delete:
		c.Name = r.name()
	case Expire:
		c.ID, c.Deadline = r.u64(), r.u64()
	case SetLimits:
		if len(c.Args) == limitsSize+2 && le.Uint16(c.Args[limitsSize:]) != 0 {
			c.Args, c.Rules = r.take(limitsSize), r.u16()
		} else {
			r.take(len(c.Args))
		}
	case SetRules:
		c.Rules = r.u16()
	case Acknowledge:
	default:
		return unknownKind(c.Kind)
	}
	if len(body)-r.at == userSize && c.Kind.takesUser() {
		c.User = r.u64()
		if c.AnyUser = c.User == 0; c.AnyUser && c.Kind != Extend {
			return errTrailing
		}
		c.Args = c.Args[:len(c.Args)-userSize]
	}
	return r.end()
}

func unknownKind(k Kind) error { return fmt.Errorf("unknown command %d", uint8(k)) }
