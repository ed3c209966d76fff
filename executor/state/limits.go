package state

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/executor/internal/wheel"
	"github.com/allocdb/allocdb/wire"
)

// LSN numbers the commands, from 1.
type LSN uint64

// Slot is the unit of time.
type Slot uint64

const (
	// MaxLSN keeps ids and tokens exact in a JSON reader's float64.
	MaxLSN LSN = 1<<53 - 1
	// MaxSlot leaves room to add any TTL, wait or window without overflow.
	MaxSlot Slot = 1 << 62

	maxRows   = 1 << 29
	maxBundle = 4096 // so that a reservation's record always fits in a frame
	maxTTL    = time.Hour
	maxWindow = 30 * 24 * time.Hour
)

// Limits are the settings that can change a command's result. They are logged,
// so replay runs under the limits of its time.
type Limits struct {
	SlotDuration time.Duration // the machine never uses it, only guards it against change

	Resources        uint32
	Reservations     uint32
	Members          uint32
	BundleSize       uint32
	Operations       uint32
	ExpirationBucket uint32 // holds that may share one deadline
	Waiters          uint32

	TTLSlots     uint32
	WaitSlots    uint32
	HistorySlots uint32
	RetrySlots   uint32
}

func (l *Limits) fields() [11]*uint32 {
	return [...]*uint32{
		&l.Resources, &l.Reservations, &l.Members, &l.BundleSize, &l.Operations, &l.ExpirationBucket,
		&l.Waiters, &l.TTLSlots, &l.WaitSlots, &l.HistorySlots, &l.RetrySlots,
	}
}

const limitsSize = 8 + 11*4

// Append encodes l as the arguments of a set_limits command.
func (l Limits) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, uint64(l.SlotDuration))
	for _, field := range l.fields() {
		b = binary.LittleEndian.AppendUint32(b, *field)
	}
	return b
}

// DecodeLimits reads what Append wrote.
func DecodeLimits(b []byte) (l Limits, err error) {
	if len(b) != limitsSize {
		return l, fmt.Errorf("the limits take %d bytes, not %d", len(b), limitsSize)
	}
	l.SlotDuration = time.Duration(binary.LittleEndian.Uint64(b))
	for i, field := range l.fields() {
		*field = binary.LittleEndian.Uint32(b[8+4*i:])
	}
	return l, nil
}

// Validate names the first flag that is out of range.
func (l Limits) Validate() error {
	if l.SlotDuration < time.Millisecond || l.SlotDuration > time.Minute {
		return fmt.Errorf("--slot-duration is %v; it must be from 1ms to 1m", l.SlotDuration)
	}
	for _, c := range []struct {
		flag        string
		value, most uint32
	}{
		{"max-resources", l.Resources, maxRows / 2}, {"max-reservations", l.Reservations, maxRows / 2},
		{"max-members", l.Members, maxRows}, {"max-bundle-size", l.BundleSize, maxBundle},
		{"max-operations", l.Operations, maxRows / 2}, {"max-expiration-bucket", l.ExpirationBucket, maxRows / 2},
		{"max-waiters", l.Waiters, 1 << 20},
	} {
		if c.value < 1 || c.value > c.most {
			return fmt.Errorf("--%s is %d; it must be from 1 to %d", c.flag, c.value, c.most)
		}
	}
	for _, c := range []struct {
		flag  string
		slots uint32
		most  time.Duration
	}{
		{"max-ttl", l.TTLSlots, maxTTL}, {"max-wait", l.WaitSlots, maxWindow},
		{"retry-window", l.RetrySlots, maxWindow}, {"history-window", l.HistorySlots, maxTTL},
	} {
		if c.slots < 1 || int64(c.slots-1) > int64((c.most-1)/l.SlotDuration) {
			return fmt.Errorf("--%s must be above 0 and at most %v", c.flag, c.most)
		}
	}
	if l.HistorySlots > l.TTLSlots {
		return errors.New("--history-window must not be above --max-ttl")
	}
	return nil
}

// A pool exists while it has a resource or a want.
func (l Limits) pools() uint32 { return l.Resources + l.Waiters }

// Beyond Operations there are rows for holders alone; see concludes.
func (l Limits) operationRows() uint32 { return l.Operations + 2*l.Reservations }

func (l Limits) names() uint32 { return l.Resources + l.Reservations + l.pools() }

// Memory is the most that a machine can take, in bytes: every table full, every
// name long, every resource in a pool of its own, and all of it changed while a
// snapshot is being taken.
func (l Limits) Memory() int64 {
	return keyedBytes[resource](l.Resources) + keyedBytes[reservation](l.Reservations) +
		keyedBytes[operation](l.operationRows()) + keyedBytes[pool](l.pools()) +
		chainedBytes[member](l.Members) + chainedBytes[waiter](l.Waiters) + chainedBytes[want](l.Waiters) +
		table.TableBytes[stock](l.Resources) + table.TableBytes[longName](l.names()) + wheel.Bytes(l.TTLSlots)
}

