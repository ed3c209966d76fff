package wheel

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/allocdb/allocdb/executor/internal/table"
)

func TestOrderSurvivesLagAndGrowth(t *testing.T) {
	type hold struct {
		row      uint32
		deadline uint64
	}
	rng := rand.New(rand.NewPCG(3, 3))
	var chain table.Chain
	var w Wheel
	var model []hold
	var now uint64
	if err := chain.Grow(40, 0); err != nil {
		t.Fatal(err)
	}
	for _, span := range []uint32{1, 7, 8, 100} {
		if err := w.Grow(&chain, span); err != nil {
			t.Fatal(err)
		}
		for range 2000 {
			row := 1 + rng.Uint32N(40)
			if at := slices.IndexFunc(model, func(h hold) bool { return h.row == row }); at >= 0 {
				w.Remove(row, model[at].deadline)
				model = slices.Delete(model, at, at+1)
			} else {
				model = append(model, hold{row, now + 1 + rng.Uint64N(uint64(span))})
				w.Add(row, model[len(model)-1].deadline)
			}
			if rng.IntN(20) == 0 {
				now += rng.Uint64N(3 * uint64(span)) // often more than a whole turn
				w.Advance(now)
			}
			got := slices.Collect(chain.All(w.Overdue()))
			for _, list := range w.Spokes() {
				got = slices.AppendSeq(got, chain.All(list))
			}
			slices.SortStableFunc(model, func(a, b hold) int { return cmp.Compare(a.deadline, b.deadline) })
			if !slices.EqualFunc(got, model, func(row uint32, h hold) bool { return row == h.row }) || int(w.Len()) != len(model) {
				t.Fatalf("at slot %d the order is %v, not that of %v", now, got, model)
			}
		}
	}
}
