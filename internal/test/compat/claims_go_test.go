//go:build compat

package compat

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func TestTodaysGoClientSaysWhatTheFirstReleaseLacks(t *testing.T) {
	t.Parallel()
	ctx := soon(t)
	db, err := allocdb.Dial(ctx, releases[0].start(t).Socket)
	check(t, err)
	defer db.Close()
	reserve := func(c allocdb.Claim) (allocdb.Reservation, error) {
		return db.Reserve(ctx, allocdb.Request{Claims: []allocdb.Claim{c}, Holder: "h", TTL: time.Minute})
	}

	// What protocol 1 can say works, however it is written.
	var r allocdb.Reservation
	for name, claim := range map[string]allocdb.Claim{"a": allocdb.Whole("a"), "b": allocdb.AnyOf("pool-b", 1)} {
		check(t, db.Create(ctx, name, "pool-"+name, allocdb.WithCapacity(1)))
		if r, err = reserve(claim); err != nil || len(r.Claims) != 1 || !slices.Equal(r.Claims[0].Resources, []string{name}) {
			t.Fatal(r, err)
		}
		_, err = db.Extend(ctx, r.ID, "h", time.Minute)
		check(t, err)
		if v, err := db.GetResource(ctx, name); err != nil || v.Capacity != 1 || v.Used != 1 || v.Holders != 1 {
			t.Fatal(v, err)
		}
	}

	before, err := db.AppliedLSN(ctx)
	check(t, err)
	lacks := map[string]error{
		"capacities": db.Create(ctx, "c", "", allocdb.WithCapacity(2)), "resize": db.Resize(ctx, "a", 2), "evict": db.Evict(ctx, r.ID),
	}
	_, lacks["amounts"] = reserve(allocdb.Amount("a", 1))
	_, lacks["shared claims"] = reserve(allocdb.Shared("a"))
	_, lacks["locks"] = db.Lock(ctx, "c")
	_, lacks["partial releases"] = db.ReleasePart(ctx, r.ID, "h", []allocdb.Claim{allocdb.Whole(r.Resources[0])})
	lacks["by resource"] = nil
	for _, err := range db.ListReservations(ctx, allocdb.Filter{Resource: "a"}) {
		lacks["by resource"] = err
	}
	for what, err := range lacks {
		e, ok := errors.AsType[*allocdb.RefusedError](err)
		if !ok || e.Code != "unsupported_version" || !strings.Contains(e.Message, "needs a newer sidecar") || !strings.Contains(e.Message, what) {
			t.Errorf("%s: %v", what, err)
		}
	}
	if after, err := db.AppliedLSN(ctx); err != nil || after != before {
		t.Errorf("the log went from %d to %d: %v", before, after, err)
	}
}
