package server_test

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/cluster/certs"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

const largeBundle = 256

// neighbourhood is a store with a pool of seats, of which h holds one alone and a large bundle.
type neighbourhood struct {
	testing.TB
	socket       string
	small, large uint64
}

func newNeighbourhood(t testing.TB, s *sidecartest.Sidecar, seats int) *neighbourhood {
	db := client(t, s)
	var creates allocdb.Batch
	for i := range seats {
		creates.Create(fmt.Sprint("seat-", i), "seats")
	}
	must(t, db.Do(t.Context(), &creates))
	hold := func(count int) uint64 {
		held, err := db.Reserve(t.Context(), allocdb.Request{Pool: "seats", Count: count, Holder: "h", TTL: time.Hour})
		must(t, err)
		return held.ID
	}
	return &neighbourhood{TB: t, socket: s.Socket, small: hold(1), large: hold(largeBundle)}
}

func aloneAndClustered[T interface {
	testing.TB
	Run(string, func(T)) bool
}](t T, run func(T, *sidecartest.Sidecar), args ...string,
) {
	t.Run("alone", func(t T) { run(t, sidecartest.Start(t, args...)) })
	t.Run("gateway", func(t T) { run(t, sidecartest.StartCluster(t, 3, args...).StartGateway(certs.Admin)) })
}

// pipeliner sends rounds of requests, and reads their replies without decoding more than it must.
type pipeliner struct {
	*rawConn
	next    wire.OperationID
	acks    wire.Acks
	out, in []byte
	lsns    []uint64  // of the last round's replies
	refusal wire.Code // that is no error
}

func (n *neighbourhood) pipeliner() *pipeliner {
	c := connect(n, n.socket)
	c.send(framed(1, &wire.Query{Kind: wire.Hello, MinVersion: wire.LatestVersion, MaxVersion: wire.LatestVersion}))
	c.expect(1, wire.OK, "")
	must(n, c.SetDeadline(time.Time{}))
	return &pipeliner{rawConn: c, next: fresh(wire.Command{}).Operation, in: make([]byte, 128<<10)}
}

// A load makes the i-th request of a round.
type load func(i int) encoder

// round returns the last reply.
func (p *pipeliner) round(depth int, request load) (reply wire.Reply, err error) {
	first := p.next
	p.out, p.lsns = p.out[:0], p.lsns[:0]
	for i := range depth {
		body, start := request(i), len(p.out)
		if c, ok := body.(*wire.Command); ok && c.Operation == (wire.OperationID{}) {
			own := *c
			if own.Operation, p.next, body = p.next, p.next.Add(1), &own; i == 0 && own.Acks == nil {
				own.Acks = p.acks
			}
		}
		p.out = body.Append(wire.BeginFrame(p.out, uint32(i+1)))
		wire.EndFrame(p.out, start)
	}
	p.acks = p.acks[:0].Append(first, uint16(depth))
	_, err = p.Write(p.out)
	for ; depth > 0 && err == nil; depth-- {
		if _, err = io.ReadFull(p.rawConn.in, p.in[:wire.HeaderSize]); err != nil {
			break
		}
		_, size, _ := wire.ParseHeader(p.in)
		if _, err = io.ReadFull(p.rawConn.in, p.in[:size]); err == nil {
			err = reply.Decode(p.in[:size])
		}
		if p.lsns = append(p.lsns, reply.LSN); err == nil && reply.Code > wire.Waiting && reply.Code != p.refusal {
			err = fmt.Errorf("%v: %s", reply.Code, reply.Rest)
		}
	}
	return reply, err
}

func (p *pipeliner) do(depth int, request load) wire.Reply {
	p.t.Helper()
	reply, err := p.round(depth, request)
	must(p.t, err)
	return reply
}

func always(request encoder) load { return func(int) encoder { return request } }

func transfers(id uint64) load {
	return always(&wire.Command{Kind: wire.Transfer, ID: id, Holder: []byte("h"), To: []byte("h")})
}

// repeat calls step until the function that it returns is called, which returns how often it did.
func repeat(t testing.TB, step func() error) (stop func() int) {
	var stopped atomic.Bool
	steps := make(chan int)
	go func() {
		n := 0
		for ; !stopped.Load(); n++ {
			if err := step(); err != nil {
				t.Error(err)
				break
			}
		}
		steps <- n
	}()
	return func() int { stopped.Store(true); return <-steps }
}

func TestAFloodOfLargeBundlesMakesNoOtherWatcherLag(t *testing.T) {
	t.Parallel()
	aloneAndClustered(t, func(t *testing.T, s *sidecartest.Sidecar) {
		n, db := newNeighbourhood(t, s, largeBundle+1), client(t, s)
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		from, err := db.AppliedLSN(ctx)
		must(t, err)
		must(t, db.Create(ctx, "room-1", "rooms"))

		// Each takes one event. Then the even ones ask for the next, and the odd ones dawdle.
		var watching, done sync.WaitGroup
		flooded := make(chan struct{})
		for i := range 20 {
			watching.Add(1)
			done.Go(func() {
				var names []string
				for e, err := range db.Watch(ctx, []allocdb.Filter{{Pool: "rooms"}, {Prefix: "room"}}[i/10], from+1) {
					if names = append(names, e.Name); len(names) == 1 {
						watching.Done()
					}
					if err != nil || len(names) == 3 {
						if !slices.Equal(names, []string{"room-1", "room-2", "room-3"}) {
							t.Errorf("a watcher got %q, and then %v", names, err)
						}
						return
					}
					if i%2 == 1 {
						<-flooded
					}
				}
			})
		}
		watching.Wait()
		// Beside the others, this connection is made to rest, and must be read from again each time.
		flood := n.pipeliner()
		for _, name := range []string{"room-2", "room-3"} {
			flood.do(300, transfers(n.large))
			must(t, db.Create(ctx, name, "rooms"))
			flood.do(300, transfers(n.large))
		}
		close(flooded)
		done.Wait()
	})
}
