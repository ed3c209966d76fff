package namelist

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"sync"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/wire"
)

const (
	batchSize = 4096
	// lookups at once share system calls, as a batch does.
	lookups = 64
)

// aboutOneName are the refusals that say nothing of how the other names will fare.
var aboutOneName = []string{wire.AlreadyExists.String(), wire.ResourceNotFound.String(), wire.ResourceBusy.String()}

// Outcome is the answer to the write for one name.
type Outcome struct {
	Entry
	Code     string
	Replayed bool
	LSN      uint64
	Refusal  error
	// Found is a resource that was refused because it exists. It has a capacity only if the entry has.
	Found Entry
}

// Apply sends in batches the write that add makes for each entry, and yields
// its outcome. It stops after a batch with a failure that is not about one name
// alone, and yields that as an error.
func Apply(ctx context.Context, db *allocdb.Client, entries iter.Seq[Entry], add func(*allocdb.Batch, Entry)) iter.Seq2[Outcome, error] {
	return func(yield func(Outcome, error) bool) {
		var batch allocdb.Batch
		var pending []Outcome
		flush := func() bool {
			outcomes, err := send(ctx, db, &batch, pending)
			for _, outcome := range outcomes {
				if !yield(outcome, nil) {
					return false
				}
			}
			if err != nil {
				yield(Outcome{}, err)
			}
			batch.Reset()
			pending = pending[:0]
			return err == nil
		}
		for entry := range entries {
			add(&batch, entry)
			if pending = append(pending, Outcome{Entry: entry}); len(pending) == batchSize && !flush() {
				return
			}
		}
		flush()
	}
}

// send returns those of pending that got an answer about their name.
func send(ctx context.Context, db *allocdb.Client, batch *allocdb.Batch, pending []Outcome) ([]Outcome, error) {
	err := db.Do(ctx, batch)
	outcomes := pending[:0]
	for i, o := range pending {
		r := batch.Result(i)
		o.Code, o.Replayed, o.LSN, o.Refusal = r.Code, r.Replayed, r.LSN, batch.Err(i)
		if e, ok := errors.AsType[*allocdb.RefusedError](o.Refusal); o.Refusal == nil || ok && slices.Contains(aboutOneName, e.Code) {
			outcomes = append(outcomes, o)
		} else {
			err = cmp.Or(err, o.Refusal)
		}
	}
	if lookupErr := findExisting(ctx, db, outcomes); lookupErr != nil {
		return slices.DeleteFunc(outcomes, Outcome.Misplaced), cmp.Or(err, lookupErr)
	}
	return outcomes, err
}

// Misplaced reports whether a create found its resource in another pool, or with another capacity.
func (o Outcome) Misplaced() bool { return o.Refusal != nil && o.Code == wire.AlreadyExists.String() }

func findExisting(ctx context.Context, db *allocdb.Client, outcomes []Outcome) error {
	var readers sync.WaitGroup
	var errs [lookups]error
	for first := range lookups {
		readers.Go(func() {
			for i := first; i < len(outcomes) && errs[first] == nil; i += lookups {
				if o := &outcomes[i]; o.Misplaced() {
					r, err := db.GetResource(ctx, o.Name)
					if o.Found, errs[first] = (Entry{Name: r.Name, Pool: r.Pool}), err; o.Capacity != 0 {
						o.Found.Capacity = r.Capacity
					}
				}
			}
		})
	}
	readers.Wait()
	return cmp.Or(errs[:]...)
}
