package feed

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// history is a Log, and every event that it was given.
type history struct {
	*testing.T
	Log
	all []wire.Event
	now time.Duration
}

func newHistory(t *testing.T, events, watchers int) *history {
	h := &history{T: t}
	if err := h.Init(events, watchers, 0); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(h.Close)
	return h
}

// Each command has three events.
func (h *history) applied() uint64 { return uint64(len(h.all) / 3) }

func (h *history) command(draw func() wire.Event) {
	lsn := h.applied() + 1
	for i := range uint32(3) {
		e := draw()
		e.Position = position{LSN: lsn, Index: i}
		h.all = append(h.all, e)
		h.Add(&e)
	}
}

func (h *history) flood(commands int, pool string) {
	for range commands {
		h.command(func() wire.Event {
			return wire.Event{Name: []byte("name"), Pool: []byte(pool), Cause: wire.CauseCreated}
		})
	}
}

func (h *history) reader(filter wire.Filter) *Request {
	r := &Request{Filter: filter, From: position{LSN: h.applied() + 1}}
	r.Asker = r
	h.read(r, 1000)
	return r
}

func number(p position) int { return 3*int(p.LSN-1) + int(p.Index) }

func (h *history) wanted(r *Request, to int) (records []byte, count int) {
	for _, e := range h.all[number(r.From):to] {
		f := &r.Filter
		if (!r.Version1 || e.ForVersion1()) && (f.State == 0 || f.State == e.State || f.State == wire.StateDrained && e.Cause == wire.CauseDrained) &&
			(len(f.Pool) == 0 || bytes.Equal(f.Pool, e.Pool)) && (len(f.Holder) == 0 || bytes.Equal(f.Holder, e.Holder)) && bytes.HasPrefix(e.Name, f.Prefix) {
			records, count = e.Append(records), count+1
		}
	}
	return records, count
}

// read checks one page. It returns -1 if the reader has lagged.
func (h *history) read(r *Request, most int) int {
	h.Helper()
	r.Applied, r.Now = h.applied(), h.now
	f := h.Open(r)
	if f == nil {
		return -1
	}
	got, page, ok := h.Read(nil, f, r.From, most, r.Applied)
	want, count := h.wanted(r, number(page.Next))
	if !ok || !bytes.Equal(got, want) || int(page.Count) != count || len(got) > most || count == 0 && number(page.Next) != len(h.all) {
		h.Fatalf("%+v got %+v and %q, not %q", r, page, got, want)
	}
	r.From = page.Next
	return count
}

func TestPagesHaveWhatTheFilterWantsAndOnlyTheFarBehindLag(t *testing.T) {
	const latest, watchers = 64, 4
	evenShare := (int(chunksFor(latest, watchers))/feedsFor(watchers) - 2) * (chunkSize - maxEvent)
	var lagged, outlived int
	for seed := range uint64(20) {
		random, h := rand.New(rand.NewPCG(seed, 0)), newHistory(t, latest, watchers)
		name := func() []byte {
			return []byte([]string{"", "", "a", "ab", "abc", "b", strings.Repeat("a", wire.MaxName)}[random.IntN(7)])
		}
		draw := func() wire.Event {
			e := wire.Event{Name: append(name(), 'c'), Pool: name(), Holder: name(), State: wire.State(1 + random.IntN(2)), Cause: wire.Cause(1 + random.IntN(14))}
			if e.Name = e.Name[:min(len(e.Name), wire.MaxName)]; random.IntN(4) == 0 {
				e.Counts, e.Oldest = wire.Counts{Capacity: 2}, wire.Holding{ID: 1, Holder: name()}
			}
			return e
		}
		var readers []*Request
		for range feedsFor(watchers) / 2 {
			r := h.reader(wire.Filter{})
			if seed > 0 {
				r.Filter = wire.Filter{State: []wire.State{0, 0, 1, wire.StateDrained}[random.IntN(4)]}
				for _, field := range []*[]byte{&r.Filter.Pool, &r.Filter.Holder, &r.Filter.Prefix} {
					if random.IntN(2) == 0 {
						*field = name()
					}
				}
			}
			r.Version1 = random.IntN(2) == 0
			h.read(r, 1000)
			readers = append(readers, r)
		}
		for range 150 {
			for range random.IntN(1 << random.IntN(8)) {
				h.command(draw)
			}
			r := readers[random.IntN(1+random.IntN(len(readers)))]
			unread, _ := h.wanted(r, len(h.all))
			behind := len(h.all) - number(r.From)
			if h.read(r, maxEvent+random.IntN(32<<10)) >= 0 {
				outlived += min(behind/(latest+1), 1)
				continue
			}
			if lagged++; len(unread) < evenShare {
				t.Fatalf("seed %d: a reader lagged with %d bytes to read", seed, len(unread))
			}
			r.From = position{LSN: h.applied() - 1, Index: 1}
			if h.read(r, 32<<10) < 0 {
				t.Fatalf("seed %d: a reader can't start among the latest events", seed)
			}
		}
	}
	if lagged == 0 || outlived == 0 {
		t.Fatalf("%d reads lagged, and %d went back beyond the latest events", lagged, outlived)
	}
}

