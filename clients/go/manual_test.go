package allocdb_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

// Whole programs are run by TestManualWorksFromAnotherModule.
func TestManualQuotesOnlyCodeThatIsCompiled(t *testing.T) {
	words := func(path string) (text, squeezed string) {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return string(data), strings.Join(strings.Fields(string(data)), " ")
	}
	sources, _ := filepath.Glob("../../examples/*/main.go")
	var code strings.Builder
	for _, path := range append(sources, "manual_test.go", "allocdbtest/manual_test.go") {
		_, squeezed := words(path)
		code.WriteString(squeezed)
	}
	for _, page := range []string{"go-client.md", "selling.md"} {
		text, _ := words("../../docs/" + page)
		blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1)
		if len(blocks) == 0 {
			t.Errorf("%s has no Go", page)
		}
		for _, block := range blocks {
			if !strings.HasPrefix(block[1], "package main") && !strings.Contains(code.String(), strings.Join(strings.Fields(block[1]), " ")) {
				t.Errorf("%s has code that no example has:\n%s", page, block[1])
			}
		}
	}
}

func createSeats(ctx context.Context, db *allocdb.Client, names []string) error {
	var b allocdb.Batch
	for _, name := range names {
		b.Create(name, "seats", allocdb.ExistOK())
	}
	if err := db.Do(ctx, &b); err != nil {
		return err // some writes have no answer; b.Err(i) says which
	}
	for i := range b.Len() {
		if err := b.Err(i); err != nil {
			log.Print(err) // refused
		}
	}
	return nil
}

func trainOnTwoGPUs(ctx context.Context, db *allocdb.Client, train func(context.Context, []string, uint64) error) error {
	h, err := db.Hold(ctx, allocdb.Request{Pool: "gpus", Count: 2, Holder: "job-1", TTL: 10 * time.Second, Wait: time.Hour})
	if err != nil {
		return err
	}
	defer func() { _ = h.Release() }()
	return train(h.Context(), h.Resources, h.Token)
}

func takeOrder(ctx context.Context, db *allocdb.Client, order string, seats []string, enqueue func(uint64, string) error) error {
	r, err := db.Reserve(ctx, allocdb.Request{Resources: seats, Holder: order, TTL: 10 * time.Minute, Key: order})
	if err != nil {
		return err
	}
	return enqueue(r.ID, order)
}

func work(ctx context.Context, db *allocdb.Client, id uint64, order string, pay func() error) error {
	h, err := db.Adopt(ctx, id, order, 30*time.Second, 0) // the TTL, and no wait
	if refused, ok := errors.AsType[*allocdb.RefusedError](err); ok && refused.State == allocdb.Confirmed {
		return nil // an earlier delivery has finished the sale
	} else if err != nil {
		return err
	}
	defer func() { _ = h.Release() }()
	if err := pay(); err != nil {
		return err
	}
	return h.Confirm(context.WithoutCancel(ctx))
}

func rename(ctx context.Context, db *allocdb.Client, update func(context.Context, uint64) error) error {
	h, err := db.Lock(ctx, "user:42")
	if err != nil {
		return err
	}
	defer func() { _ = h.Release() }()
	return update(h.Context(), h.Token)
}

func lockForReading(ctx context.Context, db *allocdb.Client) (*allocdb.Hold, error) {
	h, err := db.Lock(ctx, "schema", allocdb.LockShared(), allocdb.LockWait(5*time.Second))
	return h, err
}

func trainWithAPort(ctx context.Context, db *allocdb.Client, train func(ctx context.Context, gpus []string, port string) error) error {
	h, err := db.Hold(ctx, allocdb.Request{
		Claims: []allocdb.Claim{
			allocdb.AnyOf("gpus", 2), allocdb.AnyOf("ports", 1), allocdb.Amount("memory-gb", 48), allocdb.Shared("dataset"),
		},
		Holder: "job-1", TTL: 10 * time.Second, Wait: time.Hour,
	})
	if err != nil {
		return err
	}
	defer func() { _ = h.Release() }()
	gpus, port := h.Claims[0].Resources, h.Claims[1].Resources[0]
	return train(h.Context(), gpus, port)
}

func sellStanding(ctx context.Context, db *allocdb.Client, order string, pay func() error) error {
	tickets := []allocdb.Claim{allocdb.Amount("standing", 4)}
	h, err := db.Hold(ctx, allocdb.Request{Claims: tickets, Holder: order, TTL: 30 * time.Second, Key: order})
	if err != nil {
		return err
	}
	defer func() { _ = h.Release() }()
	if err := pay(); err != nil {
		return err
	}
	return h.Confirm(ctx)
}

func refundOne(ctx context.Context, db *allocdb.Client, id uint64, order, refundID string) (allocdb.Reservation, error) {
	one := []allocdb.Claim{allocdb.Amount("standing", 1)}
	left, err := db.ReleasePart(ctx, id, order, one, allocdb.WithKey(refundID))
	return left, err
}

func TestManualsClaimsAndLocksDoWhatItSays(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db, err := allocdb.Dial(ctx, sidecartest.Start(t).Socket, allocdb.WithTimeout(time.Minute))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var did []any
	err = errors.Join(
		db.Create(ctx, "gpu-0", "gpus"), db.Create(ctx, "gpu-1", "gpus"), db.Create(ctx, "8080", "ports"), db.Create(ctx, "dataset", ""),
		db.Create(ctx, "memory-gb", "", allocdb.WithCapacity(64)), db.Create(ctx, "standing", "", allocdb.WithCapacity(500)),
		sellStanding(ctx, db, "order", func() error { return nil }))
	for range 2 {
		standing, readErr := db.GetResource(ctx, "standing")
		left, refundErr := refundOne(ctx, db, standing.ReservationID, "order", "refund-1")
		did = append(did, standing.Capacity-standing.Used, left.Claims)
		_, lockErr := lockForReading(ctx, db)
		err = errors.Join(err, readErr, refundErr, lockErr,
			rename(ctx, db, func(context.Context, uint64) error { did = append(did, "renamed"); return nil }),
			trainWithAPort(ctx, db, func(_ context.Context, gpus []string, port string) error {
				did = append(did, len(gpus), port)
				return nil
			}))
	}
	const want = `[496 [3 of "standing"] renamed 2 8080 497 [3 of "standing"] renamed 2 8080]`
	if got := fmt.Sprint(did); err != nil || got != want {
		t.Errorf("%s; %v", got, err)
	}
}

func TestManualsSnippetsDoWhatItSays(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db, err := allocdb.Dial(ctx, sidecartest.Start(t).Socket, allocdb.WithTimeout(time.Minute))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	var did []string
	err = errors.Join(db.Create(ctx, "gpu-0", "gpus"), db.Create(ctx, "gpu-1", "gpus"))
	for range 2 {
		err = errors.Join(err,
			createSeats(ctx, db, []string{"a", "b"}),
			takeOrder(ctx, db, "order", []string{"a", "b"}, func(id uint64, order string) error {
				return work(ctx, db, id, order, func() error { did = append(did, "pay"); return nil })
			}),
			trainOnTwoGPUs(ctx, db, func(_ context.Context, gpus []string, _ uint64) error {
				did = append(did, fmt.Sprint("train on ", len(gpus)))
				return nil
			}))
	}
	if got := strings.Join(did, ", "); err != nil || got != "pay, train on 2, train on 2" {
		t.Errorf("%s; %v", got, err)
	}
}
