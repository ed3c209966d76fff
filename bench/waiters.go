package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

const (
	waiterCount = 1000
	plainCommit = "a plain release"
	handOver    = "release to next grant"
)

// queue keeps waiters on the first resource, over a connection of their own.
type queue struct {
	db      *allocdb.Client
	granted chan grant
	wg      sync.WaitGroup
}

type grant struct {
	id  uint64
	at  time.Time
	err error
}

func (q *queue) join(ctx context.Context) {
	q.wg.Go(func() {
		r, err := q.db.Reserve(ctx, allocdb.Request{Resources: []string{nameOf(0)}, Holder: "waiter", TTL: holdTTL, Wait: time.Hour})
		q.granted <- grant{r.ID, time.Now(), err}
	})
}

// awaitFull returns when all the waiters are in the log, so that none shares a timed commit.
func (q *queue) awaitFull(ctx context.Context) error {
	for {
		if r, err := q.db.GetResource(ctx, nameOf(0)); err != nil || r.Waiters == waiterCount {
			return err
		}
		select {
		case g := <-q.granted:
			if g.err != nil {
				return g.err
			}
			return fmt.Errorf("reservation %d was granted a resource that is held", g.id)
		default:
		}
	}
}

func (h *harness) waiters(ctx context.Context, s scenario) error {
	return h.eachRound(func() error {
		return h.withSidecar(ctx, 2, "", func(sc *sidecar) error {
			db, err := allocdb.Dial(ctx, sc.socket)
			if err != nil {
				return err
			}
			q := &queue{db: db, granted: make(chan grant, waiterCount)}
			defer q.wg.Wait()
			defer db.Close()
			settleDisk()
			var plain, handed histogram
			if err := timeHandOvers(ctx, sc.admin, q, h.duration, &plain, &handed); err != nil {
				return err
			}
			h.record(s, plainCommit, plain.figures())
			h.record(s, handOver, handed.figures())
			return nil
		})
	})
}

// timeHandOvers takes turns at releasing a resource that nobody wants and one with a queue.
func timeHandOvers(ctx context.Context, db *allocdb.Client, q *queue, d time.Duration, plain, handed *histogram) error {
	q.join(ctx)
	holder := <-q.granted
	if holder.err != nil {
		return holder.err
	}
	for range waiterCount - 1 {
		q.join(ctx)
	}
	for start := time.Now(); time.Since(start) < d; {
		q.join(ctx)
		if err := q.awaitFull(ctx); err != nil {
			return err
		}
		r, err := db.Reserve(ctx, allocdb.Request{Resources: []string{nameOf(1)}, Holder: "loner", TTL: holdTTL})
		if err != nil {
			return err
		}
		sent := time.Now()
		if err := db.Release(ctx, r.ID, "loner"); err != nil {
			return err
		}
		plain.add(time.Since(sent), 1)

		sent = time.Now()
		if err := db.Release(ctx, holder.id, "waiter"); err != nil {
			return err
		}
		next := <-q.granted
		if next.err != nil {
			return next.err
		}
		if next.id <= holder.id {
			return fmt.Errorf("waiter %d was served after the younger %d", next.id, holder.id)
		}
		handed.add(next.at.Sub(sent), 1)
		holder = next
	}
	return nil
}
