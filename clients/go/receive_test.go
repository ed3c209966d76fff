package allocdb

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/allocdb/allocdb/wire"
)

// byHand returns a client whose server answers the hello, and leaves the rest to the test.
func byHand(t *testing.T) (db *Client, server net.Conn) {
	greeted := make(chan net.Conn, 1)
	db = dial(t, listen(t, func(nc net.Conn) {
		if f, err := readFrame(nc); err == nil {
			_, _ = nc.Write(result(f.id, wire.OK, testWelcome.Append(nil)))
			greeted <- nc
		}
	}))
	server = receive(t, greeted)
	t.Cleanup(func() { _ = server.Close() })
	return db, server
}

func TestTheReadingPassesOnWhenItsCallerLeaves(t *testing.T) {
	t.Parallel()
	db, server := byHand(t)
	// ping returns once the server has the request.
	ping := func(ctx context.Context) (answer func(), wait func() error) {
		ended := make(chan error, 1)
		go func() { ended <- db.ping(ctx, &call{}) }()
		f, err := readFrame(server)
		check(t, err)
		return func() { _, _ = server.Write(result(f.id, wire.OK, nil)) }, func() error { return receive(t, ended) }
	}
	// From its second call on, a context stays watched.
	for earlier := range 4 {
		ctx, cancel := context.WithCancel(t.Context())
		for range earlier {
			answer, wait := ping(ctx)
			answer()
			check(t, wait())
		}
		answerLate, cancelled := ping(ctx)
		answer, other := ping(t.Context())
		cancel()
		if err := cancelled(); !errors.Is(err, context.Canceled) {
			t.Fatalf("after %d calls with its context, a cancelled one gave %v", earlier, err)
		}
		answerLate()
		answer()
		check(t, other())
	}

	answerFirst, first := ping(t.Context())
	answerSecond, second := ping(t.Context())
	answerFirst()
	check(t, first())
	answerSecond()
	check(t, second())

	answer, last := ping(t.Context())
	answer()
	check(t, last())
	check(t, server.Close())
	eventually(t, "the idle client to notice the close", func() bool {
		db.mu.Lock()
		defer db.mu.Unlock()
		return db.conn == nil
	})
}
