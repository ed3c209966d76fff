package main

import (
	"fmt"
	"html"
	"strings"
)

const (
	chartWidth = 760
	margin     = 24
	barLeft    = 150
	barLength  = 490 // of the longest, which leaves room for its figure
	barPitch   = 24
)

// chart draws the three main comparisons as bars from zero. It has a background
// of its own, so that it reads on a dark page too.
func (r *results) chart() string {
	var body strings.Builder
	text := func(x, y int, attributes, s string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(s))
	}
	const muted, bold = `fill="#59636e"`, `font-weight="bold"`
	text(margin, 36, bold+` font-size="17"`, "Reserve, confirm and release, with every write synced")
	y := 44
	for _, panel := range []struct {
		scenario      string
		m             metric
		caption, unit string
	}{
		{"pipelined", rate, "commands a second; more is better", ""},
		{"concurrent", rate, "commands a second; more is better", ""},
		{"single", p50, "median latency; less is better", " µs"},
	} {
		rows, longest := r.in(panel.scenario), 0.0
		for _, s := range rows {
			longest = max(longest, s.Summary[panel.m].Median)
		}
		if longest == 0 {
			continue
		}
		y += 30
		text(margin, y, bold, scenarioNamed(panel.scenario).title)
		text(chartWidth-margin, y, muted+` text-anchor="end"`, panel.caption)
		for _, s := range rows {
			y += barPitch
			value := s.Summary[panel.m].Median
			length := max(value/longest*barLength, 1)
			colour, style := "#afb8c1", muted
			if s.Subject == ours {
				colour, style = "#0969da", bold
			}
			text(barLeft-10, y, style+` text-anchor="end"`, label(s.Subject))
			fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"17\" rx=\"2\" fill=\"%s\"/>\n", barLeft, y-13, length, colour)
			text(barLeft+int(length)+8, y, style, number(value)+panel.unit)
		}
		y += 8
	}
	y += 24
	text(margin, y, muted+` font-size="11"`, "Plain SET does less: no holder check, fencing token or stored result. A floor only answers; for 1 connection, after a bare sync.")
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img"
 font-family="Helvetica, Arial, 'DejaVu Sans', sans-serif" font-size="13" fill="#1f2328">
<title>AllocDB beside Redis, PostgreSQL and etcd</title>
<rect x="0.5" y="0.5" width="%d" height="%d" rx="8" fill="#ffffff" stroke="#d1d9e0"/>
%s</svg>
`, chartWidth, y+20, chartWidth-1, y+19, body.String())
}
