package allocdb

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

func collect[T any](t testing.TB, seq iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for v, err := range seq {
		check(t, err)
		all = append(all, v)
	}
	return all
}

func TestWritesAndReadsAgree(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	var res Result
	v, err := r.db.Reserve(ctx, ask("h", "b", "a"), WithResult(&res))
	if err != nil || v.State != Reserved || v.Holder != "h" || v.Token != v.ID || v.Count != 2 || !slices.Equal(v.Resources, []string{"b", "a"}) ||
		v.TimeLeft > 10*time.Minute || v.TimeLeft < 9*time.Minute || res.Code != "ok" || fmt.Sprint(res.Reservation) != fmt.Sprint(v) {
		t.Fatal(v, res, err)
	}
	moved, err := r.db.Transfer(ctx, v.ID, "h", "i")
	if err != nil || moved.Token <= v.Token || moved.Holder != "i" {
		t.Fatal(moved, err)
	}
	check(t, r.db.Confirm(ctx, v.ID, "i", WithResult(&res)))
	got, err := r.db.GetReservation(ctx, v.ID, WithRequiredLSN(res.LSN))
	if err != nil || got.State != Confirmed || res.Reservation.State != Confirmed || got.Token != moved.Token || got.TimeLeft != 0 || len(got.Resources) != 2 {
		t.Fatal(got, res, err)
	}
	check(t, r.db.Drain(ctx, "c"))
	if p, err := r.db.GetPool(ctx, "p"); err != nil || p.Total != 4 || p.Held != 2 || p.Drained != 1 || p.Available != 1 {
		t.Fatal(p, err)
	}
	drained, mine := collect(t, r.db.ListResources(ctx, Filter{State: Drained})), collect(t, r.db.ListReservations(ctx, Filter{Holder: "i"}))
	if pools := collect(t, r.db.ListPools(ctx, Filter{})); len(drained) != 1 || !drained[0].Drained || len(mine) != 1 || mine[0].ID != v.ID || len(pools) != 1 {
		t.Fatal(drained, mine, pools)
	}
}

