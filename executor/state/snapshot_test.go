package state

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

func encoded(t testing.TB, m *Machine) []byte {
	t.Helper()
	var b bytes.Buffer
	if err := m.Encode(&b); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

// reloaded closes m, and returns the machine that its snapshot gives.
func reloaded(t testing.TB, m *Machine) *Machine {
	t.Helper()
	b := encoded(t, m)
	m.Close()
	m, err := Decode(bytes.NewReader(b), int64(len(b)))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

var tight = Limits{
	SlotDuration: time.Second, Resources: 10, Reservations: 24, Members: 40, BundleSize: 3, Operations: 60,
	ExpirationBucket: 4, Waiters: 5, TTLSlots: 7, WaitSlots: 12, HistorySlots: 3, RetrySlots: 5,
}

func limited(t testing.TB, l Limits) *Machine {
	t.Helper()
	m := New()
	if err := m.SetLimits(l); err != nil {
		t.Fatal(err)
	}
	return m
}

// randomCommand makes a command of any kind that stands a fair chance in m.
// Half of its names are too long to fit in a row.
func randomCommand(rng *rand.Rand, m *Machine) *wire.Command {
	name := func(prefix string, n int) []byte {
		return fmt.Appendf(nil, "%s%d%s", prefix, n, strings.Repeat("x", n%2*100))
	}
	kinds := []wire.Kind{
		wire.Create, wire.Reserve, wire.Reserve, wire.ReserveAny, wire.ReserveAny, wire.Confirm, wire.Release, wire.Release,
		wire.Release, wire.Extend, wire.Transfer, wire.Revoke, wire.Reclaim, wire.Drain, wire.Undrain, wire.Undrain,
		wire.Delete, wire.Withdraw, wire.Relinquish, wire.Expire, wire.Expire, wire.TimeOut, wire.Abandon,
	}
	c := &wire.Command{
		Kind: kinds[rng.IntN(len(kinds))], Operation: wire.OperationID{}.Add(uint64(m.lsn)), FirstSlot: uint64(m.slot),
		Name: name("r", rng.IntN(12)), Pool: name("p", rng.IntN(2)), Holder: name("h", rng.IntN(2)), To: name("h", rng.IntN(2)),
		Count: uint16(1 + rng.IntN(3)), TTL: uint32(1 + rng.IntN(7)), Wait: uint32(rng.IntN(2) * rng.IntN(13)),
		Acks: wire.Acks{}.Append(wire.OperationID{}.Add(uint64(m.lsn)-4), uint16(rng.IntN(3))),
	}
	if c.Kind == wire.Create && rng.IntN(4) == 0 {
		c.Pool = nil
	}
	for _, n := range rng.Perm(12)[:c.Count] {
		c.Names = wire.AppendName(c.Names, name("r", n))
	}
	for range 4 {
		v := m.reservations.At(rng.Uint32N(m.reservations.Top() + 1))
		if c.ID, c.Deadline = uint64(v.id), uint64(v.until); v.state != 0 && !v.ended() {
			break
		}
	}
	return c
}

func randomStep(t testing.TB, rng *rand.Rand, machines ...*Machine) Result {
	t.Helper()
	c, slot := randomCommand(rng, machines[0]), machines[0].slot+Slot(rng.IntN(8)/7)
	var first Result
	for i, m := range machines {
		res := apply(t, m, m.lsn+1, slot, c)
		if i == 0 {
			first = res
		} else if res != first {
			t.Fatalf("%v at LSN %d gave %+v and %+v", c.Kind, m.lsn, first, res)
		}
	}
	return first
}

func TestRestoredMachineStaysIdentical(t *testing.T) {
	seen := map[wire.Code]int{}
	for seed := range uint64(12) {
		rng := rand.New(rand.NewPCG(seed, 1))
		live, restored := limited(t, tight), limited(t, tight)
		for step := range 2000 {
			seen[randomStep(t, rng, live, restored).Code]++
			if err := live.Check(); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
			if step%17 == 0 {
				if restored = reloaded(t, restored); !bytes.Equal(encoded(t, live), encoded(t, restored)) {
					t.Fatalf("seed %d: the states differ at LSN %d", seed, live.lsn)
				}
			}
		}
	}
	for _, code := range []wire.Code{wire.OK, wire.Waiting, wire.WaiterTableFull, wire.ResourceDrained, wire.PoolExhausted} {
		if seen[code] == 0 {
			t.Errorf("the workload never gave %v", code)
		}
	}
}

func TestSnapshotIgnoresLaterCommands(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 2))
	m := limited(t, tight)
	for range 200 {
		want := encoded(t, m)
		s, err := m.Snapshot()
		if err != nil {
			t.Fatal(err)
		}
		var got []byte
		for done := false; !done; got, done = s.Append(got, 1) {
			randomStep(t, rng, m)
		}
		s.End()()
		if !bytes.Equal(got, want) {
			t.Fatalf("the snapshot that ended at LSN %d saw later commands", m.lsn)
		}
		if size := int64(len(encoded(t, m))); size > 2*m.SnapshotSize() {
			t.Fatalf("a snapshot of %d bytes was estimated at %d", size, m.SnapshotSize())
		}
	}
}

