// Package top turns two looks at a sidecar into a screen of rates, latency,
// table use, pools and holds, and of a cluster's members.
package top

import (
	"cmp"
	"context"
	"slices"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/monitor"
	"github.com/allocdb/allocdb/wire"
)

// maxPools bounds what one look costs a sidecar that has very many.
const maxPools = 1000

// Sample is one look at a sidecar.
type Sample struct {
	Status    wire.Status
	Pools     []Pool
	MorePools bool
	Holds

	Cluster *Cluster // nil for a single sidecar
	// Outage says why a cluster's store could not be read. The fields above Cluster are then empty.
	Outage string
}

// Pool is a row of the table of pools.
type Pool struct {
	Name      string `json:"name"`
	Total     int    `json:"total"`
	Available int    `json:"available"`
	Held      int    `json:"held"`
	Drained   int    `json:"drained"`
	Waiters   int    `json:"waiters"`
}

func take(ctx context.Context, db *allocdb.Client, last *Sample) (s Sample, err error) {
	if s.Status, err = db.Status(ctx); err != nil {
		return s, err
	}
	for p, err := range db.ListPools(ctx, allocdb.Filter{}) {
		if err != nil {
			return s, err
		}
		if s.MorePools = len(s.Pools) == maxPools; s.MorePools {
			break
		}
		s.Pools = append(s.Pools, Pool{p.Name, p.Total, p.Available, p.Held, p.Drained, p.Waiters})
	}
	slices.SortFunc(s.Pools, func(a, b Pool) int { return cmp.Or(b.Waiters-a.Waiters, strings.Compare(a.Name, b.Name)) })
	if err = s.readResources(ctx, db); err == nil && mayHaveEvicted(last, &s) {
		err = s.readEvicted(ctx, db)
	}
	return s, err
}

// View is what happened between two samples, and where it left the sidecar.
type View struct {
	Seconds        float64               `json:"seconds"`
	Rates          []Rate                `json:"rates"` // the highest first
	RequestSeconds Spread                `json:"request_seconds"`
	SyncSeconds    Spread                `json:"sync_seconds"`
	BatchSize      Spread                `json:"batch_size"`
	Tables         map[string]wire.Usage `json:"tables"`
	Pools          []Pool                `json:"pools"` // those with most waiters first
	MorePools      bool                  `json:"more_pools"`
	CommitAge      float64               `json:"commit_age_seconds"`
	Trouble        string                `json:"trouble,omitempty"`
	Reason         string                `json:"reason,omitempty"`
	Cluster        *Cluster              `json:"cluster,omitempty"`
	Holds

	status  wire.Status
	noStore bool
}

// Rate is how often a command had a result.
type Rate struct {
	Command   string  `json:"command"`
	Code      string  `json:"code"`
	PerSecond float64 `json:"per_second"`
}

// Spread summarizes a histogram. The percentiles are interpolated within their
// buckets, and go no higher than the last bound.
type Spread struct {
	Count uint64  `json:"count"`
	Mean  float64 `json:"mean"`
	P50   float64 `json:"p50"`
	P99   float64 `json:"p99"`
}

var ownReads = []string{wire.GetStatus.String(), wire.ListPools.String(), wire.ListResources.String(), wire.ListReservations.String()}

// Compare describes the time from before to now. If before is empty, or the
// sidecar has restarted since, or another member leads, that is the time since its start.
func Compare(before, now Sample) *View {
	old, s := before.Status, now.Status
	if restarted(&old, &s) {
		old = wire.Status{}
	}
	trouble := monitor.TroubleOf(&s)
	v := &View{
		CommitAge: s.CommitAgeSeconds, Trouble: trouble.Code, Reason: trouble.Reason,
		Seconds: s.UptimeSeconds - old.UptimeSeconds, Rates: []Rate{},
		RequestSeconds: spread(old.RequestSeconds, s.RequestSeconds), SyncSeconds: spread(old.SyncSeconds, s.SyncSeconds),
		BatchSize: spread(old.BatchSize, s.BatchSize),
		Tables:    s.Tables, Pools: append([]Pool{}, now.Pools...), MorePools: now.MorePools, status: s,
		Holds: Holds{append([]Resource{}, now.Resources...), now.MoreResources, append([]Eviction{}, now.Evicted...)},
	}
	if now.Cluster != nil {
		v.Cluster = now.Cluster.since(before.Cluster)
	}
	if v.noStore = now.Outage != ""; v.noStore {
		v.Trouble, v.Reason, v.Tables = wire.Recovering.String(), now.Outage, map[string]wire.Usage{}
	}
	for command, codes := range s.Results {
		if slices.Contains(ownReads, command) {
			continue // an idle sidecar should look idle, and these are how we look
		}
		for code, n := range codes {
			if n -= old.Results[command][code]; n > 0 && v.Seconds > 0 {
				v.Rates = append(v.Rates, Rate{command, code, float64(n) / v.Seconds})
			}
		}
	}
	slices.SortFunc(v.Rates, func(a, b Rate) int {
		return cmp.Or(cmp.Compare(b.PerSecond, a.PerSecond), strings.Compare(a.Command, b.Command), strings.Compare(a.Code, b.Code))
	})
	return v
}

func restarted(old, now *wire.Status) bool {
	for command, codes := range old.Results {
		for code, n := range codes {
			if now.Results[command][code] < n {
				return true
			}
		}
	}
	return now.UptimeSeconds < old.UptimeSeconds || now.StoreID != old.StoreID || now.Member != old.Member
}

func spread(old, now wire.Histogram) (s Spread) {
	counts := slices.Clone(now.Counts)
	for i := range counts {
		if i < len(old.Counts) {
			counts[i] -= min(counts[i], old.Counts[i])
		}
		s.Count += counts[i]
	}
	if s.Count == 0 {
		return s
	}
	percentile := func(share float64) (low float64) {
		rank := share * float64(s.Count)
		for i, high := range now.Bounds[:min(len(now.Bounds), len(counts))] {
			n := float64(counts[i])
			if rank <= n {
				return low + (high-low)*rank/n
			}
			low, rank = high, rank-n
		}
		return low
	}
	s.Mean, s.P50, s.P99 = (now.Sum-old.Sum)/float64(s.Count), percentile(0.5), percentile(0.99)
	return s
}
