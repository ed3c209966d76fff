package server_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/door"
	"github.com/allocdb/allocdb/internal/server"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

// leanClient speaks the protocol without allocating, so that whatever is
// allocated in this process is the sidecar's doing.
type leanClient struct {
	t       *testing.T
	conn    net.Conn
	out, in []byte
	acks    wire.Acks
	sent    uint32
	ops     uint64
	slot    uint64
	ids     [128]uint64 // by request id: the reservation in its reply
}

func (c *leanClient) write(command wire.Command) {
	c.ops++
	c.acks = c.acks[:0].Append(wire.OperationID{}.Add(c.ops-uint64(len(c.ids))), 1)
	command.Operation, command.FirstSlot, command.Acks = wire.OperationID{}.Add(c.ops), c.slot, c.acks
	c.sent++
	start := len(c.out)
	c.out = command.Append(wire.BeginFrame(c.out, c.sent))
	wire.EndFrame(c.out, start)
}

func (c *leanClient) ask(q wire.Query) {
	c.sent++
	start := len(c.out)
	c.out = q.Append(wire.BeginFrame(c.out, c.sent))
	wire.EndFrame(c.out, start)
}

// exchange sends what is queued, and wants one code for all of it.
func (c *leanClient) exchange(want wire.Code, outcomes bool) {
	_, err := c.conn.Write(c.out)
	for c.out = c.out[:0]; c.sent > 0 && err == nil; c.sent-- {
		if _, err = io.ReadFull(c.conn, c.in[:wire.HeaderSize]); err != nil {
			break
		}
		id, size, _ := wire.ParseHeader(c.in)
		var reply wire.Reply
		if _, err = io.ReadFull(c.conn, c.in[:size]); err == nil {
			err = reply.Decode(c.in[:size])
		}
		if reply.Code != want {
			c.t.Fatalf("request %d got %v, not %v", id, reply.Code, want)
		}
		if c.slot = reply.Slot; outcomes && err == nil {
			var outcome wire.Outcome
			err = outcome.Decode(reply.Rest)
			c.ids[id-1] = outcome.Reservation.ID
		}
	}
	if err != nil {
		c.t.Fatal(err)
	}
}

func serveInProcess(t *testing.T) *leanClient {
	dir := sidecartest.Dir(t)
	cfg := executor.DefaultConfig(filepath.Join(dir, "data"))
	cfg.Logger = slog.New(slog.DiscardHandler)
	e, err := executor.Open(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := door.Listen(filepath.Join(dir, "s"), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	s, err := server.Start(listener, server.Config{MaxConnections: 1, IOTimeout: time.Minute, Logger: cfg.Logger})
	if err != nil {
		t.Fatal(err)
	}
	s.Ready(e)
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- e.Run(ctx) }()
	t.Cleanup(func() {
		stop()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
		s.Close()
		e.Close()
	})
	conn, err := net.Dial("unix", filepath.Join(dir, "s"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	c := &leanClient{t: t, conn: conn, in: make([]byte, wire.MaxBody)}
	c.ask(wire.Query{Kind: wire.Hello, MinVersion: wire.Version, MaxVersion: wire.Version})
	c.exchange(wire.OK, false)
	return c
}

func TestNoAllocationFromSocketToSocket(t *testing.T) {
	c := serveInProcess(t)
	const width = 32
	pool, holder, heir := []byte("pool"), []byte("holder"), []byte("heir")
	var names [width][]byte
	var bundles [width]wire.Names
	for i := range names {
		names[i] = fmt.Appendf(nil, "%0*d", 4*i+4, i)
		bundles[i] = wire.AppendName(nil, names[i])
		c.write(wire.Command{Kind: wire.Create, Name: names[i], Pool: pool})
	}
	c.exchange(wire.OK, false)

	each := func(want wire.Code, command func(i int) wire.Command) {
		for i := range width {
			c.write(command(i))
		}
		c.exchange(want, true)
	}
	reserve := func(i int) wire.Command {
		return wire.Command{Kind: wire.Reserve, Names: bundles[i], Count: 1, Holder: holder, TTL: 60_000}
	}
	cycle := func() {
		each(wire.OK, reserve)
		held := c.ids
		each(wire.ResourceBusy, reserve)
		each(wire.OK, func(i int) wire.Command {
			return wire.Command{Kind: wire.Extend, ID: held[i], Holder: holder, TTL: 70_000}
		})
		each(wire.OK, func(i int) wire.Command { return wire.Command{Kind: wire.Confirm, ID: held[i], Holder: holder} })
		each(wire.Waiting, func(int) wire.Command {
			return wire.Command{Kind: wire.ReserveAny, Pool: pool, Count: 1, Holder: holder, TTL: 60_000, Wait: 60_000}
		})
		waiting := c.ids
		for i := range width {
			c.ask(wire.Query{Kind: wire.Await, ID: waiting[i]})
			c.write(wire.Command{Kind: wire.Release, ID: held[i], Holder: holder})
			c.ask(wire.Query{Kind: wire.GetResource, Name: names[i]})
		}
		c.ask(wire.Query{Kind: wire.ListResources})
		c.ask(wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: held[0]}})
		c.exchange(wire.OK, false)
		each(wire.OK, func(i int) wire.Command {
			return wire.Command{Kind: wire.Transfer, ID: waiting[i], Holder: holder, To: heir}
		})
		each(wire.OK, func(i int) wire.Command { return wire.Command{Kind: wire.Release, ID: waiting[i], Holder: heir} })
	}

	// Buffers grow at first, and a new segment or thread allocates now and then.
	// An allocation for each command, read or batch would spoil every round.
	// So would the look at the data folder, every 500 ms, if a busy machine made a round that long.
	var counts []uint64
	var before, after runtime.MemStats
	for range 40 {
		runtime.ReadMemStats(&before)
		for i, began := 0, time.Now(); i == 0 || i < 10 && time.Since(began) < 250*time.Millisecond; i++ {
			cycle()
		}
		runtime.ReadMemStats(&after)
		if after.Mallocs == before.Mallocs {
			return
		}
		counts = append(counts, after.Mallocs-before.Mallocs)
	}
	t.Fatalf("every round of up to 3,220 requests allocated: %v", counts)
}
