package monitor

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/wire"
)

const patience = time.Minute

type fixed struct {
	code   wire.Code
	status wire.Status
}

func (f fixed) Health() wire.Code           { return f.code }
func (f fixed) Status() (wire.Status, bool) { return f.status, f.code != wire.Recovering }

func listen(t *testing.T, source Source, timeout time.Duration) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(ServeHTTP(listener, source, HTTPConfig{Timeout: timeout, Logger: slog.New(slog.DiscardHandler)}))
	return listener.Addr().String()
}

func open(t *testing.T, address, send string) net.Conn {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = io.WriteString(conn, send)
	return conn
}

func request(t *testing.T, address, method, path string) (status int) {
	r, _ := http.NewRequestWithContext(t.Context(), method, "http://"+address+path, nil)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestEndpoints(t *testing.T) {
	for code, ready := range map[wire.Code]int{wire.OK: 200, wire.Recovering: 503, wire.EngineHalted: 503, wire.ShuttingDown: 503} {
		address := listen(t, fixed{code: code}, patience)
		for line, want := range map[string]int{
			"GET /readyz": ready, "HEAD /readyz": ready, "GET /livez": 200, "GET /metrics": 200, "GET /": 200,
			"POST /metrics": 405, "GET /debug/pprof/": 404,
		} {
			method, path, _ := strings.Cut(line, " ")
			if got := request(t, address, method, path); got != want {
				t.Errorf("%s while %v gave %d, want %d", line, code, got, want)
			}
		}
	}
}

func wantClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection is still open")
	}
}

func TestStuckConnectionsAreBoundedAndKeepNoProbeOut(t *testing.T) {
	address := listen(t, fixed{}, time.Hour)
	var stuck []net.Conn
	for range 3 * MaxHTTPConnections {
		stuck = append(stuck, open(t, address, ""))
	}
	if got := request(t, address, "GET", "/livez"); got != 200 {
		t.Errorf("the probe got %d", got)
	}
	for _, conn := range stuck[:2*MaxHTTPConnections] {
		wantClosed(t, conn)
	}
}

func TestStalledRequestsTimeOut(t *testing.T) {
	address := listen(t, fixed{}, 50*time.Millisecond)
	for _, sent := range []string{"", "GET /metr", "GET /livez HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf"} {
		wantClosed(t, open(t, address, sent))
	}
}

func TestScrape(t *testing.T) {
	page := string(scrape(fixed{status: wire.Status{
		AppliedLSN: 1<<53 - 1, AcceptingWrites: true, SlotLag: 2, ExpirationBacklog: 3, QueueDepth: 4, Waiters: 5,
		LogBytes: 6, LogSegments: 7, Checkpoints: 8, CheckpointFailures: 9, CheckpointAgeSeconds: 10, CheckpointDurationSeconds: 11,
		StartupKind: "wal_only", SnapshotLSNLoaded: 12, FramesReplayed: 13, ActiveSnapshotLSN: 14,
		RulesVersion: 2, LogicalSlotLag: 15, CommitAgeSeconds: 16, LogLinesDropped: 17, WritesRefused: "storage_full",
		Tables:      map[string]wire.Usage{"operations": {Used: 1, Capacity: 4}},
		Results:     map[string]map[string]uint64{"create": {"ok": 2}, "reserve": {"ok": 3, "resource_busy": 1}},
		SyncSeconds: wire.Histogram{Bounds: []float64{0.001, 1}, Counts: []uint64{2, 3, 1}, Sum: 4.5},
	}}, "v\"1\\\n"))
	for line := range strings.Lines(`build_info{version="v\"1\\\n"} 1
ready 1
accepting_writes 1
applied_lsn 9.007199254740991e+15
slot_lag 2
expiration_backlog 3
queue_depth 4
waiters 5
log_bytes 6
log_segments 7
checkpoints_total 8
checkpoint_failures_total 9
checkpoint_age_seconds 10
checkpoint_duration_seconds 11
startup_info{kind="wal_only"} 1
startup_snapshot_lsn 12
startup_frames_replayed 13
active_snapshot_lsn 14
rules_version 2
logical_slot_lag 15
commit_age_seconds 16
log_lines_dropped_total 17
socket_lost 0
writes_refused{code="storage_full"} 1
writes_refused{code="storage_stalled"} 0
table_used{table="operations"} 1
table_capacity{table="operations"} 4
table_utilization_ratio{table="operations"} 0.25
results_total{command="reserve",code="resource_busy"} 1
codes_total{code="ok"} 5
codes_total{code="engine_halted"} 0
sync_duration_seconds_bucket{le="0.001"} 2
sync_duration_seconds_bucket{le="1"} 5
sync_duration_seconds_bucket{le="+Inf"} 6
sync_duration_seconds_sum 4.5
sync_duration_seconds_count 6
`) {
		if !strings.Contains(page, "\nallocdb_"+line) {
			t.Errorf("the page lacks allocdb_%s", line)
		}
	}
	if strings.Contains(page, "code_") {
		t.Error("the page has a code that doesn't exist")
	}

	page += string(scrape(voting{}, "v1"))
	manual, err := os.ReadFile("../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range regexp.MustCompile(`# TYPE (\S+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(string(manual), "`"+family[1]+"`") {
			t.Errorf("the manual lacks %s", family[1])
		}
	}
	for _, name := range regexp.MustCompile(`allocdb_\w+`).FindAllString(string(manual), -1) {
		if !strings.Contains(page, "# TYPE "+name+" ") {
			t.Errorf("the manual's %s doesn't exist", name)
		}
	}
}

