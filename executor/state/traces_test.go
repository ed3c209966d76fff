package state

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// TestTraces runs the conformance traces; testdata/traces/README.md has their format.
func TestTraces(t *testing.T) { runTranscripts(t, "testdata/traces/*.trace") }

// TestScenarios runs transcripts of pools, waiting and the other commands that
// the traces lack.
func TestScenarios(t *testing.T) { runTranscripts(t, "testdata/scenarios/*.txt") }

func runTranscripts(t *testing.T, pattern string) {
	paths, _ := filepath.Glob(pattern)
	if len(paths) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			p := &player{t: t, m: New()}
			defer func() { p.m.Close() }()
			for n, line := range strings.Split(string(text), "\n") {
				if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
					continue
				}
				input, want, _ := strings.Cut(line, " => ")
				if got := p.play(strings.Fields(input)); got != want {
					t.Fatalf("line %d: %s\n got: %s\nwant: %s", n+1, input, got, want)
				}
				if err := p.m.Check(); err != nil {
					t.Fatalf("line %d: %v", n+1, err)
				}
			}
		})
	}
}

type player struct {
	t testing.TB
	m *Machine
}

func (p *player) number(word string) uint64 {
	n, err := strconv.ParseUint(word, 10, 64)
	if err != nil {
		p.t.Fatal(err)
	}
	return n
}

func (p *player) play(words []string) string {
	switch words[0] {
	case "limits":
		return p.limits(words[1:])
	case "restart":
		p.m = reloaded(p.t, p.m)
		return ""
	case "quarantine":
		if err := p.m.Quarantine(LSN(p.number(words[1])), uint32(p.number(words[2]))); err != nil {
			return err.Error()
		}
		return ""
	case "get-resource":
		var r wire.Resource
		if code := p.m.Resource([]byte(words[1]), &r); code != wire.OK {
			return code.String()
		}
		return fmt.Sprintf("%v reservation=%d version=%d", r.State, r.ReservationID, r.Version) +
			map[bool]string{true: " drained"}[r.Drained] + map[bool]string{true: " earmarked"}[r.Earmarked]
	case "get-reservation", "get-grant":
		var v wire.Reservation
		if code := p.m.Reservation(LSN(p.number(words[1])), &v); code != wire.OK {
			return code.String()
		}
		if words[0] == "get-reservation" {
			return fmt.Sprintf("%v %s", v.State, v.Holder)
		}
		return fmt.Sprintf("%v %s token=%d deadline=%d %v", v.State, v.Holder, v.Token, v.Deadline, split(v.Names))
	case "get-counts":
		var r wire.Resource
		if code := p.m.Resource([]byte(words[1]), &r); code != wire.OK {
			return code.String()
		}
		n := r.Counts.OrPlain(r.State)
		return fmt.Sprintf("%v used=%d/%d holders=%d oldest=%d", r.State, n.Used, n.Capacity, n.Holders, r.ReservationID) +
			map[bool]string{true: " lock"}[r.Lock]
	case "get-claims":
		var v wire.Reservation
		p.m.Reservation(LSN(p.number(words[1])), &v)
		return fmt.Sprintf("%v token=%d %s", v.State, v.Token, showClaims(v.Claims)) + map[bool]string{true: " evicted"}[v.Evicted]
	case "get-pool":
		var v wire.Pool
		if code := p.m.Pool([]byte(words[1]), &v); code != wire.OK {
			return code.String()
		}
		return fmt.Sprintf("total=%d available=%d held=%d drained=%d waiters=%d", v.Total, v.Available, v.Held, v.Drained, v.Waiters)
	}
	slot := p.number(words[1])
	c := p.command(words[2], slot, words[3:])
	res := apply(p.t, p.m, LSN(p.number(words[0])), Slot(slot), c)
	text := res.Code.String()
	if res.Code == wire.OK && (c.Kind == wire.Reserve || c.Kind == wire.ReserveAny) {
		stored := p.m.operations.At(p.m.findOperation(p.m.hashOperation(&c.Operation), &c.Operation))
		text += fmt.Sprintf(" id=%d deadline=%d", res.ID, stored.deadline)
	}
	if res.Replayed {
		text += " replayed"
	}
	return text
}

func (p *player) limits(words []string) string {
	l := p.m.Limits()
	if l.SlotDuration == 0 {
		l = Limits{SlotDuration: time.Second, Waiters: 8, WaitSlots: 100}
	}
	fields := map[string]*uint32{
		"resources": &l.Resources, "reservations": &l.Reservations, "members": &l.Members, "bundle": &l.BundleSize,
		"operations": &l.Operations, "bucket": &l.ExpirationBucket, "max_ttl": &l.TTLSlots,
		"retry_window": &l.RetrySlots, "history": &l.HistorySlots, "waiters": &l.Waiters, "max_wait": &l.WaitSlots,
	}
	for _, word := range words {
		key, value, _ := strings.Cut(word, "=")
		*fields[key] = uint32(p.number(value))
	}
	if err := p.m.SetLimits(l); err != nil {
		return err.Error()
	}
	return ""
}

