package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// headings has each metric's column heading, and its name in a target.
var headings = map[metric]struct{ column, noun string }{
	rate:          {"Commands/s", "throughput"},
	offered:       {column: "Offered/s"},
	mostInFlight:  {column: "Most in flight"},
	grants:        {column: "Grants/s"},
	p50:           {"p50 µs", "median latency"},
	p99:           {"p99 µs", "p99"},
	p999:          {"p99.9 µs", "p99.9"},
	worst:         {column: "Max µs"},
	clientCPU:     {column: "Client CPU µs"},
	serverCPU:     {column: "Server CPU µs"},
	perSync:       {column: "Commands a sync"},
	syncP50:       {column: "Sync alone µs"},
	checkpoints:   {column: "Checkpoints"},
	gcCycles:      {column: "GC cycles"},
	residentMiB:   {"Resident MiB", "memory"},
	bytesEach:     {column: "Bytes a resource"},
	bytesReloaded: {column: "After restart"},
	readyMs:       {"Ready ms", "restart time"},
	allFreeMs:     {column: "All free ms"},
	listed:        {column: "Listed/s"},
	stolenPercent: {column: "% stolen"},
	elections:     {column: "Elections"},
	servedMs:      {"Served again ms", "time without service"},
	corePercent:   {column: "% of a core"},
}

// number gives three digits below 100, and a whole number with commas from there on.
func number(v float64) string {
	if math.Abs(v) < 100 {
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
	text := strconv.FormatFloat(v, 'f', 0, 64)
	for i := len(text) - 3; i > 0 && text[i-1] != '-'; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

var cellText = strings.NewReplacer("|", `\|`, "\n", " ", "<", "&lt;")

func row(b *strings.Builder, cells ...string) {
	for _, cell := range cells {
		b.WriteString("| " + cellText.Replace(cell) + " ")
	}
	b.WriteString("|\n")
}

func (r *results) markdown() string {
	var b strings.Builder
	b.WriteString("## Set-up\n\n| | |\n|---|---|\n")
	for _, f := range r.Facts {
		row(&b, f.Name, f.Value)
	}
	b.WriteString("\nFigures are medians over the runs, with the lowest and highest in brackets. CPU time is per command.\n")
	if len(r.Failures) > 0 {
		b.WriteString("\n## Failed\n\n")
		for _, f := range r.Failures {
			b.WriteString("- " + cellText.Replace(f) + "\n")
		}
	}
	for _, s := range scenarios {
		table(&b, s, r.in(s.name))
	}
	if len(r.Targets) > 0 {
		b.WriteString("\n## Targets\n\n| Scenario | Figure | Target | Measured | |\n|---|---|---|--:|---|\n")
	}
	for _, t := range r.Targets {
		verdict := "**not met**"
		if t.Met {
			verdict = "met"
		}
		row(&b, t.Scenario, t.What, fmt.Sprintf("%s %s%s", t.Bound, number(t.Goal), t.Unit), number(t.Measured)+t.Unit, verdict)
	}
	return b.String()
}

// withSpread has the figures that targets rest on most; a range on all would bury them.
var withSpread = []metric{rate, p50, p99, readyMs, allFreeMs, servedMs}

func table(b *strings.Builder, s scenario, rows []*series) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(b, "\n## %s (`%s`)\n\n", s.title, s.name)
	if s.remark != "" {
		b.WriteString(s.remark + "\n\n")
	}
	var columns []metric
	cells := []string{""}
	for _, m := range s.columns {
		if slices.ContainsFunc(rows, func(s *series) bool { _, ok := s.Summary[m]; return ok }) {
			columns, cells = append(columns, m), append(cells, headings[m].column)
		}
	}
	row(b, cells...)
	b.WriteString("|---|" + strings.Repeat("--:|", len(columns)) + "\n")
	for _, series := range rows {
		cells = []string{label(series.Subject)}
		for _, m := range columns {
			cell := ""
			if v, ok := series.Summary[m]; ok {
				cell = number(v.Median)
				if len(series.Runs) > 1 && slices.Contains(withSpread, m) {
					cell += " (" + number(v.Min) + "–" + number(v.Max) + ")"
				}
			}
			cells = append(cells, cell)
		}
		row(b, cells...)
	}
}
