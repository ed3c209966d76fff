package main

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

// runRedisSet measures plain SET with Redis's own benchmark tool.
func runRedisSet(ctx context.Context, set setup, w workload, warmup, d time.Duration) (figures, error) {
	s, err := startRedis(ctx, set)
	if err != nil {
		return nil, err
	}
	defer s.stop()
	// The tool takes a count, not a time, so each pass sizes the next.
	inFlight := w.conns * w.depth
	f := figures{}
	for _, pass := range []time.Duration{0, warmup, d} {
		n := max(int(f[rate]*pass.Seconds()), 20*inFlight, 200)
		cpu := s.cpu()
		out, err := launch{dir: set.dir, argv: []string{
			"redis-benchmark", "-s", s.socket, "-t", "set", "-r", strconv.Itoa(w.resources),
			"-c", strconv.Itoa(w.conns), "-P", strconv.Itoa(w.depth), "-n", strconv.Itoa(n),
		}}.run(ctx)
		if err != nil {
			return nil, err
		}
		if f, err = parseRedisBenchmark(out); err != nil {
			return nil, err
		}
		f[serverCPU] = micros(s.cpu()-cpu) / float64(n)
	}
	return f, nil
}

var (
	redisSummary = regexp.MustCompile(`throughput summary: ([\d.]+) requests per second\s+latency summary \(msec\):` +
		`\s+avg\s+min\s+p50\s+p95\s+p99\s+max\s+[\d.]+\s+[\d.]+\s+([\d.]+)\s+[\d.]+\s+([\d.]+)\s+([\d.]+)`)
	// The summary has no p99.9; this is the distribution's first step at or above it.
	redisTail = regexp.MustCompile(`(?m)^(?:99\.9\d*|100\.0*)% <= ([\d.]+) milliseconds`)
)

func parseRedisBenchmark(out string) (figures, error) {
	summary, tail := redisSummary.FindStringSubmatch(out), redisTail.FindStringSubmatch(out)
	if summary == nil || tail == nil {
		return nil, fmt.Errorf("no summary in redis-benchmark's output, which ends %q", out[max(len(out)-300, 0):])
	}
	f := figures{}
	for m, text := range map[metric]string{rate: summary[1], p50: summary[2] + "e3", p99: summary[3] + "e3", worst: summary[4] + "e3", p999: tail[1] + "e3"} {
		v, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return nil, fmt.Errorf("redis-benchmark's output: %w", err)
		}
		f[m] = v
	}
	return f, nil
}
