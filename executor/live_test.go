package executor_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/wire"
)

// live is a running executor, with all of its goroutines, and one session.
type live struct {
	testing.TB
	*executor.Executor
	stop    func() error
	session *executor.Session
	replies chan answer
	early   map[uint32]wire.Reply
	sent    uint32
}

type answer struct {
	id    uint32
	reply wire.Reply
}

func quietConfig(dir string) executor.Config {
	cfg := executor.DefaultConfig(dir)
	cfg.Logger = slog.New(slog.DiscardHandler)
	return cfg
}

func memoryConfig() (executor.Config, *simfs.FS) {
	cfg, fsys := quietConfig("data"), simfs.New(1)
	cfg.FS, cfg.SegmentSize = fsys, 1<<20
	return cfg, fsys
}

func runLive(t testing.TB, cfg executor.Config) *live {
	t.Helper()
	e, err := executor.Open(context.Background(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- e.Run(ctx) }()
	l := &live{TB: t, Executor: e, replies: make(chan answer, 1<<16), early: map[uint32]wire.Reply{}}
	l.session = executor.NewSession(l)
	l.stop = sync.OnceValue(func() error {
		cancel()
		defer e.Close()
		return <-ended
	})
	t.Cleanup(func() { _ = l.stop() })
	return l
}

func (l *live) Deliver(frames []byte, _ int) {
	for frames = slices.Clone(frames); len(frames) > 0; {
		id, size, _ := wire.ParseHeader(frames)
		a := answer{id: id}
		if err := a.reply.Decode(frames[wire.HeaderSize:][:size]); err != nil {
			l.Errorf("reply %d: %v", id, err)
		}
		l.replies <- a
		frames = frames[wire.HeaderSize+size:]
	}
}

var operations atomic.Uint64

func (l *live) submit(c wire.Command) (uint32, wire.Code) {
	l.sent++
	c.Operation, c.FirstSlot = wire.OperationID{}.Add(operations.Add(1)), l.Reply().Slot
	defer func() { go l.Commit() }()
	return l.sent, l.Submit(executor.Request{Session: l.session, ID: l.sent}, c.Append(nil))
}

func (l *live) query(q wire.Query) uint32 {
	l.sent++
	if code := l.Query(executor.Request{Session: l.session, ID: l.sent}, q.Append(nil)); code != wire.OK {
		l.Fatalf("%v was not queued: %v", q.Kind, code)
	}
	l.WakeQueries()
	return l.sent
}

func (l *live) expect(id uint32, want wire.Code) wire.Reply {
	l.Helper()
	for timeout := time.After(time.Minute); ; {
		if reply, ok := l.early[id]; ok {
			if delete(l.early, id); reply.Code != want {
				l.Fatalf("request %d got %v, not %v", id, reply.Code, want)
			}
			return reply
		}
		select {
		case a := <-l.replies:
			l.early[a.id] = a.reply
		case <-timeout:
			l.Fatalf("request %d got no reply", id)
		}
	}
}

func (l *live) write(c wire.Command, want wire.Code) wire.Reply {
	l.Helper()
	id, code := l.submit(c)
	if code != wire.OK {
		l.Fatalf("%v was not queued: %v", c.Kind, code)
	}
	return l.expect(id, want)
}

func (l *live) read(q wire.Query, want wire.Code) wire.Reply {
	l.Helper()
	return l.expect(l.query(q), want)
}

// writeAll keeps a thousand writes in flight, and wants them all to succeed.
func (l *live) writeAll(n int, command func(i int) wire.Command) {
	l.Helper()
	for start := 0; start < n; start += 1000 {
		first := l.sent + 1
		for i := start; i < min(n, start+1000); i++ {
			l.submit(command(i))
		}
		for id := first; id <= l.sent; id++ {
			l.expect(id, wire.OK)
		}
	}
}

func (l *live) eventually(what string, holds func(wire.Status) bool) {
	l.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(l.Status()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			l.Fatalf("never: %s", what)
		}
	}
}

func seat(i int) []byte { return fmt.Appendf(nil, "seat-%019d", i) }

