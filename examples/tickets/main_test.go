package main

import (
	"context"
	"os"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

func TestMain(m *testing.M) {
	if os.Getenv(buyerVariable) != "" {
		main()
		return
	}
	m.Run()
}

func TestSoldAndLeftAddUpThroughRefundsExpiriesAndKills(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	s, crashes := sidecartest.Start(t), 0
	var out strings.Builder
	b, err := sellOut(ctx, s.Socket, &out, func(sold int) {
		if sold%3000 == 0 {
			s.Restart()
			crashes++
		}
	})
	if t.Log("\n", &out); err != nil {
		t.Fatal(err)
	}
	if b.sold != 10_000 || b.refunded == 0 || b.expired == 0 || b.kills == 0 || crashes != 3 {
		t.Errorf("%d sold, with %d crashes of the sidecar", b.sold, crashes)
	}
}

func TestAuditFindsBooksThatAreWrong(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db, err := dial(ctx, sidecartest.Start(t).Socket)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	if err := db.Create(ctx, "stock", "", allocdb.WithCapacity(capacity)); err != nil {
		t.Fatal(err)
	}
	r, err := db.Reserve(ctx, allocdb.Request{Claims: []allocdb.Claim{allocdb.Amount("stock", 3)}, Holder: "a", TTL: time.Hour})
	if err == nil {
		err = db.Confirm(ctx, r.ID, "a")
	}
	if err != nil {
		t.Fatal(err)
	}
	if left, err := audit(ctx, db, "stock", &books{kept: map[string]int{"a": 3}, sold: 3}); err != nil || left != capacity-3 {
		t.Fatal(left, err)
	}
	for _, wrong := range []*books{{kept: map[string]int{"b": 3}, sold: 3}, {kept: map[string]int{"a": 3, "b": 1}, sold: 4}} {
		if _, err := audit(ctx, db, "stock", wrong); err == nil {
			t.Errorf("%v passed", wrong)
		}
	}
}
