package server_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

// These take turns between the cases that they compare, for a fixed time. Run them with -benchtime 1x.
const turns, turnLength = 3, 250 * time.Millisecond

func middle(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2])
}

// queue adds waiters for a seat that is held, and awaits them.
func (n *neighbourhood) queue(waiters int, seat string) {
	p := n.pipeliner()
	wait := &wire.Command{Kind: wire.Reserve, Holder: []byte("w"), TTL: 100, Wait: 360_000, Count: 1, Names: wire.AppendName(nil, seat)}
	for ; waiters > 0; waiters -= 500 {
		last := p.do(500, always(wait)).LSN
		for id := range uint64(500) {
			p.send(framed(9, &wire.Query{Kind: wire.Await, ID: last - id}))
		}
	}
}

// BenchmarkReadsBeside gives the median time of a read beside each kind of
// client, over that beside an ordinary pipelined one. It logs the same for a write.
func BenchmarkReadsBeside(b *testing.B) {
	aloneAndClustered(b, func(b *testing.B, s *sidecartest.Sidecar) {
		const depth = 256
		n, holder := newNeighbourhood(b, s, 100_000), []byte("h")
		n.queue(16_000, "seat-0")
		reserveAny := wire.Command{Kind: wire.ReserveAny, Pool: []byte("seats"), Count: largeBundle, Holder: holder, TTL: 360_000}
		neighbour, prober := n.pipeliner(), n.pipeliner()
		rounds := func(depth int, request load) func() error {
			return func() error { _, err := neighbour.round(depth, request); return err }
		}
		keyed := fresh(reserveAny)
		cases := []struct {
			name          string
			step          func() error
			reads, writes []time.Duration
			rounds        int
		}{
			{name: "ordinary", step: rounds(depth, transfers(n.small))},
			{name: "transfers", step: rounds(depth, transfers(n.large))},
			{name: "extends", step: rounds(depth, always(&wire.Command{Kind: wire.Extend, ID: n.large, Holder: holder, TTL: 360_000}))},
			{name: "replays", step: rounds(depth, always(keyed))},
			{name: "reserve-confirm-release", step: func() error {
				// Few, since the members of ended reservations take room for the history window.
				reply, err := neighbour.round(1, always(&reserveAny))
				if err == nil {
					_, err = neighbour.round(2, func(i int) encoder {
						return &wire.Command{Kind: wire.Confirm + wire.Kind(i), ID: reply.LSN, Holder: holder}
					})
				}
				return err
			}},
			{name: "acks", step: rounds(depth, func(int) encoder {
				return &wire.Command{Kind: wire.Acknowledge, Acks: wire.Acks(nil).Append(fresh(wire.Command{}).Operation, wire.MaxAcks)}
			})},
			{name: "drains", step: rounds(depth, func(i int) encoder {
				return &wire.Command{Kind: wire.Drain + wire.Kind(i%2), Name: []byte("seat-0")}
			})},
			{name: "empty-lists", step: rounds(depth, always(&wire.Query{Kind: wire.ListResources, Filter: wire.Filter{Holder: []byte("nobody")}}))},
			{name: "full-lists", step: rounds(depth, always(&wire.Query{Kind: wire.ListResources}))},
			{name: "large-gets", step: rounds(depth, always(&wire.Query{Kind: wire.GetReservation, ID: n.large}))},
			{name: "new-watches", step: func() error {
				reply, err := neighbour.round(64, transfers(n.large))
				if err == nil {
					_, err = neighbour.round(5, func(i int) encoder {
						return &wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: reply.LSN - 63}, Filter: wire.Filter{Prefix: []byte("seat-")[:i]}}
					})
				}
				return err
			}},
			{name: "checkpoints", step: rounds(2, func(i int) encoder {
				return []encoder{transfers(n.small)(0), &wire.Query{Kind: wire.Checkpoint}}[i]
			})},
			{name: "status", step: rounds(depth, always(&wire.Query{Kind: wire.GetStatus}))},
		}
		read, write := always(&wire.Query{Kind: wire.GetResource, Name: []byte("seat-9")}), transfers(n.small)
		for range turns {
			for i := range cases {
				c := &cases[i]
				stop := repeat(b, c.step)
				// It pauses between calls, so that it doesn't see mostly the quiet moments.
				for began, k := time.Now(), 0; time.Since(began) < turnLength || k < 8; k++ {
					time.Sleep(200 * time.Microsecond)
					request, times, asked := read, &c.reads, time.Now()
					if k%8 == 7 {
						request, times = write, &c.writes
					}
					prober.do(1, request)
					*times = append(*times, time.Since(asked))
				}
				c.rounds += stop()
			}
		}
		var table strings.Builder
		worst := 0.0
		for _, c := range cases {
			ratio := middle(c.reads) / middle(cases[0].reads)
			fmt.Fprintf(&table, "%s %.0f/%.0f/%d; ", c.name, middle(c.reads)/1e3, middle(c.writes)/1e3, c.rounds)
			if c.name != "ordinary" {
				b.ReportMetric(ratio, c.name+"/ordinary")
				worst = max(worst, ratio)
			}
		}
		b.Log("median read in µs/median write in µs/the neighbour's rounds: ", &table)
		b.ReportMetric(worst, "worst/ordinary")
		b.ReportMetric(0, "ns/op")
	})
}

