package main

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// load is a set of connections that run a workload, and can do so several times.
type load struct {
	workload
	clients []*client
}

type client struct {
	conn    conn
	script  *script
	latency histogram
}

func connect(ctx context.Context, s server, w workload) (*load, error) {
	l, shared := &load{workload: w}, new(hotResource)
	for i := range w.conns {
		c, err := s.dial(ctx)
		if err != nil {
			l.close()
			return nil, err
		}
		l.clients = append(l.clients, &client{conn: c, script: newScript(w, i, shared)})
	}
	return l, nil
}

func (l *load) close() {
	for _, c := range l.clients {
		c.conn.close()
	}
}

// each runs work for every client at once, and sums up what they recorded.
func (l *load) each(ctx context.Context, work func(context.Context, *client) error) (figures, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	for _, c := range l.clients {
		c.latency, c.script.grants = histogram{}, 0
	}
	var wg sync.WaitGroup
	start := time.Now()
	for _, c := range l.clients {
		wg.Go(func() {
			// A context of its own, or the connections would contend for its channel's lock.
			own, cancel := context.WithCancel(ctx)
			defer cancel()
			if err := work(own, c); err != nil {
				fail(err)
			}
		})
	}
	wg.Wait()
	seconds := time.Since(start).Seconds()
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	all, granted := new(histogram), 0
	for _, c := range l.clients {
		all.merge(&c.latency)
		granted += c.script.grants
	}
	f := all.figures()
	f[rate] = float64(all.total) / seconds
	if l.hot {
		f[grants] = float64(granted) / seconds
	}
	return f, nil
}

// while runs the clients flat out until during returns. Each command is charged
// the round trip of its whole batch.
func (l *load) while(ctx context.Context, during func(context.Context) error) (figures, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var over atomic.Bool
	ended := make(chan error, 1)
	go func() {
		ended <- during(ctx)
		over.Store(true)
	}()
	f, err := l.each(ctx, func(ctx context.Context, c *client) error {
		for {
			sent := time.Now()
			if err := c.script.step(ctx, c.conn, l.depth); err != nil {
				return err
			}
			c.latency.add(time.Since(sent), l.depth)
			if over.Load() {
				return nil
			}
		}
	})
	cancel()
	if duringErr := <-ended; err == nil {
		err = duringErr
	}
	return f, err
}

func (l *load) flatOut(ctx context.Context, d time.Duration) (figures, error) {
	return l.while(ctx, func(ctx context.Context) error { return sleep(ctx, d) })
}

// paced sends commands on a timetable that no answer can shift. Latency counts
// from the timetable, so a stall is charged to every command that fell due in it.
func (l *load) paced(ctx context.Context, perSecond float64, d time.Duration) (figures, error) {
	gap := float64(time.Second) * float64(l.conns) / perSecond
	total := max(int(float64(d)/gap), 1)
	dueAt := func(i int) time.Duration { return time.Duration(float64(i) * gap) }
	return l.each(ctx, func(ctx context.Context, c *client) error {
		start := time.Now()
		for next := 0; next < total; {
			now := time.Since(start)
			n := min(int(float64(now)/gap)+1, total, next+l.depth) - next
			if n <= 0 {
				// A timer can fire a millisecond late, which is more than a commit takes.
				if early := dueAt(next) - now - 2*time.Millisecond; early > 0 {
					time.Sleep(early)
				}
				runtime.Gosched()
				continue
			}
			if err := c.script.step(ctx, c.conn, n); err != nil {
				return err
			}
			now = time.Since(start)
			for end := next + n; next < end; next++ {
				c.latency.add(now-dueAt(next), 1)
			}
		}
		return nil
	})
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