func TestRefusalsSayWhatIsWrong(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t, "--max-resources", "4", "--max-bundle-size", "3", "--max-command-bytes", "1024"), t.Context()
	db, held, long := r.db, r.take("h", "a"), strings.Repeat("x", 300)
	reserve := func(change func(*Request)) error {
		req := ask("h", "b")
		change(&req)
		return errOf(db.Reserve(ctx, req))
	}
	firstError := func(f Filter) error {
		for _, err := range db.ListResources(ctx, f) {
			return err
		}
		return nil
	}
	check(t, db.Drain(ctx, "d", WithKey("k")))
	for _, c := range []struct {
		err                     error
		code, resource, mention string
	}{
		{db.Create(ctx, "a", ""), "already_exists", "a", `"a"`},
		{db.Create(ctx, "e", ""), "resource_table_full", "e", "--max-resources (in a cluster, with `cluster set-limits`)"},
		{db.Delete(ctx, "a"), "resource_busy", "a", "drain"},
		{db.Drain(ctx, "c", WithKey("k")), "operation_conflict", "c", "key"},
		{errOf(db.Reserve(ctx, ask("i", "b", "a"))), "resource_busy", "a", `"a"`},
		{errOf(db.Reserve(ctx, ask("i", "b", "c", "z"))), "resource_not_found", "z", `"z"`},
		{errOf(db.Reserve(ctx, ask("i", "d"))), "resource_drained", "d", "undrain"},
		{errOf(db.Reserve(ctx, ask("i", "a", "b", "c", "d"))), "bundle_too_large", "", "at most 3"},
		{errOf(db.Reserve(ctx, Request{Pool: "p", Count: 3, Holder: "i", TTL: time.Hour})), "pool_exhausted", "", "wait"},
		{reserve(func(r *Request) { r.TTL = 0 }), "ttl_out_of_range", "", "at most 1h"},
		{reserve(func(r *Request) { r.TTL = -1 }), "ttl_out_of_range", "", "above 0"},
		{reserve(func(r *Request) { r.TTL = math.MaxInt64 }), "ttl_out_of_range", "", "at most 1h"},
		{reserve(func(r *Request) { r.TTL = (1<<32 + 100) * 10 * time.Millisecond }), "ttl_out_of_range", "", "at most 1h"},
		{reserve(func(r *Request) { r.Wait = math.MaxInt64 }), "wait_out_of_range", "", "from 0 to"},
		{reserve(func(r *Request) { r.Wait = -1 }), "invalid_request", "", "negative"},
		{reserve(func(r *Request) { r.Pool = "p" }), "invalid_request", "", "not both"},
		{reserve(func(r *Request) { r.Count = 2 }), "invalid_request", "", "count"},
		{reserve(func(r *Request) { r.Resources, r.Pool, r.Count = nil, "p", 1<<16+1 }), "invalid_request", "", "65535"},
		{reserve(func(r *Request) { r.Resources = []string{"b", "b"} }), "invalid_request", "", "repeated"},
		{reserve(func(r *Request) { r.Resources = slices.Repeat([]string{long[:128]}, 9000) }), "command_too_large", "", "--max-command-bytes"},
		{reserve(func(r *Request) { r.Holder = "" }), "invalid_request", "", "holder is empty"},
		{reserve(func(r *Request) { r.Holder = long }), "invalid_request", "", "300 bytes"},
		{db.Create(ctx, "a\n", ""), "invalid_request", "", "control"},
		{db.Confirm(ctx, held.ID, "i"), "holder_mismatch", "", "another holder"},
		{db.Revoke(ctx, held.ID), "invalid_state", "", "confirmed"},
		{errOf(db.GetResource(ctx, "z")), "resource_not_found", "z", `"z"`},
		{errOf(db.GetResource(ctx, long)), "invalid_request", "", "128"},
		{errOf(db.GetPool(ctx, "p", WithRequiredLSN(1<<60))), "fence_not_applied", "", "LSN"},
		{firstError(Filter{State: "busy"}), "invalid_request", "", "available"},
	} {
		if refused := wantRefusal(t, c.err, c.code, c.mention); refused.Resource != c.resource || errors.Is(c.err, ErrEnded) {
			t.Errorf("%v is about %q", c.err, refused.Resource)
		}
	}
	if v := r.resource("b"); v.Version != 0 {
		t.Errorf("a refused call changed %+v", v)
	}
	check(t, reserve(func(r *Request) { r.TTL = 500 * time.Microsecond }))
}

func TestDurationsRoundUp(t *testing.T) {
	const slot = 10 * time.Millisecond
	for d, want := range map[time.Duration]uint32{math.MinInt64: 0, 0: 0, 1: 1, slot: 1, slot + 1: 2, math.MaxInt64: math.MaxUint32} {
		if got := toSlots(d, &wire.Welcome{SlotNanos: uint64(slot)}); got != want {
			t.Errorf("%v is %d slots, want %d", d, got, want)
		}
	}
}

func TestReplayOfAnEndedGrantIsNoHold(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t), t.Context()
	for name, c := range map[string]struct {
		ttl  time.Duration
		end  func(id uint64) error
		code string
	}{
		"a": {time.Hour, func(id uint64) error { return r.db.Release(ctx, id, "h") }, "invalid_state"},
		"b": {time.Hour, func(id uint64) error { return errOf(r.db.Transfer(ctx, id, "h", "i")) }, "holder_mismatch"},
		"c": {time.Hour, func(id uint64) error { return errors.Join(r.db.Confirm(ctx, id, "h"), r.db.Revoke(ctx, id)) }, "reservation_revoked"},
		"d": {time.Millisecond, func(uint64) error { r.awaitCycle("d"); return nil }, "reservation_expired"},
	} {
		req := Request{Resources: []string{name}, Holder: "h", TTL: c.ttl, Key: name}
		first, err := r.db.Reserve(ctx, req)
		check(t, err)
		if c.ttl == time.Hour {
			if again, err := r.direct.Reserve(ctx, req); err != nil || !again.Replayed || again.ID != first.ID {
				t.Fatal(again, err)
			}
			check(t, errOf(r.db.Extend(ctx, first.ID, "h", c.ttl, WithKey("extend "+name))))
		}
		check(t, c.end(first.ID))
		again, err := r.direct.Reserve(ctx, req)
		res := wantRefusal(t, err, c.code, "succeeded earlier").Result
		if !errors.Is(err, ErrEnded) || again.ID != 0 || res.Code != "ok" || !res.Replayed || res.Reservation.ID != first.ID {
			t.Errorf("%s: %v, %v, %v", name, again, res, err)
		}
		if c.ttl == time.Hour {
			wantError(t, errOf(r.db.Extend(ctx, first.ID, "h", c.ttl, WithKey("extend "+name))), ErrEnded)
		}
	}
}