// watch starts 250 watchers. It returns a function that stops them, and says how many lagged.
func (n *neighbourhood) watch(filter func(i int) wire.Filter) (stop func() (lagged int64)) {
	var lagged atomic.Int64
	var running sync.WaitGroup
	var conns []*pipeliner
	for i := range 250 {
		p, q := n.pipeliner(), &wire.Query{Kind: wire.Watch, Filter: filter(i)}
		conns = append(conns, p)
		reply, err := p.round(1, always(q))
		must(n, err)
		running.Go(func() {
			for ; err == nil; reply, err = p.round(1, always(q)) {
				var page wire.Page
				_, _ = page.Decode(reply.Rest)
				q.From = page.Next
			}
			if reply.Code == wire.WatchLagged {
				lagged.Add(1)
			}
		})
	}
	return func() int64 {
		for _, p := range conns {
			_ = p.Close()
		}
		running.Wait()
		return lagged.Load()
	}
}

// BenchmarkWatchers gives the time that a write takes beside 250 watchers, over that beside none.
func BenchmarkWatchers(b *testing.B) {
	aloneAndClustered(b, func(b *testing.B, s *sidecartest.Sidecar) {
		n, db := newNeighbourhood(b, s, largeBundle+1), client(b, s)
		writers := []*pipeliner{n.pipeliner(), n.pipeliner(), n.pipeliner(), n.pipeliner()}
		timeWrites := func(connections, depth int) time.Duration {
			var stops []func() int
			began, writes := time.Now(), 0
			for _, p := range writers[:connections] {
				write := transfers(n.small)
				stops = append(stops, repeat(b, func() error { _, err := p.round(depth, write); return err }))
			}
			time.Sleep(turnLength)
			for _, stop := range stops {
				writes += depth * stop()
			}
			return time.Since(began) / time.Duration(max(writes, 1))
		}
		cases := []struct {
			name   string
			filter func(i int) wire.Filter
			times  [2][]time.Duration
			lagged int64
		}{
			{name: "none"},
			{name: "idle", filter: func(i int) wire.Filter {
				name := fmt.Append(nil, strings.Repeat("x", i/4%20), i)
				return []wire.Filter{{Pool: name}, {Holder: name}, {Prefix: name}, {Pool: []byte("seats"), Holder: []byte("h"), Prefix: name}}[i%4]
			}},
			{name: "wanting", filter: func(int) wire.Filter { return wire.Filter{Pool: []byte("seats")} }},
		}
		for range turns {
			for i := range cases {
				c, stop := &cases[i], func() int64 { return 0 }
				if c.filter != nil {
					stop = n.watch(c.filter)
				}
				c.times[0], c.times[1] = append(c.times[0], timeWrites(1, 1)), append(c.times[1], timeWrites(len(writers), 256))
				c.lagged += stop()
				eventually(b, "the watchers have gone", func() bool {
					writers[0].do(1, transfers(n.small))
					return statusOf(b, db).Tables["watchers"].Used == 0
				})
			}
		}
		for d, how := range []string{"lone", "pipelined"} {
			b.ReportMetric(middle(cases[0].times[d])/1e3, how+"-µs")
			for _, c := range cases[1:] {
				b.ReportMetric(middle(c.times[d])/middle(cases[0].times[d]), how+"-"+c.name+"/none")
			}
		}
		b.ReportMetric(float64(cases[1].lagged), "idle-lagged")
		b.ReportMetric(float64(cases[2].lagged), "wanting-lagged")
		b.ReportMetric(0, "ns/op")
	})
}
