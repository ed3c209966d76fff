package main

import (
	"math"
	"math/bits"
	"slices"
	"time"
)

// subBits splits each power of two into 256 buckets, so a percentile is off by under 0.4%.
const subBits = 8

// histogram counts durations in fixed memory, so that recording never allocates.
type histogram struct {
	counts [(64 - subBits) << subBits]uint64
	total  uint64
	max    time.Duration
}

func (h *histogram) add(d time.Duration, n int) {
	d = max(d, 0)
	shift := max(bits.Len64(uint64(d))-subBits-1, 0)
	h.counts[shift<<subBits+int(d>>shift)] += uint64(n)
	h.total += uint64(n)
	h.max = max(h.max, d)
}

func (h *histogram) merge(other *histogram) {
	for i, n := range &other.counts {
		h.counts[i] += n
	}
	h.total += other.total
	h.max = max(h.max, other.max)
}

// quantile never understates: it gives the upper edge of the bucket.
func (h *histogram) quantile(q float64) time.Duration {
	rank := uint64(math.Ceil(q * float64(h.total)))
	var seen uint64
	for i, n := range &h.counts {
		if seen += n; seen >= rank {
			shift := max(i>>subBits-1, 0)
			return min(time.Duration((uint64(i-shift<<subBits)+1)<<shift-1), h.max)
		}
	}
	return h.max
}

func (h *histogram) figures() figures {
	return figures{
		p50:   micros(h.quantile(0.5)),
		p99:   micros(h.quantile(0.99)),
		p999:  micros(h.quantile(0.999)),
		worst: micros(h.max),
	}
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// summary describes one figure over the rounds.
type summary struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

func summarize(values []float64) summary {
	v := slices.Sorted(slices.Values(values))
	n := len(v)
	return summary{Median: (v[(n-1)/2] + v[n/2]) / 2, Min: v[0], Max: v[n-1]}
}
