package allocdb

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/allocdb/allocdb/wire"
)

var le = binary.LittleEndian

type opState uint8

const (
	pending  opState = iota // needs an attempt
	inFlight                // an attempt awaits its reply
	answered                // the reply is in, but not judged
	settled                 // the reply is the outcome
	stuck                   // the outcome is unknown, and the reply says that trying on won't help
)

// span is a part of one of a call's buffers. Offsets keep op free of pointers.
type span struct{ start, end int }

// An op is one request through all of its attempts.
type op struct {
	kind  wire.Kind
	state opState
	keyed bool
	// existOK lets a create pass if its resource is there already, as asked for.
	existOK bool
	// doubt is set, for good, once an attempt may have run without our seeing
	// its result. Then no failure settles the write, and it is never acknowledged.
	doubt bool

	// Of the latest reply. verdict is code, unless an ok shows a hold that has
	// ended, or existOK accepts a refusal.
	code, verdict wire.Code
	replayed      bool
	lsn, slot     uint64
	reservation   uint64
	rest          span

	args      span
	ttlAt     uint8  // where in args the ttl goes, and behind it a reserve's wait; 0 for nowhere
	explicit  bool   // the caller gave Claims or a capacity, which args may not show
	found     uint16 // the size of the record that a lookup has put behind rest
	epoch     uint32
	ttl, wait time.Duration // in slots only when sent, since that depends on the store
	key       wire.OperationID
	serial    uint64 // of a generated id, from 1
	firstSlot uint64
}

func (o *op) isReserve() bool {
	return o.kind == wire.Reserve || o.kind == wire.ReserveAny || o.kind == wire.ReserveClaims || o.kind == wire.Lock
}

// A call is the requests of one method call or Batch. Its goroutine owns it,
// except that while conn is set it is guarded by Client.mu.
type call struct {
	ops           []op
	args, replies []byte
	user          uint64 // of a Hold; ends its write, unless the sidecar knows no users
	refused       bool   // some result was not ok

	store    *store        // set by the first attempt; no attempt goes to another
	welcome  *wire.Welcome // of the connection last used
	epoch    uint32        // likewise
	deadline time.Duration // on the monotonic clock; 0 if the context has one
	cleanup  bool          // goes on while the client closes
	waitEnds time.Duration // on the monotonic clock, if its write has a wait
	waited   bool
	strayed  bool              // its waiter may have gone unawaited for long enough to be withdrawn
	onRetry  func(cause error) // if set, is told why each attempt that is repeated failed
	reduced  bool              // a reply said that its reservation has given a part back
	undoing  bool              // a release or withdrawal of its reservation may have been sent

	// The attempt in progress.
	conn    *conn
	lane    int
	window  []op
	offset  uint64     // of its first byte in the connection's stream
	carried []ackRange // acknowledgements not yet known to have arrived
	err     error      // why it ended before all replies came
	unsent  bool       // none of it reached the socket
	done    chan struct{}
}

var calls = sync.Pool{New: func() any { return &call{done: make(chan struct{}, 1)} }}

func newCall() *call { return calls.Get().(*call) }

func (k *call) reset() {
	*k = call{ops: k.ops[:0], args: k.args[:0], replies: k.replies[:0], carried: k.carried[:0], done: k.done}
}

func (k *call) free() {
	if cap(k.args)+cap(k.replies) <= 64<<10 {
		k.reset()
		calls.Put(k)
	}
}

// extract copies o into a call of its own, which can outlive k.
func (k *call) extract(o *op) *call {
	e := &call{
		ops: []op{*o}, args: slices.Clone(k.argsOf(o)), replies: slices.Clone(k.restOf(o)),
		store: k.store, welcome: k.welcome, epoch: k.epoch, user: k.user, waited: k.waited, undoing: k.undoing, done: make(chan struct{}, 1),
	}
	e.ops[0].args, e.ops[0].rest, e.ops[0].found = span{0, len(e.args)}, span{0, len(e.replies)}, 0
	return e
}

