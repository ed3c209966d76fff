// Mirror keeps its own copy of who holds each resource, and prints it whenever
// it changes. It uses the sidecar at the default socket, and runs until it is
// interrupted.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func main() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "")
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(follow(ctx, db, func(holders map[string]string) { fmt.Println(holders) }))
}

// follow starts afresh whenever the sidecar says that the copy has missed something.
func follow(ctx context.Context, db *allocdb.Client, show func(map[string]string)) error {
	for {
		if err := mirror(ctx, db, show); !errors.Is(err, allocdb.ErrWatchLagged) {
			return err
		}
	}
}

// mirror shows each resource's oldest holder, or "" if it is free, after every change.
func mirror(ctx context.Context, db *allocdb.Client, show func(map[string]string)) error {
	before, err := db.AppliedLSN(ctx)
	if err != nil {
		return err
	}
	holders, listedAt := map[string]string{}, map[string]uint64{}
	for r, err := range db.ListResources(ctx, allocdb.Filter{}) {
		if err != nil {
			return err
		}
		holders[r.Name], listedAt[r.Name] = r.Holder, r.LSN
	}
	show(holders)

	for e, err := range db.Watch(ctx, allocdb.Filter{}, before+1) {
		switch {
		case err != nil:
			return err
		case e.LSN <= listedAt[e.Name]:
			continue // the list had this change already
		case e.Cause == "deleted":
			delete(holders, e.Name)
		default:
			holders[e.Name] = e.OldestHolder
		}
		show(holders)
	}
	return nil
}
