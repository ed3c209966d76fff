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

// queue adds waiters, and awaits them. Each wants a seat that is held, and all of
// a stock. So a drain of the one or a resize of the other redoes every earmark.
func (n *neighbourhood) queue(waiters int) {
	p := n.pipeliner()
	p.do(1, always(&wire.Command{Kind: wire.Create, Name: []byte("stock"), Capacity: 2}))
	claims := wire.AppendClaim(wire.AppendClaim(nil, wire.ClaimWhole, 0, "seat-0"), wire.ClaimAmount, 2, "stock")
	wait := &wire.Command{Kind: wire.ReserveClaims, Holder: []byte("w"), TTL: 100, Wait: 360_000, Count: 2, Claims: claims}
	for ; waiters > 0; waiters -= 500 {
		p.do(500, always(wait))
		for _, id := range p.lsns {
			p.send(framed(9, &wire.Query{Kind: wire.Await, ID: id}))
		}
	}
}

// largeMixed makes counted resources, and returns a request for parts of them and for seats.
func (n *neighbourhood) largeMixed() (reserve wire.Command) {
	reserve = wire.Command{Kind: wire.ReserveClaims, Holder: []byte("h"), TTL: 360_000, Count: largeBundle/2 + 1}
	reserve.Claims = wire.AppendClaim(nil, wire.ClaimAny, largeBundle/2, "seats")
	n.pipeliner().do(largeBundle/2, func(i int) encoder {
		name := fmt.Append(nil, "counted-", i)
		reserve.Claims = wire.AppendClaim(reserve.Claims, []wire.ClaimKind{wire.ClaimShared, wire.ClaimAmount}[i%2], uint32(i%2), name)
		return &wire.Command{Kind: wire.Create, Name: name, Capacity: 1000}
	})
	return reserve
}

// lives makes some reservations, and takes them all through each of the later commands.
func (p *pipeliner) lives(reserve wire.Command, later ...wire.Command) func() error {
	const depth = 64
	return func() error {
		_, err := p.round(depth, always(&reserve))
		ids := slices.Clone(p.lsns)
		for _, c := range later {
			if err == nil {
				_, err = p.round(depth, func(i int) encoder { c.ID, c.Holder = ids[i], reserve.Holder; return &c })
			}
		}
		return err
	}
}

// refused asks for bundles by name that it can't have.
func (n *neighbourhood) refused(code wire.Code, depth, names int) func() error {
	p, reserve := n.pipeliner(), wire.Command{Kind: wire.Reserve, Holder: []byte("h"), TTL: 100, Count: uint16(names)}
	for i := range names {
		reserve.Names = wire.AppendName(reserve.Names, fmt.Sprint("seat-", i*7919%100_000))
	}
	p.refusal = code
	return func() error { _, err := p.round(depth, always(&reserve)); return err }
}

// A neighbour is a kind of client. It repeats its step.
type neighbour struct {
	name          string
	step          func() error
	reads, writes []time.Duration // another client's times
	rounds        int
}

// neighbours returns an ordinary client, and then the heavy ones.
func (n *neighbourhood) neighbours() []neighbour {
	const depth = 256
	n.queue(16_000)
	p, holder := n.pipeliner(), []byte("h")
	rounds := func(depth int, request load) func() error {
		return func() error { _, err := p.round(depth, request); return err }
	}
	reserveAny := wire.Command{Kind: wire.ReserveAny, Pool: []byte("seats"), Count: largeBundle, Holder: holder, TTL: 360_000}
	mixed, release := n.largeMixed(), wire.Command{Kind: wire.Release}
	_, parts := mixed.Claims.Next()
	return []neighbour{
		{name: "ordinary", step: rounds(depth, transfers(n.small))},
		{name: "transfers", step: rounds(depth, transfers(n.large))},
		{name: "extends", step: rounds(depth, always(&wire.Command{Kind: wire.Extend, ID: n.large, Holder: holder, TTL: 360_000}))},
		{name: "replays", step: rounds(depth, always(fresh(reserveAny)))},
		{name: "confirms", step: p.lives(reserveAny, wire.Command{Kind: wire.Confirm}, release)},
		{name: "evictions", step: p.lives(reserveAny, wire.Command{Kind: wire.Evict}, release)},
		{name: "mixed", step: p.lives(mixed, release)},
		{name: "parts", step: p.lives(mixed, wire.Command{Kind: wire.ReleasePart, Count: mixed.Count - 1, Claims: wholes(parts)}, release)},
		{name: "refusals", step: n.refused(wire.ResourceBusy, 64, largeBundle)},
		{name: "oversized", step: n.refused(wire.BundleTooLarge, 8, 5000)},
		{name: "acks", step: rounds(depth, func(int) encoder {
			return &wire.Command{Kind: wire.Acknowledge, Acks: wire.Acks(nil).Append(fresh(wire.Command{}).Operation, wire.MaxAcks)}
		})},
		{name: "drains", step: rounds(32, func(i int) encoder {
			return &wire.Command{Kind: wire.Drain + wire.Kind(i%2), Name: []byte("seat-0")}
		})},
		{name: "resizes", step: rounds(32, func(i int) encoder {
			return &wire.Command{Kind: wire.Resize, Name: []byte("stock"), Capacity: uint32(1 + i%2)}
		})},
		{name: "empty-lists", step: rounds(depth, always(&wire.Query{Kind: wire.ListResources, Filter: wire.Filter{Holder: []byte("nobody")}}))},
		{name: "full-lists", step: rounds(depth, always(&wire.Query{Kind: wire.ListResources}))},
		{name: "holder-lists", step: rounds(depth, always(&wire.Query{Kind: wire.ListReservations, Resource: []byte("seat-9")}))},
		{name: "many-gets", step: rounds(2000, always(&wire.Query{Kind: wire.GetResource, Name: []byte("seat-9")}))},
		{name: "many-writes", step: rounds(2000, transfers(n.small))},
		{name: "large-gets", step: rounds(depth, always(&wire.Query{Kind: wire.GetReservation, ID: n.large}))},
		{name: "new-watches", step: func() error {
			reply, err := p.round(64, transfers(n.large))
			if err == nil {
				_, err = p.round(5, func(i int) encoder {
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
}

// wholes names the resources of some claims, to give them back.
func wholes(claims wire.Claims) (names wire.Claims) {
	for len(claims) > 0 {
		var c wire.Claim
		c, claims = claims.Next()
		names = wire.AppendClaim(names, wire.ClaimWhole, 0, c.Name)
	}
	return names
}

// BenchmarkReadsBeside gives the median time of a read beside each kind of
// client, over that beside an ordinary pipelined one. It logs the same for a write.
func BenchmarkReadsBeside(b *testing.B) {
	aloneAndClustered(b, func(b *testing.B, s *sidecartest.Sidecar) {
		n := newNeighbourhood(b, s, 100_000)
		cases, prober := n.neighbours(), n.pipeliner()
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
	}, "--history-window", "200ms") // or the members of ended reservations would fill their table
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
