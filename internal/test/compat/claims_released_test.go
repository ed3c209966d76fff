//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

// clients returns this version's command line, and programs on its clients that take the same words.
func (v *version) clients(t *testing.T) map[string]func(words ...string) *exec.Cmd {
	dir := v.goModule(t, map[string]string{"main.go": today.read(t, "internal/test/compat/testdata/client/main.go")})
	succeed(t, command(t.Context(), dir, "go", "build", "-buildvcs=false", "-o", "client"))
	return map[string]func(...string) *exec.Cmd{
		"Go": func(words ...string) *exec.Cmd {
			return command(t.Context(), "", filepath.Join(dir, "client"), words...)
		},
		"Python": func(words ...string) *exec.Cmd {
			cmd := v.python(t, "", append([]string{"-W", "error", "testdata/client/client.py"}, words...)...)
			return withEnv(cmd, "PYTHONDONTWRITEBYTECODE=", "PYTHONPYCACHEPREFIX="+dir) // or each start compiles the client
		},
		"command line": func(words ...string) *exec.Cmd {
			return command(t.Context(), "", v.binary, append(words, "--json", "--timeout=1m")...)
		},
	}
}

// shown is a line of such a program's output.
type shown struct {
	Result, Name, State, Holder, Cause string
	ID, Token                          uint64
	ReservationID                      uint64 `json:"reservation_id"`
	Resources                          []string
	Total, Available, Held, Waiters    int
}

// A claimed store is made by today's client, and has every kind of claim.
type claimed struct {
	t      *testing.T
	db     *allocdb.Client
	socket string
	ids    map[string]uint64 // by holder, who each have one reservation
	client func(words ...string) *exec.Cmd
}

func (s *claimed) reserve(holder string, ttl time.Duration, claims ...allocdb.Claim) {
	s.t.Helper()
	r, err := s.db.Reserve(soon(s.t), allocdb.Request{Claims: claims, Holder: holder, TTL: ttl, Key: holder})
	check(s.t, err)
	s.ids[holder] = r.ID
}

func (s *claimed) fill() {
	t, db, ctx := s.t, s.db, soon(s.t)
	check(t, db.Create(ctx, "standing", "", allocdb.WithCapacity(10)))
	check(t, db.Create(ctx, "spare", "", allocdb.WithCapacity(3)))
	check(t, db.Create(ctx, "schema", ""))
	for _, name := range []string{"gpu-0", "gpu-1", "seat-0", "seat-1", "seat-2"} {
		check(t, db.Create(ctx, name, name[:len(name)-2]+"s"))
	}
	s.reserve("ann", time.Hour, allocdb.Amount("standing", 4))
	s.reserve("bob", time.Hour, allocdb.Amount("standing", 2), allocdb.Shared("schema"), allocdb.AnyOf("gpus", 1))
	s.reserve("cat", time.Hour/2, allocdb.Shared("schema")) // short enough for an extend to move it
	s.reserve("dan", time.Hour, allocdb.Whole("seat-0"), allocdb.Whole("seat-1"))
	s.reserve("eve", time.Hour, allocdb.Whole("seat-2"))
	check(t, db.Confirm(ctx, s.ids["ann"], "ann"))
	_, err := db.ReleasePart(ctx, s.ids["ann"], "ann", []allocdb.Claim{allocdb.Amount("standing", 1)})
	check(t, err)
	_, err = db.ReleasePart(ctx, s.ids["dan"], "dan", []allocdb.Claim{allocdb.Whole("seat-0")})
	check(t, err)
	check(t, db.Resize(ctx, "standing", 8))
	check(t, db.Evict(ctx, s.ids["eve"]))
	lock, err := db.Lock(ctx, "user:42", allocdb.LockHolder("fay"), allocdb.LockShared(), allocdb.LockTTL(time.Hour))
	check(t, err)
	s.ids["fay"] = lock.ID

	// This one waits until the test ends.
	go func() {
		_, _ = db.Reserve(ctx, allocdb.Request{
			Claims: []allocdb.Claim{allocdb.Amount("standing", 4), allocdb.AnyOf("gpus", 2)}, Holder: "gus", TTL: time.Hour, Wait: 10 * time.Minute,
		})
	}()
	eventually(t, func() string {
		for r, err := range db.ListReservations(ctx, allocdb.Filter{State: allocdb.Waiting}) {
			check(t, err)
			s.ids["gus"] = r.ID
			return ""
		}
		return "nobody waits"
	})
}

// describe has holders in the place of ids and tokens, which are free to change.
func (s *claimed) describe(line string) string {
	s.t.Helper()
	var v shown
	check(s.t, json.Unmarshal([]byte(line), &v))
	switch id := max(v.ID, v.ReservationID); {
	case v.Result != "ok":
		return v.Result
	case id != s.ids[v.Holder] || v.Token != s.token(id, v.State):
		return "the id or token is not the holder's: " + line
	case v.Total > 0:
		return fmt.Sprintf("%d in all, %d available, %d held, %d waiting", v.Total, v.Available, v.Held, v.Waiters)
	}
	return strings.Join(strings.Fields(strings.Join(append([]string{v.Cause, v.Name, v.State, v.Holder}, v.Resources...), " ")), " ")
}

// token is by today's client. None changes here once it is granted.
func (s *claimed) token(id uint64, state string) uint64 {
	if id == 0 || state == "waiting" {
		return 0
	}
	r, err := s.db.GetReservation(soon(s.t), id)
	check(s.t, err)
	return r.Token
}

