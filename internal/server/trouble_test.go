package server_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

// symptoms are what each view of a troubled sidecar must show.
type symptoms struct {
	ready                     bool
	code, cause               string // the cause is in health, status, top and the log
	status, top, metric, logs string
}

// wantShown needs a sidecar with --http.
func wantShown(t *testing.T, s *sidecartest.Sidecar, want symptoms) {
	t.Helper()
	me, address := myself(t), httpAddress(t, s)
	eventually(t, "the log has "+want.logs, func() bool { return matches(s.Output(), want.logs) })
	exit, probe, ready := 1, http.StatusServiceUnavailable, "\nallocdb_ready 0\n"
	if want.ready {
		exit, probe, ready = 0, http.StatusOK, "\nallocdb_ready 1\n"
	}
	for _, text := range []string{want.code, want.cause} {
		me.expect(s, exit, text, "health")
		me.expect(s, exit, text, "health", "--json")
	}
	me.expect(s, 0, want.code, "health", "--live")
	for _, text := range []string{want.status, want.cause} {
		me.expect(s, 0, text, "status")
	}
	for _, text := range []string{want.top, want.cause} {
		me.expect(s, 0, text, "top", "--interval", "100ms")
	}
	wantPage(t, address, "/livez", http.StatusOK, "ok")
	wantPage(t, address, "/readyz", probe, "")
	wantPage(t, address, "/metrics", http.StatusOK, ready)
	wantPage(t, address, "/metrics", http.StatusOK, "\nallocdb_"+want.metric)
}

func TestFullOperationTableShowsEverywhereAndStaysReady(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "--max-operations", "3", "--http", "127.0.0.1:0")
	for i := range 3 {
		myself(t).expect(s, 0, "", "create", fmt.Sprint("seat-", i), "--key", fmt.Sprint(i))
	}
	wantShown(t, s, symptoms{
		ready: true, code: "operation_table_full", cause: "all 3 results of --max-operations",
		status: "REFUSED: operation_table_full", top: "REFUSING WRITES: operation_table_full",
		metric: `writes_refused{code="operation_table_full"} 1`, logs: `ERROR .*operation_table_full.*all 3 results`,
	})
}

func TestQuarantineShowsEverywhereAndStaysReady(t *testing.T) {
	t.Parallel()
	old, s, me := sidecartest.Start(t), sidecartest.New(t, "--http", "127.0.0.1:0"), myself(t)
	backup := filepath.Join(t.TempDir(), "backup")
	me.expect(old, 0, "", "backup", backup)
	must(t, me.command("", "restore", backup, "--data", s.Data).Run())
	s.Start()
	wantShown(t, s, symptoms{
		ready: true, code: "quarantined", cause: "grant", status: "QUARANTINED", top: "QUARANTINED",
		metric: "quarantine_seconds 3", logs: `WARN .*quarantine`,
	})
}

func TestSidecarThatLostItsPathIsNotReadyAndLeavesWhatIsThere(t *testing.T) {
	t.Parallel()
	for cause, take := range map[string]func(t *testing.T, path string){
		"in use by another process": func(t *testing.T, path string) {
			other := sidecartest.New(t)
			other.Start()
			// A second name, since a sidecar whose socket is moved makes another and closes that one.
			must(t, os.Link(other.Socket, path))
		},
		"is not a socket": func(t *testing.T, path string) { must(t, os.WriteFile(path, nil, 0o600)) },
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			s := sidecartest.Start(t, "--http", "127.0.0.1:0")
			db, address, theirs := client(t, s), httpAddress(t, s), s.Socket+".new"
			take(t, theirs)
			must(t, os.Rename(theirs, s.Socket))
			eventually(t, "it says so", func() bool { return matches(s.Output(), `ERROR .*lost its path.*`+cause) })
			wantPage(t, address, "/readyz", http.StatusServiceUnavailable, "socket_lost")
			wantPage(t, address, "/metrics", http.StatusOK, "\nallocdb_socket_lost 1\n")
			wantText(t, statusOf(t, db).SocketLost, cause)

			must(t, os.Rename(s.Socket, theirs+"2"))
			eventually(t, "it has the path again", func() bool { return logged(s, "has been made again") })
			wantPage(t, address, "/readyz", http.StatusOK, "ok")

			must(t, os.Rename(theirs+"2", s.Socket))
			before, err := os.Lstat(s.Socket)
			must(t, err)
			s.Stop()
			if after, err := os.Lstat(s.Socket); err != nil || !os.SameFile(before, after) {
				t.Errorf("what had its path is gone: %v", err)
			}
		})
	}
}
