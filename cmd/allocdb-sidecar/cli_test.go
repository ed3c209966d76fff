package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/cluster/certs"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
	"github.com/allocdb/allocdb/wire"
)

const cliPatience = time.Minute

// TestCLITranscripts gives each transcript a sidecar of its own, with the flags of
// its "# serve" line. In them, "cli N ARGS" runs the program and wants exit code N.
func TestCLITranscripts(t *testing.T) {
	files, err := filepath.Glob("testdata/cli/*.txtar")
	if err != nil || len(files) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		var flags []string
		if line := regexp.MustCompile(`(?m)^# serve (.*)`).FindSubmatch(text); line != nil {
			flags = strings.Fields(string(line[1]))
		}
		cliTranscript(t, file, sidecartest.Start(t, flags...))
	}
}

func TestClaimsThroughAGateway(t *testing.T) {
	t.Parallel()
	gateway := sidecartest.StartCluster(t, 1).StartGateway(certs.Admin)
	cliTranscript(t, "testdata/cli/claims.txtar", gateway)
}

func cliTranscript(t *testing.T, file string, sidecar *sidecartest.Sidecar) {
	binary := sidecartest.Binary(t)
	testscript.Run(t, testscript.Params{
		Files: []string{file},
		Setup: func(env *testscript.Env) error {
			env.Setenv("ALLOCDB_SOCKET", sidecar.Socket)
			env.Setenv("CLI", binary)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"cli": func(ts *testscript.TestScript, _ bool, args []string) {
				if err := ts.Exec(binary, args[1:]...); strconv.Itoa(cliExitCode(err)) != args[0] {
					ts.Fatalf("got %v, want exit code %s", err, args[0])
				}
			},
			// "keep VAR" remembers the id in the last output.
			"keep": func(ts *testscript.TestScript, _ bool, args []string) {
				id := regexp.MustCompile(`(?:"id":|reservation )(\d+)`).FindStringSubmatch(ts.ReadFile("stdout"))
				if id == nil {
					ts.Fatalf("the output has no id")
				}
				ts.Setenv(args[0], id[1])
			},
		},
	})
}

func cliExitCode(err error) int {
	if e, ok := errors.AsType[*exec.ExitError](err); ok {
		return e.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

// A cliProcess is the program running in a session of its own.
type cliProcess struct {
	t      *testing.T
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

func cliCommand(t *testing.T, s *sidecartest.Sidecar, args ...string) *exec.Cmd {
	cmd := exec.Command(sidecartest.Binary(t), args...)
	cmd.Env, cmd.Dir = append(os.Environ(), "ALLOCDB_SOCKET="+s.Socket), filepath.Dir(s.Socket)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func cliStart(t *testing.T, s *sidecartest.Sidecar, args ...string) *cliProcess {
	t.Helper()
	return cliLaunch(t, cliCommand(t, s, args...))
}

func cliLaunch(t *testing.T, cmd *exec.Cmd) *cliProcess {
	t.Helper()
	p := &cliProcess{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout, cmd.Stderr = p, p
	}
	cmd.WaitDelay = 10 * time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-p.exited
		if t.Failed() {
			t.Logf("%q printed:\n%s", cmd.Args[1:], p.text())
		}
	})
	return p
}

func (p *cliProcess) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

func (p *cliProcess) text() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func (p *cliProcess) signal(sig syscall.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
}

// await returns the submatches of pattern once the output has it.
func (p *cliProcess) await(pattern string) (match []string) {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	cliEventually(p.t, "the output has "+pattern, func() bool {
		match = re.FindStringSubmatch(p.text())
		return match != nil
	})
	return match
}

// exits waits for the exit code, and returns the output.
func (p *cliProcess) exits(want int) string {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(cliPatience):
		p.t.Fatal("the process does not exit")
	}
	if p.cmd.ProcessState.ExitCode() != want {
		p.t.Fatalf("got %v, want exit code %d", p.cmd.ProcessState, want)
	}
	return p.text()
}

func (p *cliProcess) object(exit int) (object map[string]any) {
	p.t.Helper()
	if err := json.Unmarshal([]byte(p.exits(exit)), &object); err != nil {
		p.t.Fatal(err)
	}
	return object
}

func cliEventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(cliPatience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened:", what)
		}
	}
}

// cliSidecar starts a sidecar with the resources gpu-0, gpu-1 and so on in the pool gpus.
func cliSidecar(t *testing.T, gpus int, flags ...string) (*sidecartest.Sidecar, *allocdb.Client) {
	t.Helper()
	s := sidecartest.Start(t, flags...)
	db, err := allocdb.Dial(t.Context(), s.Socket, allocdb.WithTimeout(cliPatience))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	for i := range gpus {
		if err := db.Create(t.Context(), fmt.Sprint("gpu-", i), "gpus"); err != nil {
			t.Fatal(err)
		}
	}
	return s, db
}

