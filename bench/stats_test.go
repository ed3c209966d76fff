package main

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestQuantilesFollowTheSortedSamples(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var halves [2]histogram
	samples := make([]time.Duration, 10_000)
	for i := range samples {
		samples[i] = time.Duration(math.Exp(random.Float64() * 25))
		halves[i%2].add(samples[i], 1)
	}
	slices.Sort(samples)
	h := &halves[0]
	h.merge(&halves[1])
	for _, q := range []float64{0.001, 0.1, 0.25, 0.5, 0.99, 0.999, 1} {
		exact := samples[int(math.Ceil(q*10_000))-1]
		if got := h.quantile(q); got < exact || got > exact+exact/256 {
			t.Errorf("quantile %v is %d, want %d or up to 0.4%% more", q, got, exact)
		}
	}
}

func TestHistogramWeighsBatchesAndHoldsAnyDuration(t *testing.T) {
	var h histogram
	h.add(-1, 1)
	h.add(100, 98)
	h.add(math.MaxInt64, 1)
	if got := [...]time.Duration{h.quantile(0.01), h.quantile(0.99), h.quantile(1)}; got != [...]time.Duration{0, 100, math.MaxInt64} {
		t.Errorf("got %d", got)
	}
}

func TestSummarize(t *testing.T) {
	for want, values := range map[summary][]float64{{7, 7, 7}: {7}, {2, 1, 9}: {9, 1, 2}, {3, 1, 9}: {9, 1, 2, 4}} {
		if got := summarize(values); got != want {
			t.Errorf("%v: got %v, want %v", values, got, want)
		}
	}
}