func busyEncoding(t testing.TB, seed uint64) []byte {
	rng := rand.New(rand.NewPCG(seed, 3))
	m := limited(t, tight)
	for m.lsn < 200 || m.waiting.Len < 2 || m.wheel.Len() == 0 {
		randomStep(t, rng, m)
	}
	return encoded(t, m)
}

// survive decodes b. If it is accepted, it must be a state that commands keep consistent.
func survive(t *testing.T, b []byte) (accepted bool) {
	m, err := Decode(bytes.NewReader(b), int64(len(b)))
	if err != nil {
		return false
	}
	defer m.Close()
	if m.lsn < MaxLSN-100 && m.slot < MaxSlot-100 {
		rng := rand.New(rand.NewPCG(1, 4))
		for range 20 {
			randomStep(t, rng, m)
		}
	}
	if err := m.Check(); err != nil {
		t.Fatal(err)
	}
	return true
}

func TestDecodeSurvivesNonsense(t *testing.T) {
	good := busyEncoding(t, 1)
	if !survive(t, good) || survive(t, append(bytes.Clone(good), 0)) {
		t.Fatal("only the exact encoding should be accepted")
	}
	for at := range good {
		if survive(t, good[:at]) {
			t.Fatalf("the first %d bytes were accepted", at)
		}
		if good[at] != 'x' {
			bad := bytes.Clone(good)
			bad[at] ^= 1 << (at % 3)
			survive(t, bad)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range uint64(3) {
		f.Add(busyEncoding(f, seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) { survive(t, b) })
}

func TestCheckFindsDamage(t *testing.T) {
	good := busyEncoding(t, 1)
	hold := func(m *Machine) *reservation {
		var id LSN
		m.Due(MaxSlot, func(due LSN, _ Slot) bool { id = due; return false })
		i, _ := m.findReservation(id)
		return m.reservations.Mut(i)
	}
	for name, damage := range map[string]func(*Machine){
		"a held resource comes free": func(m *Machine) { m.resources.Mut(m.members.At(hold(m).first).resource).reservation = 0 },
		"a deadline moves":           func(m *Machine) { hold(m).until += 100 },
		"a token from the future":    func(m *Machine) { hold(m).token = m.lsn + 1 },
		"a watermark in the future":  func(m *Machine) { m.watermark = m.lsn + 1 },
		"a member is lost":           func(m *Machine) { m.members.Add() },
		"a pool miscounts":           func(m *Machine) { m.pools.Mut(m.poolOrder.Head).held++ },
		"waiters change places":      func(m *Machine) { m.waiting.Head = m.reservations.chain.Back(m.waiting) },
		"an operation changes id":    func(m *Machine) { m.operations.Mut(m.recorded.Head).id[9]++ },
	} {
		m, err := Decode(bytes.NewReader(good), int64(len(good)))
		if err != nil {
			t.Fatal(err)
		}
		if damage(m); m.Check() == nil {
			t.Errorf("not noticed: %s", name)
		}
	}
}
