// Tickets sells a stock of 10,000 tickets to 64 buyers, each a process of its own,
// until none is left. Some orders are partly refunded, some are abandoned and
// expire, and some buyers are killed in the middle of one. At the end it checks
// its own books against the sidecar's.
//
// It uses the sidecar at the default socket. You may kill that too, and start it
// again within a minute.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

const (
	capacity = 10_000
	buyers   = 64
	// ttl is short so that abandoned orders don't make the example slow.
	ttl = time.Second
	// buyerVariable has the socket, in a process that is to be a buyer.
	buyerVariable = "TICKETS_BUYER"
)

func main() {
	var err error
	if socket := os.Getenv(buyerVariable); socket != "" {
		err = serveOrders(context.Background(), socket, os.Stdin, os.Stdout)
	} else {
		_, err = sellOut(context.Background(), allocdb.DefaultSocket(), os.Stdout, func(sold int) { fmt.Println("sold", sold) })
	}
	if err != nil {
		log.Fatal(err)
	}
}

// An order is what a customer does.
type order struct {
	ID, Stock string
	Tickets   int
	Abandon   bool // the customer leaves without paying
	Refund    int  // tickets given back after the sale, fewer than all
}

// An outcome is what became of an order.
type outcome string

const (
	sold    outcome = "sold"
	refused outcome = "refused" // too few tickets were left
	expired outcome = "expired" // or soon will be
)

// buy carries out an order. Every write has a key, so a buyer that takes the order
// over from one that was killed repeats nothing, and comes to the same outcome.
func buy(ctx context.Context, db *allocdb.Client, o order) (outcome, error) {
	r, err := db.Reserve(ctx, allocdb.Request{
		Claims: []allocdb.Claim{allocdb.Amount(o.Stock, o.Tickets)},
		Holder: o.ID, TTL: ttl, Key: o.ID,
	})
	if err == nil && !o.Abandon {
		err = db.Confirm(ctx, r.ID, o.ID, allocdb.WithKey(o.ID+"/confirm"))
	}
	switch {
	case errors.Is(err, allocdb.ErrBusy):
		return refused, nil
	case errors.Is(err, allocdb.ErrExpired), errors.Is(err, allocdb.ErrEnded), err == nil && o.Abandon:
		return expired, nil
	case err == nil && o.Refund > 0:
		part := []allocdb.Claim{allocdb.Amount(o.Stock, o.Refund)}
		_, err = db.ReleasePart(ctx, r.ID, o.ID, part, allocdb.WithKey(o.ID+"/refund"))
	}
	return sold, err
}

// serveOrders is a buyer's life: it answers each order with its outcome.
func serveOrders(ctx context.Context, socket string, in io.Reader, out io.Writer) error {
	db, err := dial(ctx, socket)
	if err != nil {
		return err
	}
	defer db.Close()
	for orders := json.NewDecoder(in); orders.More(); {
		var o order
		if err := orders.Decode(&o); err != nil {
			return err
		}
		result, err := buy(ctx, db, o)
		if err != nil {
			return fmt.Errorf("order %s: %w", o.ID, err)
		}
		if _, err := fmt.Fprintln(out, result); err != nil {
			return err
		}
	}
	return nil
}

func dial(ctx context.Context, socket string) (*allocdb.Client, error) {
	return allocdb.Dial(ctx, socket, allocdb.WithTimeout(time.Minute))
}
