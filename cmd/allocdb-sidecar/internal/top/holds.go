package top

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/claims"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

// maxRecords of each kind are read in one look, which bounds what it costs the sidecar.
const maxRecords = 10_000

// Holds are what the counts of pools don't show.
type Holds struct {
	Resources     []Resource `json:"resources"` // those with most waiters first, and then the fullest
	MoreResources bool       `json:"more_resources"`
	Evicted       []Eviction `json:"evicted"`
}

// Resource is one that is counted or shared, or a lock.
type Resource struct {
	Name     string `json:"name"`
	Capacity int    `json:"capacity"`
	Used     int    `json:"used"`
	Holders  int    `json:"holders"`
	Waiters  int    `json:"waiters"`
	Lock     bool   `json:"lock"`
}

// Eviction is an evicted reservation that still has its resources.
type Eviction struct {
	ID        uint64   `json:"id"`
	Holder    string   `json:"holder"`
	TimeLeft  float64  `json:"time_left_seconds"`
	Resources []string `json:"resources"`

	claims []allocdb.Claim
}

func (h *Holds) readResources(ctx context.Context, db *allocdb.Client) error {
	read := 0
	for r, err := range db.ListResources(ctx, allocdb.Filter{}) {
		if err != nil {
			return err
		}
		if read++; read > maxRecords {
			h.MoreResources = true
			break
		}
		if r.Lock || r.Capacity > 1 || r.Holders > 1 || r.Holders != r.Used {
			h.Resources = append(h.Resources, Resource{r.Name, r.Capacity, r.Used, r.Holders, r.Waiters, r.Lock})
		}
	}
	use := func(r Resource) float64 { return float64(r.Used) / float64(r.Capacity) }
	slices.SortFunc(h.Resources, func(a, b Resource) int {
		return cmp.Or(b.Waiters-a.Waiters, cmp.Compare(use(b), use(a)), term.Compare(a.Name, b.Name))
	})
	return nil
}

// mayHaveEvicted spares the sidecar a walk through all its reservations at most looks.
func mayHaveEvicted(last, now *Sample) bool {
	evictions := func(s *Sample) uint64 { return s.Status.Results[wire.Evict.String()][wire.OK.String()] }
	return last == nil || len(last.Evicted) > 0 || evictions(last) != evictions(now) || restarted(&last.Status, &now.Status)
}

func (h *Holds) readEvicted(ctx context.Context, db *allocdb.Client) error {
	read := 0
	for r, err := range db.ListReservations(ctx, allocdb.Filter{State: allocdb.Reserved}) {
		if err != nil {
			return err
		}
		if read++; read > maxRecords {
			break
		}
		if r.Evicted {
			h.Evicted = append(h.Evicted, Eviction{r.ID, r.Holder, r.TimeLeft.Seconds(), r.Resources, claims.Of(r)})
		}
	}
	slices.SortFunc(h.Evicted, func(a, b Eviction) int { return cmp.Compare(a.ID, b.ID) })
	return nil
}

func (h *Holds) resources() []string {
	if len(h.Resources) == 0 {
		return nil
	}
	const row = "%9s %9s %9s %9s  %s"
	heading := "RESOURCE"
	if h.MoreResources {
		heading += fmt.Sprintf(" (only %s were read)", term.Count(maxRecords))
	}
	lines := []string{"", fmt.Sprintf(row, "CAPACITY", "USED", "HOLDERS", "WAITERS", heading)}
	for _, r := range h.Resources {
		capacity := term.Count(r.Capacity)
		if r.Lock {
			capacity = "lock"
		}
		lines = append(lines, fmt.Sprintf(row, capacity, term.Count(r.Used), term.Count(r.Holders), term.Count(r.Waiters), term.Name(r.Name)))
	}
	return lines
}

func (h *Holds) evictions() []string {
	if len(h.Evicted) == 0 {
		return nil
	}
	// A cluster's ids have 15 digits.
	const row = "%15v %9s  %s"
	lines := []string{"", fmt.Sprintf(row, "EVICTED", "TIME LEFT", "HOLDER: RESOURCES")}
	for _, e := range h.Evicted {
		left := term.Duration(time.Duration(e.TimeLeft * float64(time.Second)))
		lines = append(lines, fmt.Sprintf(row, e.ID, left, term.Name(e.Holder)+": "+claims.Text(e.claims)))
	}
	return lines
}
