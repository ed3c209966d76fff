package top

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/wire"
)

// A commit in progress is shown once it has taken this long. Under load there is always one.
const slowCommit = 500 * time.Millisecond

// Lines lays the view out in at most height lines, each as long as it needs to be.
func (v *View) Lines(height int) []string { return v.fit(math.MaxInt, height) }

// fit is Lines for a screen of so many columns.
func (v *View) fit(columns, height int) []string {
	var lines []string
	switch {
	case v.noStore:
		lines = slices.Concat(v.outage(columns), v.Cluster.members())
	case v.Cluster != nil:
		commits := "commits " + v.timing(v.Cluster.CommitSeconds)
		lines = slices.Concat(v.summary(columns), []string{commits, v.Cluster.summary()}, v.Cluster.members(), []string{""}, v.tables(columns))
	default:
		lines = slices.Concat(v.summary(columns), []string{""}, v.tables(columns))
	}
	lines = append(lines, share(height-len(lines), v.rates(), v.evictions(), v.pools(), v.resources())...)
	for i, line := range lines {
		lines[i] = clip(term.Safe(strings.TrimRight(line, " ")), columns)
	}
	return lines[:min(len(lines), height)]
}

// clip marks where it cuts a line, and never leaves part of a figure, which would read as another.
func clip(line string, columns int) string {
	runes := []rune(line)
	if len(runes) <= columns {
		return line
	}
	kept := string(runes[:columns-1])
	if word := kept[strings.LastIndexByte(kept, ' ')+1:]; word != "" && unicode.IsDigit(rune(word[0])) {
		kept = strings.TrimSuffix(kept, word)
	}
	return kept + "…"
}

// share gives each list an equal part of the height, and what shorter ones don't need.
func share(height int, lists ...[]string) []string {
	order := make([]int, len(lists))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return len(lists[a]) - len(lists[b]) })
	for done, i := range order {
		lists[i] = shorten(lists[i], height/(len(lists)-done))
		height -= len(lists[i])
	}
	return slices.Concat(lists...)
}

// shorten cuts a list that starts with a blank line and a heading.
func shorten(list []string, height int) []string {
	switch {
	case len(list) <= height:
		return list
	case height < 3:
		return nil
	}
	return append(list[:height-1], fmt.Sprintf("and %s more", term.Count(len(list)-height+1)))
}

func (v *View) summary(columns int) []string {
	s := &v.status
	checkpoint := "no checkpoint since the start"
	if s.Checkpoints > 0 {
		checkpoint = fmt.Sprintf("checkpoint %s ago took %s", span(s.CheckpointAgeSeconds), latency(s.CheckpointDurationSeconds))
	}
	if s.CheckpointFailures > 0 {
		checkpoint += fmt.Sprintf(", %d FAILED", s.CheckpointFailures)
	}
	expiry := "on time"
	if s.SlotLag > 0 {
		expiry = fmt.Sprintf("%s overdue, the oldest by %s", term.Count(s.ExpirationBacklog), latency(float64(s.SlotLag)*s.SlotSeconds))
	}
	commits := ""
	if v.BatchSize.Count > 0 {
		commits = fmt.Sprintf("  %.1f commands a commit", v.BatchSize.Mean)
	}
	if s.CommitAgeSeconds >= slowCommit.Seconds() {
		commits = "  ONE RUNNING FOR " + latency(s.CommitAgeSeconds)
	}
	about := fmt.Sprintf("AllocDB %s  up %s  sync %s", s.Version, span(s.UptimeSeconds), s.Sync)
	state := v.state()
	headline := []string{about + "  " + state}
	if len(headline[0]) > columns {
		headline = []string{state, about}
	}
	if v.Reason != "" {
		headline = append(headline, "cause   "+v.Reason)
	}
	return append(headline,
		fmt.Sprintf("log     LSN %s  %s  %s", term.Count(s.AppliedLSN), term.Bytes(s.LogBytes), checkpoint),
		"writes  "+v.timing(v.RequestSeconds),
		"syncs   "+v.timing(v.SyncSeconds)+commits,
		"expiry  "+expiry,
	)
}

func (v *View) state() string {
	switch s := &v.status; v.Trouble {
	case wire.StorageStalled.String():
		return "WRITES STALLED for " + span(s.CommitAgeSeconds)
	case wire.Quarantined.String():
		return "QUARANTINED for " + span(s.QuarantineSeconds)
	case "":
		return "accepting writes"
	case s.WritesRefused:
		return "REFUSING WRITES: " + v.Trouble
	}
	return "NOT READY: " + v.Trouble
}

func (v *View) timing(s Spread) string {
	if s.Count == 0 {
		return "none"
	}
	return fmt.Sprintf("%9s/s  p50 %-7s p99 %-7s", rate(float64(s.Count)/v.Seconds), latency(s.P50), latency(s.P99))
}

// tables stand two to a line if they fit, which leaves a small terminal room for the lists.
func (v *View) tables(columns int) []string {
	const cell, gap = "%-12s %9s %9s %4s", "     "
	var cells []string
	for _, name := range slices.Sorted(maps.Keys(v.Tables)) {
		u := v.Tables[name]
		cells = append(cells, fmt.Sprintf(cell, strings.TrimPrefix(name, "submission_"),
			term.Count(u.Used), term.Count(u.Capacity), fmt.Sprint(100*u.Used/max(u.Capacity, 1), "%")))
	}
	heading := fmt.Sprintf(cell, "TABLE", "USED", "CAPACITY", "USE")
	lines := []string{heading + gap + heading}
	for pair := range slices.Chunk(cells, 2) {
		lines = append(lines, strings.Join(pair, gap))
	}
	if slices.ContainsFunc(lines, func(line string) bool { return len(line) > columns }) {
		return append([]string{heading}, cells...)
	}
	return lines
}

func (v *View) rates() []string {
	if len(v.Rates) == 0 {
		return nil
	}
	const row = "%-18s %12s  %s"
	lines := []string{"", fmt.Sprintf(row, "COMMAND", "PER SECOND", "RESULT")}
	for _, r := range v.Rates {
		lines = append(lines, fmt.Sprintf(row, r.Command, rate(r.PerSecond), r.Code))
	}
	return lines
}

func (v *View) pools() []string {
	if len(v.Pools) == 0 {
		return nil
	}
	// The name comes last, so that no length or script can push the figures about.
	const row = "%9s %9s %9s %9s %9s  %s"
	heading := "POOL"
	if v.MorePools {
		heading += fmt.Sprintf(" (only %s were read)", term.Count(len(v.Pools)))
	}
	lines := []string{"", fmt.Sprintf(row, "TOTAL", "AVAILABLE", "HELD", "DRAINED", "WAITERS", heading)}
	for _, p := range v.Pools {
		lines = append(lines, fmt.Sprintf(row, term.Count(p.Total), term.Count(p.Available), term.Count(p.Held),
			term.Count(p.Drained), term.Count(p.Waiters), term.Name(p.Name)))
	}
	return lines
}

func span(seconds float64) string {
	return term.Duration(time.Duration(math.Ceil(seconds)) * time.Second)
}

func rate(perSecond float64) string {
	if perSecond < 10 {
		return fmt.Sprintf("%.1f", perSecond)
	}
	return term.Count(int64(math.Round(perSecond)))
}

func latency(seconds float64) string {
	switch {
	case seconds < 1e-3:
		return fmt.Sprintf("%.0fµs", seconds*1e6)
	case seconds < 1:
		return fmt.Sprintf("%.1fms", seconds*1e3)
	}
	return fmt.Sprintf("%.1fs", seconds)
}
