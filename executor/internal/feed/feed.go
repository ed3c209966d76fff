// Package feed keeps events for watchers, in bounded memory and without allocating.
//
// It keeps the latest events of all, and for each filter in use a feed: the
// events that the filter wants, ready to send. A feed outlives the request that
// opened it. So events that a watcher didn't ask for never push out those that
// it did, whether or not it is waiting when they happen.
package feed

import (
	"bytes"
	"errors"
	"time"

	"github.com/allocdb/allocdb/executor/internal/table"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/wire"
)

const (
	// The feeds together have this many times the room of the latest events.
	feedRoom = 8
	// A feed that nobody has asked for in this long is closed.
	linger = 10 * time.Minute
	// One that was asked for within this long is taken to have a reader.
	lively = 10 * time.Second

	workOfEvent = 3 // to encode or decode one, in the units of state.Machine.TakeWork
)

type protocols uint8

const (
	version1 protocols = 1 << iota
	later
)

// Feed is the events that one filter wants, as one version of the protocol shows them.
type Feed struct {
	// ID is below Log.Feeds, and no other open feed has it.
	ID int
	// Waiting is for the caller to count its requests in. While it has any, the feed stays open.
	Waiting int

	open, stirred bool
	protocol      protocols
	form          uint8
	hash          uint64
	chain         *Feed // in its bucket of the index

	chunks table.List
	tail   uint32
	since  position // it has every event that it wants from here on
	readAt uint64   // no reader's position is beyond this LSN

	asker any
	asked time.Duration

	filter wire.Filter
	names  [3][wire.MaxName]byte
}

func (f *Feed) wants(e *wire.Event) bool {
	want := f.filter.State
	return (want == 0 || want == e.State || want == wire.StateDrained && e.Cause == wire.CauseDrained) &&
		state.Matches(&f.filter, e.Name, e.Pool, e.Holder)
}

// Log is all that is kept for watchers. One goroutine uses it.
type Log struct {
	recent recent
	index  index
	feeds  []Feed
	spare  []*Feed // closed

	chunks   table.Table[chunk]
	chain    table.Chain
	lasts    []position // by chunk: that of its last event
	capacity uint32

	stirred []*Feed
	filling *Feed
	work    int
	swept   time.Duration
	scratch [maxEvent]byte
}

// A watcher that is between two requests has a feed too.
func feedsFor(watchers int) int { return 2 * watchers }

func chunksFor(events, watchers int) uint32 {
	return uint32(feedRoom*events*eventRoom/chunkSize + feedsFor(watchers) + 2)
}

// Memory is the most that a Log takes, in bytes.
func Memory(events, watchers int) int64 {
	return (eventRoom+8)*int64(events) + 700*int64(feedsFor(watchers)) + (chunkSize+256)*int64(chunksFor(events, watchers))
}

// Init prepares for the events after the LSN applied. It keeps the latest so
// many, a power of two, and serves so many waiting requests. Follow it with Close.
func (l *Log) Init(events, watchers int, applied uint64) error {
	feeds := feedsFor(watchers)
	l.recent.init(events, applied)
	l.index.init(feeds)
	l.feeds, l.spare, l.stirred = make([]Feed, 0, feeds), make([]*Feed, 0, feeds), make([]*Feed, 0, feeds)
	l.capacity = chunksFor(events, watchers)
	l.lasts = make([]position, l.capacity+1)
	return errors.Join(l.chunks.Grow(l.capacity), l.chain.Grow(l.capacity, 0))
}

// Close gives the memory back.
func (l *Log) Close() {
	l.chunks.Close()
	l.chain.Close()
}

// Feeds is the most feeds that can be open.
func (l *Log) Feeds() int { return cap(l.feeds) }

// Turnover counts how often half of the latest events has been replaced.
func (l *Log) Turnover() uint64 {
	v := &l.recent
	return max(2*v.next/v.count, 2*v.end/v.size)
}

// TakeWork returns the work done since it was last called, in the units of state.Machine.TakeWork.
func (l *Log) TakeWork() (work int) {
	work, l.work = l.work, 0
	return work
}

// Add records an event.
func (l *Log) Add(e *wire.Event) {
	record := l.recent.add(e)
	if l.work += workOfEvent; l.index.longest < 0 {
		return
	}
	if isPlain(e) {
		l.dispatch(e, record, version1|later)
		return
	}
	l.dispatch(e, record, later)
	if old := *e; old.ForVersion1() {
		l.dispatch(&old, old.Append(l.scratch[:0]), version1)
	}
}

// isPlain reports whether every version of the protocol shows an event the same.
func isPlain(e *wire.Event) bool { return e.Counts.Capacity == 0 && e.Cause <= wire.CauseDeleted }

