package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/wire"
)

const (
	listedResources = 1_000_000
	undisturbed     = "alone"
	whileListing    = "while all are listed"
	whileStuck      = "with a stuck watcher"
)

func (h *harness) readers(ctx context.Context, s scenario) error {
	if !h.wants(ours) {
		return nil
	}
	return h.withSidecar(ctx, listedResources, "", func(sc *sidecar) error {
		l, err := connect(ctx, sc, s.workload)
		if err != nil {
			return err
		}
		defer l.close()
		settleDisk()
		if _, err := l.flatOut(ctx, h.warmup); err != nil {
			return err
		}
		return alternate(h.rounds, []string{undisturbed, whileListing, whileStuck}, func(subject string) error {
			var perSecond float64
			f, err := l.while(ctx, func(ctx context.Context) (err error) {
				switch subject {
				case whileListing:
					perSecond, err = listAll(ctx, sc.admin, h.duration)
					return err
				case whileStuck:
					return watchWithoutReading(ctx, sc, h.duration)
				}
				return sleep(ctx, h.duration)
			})
			if err != nil {
				return err
			}
			if subject == whileListing {
				f[listed] = perSecond
			}
			h.record(s, subject, f)
			return nil
		})
	})
}

// listAll lists every resource, again and again for at least d.
func listAll(ctx context.Context, db *allocdb.Client, d time.Duration) (perSecond float64, err error) {
	start, total := time.Now(), 0
	for time.Since(start) < d {
		seen := 0
		for _, err := range db.ListResources(ctx, allocdb.Filter{}) {
			if err != nil {
				return 0, err
			}
			seen++
		}
		if seen != listedResources {
			return 0, fmt.Errorf("a list gave %d of %d resources", seen, listedResources)
		}
		total += seen
	}
	return float64(total) / time.Since(start).Seconds(), nil
}

// watchWithoutReading asks for more events than the socket can hold, and stops reading
// after the first reply. It uses the bare protocol because the Go client always reads.
func watchWithoutReading(ctx context.Context, s *sidecar, d time.Duration) error {
	lsn, err := s.admin.AppliedLSN(ctx)
	if err != nil {
		return err
	}
	nc, err := new(net.Dialer).DialContext(ctx, "unix", s.socket)
	if err != nil {
		return err
	}
	defer nc.Close()
	if err := nc.SetDeadline(time.Now().Add(10 * time.Second)); err != nil {
		return err
	}
	hello := wire.Query{Kind: wire.Hello, MinVersion: wire.Version, MaxVersion: wire.Version}
	watch := wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: lsn - 1000}}
	if err := askAndReadOne(nc, hello, 1); err != nil {
		return err
	}
	if err := askAndReadOne(nc, watch, 64); err != nil {
		return err
	}
	return sleep(ctx, d)
}

func askAndReadOne(nc net.Conn, q wire.Query, times int) error {
	var out []byte
	for i := range times {
		start := len(out)
		out = q.Append(wire.BeginFrame(out, uint32(i+1)))
		wire.EndFrame(out, start)
	}
	if _, err := nc.Write(out); err != nil {
		return err
	}
	header := make([]byte, wire.HeaderSize)
	if _, err := io.ReadFull(nc, header); err != nil {
		return err
	}
	_, size, err := wire.ParseHeader(header)
	if err != nil {
		return err
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(nc, body); err != nil {
		return err
	}
	var reply wire.Reply
	if err := reply.Decode(body); err != nil {
		return err
	}
	if reply.Code != wire.OK {
		return errors.New("the watcher was answered " + reply.Code.String())
	}
	return nil
}