// ErrTTLInUse ends the refusal of a longest TTL that is too short.
var ErrTTLInUse = errors.New("that a reservation still has")

// CheckLimits says why the machine, as it stands, can't move to l.
func (m *Machine) CheckLimits(l Limits) error { return m.CheckLimitsAt(m.slot, l) }

// CheckLimitsAt is CheckLimits as it would be once time had moved on to slot.
func (m *Machine) CheckLimitsAt(slot Slot, l Limits) error {
	if err := l.Validate(); err != nil {
		return err
	}
	old := m.limits
	if old.SlotDuration != 0 && l.SlotDuration != old.SlotDuration {
		return fmt.Errorf("--slot-duration is %v, but this store counts its deadlines in slots of %v, and that can't change",
			l.SlotDuration, old.SlotDuration)
	}
	used := m.UsageAt(slot, old)
	if m.rules.roomForHolders() && used.Operations > l.Operations && l.Operations >= old.Operations {
		// The rest are in the holders' rows, of which enough must be left.
		owed := used.Operations + 2*(m.wheel.Len()+m.waiting.Len) + m.held.Len
		used.Operations = max(l.operationRows(), owed) - 2*l.Reservations
	}
	var most demand
	if l.BundleSize < old.BundleSize || l.TTLSlots < old.TTLSlots || l.WaitSlots < old.WaitSlots {
		most = m.demand(slot)
	}
	var bucket uint32
	if l.ExpirationBucket < old.ExpirationBucket {
		for deadline, list := range m.wheel.Spokes() {
			if Slot(deadline) >= slot {
				bucket = max(bucket, list.Len)
			}
		}
	}
	for _, c := range []struct {
		flag        string
		limit, used uint32
	}{
		{"max-resources", l.Resources, used.Resources}, {"max-reservations", l.Reservations, used.Reservations},
		{"max-members", l.Members, used.Members}, {"max-operations", l.Operations, used.Operations},
		{"max-waiters", l.Waiters, max(used.Waiters, m.wants.Len())}, {"max-bundle-size", l.BundleSize, most.bundle},
		{"max-expiration-bucket", l.ExpirationBucket, bucket},
	} {
		if c.used > c.limit {
			return fmt.Errorf("--%s is %d, below the %d in use", c.flag, c.limit, c.used)
		}
	}
	span := func(slots uint32) time.Duration { return time.Duration(slots) * l.SlotDuration }
	if most.ttl > l.TTLSlots {
		return fmt.Errorf("--max-ttl is %v, below the %v %w", span(l.TTLSlots), span(most.ttl), ErrTTLInUse)
	}
	if most.wait > l.WaitSlots {
		return fmt.Errorf("--max-wait is %v, below the %v that a waiter still has", span(l.WaitSlots), span(most.wait))
	}
	return nil
}

// demand is the most that any live reservation needs of each per-request limit.
type demand struct{ bundle, ttl, wait uint32 }

func (m *Machine) demand(slot Slot) (most demand) {
	for i := uint32(1); i <= m.reservations.Top(); i++ {
		v := m.reservations.At(i)
		if v.state == 0 || v.ended() {
			continue
		}
		most.bundle = max(most.bundle, v.count())
		left := uint32(max(v.until, slot) - slot)
		if v.waiter != 0 {
			most.wait = max(most.wait, left)
			left = m.waiters.At(v.waiter).ttl
		}
		most.ttl = max(most.ttl, left)
	}
	return most
}

// setLimits is the command. The state may have changed since its limits were
// chosen, so limits that don't fit are a refusal like any other.
func (m *Machine) setLimits(c *wire.Command) (Result, error) {
	l, err := DecodeLimits(c.Args)
	if err = errors.Join(err, Rules(c.Rules).check()); err != nil {
		return Result{}, err
	}
	if err := m.SetLimits(l); errors.Is(err, ErrMemory) {
		return Result{}, err
	} else if err != nil {
		return Result{Code: wire.InvalidState}, nil
	}
	_, err = m.setRules(Rules(c.Rules))
	return Result{}, err
}

// SetLimits moves the machine to l.
func (m *Machine) SetLimits(l Limits) error {
	if err := m.CheckLimits(l); err != nil {
		return err
	}
	if err := m.Grow(l); err != nil {
		return err
	}
	m.limits = l
	m.forget()
	return nil
}

// Grow reserves the memory for l without changing the state, so that a lack of
// it can be found before l is logged.
func (m *Machine) Grow(l Limits) error {
	return errors.Join(
		m.resources.grow(l.Resources), m.reservations.grow(l.Reservations), m.operations.grow(l.operationRows()),
		m.pools.grow(l.pools()), m.members.grow(l.Members), m.waiters.grow(l.Waiters), m.wants.grow(l.Waiters),
		m.stocks.Grow(l.Resources), m.names.long.Grow(l.names()), m.wheel.Grow(&m.reservations.chain, l.TTLSlots),
	)
}