// Stirred returns a feed that has had an event while requests were waiting, or nil if there are no more.
func (l *Log) Stirred() *Feed {
	last := len(l.stirred) - 1
	if last < 0 {
		return nil
	}
	f := l.stirred[last]
	f.stirred, l.stirred = false, l.stirred[:last]
	return f
}

// Request is a watch.
type Request struct {
	Filter   wire.Filter
	From     wire.EventPosition
	Version1 bool
	Asker    any           // is compared with other requests'
	Now      time.Duration // by any one clock
	Applied  uint64        // the LSN of the last command
}

// Open returns the feed that has a request's events, or nil if some have gone.
// No more requests may be waiting than Init was told of.
func (l *Log) Open(r *Request) *Feed {
	protocol, hash := later, hashFilter(&r.Filter)
	if r.Version1 {
		protocol = version1
	}
	f := *l.index.bucket(hash)
	for f != nil && (f.protocol != protocol || !same(&f.filter, &r.Filter)) {
		f = f.chain
	}
	if f == nil {
		if _, kept := l.recent.find(r.From); !kept {
			return nil
		}
		f = l.vacate(r)
		keep := func(i int, name []byte) []byte { return append(f.names[i][:0], name...) }
		f.filter = wire.Filter{State: r.Filter.State, Pool: keep(0, r.Filter.Pool), Holder: keep(1, r.Filter.Holder), Prefix: keep(2, r.Filter.Prefix)}
		f.open, f.protocol, f.form, f.hash, f.since = true, protocol, formOf(&f.filter), hash, position{LSN: r.Applied + 1}
		l.index.insert(f)
	}
	if !l.cover(f, r.From) {
		return nil
	}
	f.asker, f.asked, f.readAt = r.Asker, r.Now, r.Applied+1
	return f
}

func same(a, b *wire.Filter) bool {
	return a.State == b.State && bytes.Equal(a.Pool, b.Pool) && bytes.Equal(a.Holder, b.Holder) && bytes.Equal(a.Prefix, b.Prefix)
}

// vacate returns a closed feed. If it has to close one and all have readers, it
// takes one of the asker's own, so that going through filters harms nobody else.
func (l *Log) vacate(r *Request) *Feed {
	if n := len(l.feeds); len(l.spare) == 0 && n < cap(l.feeds) {
		l.feeds = append(l.feeds, Feed{ID: n})
		return &l.feeds[n]
	}
	if len(l.spare) == 0 {
		var oldest, own *Feed
		for i := range l.feeds {
			if f := &l.feeds[i]; f.Waiting == 0 {
				if oldest = older(oldest, f); f.asker == r.Asker {
					own = older(own, f)
				}
			}
		}
		if l.work += len(l.feeds); own != nil && r.Now-oldest.asked < lively {
			oldest = own
		}
		l.close(oldest)
	}
	f := l.spare[len(l.spare)-1]
	l.spare = l.spare[:len(l.spare)-1]
	return f
}

func older(a, b *Feed) *Feed {
	if a == nil || b.asked < a.asked {
		return b
	}
	return a
}

// cover makes a feed reach back to a position, if the latest events do.
func (l *Log) cover(f *Feed, from position) bool {
	if !before(from, f.since) {
		return true
	}
	n, kept := l.recent.find(from)
	if !kept {
		return false
	}
	l.trim(f, f.chunks.Len)
	f.since, l.filling = from, f
	l.work += workOfEvent * int(l.recent.next-n)
	for ; n < l.recent.next; n++ {
		var e wire.Event
		record := l.recent.read(n, &e)
		if f.protocol == version1 && !isPlain(&e) {
			if !e.ForVersion1() {
				continue
			}
			record = e.Append(l.scratch[:0])
		}
		if f.wants(&e) {
			l.append(f, e.Position, record)
		}
	}
	l.filling = nil
	return true
}

func (l *Log) close(f *Feed) {
	l.trim(f, f.chunks.Len)
	l.index.remove(f)
	f.open, f.asker, f.Waiting, l.spare = false, nil, 0, append(l.spare, f)
}

// Sweep closes the feeds that have long had no reader. It does so only now and then.
func (l *Log) Sweep(now time.Duration) {
	if now-l.swept < lively {
		return
	}
	l.swept = now
	for i := range l.feeds {
		if f := &l.feeds[i]; f.open && f.Waiting == 0 && now-f.asked >= linger {
			l.close(f)
		}
	}
}

// CloseFeeds is for when the watchers have all gone.
func (l *Log) CloseFeeds() {
	for i := range l.feeds {
		if f := &l.feeds[i]; f.open {
			l.close(f)
		}
	}
}
