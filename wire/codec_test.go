package wire

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
)

func TestRequestsRoundTrip(t *testing.T) {
	samples := requestSamples()
	for _, c := range []Command{{Kind: Expire, ID: 4, Deadline: 9}, {Kind: TimeOut, ID: 5}, {Kind: Abandon, ID: 6},
		{Kind: Away, ID: 7}, {Kind: Back, ID: 8}, {Kind: SetRules, Rules: 2}} {
		samples = append(samples, requestSample{name: c.Kind.String(), command: &c})
	}
	for _, s := range samples {
		var got interface{ Decode([]byte) error } = new(Query)
		var want any = s.query
		if s.command != nil {
			got, want = new(Command), s.command
		}
		body := s.body()
		for n := range body {
			if (got.Decode(body[:n]) == nil) != (n == len(body)-s.optionalEnd()) {
				t.Errorf("%s: %d of %d bytes were accepted", s.name, n, len(body))
			}
		}
		if err := got.Decode(append(body, 0)); (err == nil) != (s.kind() == Hello) {
			t.Errorf("%s with a byte more: %v", s.name, err)
		}
		if err := got.Decode(body); err != nil {
			t.Fatalf("%s: %v", s.name, err)
		}
		if c, ok := got.(*Command); ok {
			c.Args = nil
		}
		if !reflect.DeepEqual(describe(got), describe(want)) {
			t.Errorf("%s: got %v, want %v", s.name, describe(got), describe(want))
		}
	}
}

func TestRepliesRoundTrip(t *testing.T) {
	for _, s := range replySamples() {
		frame := s.frame(7)
		body := frame[HeaderSize:]
		if id, size, err := ParseHeader(frame); id != 7 || size != len(body) || err != nil {
			t.Errorf("%s: the header reads %d, %d, %v", s.name, id, size, err)
		}
		required := len(body)
		if s.outcome != nil {
			required -= len((&Outcome{Obstacle: s.outcome.Obstacle}).Append(nil)) - len(new(Outcome).Append(nil))
		}
		for n := range body {
			if got, err := decodeReply(&s, body[:n]); n >= required && (err != nil || got.outcome.Obstacle.ID != 0) {
				t.Errorf("%s: part of an obstacle was not ignored: %v", s.name, err)
			} else if n < required && err == nil {
				t.Errorf("%s: %d of %d bytes were accepted", s.name, n, len(body))
			}
		}
		// A later version may add fields to a reply.
		for _, body := range [][]byte{body, append(body, 1, 2, 3)} {
			if got, err := decodeReply(&s, body); err != nil || !reflect.DeepEqual(got.fields(), s.fields()) {
				t.Errorf("%s: got %v, %v, want %v", s.name, got.fields(), err, s.fields())
			}
		}
	}
}

func TestFrameLengths(t *testing.T) {
	for length, valid := range map[uint32]bool{0: false, 4: false, 5: true, MaxBody + 4: true, MaxBody + 5: false, 1<<32 - 1: false} {
		if _, _, err := ParseHeader(le.AppendUint64(nil, uint64(length))); (err == nil) != valid {
			t.Errorf("length %d: %v", length, err)
		}
	}
}

func TestNames(t *testing.T) {
	for name, want := range map[string]error{
		"a": nil, " ~": nil, "\ufffd": nil, strings.Repeat("é", 64): nil,
		"": errNameEmpty, strings.Repeat("a", 129): errNameLong,
		"a\xff": errNameUTF8, "\xc3": errNameUTF8, "\xed\xa0\x80": errNameUTF8,
		"\x00": errNameControl, "a\n": errNameControl, "\x7f": errNameControl, "é\u009f": errNameControl,
	} {
		if got := CheckName(name); got != want {
			t.Errorf("%q: got %v, want %v", name, got, want)
		}
	}
}

// Long names are checked a word at a time.
func TestEveryByteAtEveryPlaceInAName(t *testing.T) {
	for _, filler := range []string{" ", "~"} {
		for at := range 19 {
			for b := range 256 {
				name := []byte(strings.Repeat(filler, 19))
				name[at] = byte(b)
				if err := CheckName(name); (err == nil) != (b >= ' ' && b <= '~') {
					t.Fatalf("%q: %v", name, err)
				}
			}
		}
	}
}

func TestValidatorNamesTheCause(t *testing.T) {
	var v Validator
	for want, c := range map[string]Command{
		"resource name is empty":        {Kind: Create},
		"pool name contains a control":  {Kind: Create, Name: seat, Pool: []byte("\t")},
		"at least one resource":         {Kind: Reserve, Holder: order},
		`"a" is repeated`:               {Kind: Reserve, Holder: order, Count: 3, Names: namesOf("a", "b", "a")},
		"pool name is empty":            {Kind: ReserveAny, Holder: order, Count: 1},
		"the holder is empty":           {Kind: Confirm},
		"new holder is not valid UTF-8": {Kind: Transfer, Holder: order, To: []byte{0xff}},
		"at most 4096":                  {Kind: Acknowledge, Acks: Acks(nil).Append(sampleID, MaxAcks).Append(sampleID, 1)},
	} {
		if err := v.Check(&c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCodecsDoNotAllocate(t *testing.T) {
	var (
		c   Command
		q   Query
		v   Validator
		p   Reply
		o   Outcome
		err error
		buf = make([]byte, 0, 1024)
	)
	check := func(name string, f func()) {
		if n := testing.AllocsPerRun(10, f); n != 0 || err != nil {
			t.Errorf("%s: %v allocations, error %v", name, n, err)
		}
	}
	for _, s := range requestSamples() {
		check(s.name, func() {
			if s.command != nil {
				err = first(c.Decode(s.command.Append(buf)), v.Check(&c))
			} else {
				err = q.Decode(s.query.Append(buf))
			}
		})
	}
	for _, s := range replySamples() {
		if s.outcome != nil {
			check(s.name, func() {
				if err = p.Decode(s.outcome.Append(s.reply.Append(buf))); err == nil {
					err = o.Decode(p.Rest)
				}
			})
		}
	}
}

// Whatever decodes must encode to the same bytes, since those bytes are logged
// and fingerprinted.
func FuzzRequest(f *testing.F) {
	for _, s := range requestSamples() {
		body := s.body()
		f.Add(body)
		f.Add(body[:len(body)/2])
		f.Add(append(body[:1:1], bytes.Repeat([]byte{0xff}, 64)...))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var c Command
		if c.Decode(body) == nil {
			_ = new(Validator).Check(&c)
			if again := c.Append(nil); !bytes.Equal(again, body) {
				t.Fatalf("the command encodes as %x", again)
			}
		}
		var q Query
		if q.Decode(body) == nil {
			if again := q.Append(nil); !bytes.HasPrefix(body, again) || q.Kind != Hello && len(again) != len(body) {
				t.Fatalf("the query encodes as %x", again)
			}
		}
	})
}
