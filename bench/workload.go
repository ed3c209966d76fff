package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
)

type verb uint8

const (
	reserve verb = iota
	confirm
	release
)

func (v verb) String() string { return [...]string{"reserve", "confirm", "release"}[v] }

// A name is a resource's 24-byte name. It is computed, since looking it up among
// millions would charge the client's cache misses to the server.
type name [24]byte

func (n *name) set(index int) {
	copy(n[:], "resource-000000000000000")
	for i, rest := len(n)-1, uint(index); rest > 0; i, rest = i-1, rest/10 {
		n[i] = '0' + byte(rest%10)
	}
}

// command is one write, and after conn.do its answer.
type command struct {
	verb     verb
	resource name
	holder   string
	token    uint64 // of the reservation to confirm or release
	key      uint64 // the same key must get the same answer

	// answer is the reservation's token, or 0 for a refusal: a busy resource or the wrong holder.
	answer uint64
}

// conn is one connection to a system under test.
type conn interface {
	// do has all the commands in flight at once, and returns when each has its answer.
	do(ctx context.Context, commands []*command) error
	close()
}

// workload says what the clients do.
type workload struct {
	conns, depth int
	resources    int
	hot          bool // all lanes want the first resource
	keyed        bool // the caller chooses each write's key
	resends      int  // how often each command is sent again
}

// A lane is one of the commands in flight. It reserves, confirms and releases, over and over.
type lane struct {
	command
	number int
	sent   int    // answers to this command so far
	first  uint64 // the first of them
}

// hotResource is what the clients together know about the contested resource.
type hotResource struct {
	held  atomic.Bool
	token atomic.Uint64
}

// script makes one connection's commands and checks their answers.
type script struct {
	workload
	shared *hotResource
	random *rand.Rand
	lanes  []lane
	ring   []*command // the lanes twice over, so that any window is one slice
	cursor int
	key    uint64
	grants int
}

func newScript(w workload, connection int, shared *hotResource) *script {
	s := &script{
		workload: w, shared: shared, random: rand.New(rand.NewPCG(1, uint64(connection))),
		lanes: make([]lane, w.depth), key: uint64(connection+1) << 40,
	}
	for i := range s.lanes {
		l := &s.lanes[i]
		l.number = connection*w.depth + i
		l.holder = fmt.Sprintf("holder-%04d", l.number)
		s.begin(l, reserve)
		s.ring = append(s.ring, &l.command)
	}
	s.ring = append(s.ring, s.ring...)
	return s
}

func (s *script) begin(l *lane, v verb) {
	s.key++
	l.verb, l.key, l.sent = v, s.key, 0
	switch {
	case v != reserve:
	case s.hot:
		l.resource.set(0)
	default:
		// Each lane has its own residue: picks cover the whole range, yet never collide.
		lanes := s.conns * s.depth
		share := (s.resources - l.number + lanes - 1) / lanes
		l.resource.set(s.random.IntN(share)*lanes + l.number)
	}
}

// step sends the commands of the next n lanes, at most depth, and checks the answers.
func (s *script) step(ctx context.Context, c conn, n int) error {
	if err := c.do(ctx, s.ring[s.cursor:s.cursor+n]); err != nil {
		return err
	}
	for range n {
		l := &s.lanes[s.cursor]
		if fault := s.advance(l); fault != "" {
			return fmt.Errorf("wrong answer %d to %s of %s by %s: %s", l.answer, l.verb, string(l.resource[:]), l.holder, fault)
		}
		if s.cursor++; s.cursor == len(s.lanes) {
			s.cursor = 0
		}
	}
	return nil
}

// advance moves a lane past its answer, or says what is wrong with that.
func (s *script) advance(l *lane) (fault string) {
	// Each of these commands would be refused if it ran twice, so an equal answer proves a replay.
	if l.sent > 0 && l.answer != l.first {
		return "a retry got another answer than the first attempt"
	}
	l.first = l.answer
	if l.sent++; l.sent <= s.resends {
		return ""
	}
	switch {
	case l.verb == reserve && l.answer == 0 && s.hot:
		s.begin(l, reserve)
	case l.answer == 0:
		return "it was refused"
	case l.verb == reserve:
		if s.hot && s.shared.held.Swap(true) {
			return "the resource has two holders"
		}
		if l.answer <= l.token || s.hot && l.answer <= s.shared.token.Swap(l.answer) {
			return "the fencing token did not grow"
		}
		l.token = l.answer
		s.grants++
		s.begin(l, confirm)
	case l.answer != l.token:
		return "it names another reservation"
	case l.verb == confirm:
		if s.hot {
			s.shared.held.Store(false) // the next grant may be heard of before the release's answer
		}
		s.begin(l, release)
	default:
		s.begin(l, reserve)
	}
	return ""
}
