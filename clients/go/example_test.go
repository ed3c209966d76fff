package allocdb_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	must(err)
	defer db.Close()
	must(db.Create(ctx, "seat-21A", ""))

	for _, order := range []string{"order-7", "order-8"} {
		r, err := db.Reserve(ctx, allocdb.Request{Resources: []string{"seat-21A"}, Holder: order, TTL: time.Minute})
		if errors.Is(err, allocdb.ErrBusy) {
			fmt.Println(order, "is too late")
			continue
		}
		must(err)
		must(db.Confirm(ctx, r.ID, order))
		fmt.Println(order, "has", r.Resources)
	}
	// Output:
	// order-7 has [seat-21A]
	// order-8 is too late
}

func ExampleClient_Hold() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	must(err)
	defer db.Close()
	must(db.Create(ctx, "gpu-0", "gpus"))

	h, err := db.Hold(ctx, allocdb.Request{Pool: "gpus", Holder: "job-1", TTL: time.Minute, Wait: time.Hour})
	must(err)
	defer func() { must(h.Release()) }()

	select {
	case <-h.Context().Done():
		fmt.Println("stopping:", context.Cause(h.Context()))
	case <-time.After(time.Millisecond):
		fmt.Println("trained on", h.Resources)
	}
	// Output: trained on [gpu-0]
}

func ExampleBatch() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	must(err)
	defer db.Close()

	var b allocdb.Batch
	for _, port := range []string{"8001", "8002", "8001"} {
		b.Create(port, "ports")
	}
	must(db.Do(ctx, &b))
	for i := range b.Len() {
		fmt.Println(b.Code(i))
	}
	// Output:
	// ok
	// ok
	// already_exists
}

func ExampleClient_Watch() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	must(err)
	defer db.Close()
	lsn, err := db.AppliedLSN(ctx)
	must(err)

	must(db.Create(ctx, "room-1", "rooms"))
	_, err = db.Reserve(ctx, allocdb.Request{Pool: "rooms", Holder: "guest", TTL: 20 * time.Millisecond})
	must(err)

	for e, err := range db.Watch(ctx, allocdb.Filter{Pool: "rooms"}, lsn+1) {
		must(err)
		if fmt.Println(e.Name, e.Cause); e.Cause == "expired" {
			break
		}
	}
	// Output:
	// room-1 created
	// room-1 reserved
	// room-1 expired
}

func ExampleWithKey() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	must(err)
	defer db.Close()

	for range 2 {
		var res allocdb.Result
		must(db.Create(ctx, "licence-1", "", allocdb.WithKey("import-42"), allocdb.WithResult(&res)))
		fmt.Println(res.Code, res.Replayed)
	}
	// Output:
	// ok false
	// ok true
}