func cliResource(t *testing.T, db *allocdb.Client, name string) allocdb.Resource {
	t.Helper()
	r, err := db.GetResource(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// cliAtOnce runs subtests that mostly sleep, without the limit that t.Parallel has.
func cliAtOnce[T any](t *testing.T, cases map[string]T, test func(*testing.T, T)) {
	var running sync.WaitGroup
	for name, c := range cases {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(t, c) }) })
	}
	running.Wait()
}

func TestCLIStatusHasEveryKey(t *testing.T) {
	t.Parallel()
	status := cliStart(t, sidecartest.Start(t), "status", "--json").object(0)
	for field := range reflect.TypeFor[wire.Status]().Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if _, ok := status[key]; !ok {
			t.Errorf("no key %s", key)
		}
	}
	if status["result"] != "ok" || status["startup_kind"] != "fresh_start" {
		t.Errorf("got %v", status)
	}
}

func TestCLIKeysAreThoseOfTheClients(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	r, err := db.Reserve(t.Context(), allocdb.Request{Resources: []string{"gpu-0"}, Holder: "h", TTL: time.Hour, Key: "k1"})
	if err = errors.Join(err, db.Create(t.Context(), "a", "", allocdb.WithKey("k2")), db.Create(t.Context(), "b", "", allocdb.WithKey("k3\x00b"))); err != nil {
		t.Fatal(err)
	}
	if got := cliStart(t, s, "reserve", "gpu-0", "--holder=h", "--ttl=1h", "--key=k1", "--json").object(0); got["id"] != float64(r.ID) || got["replayed"] != true {
		t.Errorf("got %v, want a replay of reservation %d", got, r.ID)
	}
	if got := cliStart(t, s, "create", "a", "--key=k2").exits(0); got != "created a (replayed)\n" {
		t.Errorf("got %q", got)
	}
	if got := cliStart(t, s, "create", "b", "c", "--key=k3").exits(0); got != "created b (replayed)\ncreated c\n" {
		t.Errorf("got %q", got)
	}
}

func TestCLIWaitsForALateSidecar(t *testing.T) {
	t.Parallel()
	s := sidecartest.New(t)
	p := cliStart(t, s, "create", "a", "--timeout=1m")
	time.Sleep(300 * time.Millisecond)
	s.Start()
	p.exits(0)
}

func TestCLIUnknownOutcomeCanBeAskedAgain(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	first, err := db.Reserve(t.Context(), allocdb.Request{Pool: "gpus", Holder: "first", TTL: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	args := []string{"reserve", "gpu-0", "--holder=h", "--ttl=1h", "--wait=1h", "--json", "--timeout=1m"}
	p := cliStart(t, s, args...)
	cliEventually(t, "it waits", func() bool { return cliResource(t, db, "gpu-0").Waiters == 1 })

	// With the sidecar gone, it can neither withdraw nor learn of a grant.
	s.Kill()
	p.signal(syscall.SIGINT)
	got := p.object(exitUnknown)
	key, _ := got["key"].(string)
	if hint, _ := got["hint"].(string); got["result"] != "outcome_unknown" || key == "" || !strings.Contains(hint, "--key="+key) {
		t.Fatalf("got %v", got)
	}
	s.Start()
	if err := db.Release(t.Context(), first.ID, "first"); err != nil {
		t.Fatal(err)
	}
	again := cliStart(t, s, append(args, "--key="+key)...).object(0)
	if r := cliResource(t, db, "gpu-0"); again["replayed"] != true || again["id"] != float64(r.ReservationID) {
		t.Errorf("got %v, want a replay of the grant of %+v", again, r)
	}
}

func TestCLIInterruptLeavesTheQueue(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	cliStart(t, s, "reserve", "gpu-0", "--holder=first", "--ttl=1h").exits(0)
	for _, args := range [][]string{
		{"reserve", "gpu-0", "--holder=h", "--ttl=1h", "--wait=1h"},
		{"run", "gpu-0", "--wait=1h", "--", "true"},
	} {
		p := cliStart(t, s, args...)
		cliEventually(t, "it waits", func() bool { return cliResource(t, db, "gpu-0").Waiters == 1 })
		if got := cliStart(t, s, "list").exits(0); !regexp.MustCompile(`gpu-0 +gpus +reserved +first .* 1\n`).MatchString(got) {
			t.Errorf("the list doesn't show the waiter:\n%s", got)
		}
		p.signal(syscall.SIGTERM)
		<-p.exited
		// If the withdrawal is slow, the outcome is truthfully unknown.
		if code := p.cmd.ProcessState.ExitCode(); code != exitSignal+int(syscall.SIGTERM) && code != exitUnknown {
			t.Errorf("%s exited %d", args[0], code)
		}
		cliEventually(t, "the queue is empty", func() bool { return cliResource(t, db, "gpu-0").Waiters == 0 })
	}
}

func TestCLIRefusalNamesTheWaiterInTheWay(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 2)
	cliStart(t, s, "reserve", "gpu-0", "--holder=first", "--ttl=1h").exits(0)
	cliStart(t, s, "reserve", "--pool=gpus", "--count=2", "--holder=both", "--ttl=1h", "--wait=1h")
	cliEventually(t, "it waits", func() bool { return cliResource(t, db, "gpu-1").Earmarked })

	for _, want := range []string{"gpu-1", "--pool=gpus", "gpu-1 --wait=20ms"} {
		args := append(strings.Fields("reserve --holder=first --ttl=1h"), strings.Fields(want)...)
		waiter, _ := cliStart(t, s, append(args, "--json")...).object(exitFailed)["waiter"].(map[string]any)
		if left, _ := waiter["time_left_seconds"].(float64); waiter["holder"] != "both" || left <= 0 {
			t.Errorf("%s: the waiter is %v", want, waiter)
		}
		got := cliStart(t, s, args...).exits(exitFailed)
		if !strings.Contains(got, `"both"`) || !strings.HasSuffix(got, fmt.Sprintf("get reservation %v\n", waiter["id"])) {
			t.Errorf("%s: got %q", want, got)
		}
	}
}

func TestCLIWatch(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 2)
	lsn, err := db.AppliedLSN(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	text, lines := cliStart(t, s, "watch", "--prefix=gpu-1"), cliStart(t, s, "watch", "--json", "--from", fmt.Sprint(lsn+1))
	text.await("watching from")
	cliStart(t, s, "reserve", "gpu-0", "gpu-1", "--holder=h", "--ttl=20ms").exits(0)
	text.await(`^watching from LSN \d+\n\d+ +reserved +gpu-1 in pool gpus: reservation \d+, holder h, token \d+\n\d+ +expired +gpu-1 `)
	lines.await(`\{"result":"ok","lsn":\d+,"cause":"expired","name":"gpu-0","pool":"gpus","state":"available","version":2,`)
	text.signal(syscall.SIGINT)
	text.exits(0)
}

func TestCLIWatchGoesOnAfterBeingStoppedPastItsTimeOut(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 1)
	watch := cliStart(t, s, "watch", "--timeout=3s")
	watch.await("watching from")
	if err := db.Create(t.Context(), "before", ""); err != nil {
		t.Fatal(err)
	}
	watch.await("before")
	time.Sleep(200 * time.Millisecond) // for its next request to be out
	watch.signal(syscall.SIGSTOP)
	s.Stop() // so that no reply can be in time
	s.Start()
	time.Sleep(5200 * time.Millisecond)
	watch.signal(syscall.SIGCONT)
	if err := db.Create(t.Context(), "after", ""); err != nil {
		t.Fatal(err)
	}
	watch.await("after")
}

