package main

import (
	"os"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	answerIfAsked()
	os.Exit(m.Run())
}

func TestTheAnswererSatisfiesTheClientAndTheWorkloadsChecks(t *testing.T) {
	dir, err := os.MkdirTemp("", "bench-") // short enough for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	srv, err := startAnswerer(t.Context(), setup{dir: dir, ttl: holdTTL})
	if err != nil {
		t.Fatal(err)
	}
	defer srv.stop()
	for _, w := range []workload{concurrent, pipelined} {
		l, err := connect(t.Context(), srv, w)
		if err != nil {
			t.Fatal(err)
		}
		f, err := l.flatOut(t.Context(), 20*time.Millisecond)
		if l.close(); err != nil || f[rate] == 0 {
			t.Errorf("%+v: got %v, %v", w, f, err)
		}
	}
}
