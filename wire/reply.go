package wire

import (
	"errors"
	"math"
)

const flagReplayed = 1

// Reply is what every reply starts with.
type Reply struct {
	Code     Code
	Replayed bool   // the result is the stored one of an earlier attempt
	LSN      uint64 // applied when the reply was made
	Slot     uint64 // the sidecar's time

	// Rest is set by Decode: a failure's message, or else whatever the
	// request's kind adds to a result.
	Rest []byte
}

// Append appends the start of a result's body.
func (p *Reply) Append(b []byte) []byte {
	var flags byte
	if p.Replayed {
		flags = flagReplayed
	}
	return le.AppendUint64(le.AppendUint64(append(b, byte(p.Code), flags), p.LSN), p.Slot)
}

// Decode reads a reply's body into p.
func (p *Reply) Decode(body []byte) (err error) {
	r := reader{b: body}
	*p = Reply{Code: Code(r.u8())}
	if p.Code.IsFailure() {
		p.Rest = r.take(int(r.u16()))
		_, err = r.rest()
		return err
	}
	p.Replayed, p.LSN, p.Slot = r.u8()&flagReplayed != 0, r.u64(), r.u64()
	p.Rest, err = r.rest()
	return err
}

// AppendFailure appends a whole frame that reports a failure.
func AppendFailure(b []byte, id uint32, code Code, message string) []byte {
	message = message[:min(len(message), math.MaxUint16)]
	start := len(b)
	b = append(BeginFrame(b, id), byte(code))
	b = append(le.AppendUint16(b, uint16(len(message))), message...)
	EndFrame(b, start)
	return b
}

// Outcome follows the Reply to a write or an Await.
type Outcome struct {
	// Index is the place in the request of the name or claim that a refusal is about.
	Index uint16
	// Reservation is as it stands now. Its ID is 0 if the result concerns none.
	// It has Names or Claims only for ReserveAny, ReserveClaims, Lock, ReleasePart
	// and Await, and for a repeated Reserve if it is Reduced.
	Reservation Reservation
	// Obstacle follows some refusals, from protocol 2 on. Its ID is 0 if there is none.
	Obstacle Obstacle
}

// Obstacle is the reservation that a refusal is due to: for InvalidState and
// ReservationInUse the one that the command named, and otherwise a waiter that
// has earmarked what was asked for.
type Obstacle struct {
	ID    uint64
	State State
	// Until is the last slot promised to its user for ReservationInUse, and otherwise its deadline.
	Until  uint64
	Holder []byte
}

// Append appends the outcome.
func (o *Outcome) Append(b []byte) []byte {
	b = le.AppendUint16(b, o.Index)
	if o.Reservation.ID == 0 {
		b = append(b, 0)
	} else {
		b = o.Reservation.Append(append(b, 1))
	}
	if v := &o.Obstacle; v.ID != 0 {
		b = AppendName(le.AppendUint64(append(le.AppendUint64(b, v.ID), byte(v.State)), v.Until), v.Holder)
	}
	return b
}

// Decode reads an outcome from a Reply's Rest.
func (o *Outcome) Decode(b []byte) error {
	r := reader{b: b}
	o.Index = r.u16()
	if r.u8() != 0 {
		o.Reservation.read(&r)
	} else {
		o.Reservation = Reservation{}
	}
	rest, err := r.rest()
	if o.Obstacle = (Obstacle{}); len(rest) > 0 {
		// Bytes that make no whole obstacle are unknown ones, to be ignored.
		if v := (Obstacle{r.u64(), State(r.u8()), r.u64(), r.name()}); r.at <= len(b) && v.ID != 0 {
			o.Obstacle = v
		}
	}
	return err
}

// Welcome follows the Reply to a Hello. Times other than SlotNanos are in slots.
type Welcome struct {
	Version         uint16
	Store           [16]byte
	SlotNanos       uint64
	RetryWindow     uint32
	HistoryWindow   uint32
	MaxTTL          uint32
	MaxWait         uint32
	MaxBundleSize   uint32
	MaxCommandBytes uint32
}

var errWelcome = errors.New("the hello's reply has an impossible slot duration")

func (w *Welcome) limits() [6]*uint32 {
	return [...]*uint32{&w.RetryWindow, &w.HistoryWindow, &w.MaxTTL, &w.MaxWait, &w.MaxBundleSize, &w.MaxCommandBytes}
}

// Append appends the welcome.
func (w *Welcome) Append(b []byte) []byte {
	b = le.AppendUint64(append(le.AppendUint16(b, w.Version), w.Store[:]...), w.SlotNanos)
	for _, limit := range w.limits() {
		b = le.AppendUint32(b, *limit)
	}
	return b
}

// Decode reads a welcome from a Reply's Rest.
func (w *Welcome) Decode(b []byte) error {
	r := reader{b: b}
	w.Version = r.u16()
	copy(w.Store[:], r.take(len(w.Store)))
	w.SlotNanos = r.u64()
	for _, limit := range w.limits() {
		*limit = r.u32()
	}
	if _, err := r.rest(); err != nil {
		return err
	}
	if w.SlotNanos == 0 || w.SlotNanos > math.MaxInt64 {
		return errWelcome
	}
	return nil
}

// Page follows an OK Reply to a list or a Watch, and Count records follow it.
type Page struct {
	Cursor uint64        // lists: where the next page starts, 0 after the last
	Next   EventPosition // Watch: where the next page starts
	Count  uint16
}

// Append appends the page's head, whose size is always the same.
func (p *Page) Append(b []byte) []byte {
	return le.AppendUint16(p.Next.append(le.AppendUint64(b, p.Cursor)), p.Count)
}

// Decode reads a page's head and returns its records.
func (p *Page) Decode(b []byte) (rest []byte, err error) {
	r := reader{b: b}
	p.Cursor = r.u64()
	p.Next.read(&r)
	p.Count = r.u16()
	return r.rest()
}

// Chunk follows an OK Reply to GetStatus, Checkpoint or Backup.
type Chunk struct {
	Total uint64 // the size of the whole: the status document, or the snapshot file
	Data  []byte // all of a status, a piece of a backup, nothing for a checkpoint
}

// Append appends the chunk.
func (c *Chunk) Append(b []byte) []byte {
	return append(le.AppendUint32(le.AppendUint64(b, c.Total), uint32(len(c.Data))), c.Data...)
}

// Decode reads a chunk from a Reply's Rest.
func (c *Chunk) Decode(b []byte) error {
	r := reader{b: b}
	c.Total = r.u64()
	c.Data = r.take(int(min(r.u32(), MaxBody+1)))
	_, err := r.rest()
	return err
}