func (k *call) argsOf(o *op) []byte { return k.args[o.args.start:o.args.end] }
func (k *call) restOf(o *op) []byte { return k.replies[o.rest.start:o.rest.end] }

func (k *call) record(o *op, p *wire.Reply) {
	start := len(k.replies)
	k.replies = append(k.replies, p.Rest...)
	o.state, o.code, o.verdict, o.replayed, o.lsn, o.slot = answered, p.Code, p.Code, p.Replayed, p.LSN, p.Slot
	o.rest, o.found = span{start, len(k.replies)}, 0
}

// reject answers o in the sidecar's stead, for what can't be put on the wire.
func (k *call) reject(o *op, code wire.Code, message string) {
	k.record(o, &wire.Reply{Code: code, Rest: []byte(message)})
}

func (k *call) invalid(o *op, message string) {
	k.reject(o, wire.InvalidRequest, message)
	o.state = settled
}

func (k *call) begin(kind wire.Kind, key string) *op {
	k.ops = append(k.ops, op{})
	o := &k.ops[len(k.ops)-1]
	o.kind, o.args = kind, span{len(k.args), len(k.args)}
	if key != "" {
		sum := sha256.Sum256([]byte(key))
		o.keyed, o.key = true, wire.OperationID(sum[:])
	}
	return o
}

// putName checks only what the encoding needs. The sidecar checks the rest.
func (k *call) putName(o *op, what, name string) {
	if len(name) > wire.MaxName {
		k.invalid(o, fmt.Sprintf("the %s has %d bytes and the limit is %d", what, len(name), wire.MaxName))
		name = ""
	}
	k.args = wire.AppendName(k.args, name)
	o.args.end = len(k.args)
}

func (k *call) addNamed(kind wire.Kind, name, key string) *op {
	o := k.begin(kind, key)
	k.putName(o, "resource name", name)
	return o
}

func (k *call) addCreate(name, pool string, opts []Option) {
	o := k.addNamed(wire.Create, name, keyOf(opts))
	k.putName(o, "pool name", pool)
	capacity := uint32(1)
	for _, opt := range opts {
		o.existOK = o.existOK || opt.existOK
		if opt.hasCapacity {
			o.explicit, capacity = true, k.checkCapacity(o, opt.capacity)
		}
	}
	if capacity != 1 { // or else keys and released sidecars wouldn't match
		k.putUint32(o, capacity)
	}
}

// created returns the pool and the capacity that a create asks for.
func (k *call) created(o *op) (pool []byte, capacity uint32) {
	_, rest := wire.Names(k.argsOf(o)).Next()
	name, rest := rest.Next()
	if len(rest) == 0 {
		return name, 1
	}
	return name, le.Uint32(rest)
}

func (k *call) addResize(name string, capacity int, key string) {
	o := k.addNamed(wire.Resize, name, key)
	k.putUint32(o, k.checkCapacity(o, capacity))
}

func (k *call) checkCapacity(o *op, capacity int) uint32 {
	if capacity == 0 || !fitsUint32(capacity) {
		k.invalid(o, fmt.Sprintf("the capacity is %d, but must be from 1 to %d", capacity, uint32(math.MaxUint32)))
	}
	return uint32(capacity)
}

func (k *call) putUint32(o *op, n uint32) {
	k.args = le.AppendUint32(k.args, n)
	o.args.end = len(k.args)
}

func (k *call) addByID(kind wire.Kind, id uint64, key string) *op {
	o := k.begin(kind, key)
	k.args = le.AppendUint64(k.args, id)
	o.args.end = len(k.args)
	return o
}

func (k *call) addByHolder(kind wire.Kind, id uint64, holder, key string) *op {
	o := k.addByID(kind, id, key)
	k.putName(o, "holder", holder)
	return o
}

