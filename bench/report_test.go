package main

import (
	"encoding/json"
	"encoding/xml"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func sampleResults() *results {
	r := new(results)
	r.note("Processor", "a|b")
	for _, v := range []float64{1_300_000, 1_200_000, 900_000} {
		r.add("pipelined", ours, figures{rate: v})
	}
	r.add("pipelined", redisScript, figures{rate: 100_000})
	r.add("pipelined", redisSet, figures{rate: 600_000})
	r.add("single", ours, figures{p50: 220, p99: 300})
	r.add("single", redisScript, figures{p50: 200})
	r.add("single", redisSet, figures{p50: 200, p99: 400})
	r.add("steady", ours, figures{gcCycles: 1, checkpoints: 4, p999: 20})
	r.add("steady", redisScript, figures{p999: 10})
	r.add("scale", "10 resources", figures{resourcesHeld: 10, rate: 100, readyMs: 10, bytesEach: 129})
	r.add("scale", "100 resources", figures{resourcesHeld: 100, rate: 50, readyMs: 90, bytesEach: 128})
	r.Targets = r.judge()
	return r
}

func TestReportJudgesWhatWasMeasuredAndNoMore(t *testing.T) {
	report := sampleResults().markdown()
	tables, targets, _ := strings.Cut(report, "|---|---|---|--:|---|\n")
	for _, want := range []string{`| Processor | a\|b |`, "|  | Commands/s |\n|---|--:|\n| AllocDB | 1,200,000 (900,000–1,300,000) |\n| Redis, script | 100,000 |"} {
		if !strings.Contains(tables, want) {
			t.Errorf("no %q in\n%s", want, tables)
		}
	}
	const want = `| pipelined | throughput: AllocDB ÷ Redis, script | at least 12× | 12× | met |
| pipelined | throughput: AllocDB ÷ Redis, plain SET | at least 3.5× | 2× | **not met** |
| single | median latency: AllocDB ÷ Redis, script | at most 1× | 1.1× | **not met** |
| single | median latency: AllocDB ÷ Redis, plain SET | at most 1× | 1.1× | **not met** |
| single | p99: AllocDB ÷ Redis, plain SET | at most 1× | 0.75× | met |
| steady | p99.9: AllocDB ÷ Redis, script | under 1× | 2× | **not met** |
| steady | checkpoints during the run | at least 1 | 4 | met |
| steady | garbage collections during the run | at most 0 | 1 | **not met** |
| scale | bytes a resource at 10 | at most 128 | 129 | **not met** |
| scale | bytes a resource at 100 | at most 128 | 128 | met |
| scale | throughput: 100 resources ÷ 10 resources | above 0.5× | 0.5× | **not met** |
| scale | restart time: 100 resources ÷ 10 resources | at most 10× | 9× | met |
`
	if targets != want {
		t.Errorf("got\n%swant\n%s", targets, want)
	}
}

func TestSavedFilesCarryTheFigures(t *testing.T) {
	r, dir := sampleResults(), t.TempDir()
	if err := r.save(dir); err != nil {
		t.Fatal(err)
	}
	load := func(name string, unmarshal func([]byte, any) error, into any) {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if err == nil {
			err = unmarshal(text, into)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	var again results
	if load("results.json", json.Unmarshal, &again); !reflect.DeepEqual(&again, r) {
		t.Errorf("the JSON reads back as %+v", again)
	}
	var svg struct {
		Rects []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
	}
	load("chart.svg", xml.Unmarshal, &svg)
	if bars := svg.Rects[1:]; len(bars) != 6 || bars[0].Width != barLength || bars[2].Width != barLength/2 {
		t.Errorf("the bars are not to scale: %v", bars)
	}
}

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.1234: "0.123", 12.34: "12.3", 99.99: "100", 999.9: "1,000", -123456: "-123,456", 1234567: "1,234,567"} {
		if got := number(v); got != want {
			t.Errorf("%v: got %q, want %q", v, got, want)
		}
	}
}

func TestParseRedisBenchmark(t *testing.T) {
	got, err := parseRedisBenchmark(`Latency by percentile distribution:
50.000% <= 0.207 milliseconds (cumulative count 5200)
99.805% <= 0.903 milliseconds (cumulative count 9981)
99.902% <= 1.503 milliseconds (cumulative count 9991)
100.000% <= 4.007 milliseconds (cumulative count 10000)

Summary:
  throughput summary: 4512.25 requests per second
  latency summary (msec):
          avg       min       p50       p95       p99       max
        0.219     0.120     0.207     0.303     0.511     4.007
`)
	if want := (figures{rate: 4512.25, p50: 207, p99: 511, p999: 1503, worst: 4007}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := parseRedisBenchmark("Could not connect"); err == nil || !strings.Contains(err.Error(), "Could not connect") {
		t.Errorf("got %v", err)
	}
}

func TestStolenTimeIsTheEighthCounter(t *testing.T) {
	if got, want := parseTicks("cpu  1 2 4 8 16 32 64 128 256 512\ncpu0 1 1"), (ticks{all: 255, stolen: 128}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := parseTicks(""); got != (ticks{}) {
		t.Errorf("got %v without the file", got)
	}
}