func TestKeysMatchTheGoldenVectors(t *testing.T) {
	data, err := os.ReadFile("../../wire/testdata/vectors.json")
	check(t, err)
	var vectors struct {
		Keys []struct{ Key, Operation string }
	}
	if check(t, json.Unmarshal(data, &vectors)); len(vectors.Keys) == 0 {
		t.Fatal("there are no keys")
	}
	for _, v := range vectors.Keys {
		if got := hex.EncodeToString(new(call).begin(wire.Create, v.Key).key[:]); got != v.Operation {
			t.Errorf("%q is %s, want %s", v.Key, got, v.Operation)
		}
	}
}

func TestKeyIsOneOperationWithTheCommandLine(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	v, err := r.db.Reserve(t.Context(), ask("h", "a"), WithKey("clé"))
	check(t, err)
	out, err := exec.Command(sidecartest.Binary(t), "reserve", "a", "--holder", "h", "--ttl", "10m", "--key", "clé", "--json", "--socket", r.Socket).Output()
	check(t, err)
	var got struct {
		ID       uint64
		Replayed bool
	}
	if check(t, json.Unmarshal(out, &got)); got.ID != v.ID || !got.Replayed {
		t.Errorf("the command line printed %s", out)
	}
}

func TestWatchYieldsCausesUntilCancelled(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	from, err := r.db.AppliedLSN(ctx)
	check(t, err)
	r.take("h", "b")
	check(t, errOf(r.db.Reserve(ctx, Request{Resources: []string{"a"}, Holder: "h", TTL: 50 * time.Millisecond})))
	var got []string
	for e, err := range r.db.Watch(ctx, Filter{Prefix: "a"}, from+1) {
		if err != nil {
			wantError(t, err, ErrUnavailable, context.Canceled)
			got = append(got, "end")
		} else if got = append(got, fmt.Sprint(e.Name, " ", e.Cause, " ", e.State, " ", e.Holder)); len(got) == 2 {
			cancel()
		}
	}
	if want := []string{"a reserved reserved h", "a expired available h", "end"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}

	r.Restart()
	for _, err := range r.db.Watch(t.Context(), Filter{}, from+1) {
		wantError(t, err, ErrWatchLagged)
	}
}

func TestLargeBatchListAndBackup(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t, "--max-operations", "5000"), t.Context()
	const n = 3*maxWindow + 1
	var b Batch
	for i := range n {
		b.Create(fmt.Sprintf("%0100d", i), "big")
	}
	check(t, r.direct.Do(ctx, &b))
	for i := range n {
		check(t, b.Err(i))
	}
	seen := map[string]bool{}
	all := collect(t, r.db.ListResources(ctx, Filter{Pool: "big"}))
	for _, v := range all {
		seen[v.Name] = true
	}
	if len(all) != n || len(seen) != n {
		t.Errorf("listed %d, of which %d differ", len(all), len(seen))
	}

	var backup bytes.Buffer
	pieces := 0
	snap, err := r.db.Backup(ctx, &backup, func(int64, int64) { pieces++ })
	if err != nil || pieces < 2 || snap.Size != int64(backup.Len()) || snap.LSN < n {
		t.Fatal(snap, pieces, err)
	}
	files, _ := filepath.Glob(filepath.Join(r.Data, "snap", "*"))
	if !slices.ContainsFunc(files, func(path string) bool {
		data, _ := os.ReadFile(path)
		return bytes.Equal(data, backup.Bytes())
	}) {
		t.Errorf("the backup is none of %v", files)
	}
	_, err = r.db.Backup(ctx, &backup, func(int64, int64) { r.proxy.once(wire.Backup, false, cut) })
	wantError(t, err, ErrUnavailable)
}
