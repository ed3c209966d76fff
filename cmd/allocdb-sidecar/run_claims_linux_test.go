package main

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/top"
)

func TestEvictedJobIsStoppedBeforeTheNextStarts(t *testing.T) {
	t.Parallel()
	const tidy = `trap 'sleep 0.2; echo tidied; exit 0' TERM; sleep 600 & echo "pids $$ $!."; wait`
	type job struct {
		args, script string
		frozen       bool
	}
	// With a TTL of an hour, only the job's release can let the next one in.
	cliAtOnce(t, map[string]job{
		"heeds SIGTERM":          {"run gpu-0 --ttl=1h --kill-after=1h", tidy, false},
		"ignores SIGTERM":        {"run --amount=gpu-0=1 --ttl=1h --kill-after=100ms", runStubborn, false},
		"outstays its deadline":  {"run gpu-0 --ttl=5s --kill-after=1h", runStubborn, false},
		"run is frozen":          {"run gpu-0 --ttl=5s", runStubborn, true},
		"lock that is only read": {"lock gpu-0 --shared --ttl=1h --kill-after=100ms", runStubborn, false},
	}, func(t *testing.T, j job) {
		s, db := cliSidecar(t, 1)
		p := cliStart(t, s, append(strings.Fields(j.args), "--json", "--", "sh", "-c", j.script)...)
		pids := runPIDs(p)
		look := fmt.Sprintf(`for pid in %d %d; do kill -0 $pid 2>/dev/null && echo "$pid is alive"; done; echo started`, pids[0], pids[1])
		next := cliStart(t, s, "lock", "gpu-0", "--", "sh", "-c", look)
		cliEventually(t, "the next job waits", func() bool { return cliResource(t, db, "gpu-0").Waiters == 1 })
		if j.frozen {
			p.signal(syscall.SIGSTOP)
		}
		cliStart(t, s, "evict", fmt.Sprint(cliResource(t, db, "gpu-0").ReservationID)).exits(0)
		if got := next.exits(0); got != "started\n" {
			t.Errorf("the next job printed %q", got)
		}
		want := `"result":"hold_lost".*an admin evicted it`
		if j.frozen {
			p.signal(syscall.SIGCONT)
			want = `"result":"hold_lost"`
		} else if j.script == tidy {
			want = "tidied\n." + want
		}
		if got := p.exits(exitFailed); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestEvictedJobLosesItsGraceIfItsResourcesMove(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	p := cliStart(t, s, "run", "gpu-0", "--ttl=1h", "--kill-after=1h", "--holder=h", "--", "sh", "-c",
		`trap 'echo warned' TERM; echo "pids $$."; while :; do sleep 1; done`)
	pids, id := runPIDs(p), fmt.Sprint(cliResource(t, db, "gpu-0").ReservationID)
	cliStart(t, s, "evict", id).exits(0)
	p.await("warned")
	cliStart(t, s, "release", id, "--holder=h").exits(0)
	p.exits(exitFailed)
	runWantDead(t, pids, "after run")
}

func TestLockFitsTheSidecarsLimits(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 0, "--max-ttl=20s", "--history-window=20s", "--max-wait=50ms")
	first, err := db.Lock(t.Context(), "job")
	if err != nil {
		t.Fatal(err)
	}
	p := cliStart(t, s, "lock", "job", "--", "printenv", "ALLOCDB_CLAIM_1")
	cliEventually(t, "a wait has run out", func() bool {
		for _, err := range db.ListReservations(t.Context(), allocdb.Filter{State: allocdb.TimedOut}) {
			return err == nil
		}
		return false
	})
	if err := first.Release(); err != nil {
		t.Fatal(err)
	}
	if got := p.exits(0); got != "job\n" {
		t.Errorf("got %q", got)
	}
}

func TestWatchAndTheLogShowClaims(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	watch := cliStart(t, s, "watch", "--prefix=stock")
	watch.await("watching from")
	cliStart(t, s, "create", "stock", "--capacity=9").exits(0)
	r, err := db.Reserve(t.Context(), allocdb.Request{Claims: []allocdb.Claim{allocdb.Amount("stock", 4), allocdb.AnyOf("gpus", 1)}, Holder: "h", TTL: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range []string{"release ID --holder=h --only=stock=1", "resize stock --capacity=7", "evict ID", "lock job --shared -- true"} {
		cliStart(t, s, strings.Fields(strings.Replace(line, "ID", fmt.Sprint(r.ID), 1))...).exits(0)
	}
	watch.await(`created +stock; 0 of 9 used, 0 holders\n.*; 4 of 9 used, 1 holder\n.*released .*; 3 of 9 .*\n.*resized .*; 3 of 7 .*\n.*evicted +stock: reservation`)

	text := cliStart(t, s, "wal", "dump", "--data", s.Data).exits(0)
	for _, want := range []string{
		"create name=stock capacity=9 ", "reserve_claims claims=[4 of stock, any 1 of gpus] holder=h ttl_slots=", "claims=[1 of stock] holder=h",
		"resize name=stock capacity=7 ", "evict id=", "lock claims=[job (shared)] ",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
	if got := cliStart(t, s, "wal", "dump", "--json", "--data", s.Data).exits(0); !strings.Contains(got, `"claims":[{"kind":"amount","name":"stock","amount":4,`) {
		t.Errorf("got %s", got)
	}
}

func TestTopFollowsAnEvictionFromLookToLook(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	r, err := db.Reserve(t.Context(), allocdb.Request{Pool: "gpus", Holder: "h", TTL: time.Hour})
	storageMust(t, err)
	source := top.Source{Dial: func(ctx context.Context) (*allocdb.Client, error) { return allocdb.Dial(ctx, s.Socket) }}
	defer source.Close()
	shows := func(want int) {
		t.Helper()
		if sample, err := source.Next(t.Context(), cliPatience); err != nil || len(sample.Evicted) != want {
			t.Fatalf("got %+v, %v, want %d evicted", sample.Evicted, err, want)
		}
	}
	shows(0)
	storageMust(t, db.Evict(t.Context(), r.ID))
	shows(1)
	shows(1)
	storageMust(t, db.Release(t.Context(), r.ID, "h"))
	shows(0)
}