func createSeat(i int) wire.Command { return wire.Command{Kind: wire.Create, Name: seat(i)} }

func reserveSeat(i int, ttl, wait uint32) wire.Command {
	return wire.Command{Kind: wire.Reserve, Names: wire.AppendName(nil, seat(i)), Count: 1, Holder: []byte("h"), TTL: ttl, Wait: wait}
}

func getSeat(i int) wire.Query { return wire.Query{Kind: wire.GetResource, Name: seat(i)} }

// stallSyncs blocks every sync until the returned function gives their result.
// stalled is closed by the first.
func stallSyncs(t *testing.T, fsys *simfs.FS) (stalled chan struct{}, resume func(error)) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	var result error
	var first, once sync.Once
	fsys.SetHook(func(op simfs.Op) error {
		if op.Kind != simfs.OpSync {
			return nil
		}
		first.Do(func() { close(stalled) })
		<-resumed
		return result
	})
	resume = func(err error) { once.Do(func() { result = err; close(resumed) }) }
	t.Cleanup(func() { resume(nil) })
	return stalled, resume
}

// quiet waits until the only syncs left to come are those of the test's own writes.
func (l *live) quiet(segmentSize int64) {
	l.eventually("a spare segment", func(s wire.Status) bool { return s.LogBytes >= uint64(2*segmentSize) })
}

func TestStalledSyncHoldsUpOnlyWrites(t *testing.T) {
	cfg, fsys := memoryConfig()
	cfg.SubmissionQueue = 8
	l := runLive(t, cfg)
	l.quiet(cfg.SegmentSize)
	lsn := l.write(createSeat(0), wire.OK).LSN

	stalled, resume := stallSyncs(t, fsys)
	first, _ := l.submit(createSeat(1))
	<-stalled
	accepted := []uint32{first}
	for i := 2; ; i++ {
		id, code := l.submit(createSeat(i))
		if code == wire.Overloaded {
			break
		}
		if accepted = append(accepted, id); code != wire.OK || len(accepted) > 9 {
			t.Fatalf("write %d to a queue of 8 got %v", len(accepted), code)
		}
	}
	l.read(getSeat(0), wire.OK)
	l.read(getSeat(1), wire.ResourceNotFound)
	l.read(wire.Query{Kind: wire.GetResource, Name: seat(0), RequiredLSN: lsn}, wire.OK)
	l.read(wire.Query{Kind: wire.GetResource, Name: seat(1), RequiredLSN: lsn + 1}, wire.FenceNotApplied)
	if len(l.early) > 0 {
		t.Fatalf("answered before their sync: %v", l.early)
	}

	batches := func(s wire.Status) (n uint64) {
		for _, count := range s.BatchSize.Counts {
			n += count
		}
		return n
	}
	before := batches(l.Status())
	resume(nil)
	for i, id := range accepted {
		if got := l.expect(id, wire.OK).LSN; got != lsn+1+uint64(i) {
			t.Fatalf("write %d took LSN %d, after %d", i, got, lsn)
		}
	}
	if n := batches(l.Status()) - before; n > 2 {
		t.Fatalf("what arrived during one sync took %d more", n-1)
	}
}

