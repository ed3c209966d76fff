// Checkout sells seats: it holds them while the customer pays, and keeps them
// only if the payment goes through. It uses the sidecar at the default socket.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func main() {
	if err := run(context.Background(), "", os.Stdout); err != nil {
		log.Fatal(err)
	}
}

var errDeclined = errors.New("the card was declined")

// checkout gives the order all of its seats or none.
func checkout(ctx context.Context, db *allocdb.Client, order string, seats []string, pay func() error) error {
	// With the order as its key, a form that is submitted twice makes one reservation.
	r, err := db.Reserve(ctx, allocdb.Request{Resources: seats, Holder: order, TTL: 10 * time.Minute, Key: order})
	if err != nil {
		return err
	}
	if r.State == allocdb.Confirmed {
		return nil // paid for the first time round
	}
	if err := pay(); err != nil {
		// Should the release fail, the TTL frees the seats.
		return errors.Join(err, db.Release(ctx, r.ID, order))
	}
	err = db.Confirm(ctx, r.ID, order)
	if unknown, ok := errors.AsType[*allocdb.OutcomeUnknownError](err); ok {
		// The customer has paid, so find out before deciding on a refund.
		_, err = unknown.Retry(context.WithoutCancel(ctx))
	}
	return err
}

func run(ctx context.Context, socket string, out io.Writer) error {
	db, err := allocdb.Dial(ctx, socket)
	if err != nil {
		return err
	}
	defer db.Close()

	// Names of its own let the example be run again.
	show := fmt.Sprintf("show-%d/", time.Now().UnixNano())
	a, b, c := show+"21A", show+"21B", show+"21C"
	for _, seat := range []string{a, b, c} {
		if err := db.Create(ctx, seat, ""); err != nil {
			return err
		}
	}

	for _, o := range []struct {
		name    string
		seats   []string
		payment error
	}{
		{"order-1", []string{a, b}, errDeclined},
		{"order-2", []string{a, b}, nil},
		{"order-2", []string{a, b}, nil},
		{"order-3", []string{c, b}, nil},
	} {
		err := checkout(ctx, db, show+o.name, o.seats, func() error {
			_, _ = fmt.Fprintf(out, "%s: charging the card\n", o.name)
			return o.payment
		})
		refused, _ := errors.AsType[*allocdb.RefusedError](err)
		switch {
		case err == nil:
			_, _ = fmt.Fprintf(out, "%s: sold\n", o.name)
		case errors.Is(err, allocdb.ErrBusy):
			_, _ = fmt.Fprintf(out, "%s: seat %s is taken\n", o.name, refused.Resource[len(show):])
		case errors.Is(err, errDeclined):
			_, _ = fmt.Fprintf(out, "%s: %v\n", o.name, err)
		default:
			return err
		}
	}
	return nil
}
