// Package allocdb is the Go client of the AllocDB sidecar, which hands out
// scarce resources, never to more holders than there is room for.
//
//	db, err := allocdb.Dial(ctx, "")
//	r, err := db.Reserve(ctx, allocdb.Request{Resources: []string{"seat-21A"}, Holder: "order-7", TTL: time.Minute})
//	if errors.Is(err, allocdb.ErrBusy) { ... }
//	err = db.Confirm(ctx, r.ID, "order-7")
//
// A request can also take an [Amount] of a counted resource, a [Shared] claim or
// [AnyOf] a pool, in any mix. [Client.Lock] locks a name with no set-up.
//
// Share one [Client]. It reconnects and retries by itself, and a write takes
// effect at most once however often it is sent. A call that fails returns a
// [RefusedError], an [UnavailableError] or an [OutcomeUnknownError]; only after
// the last can the call have changed anything.
package allocdb

// Reading order: call.go has the state of a request, retry.go moves it through
// its attempts, conn.go carries each attempt, and wait.go adds queueing and
// what follows a cancellation. enter.go starts a Hold and hold.go keeps it.
// claim.go writes and reads claims, and lock.go makes a Hold of one.
// One mutex, Client.mu, guards all that they share.
