package linearize

import (
	"flag"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/internal/test/sim"
	"github.com/allocdb/allocdb/internal/test/sim/model"
	"github.com/allocdb/allocdb/internal/vfs"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

var kills = flag.Int("kills", 12, "how often the sidecar is killed, at least")

const (
	clients        = 64
	callsInOneLife = 700
	patience       = 2 * time.Minute
)

// recording is a run: what the clients saw, and the whole log.
type recording struct {
	history
	log     []model.Entry
	end     *log.Position
	markers int
}

// readLog adds the frames since the last time. The sidecar must be down.
func (r *recording) readLog(t *testing.T, data string) {
	scan, err := log.Scan(vfs.OS(), filepath.Join(data, "wal"), log.ScanOptions{From: r.end, FromOrigin: r.end == nil}, func(f *log.Frame) error {
		switch f.Type {
		case log.Commands:
			r.log = append(r.log, model.Commands(f.LSN, f.Slot, f.Payload)...)
		case log.Clock:
			r.log = append(r.log, model.Entry{LSN: f.End.LSN, Slot: f.Slot})
		case log.Marker:
			r.markers++
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	r.end = &scan.End
}

func (r *recording) waitForCalls(t *testing.T, more int) {
	for began, goal := time.Now(), 0; ; time.Sleep(time.Millisecond) {
		r.mu.Lock()
		calls, failed := len(r.calls), r.failed
		r.mu.Unlock()
		if goal == 0 {
			goal = calls + more
		}
		if failed != nil || time.Since(began) > patience {
			t.Fatalf("the clients are stuck after %d calls: %v", calls, failed)
		}
		if calls >= goal {
			return
		}
	}
}

// review checks the log by itself, and readies it for the model. It returns how often each situation arose.
func (r *recording) review(t *testing.T) sim.Counts {
	counts := sim.Counts{}
	if err := sim.Review(r.log, counts); err != nil {
		t.Fatal(err)
	}
	return counts
}

// lacks names something that the run has yet to exercise, if there is anything.
func (r *recording) lacks(t *testing.T) string {
	situations := r.review(t)
	for _, s := range []string{"a reader behind a waiting writer", "a small amount behind a large one", "a partly held member set aside", "a waiter on several pools"} {
		if situations[s] == 0 {
			return s
		}
	}
	m, done, replays := model.New(), map[wire.Kind]bool{}, 0
	for _, e := range r.log {
		a, _ := m.Apply(e) // check reports errors
		if kind := decode(e).Kind; a.Replayed {
			replays++
		} else if a.Code == wire.OK {
			done[kind] = true
		}
	}
	others := []wire.Kind{wire.Expire, wire.TimeOut, wire.Away, wire.Back}
	for kind := wire.Create; kind <= wire.Back; kind++ {
		if (kind <= wire.Evict && kind != wire.Acknowledge || slices.Contains(others, kind)) && !done[kind] {
			return "a successful " + kind.String()
		}
	}
	switch {
	case replays == 0:
		return "a kill between a commit and its reply"
	case r.markers < 3:
		return "three checkpoints"
	}
	return ""
}

func record(t *testing.T) *recording {
	// Each process takes one checkpoint. That deletes no segment which readLog has yet to read.
	sidecar := sidecartest.Start(t, "--segment-size", "256KiB", "--checkpoint-commands", "200", "--checkpoint-min-interval", "24h",
		"--slot-duration", slot.String(), "--history-window", "1h", "--retry-window", "1h")
	r := &recording{history: history{origin: time.Now()}}
	defer r.over.Store(true)
	for range clients {
		r.start(t, sidecar.Socket, (*client).turn)
	}
	killed := 0
	for lacking := "enough kills"; lacking != ""; {
		if killed == *kills+200 {
			t.Fatalf("%d kills went by without %s", killed, lacking)
		}
		r.waitForCalls(t, callsInOneLife/2+rand.IntN(callsInOneLife))
		sidecar.Kill()
		r.readLog(t, sidecar.Data)
		// While the sidecar is down, so that the history doesn't grow meanwhile.
		if killed++; killed >= *kills {
			lacking = r.lacks(t)
		}
		sidecar.Start()
	}
	r.waitForCalls(t, clients) // the last start must serve too
	if r.finish(); r.failed != nil {
		t.Fatal(r.failed)
	}
	sidecar.Stop()
	r.readLog(t, sidecar.Data)
	t.Logf("%d calls, %d kills, %d checkpoints, %d LSNs; %v", len(r.calls), killed, r.markers, r.end.LSN, r.review(t))
	return r
}

func TestKilledUnderContention(t *testing.T) {
	r := record(t)
	if err := check(r.calls, r.log); err != nil {
		t.Fatal(err)
	}
	r.doctor(t)
}

// doctor requires the same check to reject the same history with one thing changed.
func (r *recording) doctor(t *testing.T) {
	first := func(t *testing.T, kind wire.Kind, code string) int {
		best := -1
		for i, k := range r.calls {
			if k.command.Kind == kind && k.result.Code == code && !k.result.Replayed && (best < 0 || k.result.LSN < r.calls[best].result.LSN) {
				best = i
			}
		}
		if best < 0 {
			t.Fatalf("no %v got %s", kind, code)
		}
		return best
	}
	for _, doctored := range []struct {
		name, verdict string
		change        func(*testing.T, *recording)
	}{
		{"a second holder", errNotLinearizable.Error(), func(t *testing.T, d *recording) {
			d.calls[first(t, wire.Reserve, "resource_busy")].result.Code = "ok"
		}},
		{"a unit too many", errNotLinearizable.Error(), func(t *testing.T, d *recording) {
			i := slices.IndexFunc(d.calls, func(k call) bool { return k.command.Kind == wire.ReserveClaims && k.result.Code == "ok" })
			if i < 0 {
				t.Fatal("no claim was granted")
			}
			granted := &d.calls[i].result.Reservation
			granted.Claims = append(slices.Clone(granted.Claims), allocdb.Amount("standing", 1))
		}},
		{"a stale read", errNotLinearizable.Error(), func(t *testing.T, d *recording) {
			k := &d.calls[first(t, wire.GetResource, "ok")]
			k.began = r.now()
			k.end = k.began + 1
		}},
		{"a lost write", "lost", func(t *testing.T, d *recording) {
			lsn := d.calls[first(t, wire.Release, "ok")].result.LSN
			d.log = d.log[:slices.IndexFunc(d.log, func(e model.Entry) bool { return e.LSN == lsn })]
		}},
		{"an early expiry", "early", func(_ *testing.T, d *recording) {
			for i := range d.calls {
				d.calls[i].began /= 100_000
				d.calls[i].end /= 100_000
			}
		}},
		// A retry under a new operation id looks like this: a write that no call accounts for.
		{"a write that ran twice", "ran twice", func(t *testing.T, d *recording) {
			i := first(t, wire.Release, "ok")
			d.calls = slices.Delete(d.calls, i, i+1)
		}},
	} {
		t.Run("rejects "+doctored.name, func(t *testing.T) {
			d := &recording{history: history{calls: slices.Clone(r.calls)}, log: r.log}
			doctored.change(t, d)
			if err := check(d.calls, d.log); err == nil || !strings.HasPrefix(err.Error(), doctored.verdict) {
				t.Fatalf("the verdict is %v, not %q", err, doctored.verdict)
			}
		})
	}
}
