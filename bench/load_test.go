package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// model is a system in memory, which can be given one fault.
type model struct {
	mu     sync.Mutex
	fault  string
	token  uint64
	held   map[name]uint64
	stored map[uint64]uint64
	seen   map[name]bool
	delay  func()
}

func newModel(fault string) *model {
	return &model{fault: fault, held: map[name]uint64{}, stored: map[uint64]uint64{}, seen: map[name]bool{}, delay: func() {}}
}

func (m *model) dial(context.Context) (conn, error) { return m, nil }
func (m *model) cpu() time.Duration                 { return 0 }
func (m *model) stop()                              {}
func (m *model) close()                             {}

func (m *model) do(_ context.Context, commands []*command) error {
	m.delay()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range commands {
		if _, ok := m.stored[c.key]; !ok || m.fault == "forgets results" {
			m.stored[c.key] = m.apply(c)
		}
		c.answer, m.seen[c.resource] = m.stored[c.key], true
	}
	return nil
}

func (m *model) apply(c *command) uint64 {
	switch {
	case c.verb == reserve && (m.held[c.resource] == 0 || m.fault == "grants twice"):
		if m.token == 0 || m.fault != "reuses tokens" {
			m.token++
		}
		m.held[c.resource] = m.token
		return m.token
	case c.verb == reserve || m.held[c.resource] != c.token || m.fault == "loses holds":
		return 0
	case m.fault == "mixes replies":
		return c.token + 1
	case c.verb == release:
		delete(m.held, c.resource)
	}
	return c.token
}

func steps(m *model, w workload, n int) error {
	l, err := connect(context.Background(), m, w)
	for i := 0; i < n && err == nil; i++ {
		err = l.clients[i%w.conns].script.step(context.Background(), m, 1+i%w.depth)
	}
	return err
}

func TestEveryAnswerIsChecked(t *testing.T) {
	w := workload{conns: 3, depth: 4, resources: 50}
	for _, c := range []struct {
		fault string
		w     workload
		want  string
	}{
		{"grants twice", w.onHotResource(), "two holders"},
		{"forgets results", w.withRetries(), "a retry got another answer"},
		{"reuses tokens", w, "did not grow"},
		{"loses holds", w, "refused"},
		{"mixes replies", w, "another reservation"},
	} {
		if err := steps(newModel(""), c.w, 1000); err != nil {
			t.Errorf("%+v on a sound system: %v", c.w, err)
		}
		if err := steps(newModel(c.fault), c.w, 1000); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("a system that %s: got %v, want %q", c.fault, err, c.want)
		}
	}
}

func TestPicksCoverExactlyTheResources(t *testing.T) {
	m := newModel("")
	if err := steps(m, workload{conns: 3, depth: 4, resources: 125}, 10_000); err != nil {
		t.Fatal(err)
	}
	for i := range 125 {
		if want := fmt.Sprintf("resource-%015d", i); !m.seen[name([]byte(want))] {
			t.Errorf("%s was never picked", want)
		}
	}
	if len(m.seen) != 125 {
		t.Errorf("%d names were picked, want 125", len(m.seen))
	}
}

// A stall of a tenth of the run delays a tenth of the arrivals, but only one batch of a closed loop.
func TestOnlyPacedLoadChargesAStallToAllWhoFellDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalling := func() *load {
			m, calls := newModel(""), 0
			m.delay = func() {
				if calls++; calls == 100 {
					time.Sleep(100 * time.Millisecond)
				}
				time.Sleep(time.Millisecond)
			}
			l, err := connect(t.Context(), m, workload{conns: 1, depth: 32, resources: 100})
			if err != nil {
				t.Fatal(err)
			}
			return l
		}
		l := stalling()
		f, err := l.paced(t.Context(), 10_000, time.Second)
		if err != nil || l.clients[0].latency.total != 10_000 || f[p99] < 90_000 || f[p50] > 2010 || f[rate] < 9950 || f[rate] > 10_000 {
			t.Errorf("paced: %v, %v", f, err)
		}
		f, err = stalling().flatOut(t.Context(), time.Second)
		if err != nil || f[p99] > 1010 || f[worst] != 101_000 || f[rate] < 28_750 || f[rate] > 28_850 {
			t.Errorf("flat out: %v, %v", f, err)
		}
	})
}
