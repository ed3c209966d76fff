package executor

import (
	"sync/atomic"

	"github.com/allocdb/allocdb/wire"
)

const buckets = 16

var (
	sizeBounds = [buckets]uint64{1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768}
	// In nanoseconds.
	timeBounds = [buckets]uint64{50e3, 100e3, 150e3, 250e3, 500e3, 1e6, 2.5e6, 5e6, 10e6, 25e6, 50e6, 100e6, 250e6, 1e9, 2.5e9, 10e9}
)

// histogram takes no lock, so a reader may see its sum and counts a moment apart.
type histogram struct {
	bounds *[buckets]uint64
	counts [buckets + 1]atomic.Uint64
	sum    atomic.Uint64
}

func (h *histogram) observe(value, times uint64) {
	i := 0
	for i < buckets && value > h.bounds[i] {
		i++
	}
	h.counts[i].Add(times)
	h.sum.Add(value * times)
}

// export divides values by scale.
func (h *histogram) export(scale float64) wire.Histogram {
	out := wire.Histogram{Bounds: make([]float64, buckets), Counts: make([]uint64, buckets+1), Sum: float64(h.sum.Load()) / scale}
	for i, bound := range h.bounds {
		out.Bounds[i] = float64(bound) / scale
	}
	for i := range h.counts {
		out.Counts[i] = h.counts[i].Load()
	}
	return out
}