type relaying struct {
	fixed
	gateway Gateway
}

func (r relaying) GatewayStatus() Gateway { return r.gateway }

// voting is a member, which has a gateway of its own.
type voting struct{ relaying }

func (voting) View() cluster.View { return cluster.View{Members: []cluster.Peer{{Address: "a:1"}}} }

func TestScrapeOfAGateway(t *testing.T) {
	page := string(scrape(relaying{gateway: Gateway{
		StoreID: "ab", Leader: "a:1", Term: 2, LeaderChanges: 3, Links: []Link{{"a:1", true}, {"b:1", false}},
		Connections: wire.Usage{Used: 4, Capacity: 5}, LogLinesDropped: 6, CertificateExpiry: time.Unix(7, 0),
	}}, "v1"))
	for line := range strings.Lines(`gateway_has_leader 1
gateway_info{store_id="ab",leader="a:1"} 1
gateway_term 2
gateway_leader_changes_total 3
gateway_link_up{member="a:1"} 1
gateway_link_up{member="b:1"} 0
gateway_connections 4
gateway_connections_capacity 5
log_lines_dropped_total 6
certificate_expiry_timestamp_seconds 7
`) {
		if strings.Count(page, "\nallocdb_"+line) != 1 {
			t.Errorf("want one %q in:\n%s", line, page)
		}
	}
}

func TestEachMarkIsReportedOnce(t *testing.T) {
	var log strings.Builder
	logger, marks := slog.New(slog.NewTextHandler(&log, nil)), tableMarks{}
	for _, step := range []struct {
		used uint64
		want string
	}{
		{0, ""}, {79, ""}, {80, `filling up" table=members used=80 capacity=100 raise=--max-members`}, {79, ""}, {94, ""},
		{95, "nearly full"}, {85, ""}, {100, ""}, {70, ""}, {69, "room again"}, {0, ""}, {100, "nearly full"},
	} {
		log.Reset()
		u := wire.Usage{Used: step.used, Capacity: 100}
		marks.update(map[string]wire.Usage{"members": u, "submission_queue": u}, false, logger)
		if got := log.String(); !strings.Contains(got, step.want) || strings.Count(got, "\n") != min(len(step.want), 1) {
			t.Errorf("at %d%% the log has %q, want %q", step.used, got, step.want)
		}
	}
}

func TestAMemberNamesTheCommandThatRaisesALimit(t *testing.T) {
	var log strings.Builder
	full := wire.Usage{Used: 100, Capacity: 100}
	tableMarks{}.update(map[string]wire.Usage{"resources": full, "connections": full}, true, slog.New(slog.NewTextHandler(&log, nil)))
	for _, want := range []string{`raise="cluster set-limits --max-resources"`, "raise=--max-connections"} {
		if !strings.Contains(log.String(), want) {
			t.Errorf("the log has %q, want %q", log.String(), want)
		}
	}
}

func TestEachTroubleIsLoggedAsItBeginsAndEnds(t *testing.T) {
	var log strings.Builder
	logger, marks := slog.New(slog.NewTextHandler(&log, nil)), new(troubleMarks)
	for _, step := range []struct {
		uptime, quarantine float64
		operations         uint64
		refused, want      string
	}{
		{1, 9, 0, "", ""}, {10, 0, 0, "", "quarantine has ended"},
		{11, 0, 0, "storage_stalled", "has stalled"}, {40, 0, 0, "storage_stalled", ""}, {41, 0, 0, "storage_stalled", "has stalled"},
		{42, 0, 0, "shutting_down", ""}, {43, 0, 0, "", "takes writes again"},
		{44, 0, 100, "operation_table_full", "operation_table_full"}, {45, 0, 99, "", ""}, {46, 0, 100, "operation_table_full", ""},
		{47, 0, 94, "", "takes new writes again"},
	} {
		log.Reset()
		marks.update(&wire.Status{
			UptimeSeconds: step.uptime, QuarantineSeconds: step.quarantine, WritesRefused: step.refused,
			Tables: map[string]wire.Usage{"operations": {Used: step.operations, Capacity: 100}},
		}, logger)
		if got := log.String(); !strings.Contains(got, step.want) || strings.Count(got, "\n") != min(len(step.want), 1) {
			t.Errorf("at %v s the log has %q, want %q", step.uptime, got, step.want)
		}
	}
}
