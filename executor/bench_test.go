package executor_test

import (
	"slices"
	"testing"
	"time"

	"github.com/allocdb/allocdb/snap"
	"github.com/allocdb/allocdb/wire"
)

// BenchmarkCheckpointStall takes checkpoints of 1,000,000 held resources while
// one read after another asks for the applier. The longest that a read took
// bounds the longest stall; the same for as long without a checkpoint shows how
// much of that is the machine's own noise.
func BenchmarkCheckpointStall(b *testing.B) {
	const n = 1_000_000
	cfg := quietConfig(b.TempDir())
	cfg.Limits.Operations, cfg.CheckpointBytes, cfg.CheckpointCommands = 4*n, 1<<40, 1<<40
	l := runLive(b, cfg)
	l.writeAll(n, createSeat)
	l.writeAll(n, func(i int) wire.Command { return reserveSeat(i, 300_000, 0) })

	// Writes make the snapshot copy rows, and aren't waited for, since a sync is no stall of the applier's.
	probe := func(until func() bool) (took []time.Duration) {
		var writes []uint32
		for i := 0; !until(); i++ {
			if id := uint64(n + 2 + i*7919%n); i%16 == 0 {
				write, _ := l.submit(wire.Command{Kind: wire.Extend, ID: id, Holder: []byte("h"), TTL: 300_000})
				writes = append(writes, write)
			}
			began := time.Now()
			l.read(getSeat(i%n), wire.OK)
			took = append(took, time.Since(began))
		}
		for _, id := range writes {
			l.expect(id, wire.OK)
		}
		return took
	}
	var during, without []time.Duration
	var total time.Duration
	for b.Loop() {
		done, began := make(chan error, 1), time.Now()
		l.Checkpoint(func(_ snap.Info, err error) { done <- err })
		during = append(during, probe(func() bool { return len(done) > 0 })...)
		if err := <-done; err != nil {
			b.Fatal(err)
		}
		took := time.Since(began)
		total += took
		without = append(without, probe(func() bool { return time.Since(began) > 2*took })...)
	}
	slices.Sort(during)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(total.Seconds()/float64(b.N), "s/checkpoint")
	b.ReportMetric(during[len(during)*99/100].Seconds()*1e3, "p99-ms")
	b.ReportMetric(slices.Max(during).Seconds()*1e3, "longest-ms")
	b.ReportMetric(slices.Max(without).Seconds()*1e3, "longest-ms-without")
}
