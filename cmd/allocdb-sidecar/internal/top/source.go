package top

import (
	"context"
	"sync/atomic"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/cluster/control"
)

// A socket whose hello takes this long may lead to a cluster that has no leader.
const slowHello = 500 * time.Millisecond

// Source takes samples of a sidecar, or of the cluster behind a gateway.
type Source struct {
	Dial func(context.Context) (*allocdb.Client, error)
	// Survey asks for a control.Status. A single sidecar would count that as a bad
	// request, so it is called only where there is a sign of a cluster.
	Survey func(context.Context) (control.Reply, error)

	db        *allocdb.Client
	clustered bool
	last      *Sample // the latest of the store
}

// First takes the first sample, and finds out which of the two it is.
func (s *Source) First(ctx context.Context) (Sample, error) {
	early, cancel := context.WithCancel(ctx)
	defer cancel()
	var surveyed atomic.Bool
	timer := time.AfterFunc(slowHello, func() {
		if _, err := s.Survey(early); err == nil {
			surveyed.Store(true)
			cancel()
		}
	})
	sample, err := s.store(early)
	timer.Stop()
	if s.clustered = surveyed.Load() || sample.Status.Member != ""; s.clustered {
		return s.Next(ctx, patience)
	}
	return sample, err
}

// Next takes another. The store has patience to answer in. A cluster's sample can do without it.
func (s *Source) Next(ctx context.Context, patience time.Duration) (Sample, error) {
	var c *Cluster
	if s.clustered {
		reply, err := s.Survey(ctx)
		if err != nil {
			return Sample{}, err
		}
		if c = clusterOf(&reply); c.Leader == "" {
			return Sample{Cluster: c, Outage: c.reason}, nil
		}
	}
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	sample, err := s.store(brief)
	if sample.Cluster = c; err != nil && c != nil && ctx.Err() == nil {
		return Sample{Cluster: c, Outage: err.Error()}, nil
	}
	return sample, err
}

func (s *Source) store(ctx context.Context) (_ Sample, err error) {
	if s.db == nil {
		if s.db, err = s.Dial(ctx); err != nil {
			return Sample{}, err
		}
	}
	sample, err := take(ctx, s.db, s.last)
	if err == nil {
		s.last = &sample
	}
	return sample, err
}

// Close ends the connection.
func (s *Source) Close() {
	if s.db != nil {
		_ = s.db.Close()
	}
}
