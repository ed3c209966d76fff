package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

// books are kept from the buyers' receipts alone, and never from the sidecar's counts.
type books struct {
	kept                           map[string]int // tickets, by order
	sold, refunded, expired, kills int
}

func (b *books) enter(r receipt) {
	switch r.outcome {
	case sold:
		b.kept[r.ID] = r.Tickets - r.Refund
		b.sold += r.Tickets - r.Refund
		b.refunded += r.Refund
	case expired:
		b.expired++
	}
	if r.killed {
		b.kills++
	}
}

// sellOut makes a new stock and sells all of it. It calls progress after each thousand tickets.
func sellOut(ctx context.Context, socket string, out io.Writer, progress func(sold int)) (*books, error) {
	db, err := dial(ctx, socket)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	// A name of its own lets the example be run again.
	stock := fmt.Sprintf("standing-%d", time.Now().UnixNano())
	if err := db.Create(ctx, stock, "", allocdb.WithCapacity(capacity)); err != nil {
		return nil, err
	}
	crowd := make([]*buyer, buyers)
	for i := range crowd {
		crowd[i] = &buyer{socket: socket, stock: stock, number: i, random: rand.New(rand.NewPCG(1, uint64(i)))}
		defer crowd[i].stop()
	}

	// Tickets come back from abandoned orders, so the buyers come back for them.
	b := &books{kept: map[string]int{}}
	for left, reported := capacity, 0; left > 0; {
		err := rush(ctx, crowd, func(r receipt) {
			if b.enter(r); b.sold >= reported+1000 {
				reported += 1000
				progress(reported)
			}
		})
		if err != nil {
			return nil, err
		}
		if left, err = audit(ctx, db, stock, b); err != nil {
			return nil, err
		}
		_, _ = fmt.Fprintf(out, "%d sold + %d left = %d\n", b.sold, left, b.sold+left)
	}
	_, _ = fmt.Fprintf(out, "sold out in %d orders; %d tickets were refunded, %d orders expired, %d buyers were killed in mid-order\n",
		len(b.kept), b.refunded, b.expired, b.kills)
	return b, nil
}

// rush lets all the buyers shop at once, until each has found the stock empty.
func rush(ctx context.Context, crowd []*buyer, enter func(receipt)) error {
	receipts, errs := make(chan receipt), make([]error, len(crowd))
	go func() {
		var shopping sync.WaitGroup
		for i, b := range crowd {
			shopping.Go(func() { errs[i] = b.shop(ctx, receipts) })
		}
		shopping.Wait()
		close(receipts)
	}()
	for r := range receipts {
		enter(r)
	}
	return errors.Join(errs...)
}

// audit waits for the abandoned orders to expire, checks every order in the books
// against the sidecar, and returns how many tickets that has left.
func audit(ctx context.Context, db *allocdb.Client, stock string, b *books) (left int, err error) {
	for unpaid := true; unpaid; {
		unpaid = false
		for _, err := range db.ListReservations(ctx, allocdb.Filter{Resource: stock, State: allocdb.Reserved}) {
			if err != nil {
				return 0, err
			}
			unpaid = true
			time.Sleep(ttl / 20)
			break
		}
	}
	for r, err := range db.ListReservations(ctx, allocdb.Filter{Resource: stock}) {
		if err != nil {
			return 0, err
		}
		if has := r.Claims[0].Amount; has != b.kept[r.Holder] {
			return 0, fmt.Errorf("order %s has %d tickets, and the books say %d", r.Holder, has, b.kept[r.Holder])
		}
	}
	v, err := db.GetResource(ctx, stock)
	if err != nil {
		return 0, err
	}
	if left = v.Capacity - v.Used; left < 0 || b.sold+left != capacity || v.Holders != len(b.kept) {
		return 0, fmt.Errorf("the books have %d tickets in %d orders, and the sidecar %d of %d in %d", b.sold, len(b.kept), v.Used, v.Capacity, v.Holders)
	}
	return left, nil
}
