package executor_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/allocdb/allocdb/wire"
)

func (l *live) page(reply wire.Reply, record func([]byte) ([]byte, error)) (page wire.Page) {
	l.Helper()
	rest, err := page.Decode(reply.Rest)
	for i := 0; i < int(page.Count) && err == nil; i++ {
		rest, err = record(rest)
	}
	if err != nil || len(rest) > 0 || len(reply.Rest) > int(l.ReplySize(wire.Watch, 0)) {
		l.Fatalf("a page of %d bytes with %d left over: %v", len(reply.Rest), len(rest), err)
	}
	return page
}

func TestListsArePagedAndWhole(t *testing.T) {
	cfg, _ := memoryConfig()
	l := runLive(t, cfg)
	const n = 5000
	l.writeAll(n, createSeat)
	l.write(reserveSeat(n-1, 60_000, 0), wire.OK)

	var cursor uint64
	list := func(filter wire.Filter, between func()) (names []string, pages int) {
		for q := (wire.Query{Kind: wire.ListResources, Filter: filter}); pages == 0 || q.Cursor != 0; pages++ {
			cursor = max(cursor, q.Cursor)
			q.Cursor = l.page(l.read(q, wire.OK), func(b []byte) ([]byte, error) {
				var r wire.Resource
				rest, err := r.Decode(b)
				names = append(names, string(r.Name))
				return rest, err
			}).Cursor
			between()
		}
		return names, pages
	}
	if names, pages := list(wire.Filter{State: wire.StateReserved}, func() {}); pages < 2 || !slices.Equal(names, []string{string(seat(n - 1))}) {
		t.Fatalf("%d pages gave %v", pages, names)
	}
	// Rows come and go meanwhile.
	churned := 0
	names, _ := list(wire.Filter{Prefix: []byte("seat-")}, func() {
		l.write(wire.Command{Kind: wire.Delete, Name: seat(churned)}, wire.OK)
		l.write(wire.Command{Kind: wire.Create, Name: fmt.Appendf(nil, "other-%d", churned)}, wire.OK)
		churned++
	})
	if slices.Sort(names); len(names) != n || len(slices.Compact(names)) != n {
		t.Fatalf("%d names were listed, of %d", len(names), n)
	}

	if err := l.stop(); err != nil {
		t.Fatal(err)
	}
	runLive(t, cfg).read(wire.Query{Kind: wire.ListResources, Cursor: cursor}, wire.CursorExpired)
}

func (l *live) events(reply wire.Reply) (events []string, next wire.EventPosition) {
	l.Helper()
	page := l.page(reply, func(b []byte) ([]byte, error) {
		var e wire.Event
		rest, err := e.Decode(b)
		events = append(events, fmt.Sprintf("%v %s %v %s", e.Cause, strings.TrimLeft(string(e.Name), "seat-0"), e.State, e.Holder))
		return rest, err
	})
	return events, page.Next
}

func TestWatchGivesCausesInOrder(t *testing.T) {
	cfg, _ := memoryConfig()
	l := runLive(t, cfg)
	_, from := l.events(l.read(wire.Query{Kind: wire.Watch}, wire.OK))
	l.write(createSeat(1), wire.OK)
	l.write(createSeat(2), wire.OK)
	id := l.write(reserveSeat(1, 60_000, 0), wire.OK).LSN
	l.write(reserveSeat(1, 1, 60_000), wire.Waiting)
	l.write(wire.Command{Kind: wire.Release, ID: id, Holder: []byte("h")}, wire.OK)

	want := []string{"created 1 available ", "reserved 1 reserved h", "released 1 available h", "reserved 1 reserved h", "expired 1 available h"}
	var got []string
	for len(got) < len(want) {
		var events []string
		events, from = l.events(l.read(wire.Query{Kind: wire.Watch, From: from, Filter: wire.Filter{Prefix: seat(1)}}, wire.OK))
		got = append(got, events...)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}

	// A watcher that had seen everything goes on after a restart; one that hadn't is told.
	if err := l.stop(); err != nil {
		t.Fatal(err)
	}
	l = runLive(t, cfg)
	l.write(createSeat(3), wire.OK)
	if got, _ = l.events(l.read(wire.Query{Kind: wire.Watch, From: from}, wire.OK)); !slices.Equal(got, []string{"created 3 available "}) {
		t.Fatalf("got %q", got)
	}
	l.read(wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: id}}, wire.WatchLagged)
}

func TestWatcherThatFallsBehindIsTold(t *testing.T) {
	// Short names run out of places in the buffer, and long ones out of bytes.
	for _, c := range []struct{ width, kept, n int }{{6, 32_768, 34_000}, {128, 13_000, 15_000}} {
		cfg, _ := memoryConfig()
		l := runLive(t, cfg)
		name := func(i int) []byte { return fmt.Appendf(nil, "%0*d", c.width, i) }
		first := l.Reply().LSN + 1
		l.writeAll(c.n, func(i int) wire.Command { return wire.Command{Kind: wire.Create, Name: name(i), Pool: name(0)} })
		l.read(wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: first}}, wire.WatchLagged)

		i := c.n - c.kept
		for from := (wire.EventPosition{LSN: first + uint64(i)}); i < c.n; {
			from = l.page(l.read(wire.Query{Kind: wire.Watch, From: from}, wire.OK), func(b []byte) ([]byte, error) {
				var e wire.Event
				rest, err := e.Decode(b)
				if string(e.Name) != string(name(i)) || string(e.Pool) != string(name(0)) {
					t.Fatalf("event %d is about %q in %q", i, e.Name, e.Pool)
				}
				i++
				return rest, err
			}).Next
		}
	}
}

func TestWatchersAreBounded(t *testing.T) {
	cfg, _ := memoryConfig()
	cfg.Watchers = 1
	l := runLive(t, cfg)
	q := wire.Query{Kind: wire.Watch, From: wire.EventPosition{LSN: l.Reply().LSN + 1}}
	first, second := l.query(q), l.query(q)
	l.expect(second, wire.Overloaded)
	if events, next := l.events(l.expect(first, wire.OK)); len(events) > 0 || next != q.From {
		t.Fatalf("with nothing to report, a watch gave %q and %v", events, next)
	}
}