func keyID(key string) wire.OperationID {
	sum := sha256.Sum256([]byte(key))
	return wire.OperationID(sum[:])
}

// command reads a command's words, which may end in wait=N, user=N, capacity=N, first=SLOT and ack=KEY.
func (p *player) command(key string, slot uint64, words []string) *wire.Command {
	c := &wire.Command{Operation: keyID(key), FirstSlot: slot}
	for c.Kind.String() != words[0] {
		if c.Kind++; c.Kind == 0 {
			p.t.Fatalf("unknown command %s", words[0])
		}
	}
	var args []string
	for _, word := range words[1:] {
		switch option, value, _ := strings.Cut(word, "="); option {
		case "wait":
			c.Wait = uint32(p.number(value))
		case "user":
			c.User = p.number(value)
		case "capacity":
			c.Capacity = uint32(p.number(value))
		case "first":
			c.FirstSlot = p.number(value)
		case "ack":
			c.Acks = c.Acks.Append(keyID(value), 1)
		default:
			args = append(args, word)
		}
	}
	args = append(args, "", "", "")
	switch c.Kind {
	case wire.Acknowledge:
	case wire.Create, wire.Drain, wire.Undrain, wire.Delete, wire.Resize:
		c.Name, c.Pool = []byte(args[0]), []byte(args[1])
	case wire.Reserve:
		for name := range strings.SplitSeq(args[0], ",") {
			c.Names, c.Count = wire.AppendName(c.Names, name), c.Count+1
		}
		c.Holder, c.TTL = []byte(args[1]), uint32(p.number(args[2]))
	case wire.ReserveAny:
		c.Pool, c.Count = []byte(args[0]), uint16(p.number(args[1]))
		c.Holder, c.TTL = []byte(args[2]), uint32(p.number(args[3]))
	case wire.ReserveClaims, wire.Lock:
		c.Claims, c.Holder, c.TTL = p.claims(args[0]), []byte(args[1]), uint32(p.number(args[2]))
		c.Count = uint16(c.Claims.Len())
	case wire.ReleasePart:
		c.ID, c.Holder, c.Claims = p.number(args[0]), []byte(args[1]), p.claims(args[2])
		c.Count = uint16(c.Claims.Len())
	case wire.Expire:
		c.ID, c.Deadline = p.number(args[0]), p.number(args[1])
	case wire.SetRules:
		c.Rules = uint16(p.number(args[0]))
	case wire.Extend, wire.Enter:
		c.ID, c.Holder, c.TTL = p.number(args[0]), []byte(args[1]), uint32(p.number(args[2]))
	default:
		c.ID, c.Holder, c.To = p.number(args[0]), []byte(args[1]), []byte(args[2])
	}
	return c
}

// claims reads a list such as seat,tickets:4,schema:shared,@gpus:2.
func (p *player) claims(list string) (claims wire.Claims) {
	for word := range strings.SplitSeq(list, ",") {
		switch name, amount, _ := strings.Cut(word, ":"); {
		case amount == "":
			claims = wire.AppendClaim(claims, wire.ClaimWhole, 0, name)
		case amount == "shared":
			claims = wire.AppendClaim(claims, wire.ClaimShared, 0, name)
		case name[0] == '@':
			claims = wire.AppendClaim(claims, wire.ClaimAny, uint32(p.number(amount)), name[1:])
		default:
			claims = wire.AppendClaim(claims, wire.ClaimAmount, uint32(p.number(amount)), name)
		}
	}
	return claims
}

// showClaims is the reverse of claims, with a + before what a pool gave.
func showClaims(claims wire.Claims) string {
	var words []string
	for len(claims) > 0 {
		var c wire.Claim
		c, claims = claims.Next()
		words = append(words, fmt.Sprintf([...]string{"%[1]s", "%s:%d", "%[1]s:shared", "@%s:%d", "+%[1]s"}[c.Kind], c.Name, c.Amount))
	}
	return strings.Join(words, ",")
}

// apply sends c through its encoding, as the executor does.
func apply(t testing.TB, m *Machine, lsn LSN, slot Slot, c *wire.Command) Result {
	t.Helper()
	var decoded wire.Command
	if err := decoded.Decode(c.Append(nil)); err != nil {
		t.Fatal(err)
	}
	if err := new(wire.Validator).Check(&decoded); err != nil {
		t.Fatal(err)
	}
	res, err := m.Apply(lsn, slot, &decoded)
	if err != nil {
		t.Fatal(err)
	}
	return res
}

func split(names wire.Names) (list []string) {
	for len(names) > 0 {
		var name []byte
		name, names = names.Next()
		list = append(list, string(name))
	}
	return list
}