func TestAStuckReaderLagsAloneAndThenCostsNothing(t *testing.T) {
	h := newHistory(t, 64, 4)
	stuck, quiet := h.reader(wire.Filter{Pool: []byte("busy")}), h.reader(wire.Filter{Pool: []byte("quiet")})
	h.flood(1, "quiet")
	h.flood(2000, "busy")
	if h.chunks.Len() != 1 || h.read(quiet, 1000) != 3 || h.read(stuck, 1000) >= 0 {
		t.Fatalf("%d chunks are in use, the quiet reader has lagged, or the stuck one hasn't", h.chunks.Len())
	}
}

func TestGoingThroughFiltersTakesNobodyElsesFeed(t *testing.T) {
	h := newHistory(t, 64, 4)
	quiet := h.reader(wire.Filter{Pool: []byte("quiet")})
	restless := h.reader(wire.Filter{})
	for i := range 100 {
		h.now += time.Millisecond
		restless.Filter.Prefix = fmt.Append(nil, i)
		h.flood(1, "busy")
		h.read(restless, 1000)
	}
	if h.read(quiet, 1000) < 0 {
		t.Fatal("it lagged")
	}
	h.Sweep(h.now + linger)
	if h.index.longest >= 0 || h.chunks.Len() > 0 {
		t.Fatal("feeds outlast their readers")
	}
}

func TestAnEventCostsTheSameBesideFeedsThatDoNotWantIt(t *testing.T) {
	h := newHistory(t, 64, 256)
	cost := func() int {
		h.TakeWork()
		h.flood(100, "busy")
		return h.TakeWork()
	}
	alone := cost()
	for i := range 125 {
		other := bytes.Repeat([]byte("o"), i+1)
		h.reader(wire.Filter{Pool: other})
		h.reader(wire.Filter{Prefix: other})
		h.reader(wire.Filter{Pool: []byte("busy"), Holder: other})
		h.reader(wire.Filter{Pool: []byte("busy"), Prefix: append([]byte("n"), other...)})
	}
	if beside := cost(); beside != alone {
		t.Fatalf("300 events took %d units alone, and %d beside 500 feeds", alone, beside)
	}
}

func TestNothingIsAllocated(t *testing.T) {
	h := newHistory(t, 64, 1)
	e, page := wire.Event{Name: []byte("name"), Counts: wire.Counts{Capacity: 2}}, make([]byte, 0, 1000)
	r := Request{Asker: h}
	if n := testing.AllocsPerRun(10, func() {
		for range 3000 {
			e.Position.LSN++
			h.Add(&e)
		}
		r.Applied, r.From.LSN, r.Version1 = e.Position.LSN, e.Position.LSN-9, !r.Version1
		r.Filter.Prefix = e.Name[:e.Position.LSN/3000%3]
		if _, p, _ := h.Read(page, h.Open(&r), r.From, cap(page), r.Applied); p.Count != 10 {
			t.Fatalf("a page has %d events", p.Count)
		}
	}); n > 0 {
		t.Fatalf("%v allocations", n)
	}
}