// addProlong adds an extend or an enter.
func (k *call) addProlong(kind wire.Kind, id uint64, holder string, ttl time.Duration, key string) {
	o := k.addByHolder(kind, id, holder, key)
	o.ttl, o.ttlAt = ttl, uint8(len(k.args)-o.args.start)
	k.putUint32(o, 0)
}

func (k *call) addTransfer(id uint64, holder, to, key string) {
	k.putName(k.addByHolder(wire.Transfer, id, holder, key), "new holder", to)
}

// addTerms adds what every request for resources starts with.
func (k *call) addTerms(kind wire.Kind, r *Request, count int, key string) *op {
	if key == "" {
		key = r.Key
	}
	o := k.begin(kind, key)
	k.putName(o, "holder", r.Holder)
	o.ttl, o.wait, o.ttlAt = r.TTL, r.Wait, uint8(len(k.args)-o.args.start)
	k.args = le.AppendUint16(le.AppendUint64(k.args, 0), uint16(count))
	if count > math.MaxUint16 {
		k.invalid(o, fmt.Sprintf("%d resources are more than the %d that a request can carry", count, math.MaxUint16))
	} else if r.Wait < 0 {
		k.invalid(o, "the wait is negative")
	}
	return o
}

func (k *call) addReserve(r *Request, key string) *op {
	if len(r.Claims) > 0 {
		return k.addClaims(wire.ReserveClaims, r, key)
	}
	kind, count := wire.Reserve, len(r.Resources)
	if r.Pool != "" {
		kind, count = wire.ReserveAny, max(r.Count, 1)
	}
	o := k.addTerms(kind, r, count, key)
	switch {
	case (r.Pool == "") == (len(r.Resources) == 0):
		k.invalid(o, "a request needs either resources or a pool, and not both")
	case r.Count < 0 || r.Pool == "" && r.Count != 0:
		k.invalid(o, "a count goes with a pool, and can't be negative")
	case r.Pool != "":
		k.putName(o, "pool name", r.Pool)
	default:
		for _, name := range r.Resources {
			k.putName(o, "resource name", name)
		}
	}
	return o
}

func (k *call) addQuery(q *wire.Query) {
	o := k.begin(q.Kind, "")
	if max(len(q.Name), len(q.Resource), len(q.Filter.Pool), len(q.Filter.Holder), len(q.Filter.Prefix)) > wire.MaxName {
		k.invalid(o, fmt.Sprintf("a name is longer than %d bytes", wire.MaxName))
		return
	}
	k.args = q.Append(k.args)
	o.args = span{o.args.start + 1, len(k.args)} // without the kind
}

// grantee returns who holds the reservation if o succeeds, for the writes whose
// success a caller takes as a live hold. For the others it returns nil.
func (k *call) grantee(o *op) []byte {
	names := wire.Names(k.argsOf(o))
	switch o.kind {
	case wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.Lock:
	case wire.Extend, wire.Enter:
		names = names[8:]
	case wire.Transfer:
		_, names = names[8:].Next()
	default:
		return nil
	}
	name, _ := names.Next()
	return name
}

// count returns how many resources a reserve asks for.
func (k *call) count(o *op) int { return int(le.Uint16(k.argsOf(o)[o.ttlAt+8:])) }

// bundle returns the names that a Reserve asks for, a ReserveAny's pool, or else the claims.
func (k *call) bundle(o *op) wire.Names { return k.argsOf(o)[o.ttlAt+10:] }

// toSlots rounds up, so a hold never lasts less than was asked.
func toSlots(d time.Duration, w *wire.Welcome) uint32 {
	if d <= 0 {
		return 0
	}
	return uint32(min(uint64(d-1)/w.SlotNanos+1, math.MaxUint32))
}

// between returns the time from one slot to a later one, or else 0.
func between(from, to uint64, w *wire.Welcome) time.Duration {
	if to <= from {
		return 0
	}
	return time.Duration(min(to-from, math.MaxInt64/w.SlotNanos) * w.SlotNanos)
}
