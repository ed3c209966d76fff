package log

import (
	"crypto/rand"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/vfs"
)

func timed(run func()) time.Duration {
	start := time.Now()
	run()
	return time.Since(start)
}

func quantile(d []time.Duration, q float64) float64 {
	slices.Sort(d)
	return float64(d[int(q*float64(len(d)-1))])
}

// BenchmarkScan scans 63 MB of full batches, in turn with a plain read and
// CRC32C of the same bytes, and reports the ratio of the medians.
func BenchmarkScan(b *testing.B) {
	const logBytes = 63_000_000
	f := newFixtureOn(b, vfs.OS(), b.TempDir(), Options{SegmentSize: 57 << 20})
	payload := make([]byte, 50_000)
	rand.Read(payload)
	check(b, f.w.Prepare())
	for f.w.Written() < logBytes {
		f.append(Commands, 1000, payload)
	}
	paths, buf := []string{f.path(1), f.path(2)}, make([]byte, chunkSize)
	var scans, floors []time.Duration
	b.SetBytes(logBytes)
	for b.Loop() {
		scans = append(scans, timed(func() {
			result, err := Scan(f.fs, f.dir, ScanOptions{}, func(*Frame) error { return nil })
			if err != nil || result.End != f.w.End() {
				b.Fatal(result, err)
			}
		}))
		b.StopTimer()
		floors = append(floors, timed(func() {
			left := int64(logBytes)
			for _, path := range paths {
				file, err := os.Open(path)
				check(b, err)
				n, err := io.CopyBuffer(crc32.New(castagnoli), io.LimitReader(file, left), buf)
				check(b, err)
				left -= n
				file.Close()
			}
			if left != 0 {
				b.Fatalf("%d bytes were not read", left)
			}
		}))
		b.StartTimer()
	}
	b.ReportMetric(quantile(scans, 0.5)/quantile(floors, 0.5), "x-read+crc")
}

// BenchmarkAppend commits frames, with segments prepared in the background,
// in turn with a write and fdatasync into zero-filled space.
func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{64, 32_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			const plainSize = 8 << 20
			f := newFixtureOn(b, vfs.OS(), b.TempDir(), Options{SegmentSize: 64 << 20})
			plain, err := f.fs.Open(filepath.Join(f.dir, "plain"), vfs.Create)
			check(b, err)
			defer plain.Close()
			for at := int64(0); at < plainSize; at += blockSize {
				_, err = plain.WriteAt(zeros[:blockSize], at)
				check(b, err)
			}
			check(b, plain.Sync())

			wake, stopped := make(chan struct{}, 1), make(chan struct{})
			go func() {
				defer close(stopped)
				for range wake {
					if err := f.w.Prepare(); err != nil {
						b.Error(err)
					}
				}
			}()
			padded := make([]byte, alignUp(frameSize(int64(size)), blockSize))
			rand.Read(padded)
			var appends, floors []time.Duration
			for at := 0; b.Loop(); at = (at + len(padded)) % plainSize {
				appends = append(appends, timed(func() { _, err = f.w.Append(Commands, 1, 1, padded[:size]) }))
				check(b, err)
				if f.w.NeedsSpare() && len(wake) == 0 {
					wake <- struct{}{}
				}
				floors = append(floors, timed(func() {
					if _, err = plain.WriteAt(padded, int64(at)); err == nil {
						err = plain.SyncData()
					}
				}))
				check(b, err)
			}
			close(wake)
			<-stopped
			b.ReportMetric(0, "ns/op") // it would add the two together
			b.ReportMetric(quantile(appends, 0.5)/1e3, "p50-µs")
			b.ReportMetric(quantile(appends, 0.99)/1e3, "p99-µs")
			b.ReportMetric(quantile(appends, 0.5)/quantile(floors, 0.5), "x-write+fdatasync")
		})
	}
}

// BenchmarkStart times a first start, and a restart of the empty log.
func BenchmarkStart(b *testing.B) {
	o := Options{SegmentSize: 64 << 20}
	var creates, opens []time.Duration
	for b.Loop() {
		var f *fixture
		dir := b.TempDir()
		creates = append(creates, timed(func() { f = newFixtureOn(b, vfs.OS(), dir, o) }))
		opens = append(opens, timed(func() { f.reopen(o, CleanEOF) }))
		check(b, os.RemoveAll(dir))
	}
	b.ReportMetric(quantile(creates, 0.5)/1e6, "create-ms")
	b.ReportMetric(quantile(opens, 0.5)/1e6, "reopen-ms")
}