func TestFailedSyncHalts(t *testing.T) {
	cfg, fsys := memoryConfig()
	l := runLive(t, cfg)
	l.quiet(cfg.SegmentSize)
	l.write(createSeat(0), wire.OK)
	l.write(reserveSeat(0, 60_000, 0), wire.OK)
	awaiting := l.query(wire.Query{Kind: wire.Await, ID: l.write(reserveSeat(0, 60_000, 60_000), wire.Waiting).LSN})

	stalled, resume := stallSyncs(t, fsys)
	doomed, _ := l.submit(createSeat(1))
	<-stalled
	behind, _ := l.submit(createSeat(2))
	resume(syscall.EIO)
	l.expect(awaiting, wire.EngineHalted) // Run ends by itself
	if err := l.stop(); err == nil {
		t.Fatal("Run reported no failure")
	}
	for range 2 - len(l.early) {
		a := <-l.replies
		l.early[a.id] = a.reply
	}
	if !l.early[doomed].Code.IsIndefinite() || !l.early[behind].Code.IsIndefinite() {
		t.Fatalf("the writes in flight got %v", l.early)
	}
	_, code := l.submit(createSeat(3))
	ping := (&wire.Query{Kind: wire.Ping}).Append(nil)
	if read := l.Query(executor.Request{Session: l.session}, ping); code != wire.EngineHalted || read != code || l.Health() != code {
		t.Fatalf("after the halt a write gets %v, a read %v and health %v", code, read, l.Health())
	}

	fsys.SetHook(nil)
	fsys.PowerLoss()
	l = runLive(t, cfg)
	l.write(reserveSeat(0, 1, 0), wire.ResourceBusy)
	l.read(getSeat(2), wire.ResourceNotFound)
}

func TestAWriteThatFindsNoSegmentIsToldTheCause(t *testing.T) {
	cfg, fsys := memoryConfig()
	cfg.SegmentSize = 64 << 10
	l := runLive(t, cfg)
	fsys.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.OpRename && strings.HasSuffix(op.Path, ".wal") {
			return syscall.ENOENT
		}
		return nil
	})
	for i := range 100 {
		l.submit(createSeat(i))
		if reply := (<-l.replies).reply; reply.Code != wire.OK {
			if reply.Code != wire.StorageFull || !strings.Contains(string(reply.Rest), syscall.ENOENT.Error()) {
				t.Fatalf("got %v: %s", reply.Code, reply.Rest)
			}
			return
		}
	}
	t.Fatal("the segment never filled")
}

func TestStopAnswersWhatItAccepted(t *testing.T) {
	cfg, _ := memoryConfig()
	l := runLive(t, cfg)
	accepted := 0
	for code := wire.OK; code != wire.ShuttingDown; {
		if _, code = l.submit(createSeat(accepted)); code == wire.OK {
			if accepted++; accepted == 500 {
				go func() { _ = l.stop() }()
			}
		}
		if len(l.replies) > cap(l.replies)/2 {
			_ = l.stop()
		}
	}
	if err := l.stop(); err != nil || len(l.replies) != accepted {
		t.Fatalf("%d of %d writes were answered; Run said %v", len(l.replies), accepted, err)
	}
	if got := runLive(t, cfg).Status().Tables["resources"].Used; got != uint64(accepted) {
		t.Fatalf("%d of %d writes were kept", got, accepted)
	}
}

func TestExpiryOutlastsFullTables(t *testing.T) {
	cfg, _ := memoryConfig()
	cfg.Limits.Operations, cfg.ExpirationsPerTick = 200, 7
	l := runLive(t, cfg)
	l.writeAll(100, createSeat)
	l.writeAll(100, func(i int) wire.Command { return reserveSeat(i, 5, 0) })
	l.write(createSeat(100), wire.OperationTableFull)
	l.eventually("all expire, once each", func(s wire.Status) bool {
		return s.Results["expire"]["ok"] == 100 && s.ExpirationBacklog == 0
	})
	if results := l.Status().Results["expire"]; len(results) != 1 {
		t.Fatalf("the expiries gave %v", results)
	}
}

func TestIdleTablesEmptyThemselves(t *testing.T) {
	cfg, _ := memoryConfig()
	cfg.Limits.HistorySlots, cfg.Limits.RetrySlots = 1, 100
	l := runLive(t, cfg)
	l.write(createSeat(0), wire.OK)
	lsn := l.write(reserveSeat(0, 1, 0), wire.OK).LSN
	l.eventually("empty tables", func(s wire.Status) bool {
		return s.Tables["reservations"].Used+s.Tables["members"].Used+s.Tables["operations"].Used == 0
	})
	if got := l.read(wire.Query{Kind: wire.GetReservation, ID: lsn}, wire.ReservationRetired).LSN; got != lsn+1 {
		t.Fatalf("LSN %d; only the expiry should have followed %d", got, lsn)
	}
}
