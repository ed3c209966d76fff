package executor

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// follower is a watcher with a session of its own.
type follower struct {
	r             *rig
	session       *Session
	query         wire.Query
	asking        bool
	code          wire.Code
	pages, events int
}

func (r *rig) follower(filter wire.Filter) *follower {
	f := &follower{r: r, query: wire.Query{Kind: wire.Watch, Filter: filter}}
	f.session = NewSession(f)
	f.ask()
	r.settle(StageApply)
	return f
}

func (f *follower) ask() {
	if f.asking || f.code != wire.OK {
		return
	}
	f.asking, f.code = true, f.r.e.Query(Request{Session: f.session, ID: 1}, f.query.Append(nil))
}

// Deliver implements Sink.
func (f *follower) Deliver(frame []byte, _ int) {
	if len(frame) == 0 {
		return
	}
	var reply wire.Reply
	var page wire.Page
	f.r.must(reply.Decode(frame[wire.HeaderSize:]))
	if f.asking, f.code = false, reply.Code; f.code == wire.OK {
		_, err := page.Decode(reply.Rest)
		f.r.must(err)
		f.query.From, f.pages, f.events = page.Next, f.pages+1, f.events+int(page.Count)
	}
}

// catchUp reads until the follower has had so many events in all.
func (f *follower) catchUp(events int) {
	f.r.t.Helper()
	for range 1000 {
		if f.events >= events || f.code != wire.OK {
			break
		}
		f.ask()
		f.r.pass(rigSlot)
	}
	if f.code != wire.OK || f.events != events {
		f.r.t.Fatalf("a watcher of %+v has had %d events of %d, and then %v", f.query.Filter, f.events, events, f.code)
	}
}

func newWatchedRig(t *testing.T, latest int) *rig {
	return newBusyRig(t, 0, func(c *Config) { c.Watchers, c.WatchEvents = 256, latest })
}

func TestWatchersDoNotLagThroughEventsThatTheyDidNotAskFor(t *testing.T) {
	r := newWatchedRig(t, 256)
	var followers []*follower
	for i := range 100 {
		filters := []wire.Filter{{Pool: []byte("quiet")}, {Holder: []byte("ann")}, {Prefix: []byte("room")}, {State: wire.StateReserved},
			{Pool: []byte("quiet"), Holder: []byte("ann"), Prefix: []byte("room-1"), State: wire.StateReserved}}
		followers = append(followers, r.follower(filters[i%5]))
	}
	stuck := r.follower(wire.Filter{})
	flood := func(name string) {
		// Half are parked, and half between two requests.
		for _, f := range followers[:50] {
			f.ask()
		}
		r.settle()
		r.many(40_000, func(i int) wire.Command { return createCommand(fmt.Sprint(name, i, strings.Repeat("x", 20)), "busy") })
	}
	flood("before-")
	r.ok(createCommand("room-1", "quiet"))
	r.ok(reserveCommand("ann", time.Minute, "room-1"))
	flood("after-")
	for i, f := range followers {
		if f.catchUp([]int{2, 1, 2, 1, 1}[i%5]); f.pages > 3 {
			t.Fatalf("a watcher was sent %d pages", f.pages)
		}
	}
	stuck.ask()
	if r.settle(); stuck.code != wire.WatchLagged {
		t.Fatalf("a watcher of everything that stopped reading got %v", stuck.code)
	}
}

func TestALoneWatcherSeesManyLargeBundlesExpireTogether(t *testing.T) {
	const bundles = 130
	r, long := newWatchedRig(t, DefaultConfig("").WatchEvents), strings.Repeat("x", wire.MaxName)
	r.many(bundles*largeBundle, func(i int) wire.Command { return createCommand(fmt.Sprintf("%0128d", i), long) })
	c := reserveAnyCommand(largeBundle, time.Second)
	c.Pool, c.Holder = []byte(long), []byte(long)
	r.many(bundles, func(int) wire.Command { return c })
	f := r.follower(wire.Filter{})
	r.pass(2 * time.Second)
	f.catchUp(bundles * largeBundle)
}

func TestSmallPagesArePacedButARareEventIsNot(t *testing.T) {
	const watchers, writes, gap = 250, 1000, pageGap / 2
	r := newWatchedRig(t, 256)
	rare := r.follower(wire.Filter{Pool: []byte("rare")})
	rare.ask()
	var followers []*follower
	for range watchers {
		followers = append(followers, r.follower(wire.Filter{}))
	}
	for i := range writes {
		for _, f := range followers {
			f.ask()
		}
		r.clock.advance(gap)
		r.ok(createCommand(fmt.Sprint("seat-", i), "seats"))
	}
	pages := -watchers
	for _, f := range followers {
		if pages += f.pages; f.events < writes/3 {
			t.Fatalf("a watcher has had only %d events", f.events)
		}
	}
	if most := int(writes*gap/pageGap) + pageBurst + watchers; pages > most {
		t.Fatalf("%d writes led to %d pages, not at most %d", writes, pages, most)
	}
	if r.ok(createCommand("pearl", "rare")); rare.events != 1 {
		t.Fatal("the rare event is held back")
	}
	for _, f := range followers {
		f.catchUp(writes + 1)
	}
}

func TestAParkedWatcherGoesOnAfterACleanRestart(t *testing.T) {
	r := newRig(t).start()
	f := r.follower(wire.Filter{Pool: []byte("quiet")})
	f.ask()
	r.ok(createCommand("other", "busy"))
	r.stop()
	r.start().ok(createCommand("room", "quiet"))
	f.catchUp(1)
}

func TestAParkedWatcherGoesOnUnderTheNextLeader(t *testing.T) {
	c := formed(t, 3)
	first := c.leader()
	f := &follower{r: first.rig, query: wire.Query{Kind: wire.Watch, Filter: wire.Filter{Pool: []byte("quiet")}}}
	f.session = NewSession(f)
	first.e.Admit(f.session)
	for i := range 5 * first.cfg.WatchEvents {
		f.ask()
		c.clock.advance(pageGap)
		first.write(wire.OK, createCommand(fmt.Sprint("seat-", i), "busy"))
	}
	first.down()
	second := c.leader()
	second.write(wire.OK, createCommand("room", "quiet"))
	f.r, f.session, f.asking = second.rig, NewSession(f), false
	second.e.Admit(f.session)
	f.ask()
	if c.until("a page", func() bool { return !f.asking }); f.code != wire.OK || f.events != 1 {
		t.Fatalf("the watcher got %v, and %d events", f.code, f.events)
	}
}
