package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
)

// A metric is the JSON key of a figure.
type metric string

const (
	rate          metric = "commands_per_second"
	offered       metric = "offered_per_second"
	mostInFlight  metric = "most_in_flight"
	grants        metric = "grants_per_second"
	p50           metric = "p50_us"
	p99           metric = "p99_us"
	p999          metric = "p999_us"
	worst         metric = "max_us"
	clientCPU     metric = "client_cpu_us_per_command"
	serverCPU     metric = "server_cpu_us_per_command"
	perSync       metric = "commands_per_sync"
	syncP50       metric = "sync_p50_us"
	checkpoints   metric = "checkpoints"
	gcCycles      metric = "gc_cycles"
	residentMiB   metric = "resident_mib"
	bytesEach     metric = "bytes_per_resource"
	bytesReloaded metric = "bytes_per_resource_after_restart"
	readyMs       metric = "ready_ms"
	allFreeMs     metric = "all_free_ms"
	listed        metric = "listed_per_second"
	resourcesHeld metric = "resources"
	stolenPercent metric = "cpu_stolen_percent"
	elections     metric = "elections"
	servedMs      metric = "served_again_ms"
	corePercent   metric = "core_percent"
)

// figures is what one run measured.
type figures map[metric]float64

// series is every run of one subject, such as a system or a size, in one scenario.
type series struct {
	Scenario string             `json:"scenario"`
	Subject  string             `json:"subject"`
	Summary  map[metric]summary `json:"summary"`
	Runs     []figures          `json:"runs"`
}

type fact struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type results struct {
	Facts    []fact    `json:"facts"`
	Series   []*series `json:"series"`
	Targets  []target  `json:"targets"`
	Failures []string  `json:"failures,omitempty"`
}

func (r *results) note(name, value string) {
	if f := (fact{name, value}); !slices.Contains(r.Facts, f) {
		r.Facts = append(r.Facts, f)
	}
}

func (r *results) add(scenario, subject string, f figures) {
	s := r.find(scenario, subject)
	if s == nil {
		s = &series{Scenario: scenario, Subject: subject, Summary: map[metric]summary{}}
		r.Series = append(r.Series, s)
	}
	s.Runs = append(s.Runs, f)
	for m := range f {
		var values []float64
		for _, run := range s.Runs {
			if v, ok := run[m]; ok {
				values = append(values, v)
			}
		}
		s.Summary[m] = summarize(values)
	}
}

func (r *results) in(scenario string) []*series {
	return slices.DeleteFunc(slices.Clone(r.Series), func(s *series) bool { return s.Scenario != scenario })
}

func (r *results) find(scenario, subject string) *series {
	for _, s := range r.in(scenario) {
		if s.Subject == subject {
			return s
		}
	}
	return nil
}

func (r *results) median(scenario, subject string, m metric) (float64, bool) {
	s := r.find(scenario, subject)
	if s == nil {
		return 0, false
	}
	v, ok := s.Summary[m]
	return v.Median, ok
}

func (r *results) save(dir string) error {
	doc, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	write := func(name, text string) error { return os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644) }
	return errors.Join(write("results.json", string(doc)+"\n"), write("report.md", r.markdown()), write("chart.svg", r.chart()))
}