func TestCLICreateFromManyBatches(t *testing.T) {
	t.Parallel()
	s, _ := cliSidecar(t, 0)
	for _, step := range []struct {
		names int
		want  string
	}{
		{5000, "created 5,000 of 5,000 resources in pool p; 0 already existed\n"},
		{9000, "created 4,000 of 9,000 resources in pool p; 5,000 already existed\n"},
	} {
		var list bytes.Buffer
		for i := range step.names {
			fmt.Fprintf(&list, "seat-%d\r\n", i)
		}
		cmd := cliCommand(t, s, "create", "--from", "-", "--pool=p")
		cmd.Stdin = &list
		if got := cliLaunch(t, cmd).exits(0); got != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}
	rows := strings.Split(cliStart(t, s, "list").exits(0), "\n")
	if len(rows) != 9002 || !strings.HasPrefix(rows[9000], "seat-8999 ") {
		t.Errorf("the list has %d lines, and ends %q", len(rows), rows[len(rows)-2])
	}
}

func TestCLINamesKeepTheirBytes(t *testing.T) {
	t.Parallel()
	s, _ := cliSidecar(t, 0)
	for _, args := range [][]string{{"create", "caf\xe9"}, {"create", "a", "--pool", "caf\xe9"}, {"reserve", "a", "--ttl=1s", "--holder=caf\xe9"}} {
		if got := cliStart(t, s, args...).exits(exitFailed); !strings.Contains(got, "not valid UTF-8") {
			t.Errorf("%q: got %q", args, got)
		}
	}
	cliStart(t, s, "create", "a\u202eb").exits(0)
	if got := cliStart(t, s, "list").exits(0); !strings.Contains(got, `"a\u202eb"`) {
		t.Errorf("got %q", got)
	}
}

func TestCLIHintsCanBePasted(t *testing.T) {
	for _, word := range []string{"plain", "", "a b", "it's", "$(exit 1)", "a;b", "*", "~", `a\`, "é", "a`b"} {
		got, err := exec.Command("sh", "-c", "printf '%s|' "+shellQuote(word)).Output()
		if err != nil || string(got) != word+"|" {
			t.Errorf("%q came through a shell as %q, %v", word, got, err)
		}
	}
}

func TestCLIWatchSaysWhenItHasMissedEvents(t *testing.T) {
	t.Parallel()
	s, db := cliSidecar(t, 2)
	if _, err := db.Checkpoint(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.Restart()
	if got := cliStart(t, s, "watch", "--from=1", "--json").object(exitFailed); got["result"] != "watch_lagged" {
		t.Errorf("got %v", got)
	}
}