// ask runs the released program. A holder's name after # stands for its reservation's id.
func (s *claimed) ask(request string) []string {
	s.t.Helper()
	words := strings.Fields(request)
	for i, word := range words {
		if holder, ok := strings.CutPrefix(word, "#"); ok {
			words[i] = strconv.FormatUint(s.ids[holder], 10)
		}
	}
	out, err := output(withEnv(s.client(words...), "ALLOCDB_SOCKET="+s.socket))
	if out == "" { // a refusal is printed, whatever the exit code
		s.t.Fatalf("%s printed nothing: %v", request, err)
	}
	return slices.Collect(strings.Lines(out))
}

func (s *claimed) wantRead(request string, want ...string) {
	s.t.Helper()
	got := s.ask(request)
	for i, line := range got {
		got[i] = s.describe(line)
	}
	same(s.t, request, want, got)
}

func (s *claimed) wantWrite(request, result string) (v shown) {
	s.t.Helper()
	if check(s.t, json.Unmarshal([]byte(s.ask(request)[0]), &v)); v.Result != result {
		s.t.Fatalf("%s gave %s, want %s", request, v.Result, result)
	}
	return v
}

func (s *claimed) wantEvents(watcher *job, want ...string) {
	s.t.Helper()
	for i, event := range want {
		line, err := watcher.out.ReadString('\n')
		if err != nil {
			watcher.kill()
			s.t.Fatalf("the watch ended: %v\n%s", err, &watcher.stderr)
		}
		if got := s.describe(line); got != event {
			s.t.Fatalf("event %d is %q, want %q", i, got, event)
		}
	}
}

func TestReleasedProgramsWorkOnAStoreWithClaims(t *testing.T) {
	eachRelease(t, func(t *testing.T, released *version) {
		for name, client := range released.clients(t) {
			parallel(t, name, func(t *testing.T) {
				sidecar := today.start(t, "--history-window=1h", "--retry-window=1h")
				db, err := allocdb.Dial(soon(t), sidecar.Socket, allocdb.WithTimeout(patience))
				check(t, err)
				defer db.Close()
				s := &claimed{t: t, db: db, socket: sidecar.Socket, ids: map[string]uint64{}, client: client}
				s.fill()
				s.checkReads()
				watcher := launch(t, client("watch", "--from="+strconv.FormatUint(s.ids["ann"], 10)), s.socket)
				// Each is about the oldest holder. The resize and the eviction are left out.
				s.wantEvents(watcher,
					"reserved standing reserved ann",
					"reserved standing reserved ann", "reserved schema reserved bob", "reserved gpu-0 reserved bob",
					"reserved schema reserved bob",
					"reserved seat-0 reserved dan", "reserved seat-1 reserved dan", "reserved seat-2 reserved eve",
					"confirmed standing confirmed ann", "released standing confirmed ann", "released seat-0 available dan",
					"created user:42 available", "reserved user:42 reserved fay")
				s.checkWrites()
				s.wantEvents(watcher,
					"reserved spare reserved old", "released spare available old", "released seat-2 available eve", "released seat-1 available dan",
					"extended schema reserved bob", "confirmed schema reserved bob",
					"released standing confirmed ann", "released schema confirmed cat", "released gpu-0 available bob",
					"reserved standing confirmed ann", "reserved gpu-1 reserved gus", "reserved gpu-0 reserved gus",
					"released user:42 available fay", "deleted user:42 available")
			})
		}
	})
}

func (s *claimed) checkReads() {
	s.wantRead("list resources",
		"standing confirmed ann", "spare available", "schema reserved bob", "gpu-0 reserved bob", "gpu-1 available",
		"seat-0 available", "seat-1 reserved dan", "seat-2 reserved eve", "user:42 reserved fay")
	s.wantRead("list resources --holder=bob", "schema reserved bob", "gpu-0 reserved bob")
	s.wantRead("list reservations",
		"confirmed ann standing", "reserved bob standing schema gpu-0", "reserved cat schema", "reserved dan seat-1",
		"reserved eve seat-2", "reserved fay user:42", "waiting gus standing")
	s.wantRead("get resource standing", "standing confirmed ann")
	s.wantRead("get reservation #bob", "reserved bob standing schema gpu-0")
	s.wantRead("get pool gpus", "2 in all, 0 available, 1 held, 1 waiting")
}

func (s *claimed) checkWrites() {
	const old = " --holder=old --ttl=1h"
	s.wantWrite("reserve standing"+old, "resource_busy")
	s.wantWrite("reserve schema"+old, "resource_busy")
	s.wantWrite("reserve user:42"+old, "resource_not_found")

	s.ids["old"] = s.wantWrite("reserve spare"+old, "ok").ID
	if r, err := s.db.GetResource(soon(s.t), "spare"); err != nil || r.Used != 3 || r.Holders != 1 {
		s.t.Errorf("a plain reserve didn't take all of a counted resource: %+v, %v", r, err)
	}
	s.wantWrite("release #old --holder=old", "ok")

	s.wantWrite("extend #eve --holder=eve --ttl=1h", "reservation_revoked")
	s.wantWrite("release #eve --holder=eve", "ok")

	// The client would take seat-0 for its own still.
	s.wantWrite("reserve seat-0 seat-1 --holder=dan --ttl=1h --key=dan", "invalid_state")
	s.wantWrite("extend #dan --holder=dan --ttl=1h", "invalid_state")
	s.wantWrite("release #dan --holder=dan", "ok")

	s.wantWrite("extend #cat --holder=cat --ttl=1h", "ok")
	s.wantWrite("confirm #cat --holder=cat", "ok")
	s.wantWrite("release #bob --holder=bob", "ok") // which serves the waiter
	s.wantWrite("release #fay --holder=fay", "ok")
}
