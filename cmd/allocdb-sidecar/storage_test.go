package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

// storageRun is the binary's output for one command line.
type storageRun struct {
	t           *testing.T
	stdout, all string
}

func runStorage(t *testing.T, exit int, args ...string) storageRun {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), sidecartest.Binary(t), args...)
	cmd.Stdout, cmd.Stderr, cmd.Dir, cmd.Env = &stdout, &stderr, t.TempDir(), []string{"TMPDIR=" + t.TempDir()}
	if err := cmd.Run(); cmd.ProcessState == nil || cmd.ProcessState.ExitCode() != exit {
		t.Fatalf("%q: %v, want exit code %d\n%s%s", args, err, exit, &stdout, &stderr)
	}
	return storageRun{t, stdout.String(), stdout.String() + stderr.String()}
}

func (r storageRun) says(phrases ...string) storageRun {
	r.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.all, phrase) {
			r.t.Errorf("%q is not in:\n%s", phrase, r.all)
		}
	}
	return r
}

func (r storageRun) objects() (objects []map[string]any) {
	r.t.Helper()
	for line := range strings.Lines(r.stdout) {
		var object map[string]any
		if err := json.Unmarshal([]byte(line), &object); err != nil || object["result"] == nil {
			r.t.Fatalf("%q: %v", line, err)
		}
		objects = append(objects, object)
	}
	return objects
}

func storageMust(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func storageClient(t *testing.T, s *sidecartest.Sidecar) *allocdb.Client {
	t.Helper()
	db, err := allocdb.Dial(t.Context(), s.Socket)
	storageMust(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

// storageSidecar has a sold seat, at LSNs 2 to 4.
func storageSidecar(t *testing.T) *sidecartest.Sidecar {
	s := sidecartest.Start(t, "--segment-size=256KiB")
	runStorage(t, 0, "create", "seat", "--socket", s.Socket)
	db := storageClient(t, s)
	r, err := db.Reserve(t.Context(), allocdb.Request{Resources: []string{"seat"}, Holder: "ann", TTL: time.Hour})
	storageMust(t, err)
	storageMust(t, db.Confirm(t.Context(), r.ID, "ann"))
	return s
}

func storageFiles(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	storageMust(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !d.IsDir() {
			data, err = os.ReadFile(path)
		}
		files[path] = string(data)
		return err
	}))
	return files
}

func storageFlip(t *testing.T, path string, offset int) {
	data, err := os.ReadFile(path)
	storageMust(t, err)
	data[offset] ^= 1
	storageMust(t, os.WriteFile(path, data, 0o600))
}

func TestStorageBackupAndRestore(t *testing.T) {
	s, dir := storageSidecar(t), t.TempDir()
	file := filepath.Join(dir, "backup")
	if got := runStorage(t, 0, "checkpoint", "--json", "--socket", s.Socket).objects()[0]; got["lsn"] != 4.0 {
		t.Errorf("checkpoint gave %v", got)
	}
	storageMust(t, os.WriteFile(file, []byte("precious"), 0o600))
	runStorage(t, 1, "backup", file, "--socket", s.Socket).says("--force")
	runStorage(t, 1, "backup", dir, "--force", "--socket", s.Socket).says("not a regular file")
	runStorage(t, 1, "backup", filepath.Join(dir, "missing", "backup"), "--socket", s.Socket).says("the backup's folder")
	runStorage(t, 3, "backup", file, "--force", "--socket", s.Socket+"x", "--timeout=50ms")
	runStorage(t, 1, "verify", "--backup", file).says("is damaged")
	if files := storageFiles(t, dir); len(files) != 2 || files[file] != "precious" {
		t.Fatalf("failed backups left %v", files)
	}
	runStorage(t, 0, "backup", file, "--force", "--socket", s.Socket).says("LSN 4")
	runStorage(t, 0, "verify", "--backup", file).says("is sound", "1 confirmed")
	streamed := filepath.Join(dir, "streamed")
	storageMust(t, os.WriteFile(streamed, []byte(runStorage(t, 0, "backup", "-", "--socket", s.Socket).stdout), 0o600))
	runStorage(t, 0, "verify", "--backup", streamed).says("is sound", "1 confirmed")

	runStorage(t, 1, "restore", file, "--data", s.Data).says("already holds a store")
	restored := sidecartest.New(t, "--max-resources=5", "--max-ttl=1m")
	runStorage(t, 2, "restore", file, "--data", restored.Data, "--quarantine=-1s").says("--quarantine")
	runStorage(t, 0, "restore", file, "--data", restored.Data).says("reconciling", "`quarantined` for 1h")
	restored.Start()
	runStorage(t, 0, "get", "resource", "seat", "--json", "--socket", restored.Socket).says(`"confirmed"`)
	runStorage(t, 0, "release", "3", "--holder=ann", "--socket", restored.Socket)
	runStorage(t, 1, "reserve", "seat", "--holder=bob", "--ttl=1s", "--json", "--socket", restored.Socket).says(`"quarantined"`)

	again := sidecartest.New(t)
	made := runStorage(t, 0, "restore", file, "--data", again.Data, "--quarantine=0", "--json").objects()[0]
	again.Start()
	runStorage(t, 0, "release", "3", "--holder=ann", "--socket", again.Socket)
	grant := runStorage(t, 0, "reserve", "seat", "--holder=bob", "--ttl=1s", "--json", "--socket", again.Socket).objects()[0]
	status, err := storageClient(t, restored).Status(t.Context())
	storageMust(t, err)
	if token := grant["token"].(float64); token <= float64(status.AppliedLSN) || token >= 1<<53 || made["store_id"] == status.StoreID {
		t.Errorf("the second restore gave %v and %v, and the first is store %s at LSN %d", made, grant, status.StoreID, status.AppliedLSN)
	}
}

func TestStorageRepair(t *testing.T) {
	s := storageSidecar(t)
	runStorage(t, 0, "checkpoint", "--socket", s.Socket)
	runStorage(t, 0, "release", "3", "--holder=ann", "--socket", s.Socket)
	runStorage(t, 0, "create", "later", "--socket", s.Socket)
	runStorage(t, 1, "repair", "--data", s.Data).says("stop the sidecar")
	runStorage(t, 1, "repair", "--yes", "--data", s.Data).says("stop the sidecar")
	runStorage(t, 0, "wal", "stats", "--data", s.Data).says("a sidecar is running")
	runStorage(t, 0, "verify", "--json", "--data", s.Data).says("a sidecar is running", `"sidecar_running":true`)
	s.Stop()
	before := storageFiles(t, s.Data)
	runStorage(t, 0, "verify", "--json", "--data", s.Data).says(`"result":"ok"`, `"snapshots_compared":1`, `"sidecar_running":false`)
	runStorage(t, 0, "repair", "--yes", "--data", s.Data).says("nothing to repair")
	if !maps.Equal(storageFiles(t, s.Data), before) {
		t.Fatal("a sound folder was changed")
	}

	var segment string
	for _, record := range runStorage(t, 0, "wal", "dump", "--json", "--data", s.Data).objects() {
		if record["type"] == "release" {
			segment = record["file"].(string)
			storageFlip(t, segment, int(record["offset"].(float64))+80)
		}
	}
	storageMust(t, os.Remove(filepath.Join(s.Data, "lock")))
	before = storageFiles(t, s.Data)
	runStorage(t, 1, "verify", "--data", s.Data).says(segment+" at offset", "LSN 5", "serve will refuse", "repair --data")
	runStorage(t, 1, "wal", "stats", "--json", "--data", s.Data).says(`"result":"corruption"`, `"lsn":4`)
	runStorage(t, 1, "wal", "dump", "--data", s.Data).says("confirm id=3 holder=ann", "--past-damage")
	runStorage(t, 0, "wal", "dump", "--past-damage", "--from=5", "--data", s.Data).says("damaged", "create name=later")
	runStorage(t, 1, "repair", "--data", s.Data).says("kept: the state at LSN 4", "lost: LSNs 5 to 6", "1 create", "nothing was changed")
	runStorage(t, 1, "repair", "--json", "--data", s.Data).says(`"changed":false`, `"lost_commands":{"create":1}`)
	if !maps.Equal(storageFiles(t, s.Data), before) {
		t.Fatal("looking changed the folder")
	}
	runStorage(t, 1, "serve", "--data", s.Data, "--socket", s.Socket).says(segment + " at offset")

	// As a repair leaves it that is killed at once.
	storageMust(t, os.Mkdir(filepath.Join(s.Data, "wal.new"), 0o700))
	runStorage(t, 1, "serve", "--data", s.Data, "--socket", s.Socket).says("run that command again")
	done := runStorage(t, 0, "repair", "--yes", "--json", "--quarantine=10m", "--data", s.Data).says("reconciling").objects()[0]
	kept := filepath.Join(done["kept"].([]any)[0].(string), filepath.Base(segment))
	if storageFiles(t, s.Data)[kept] != before[segment] || done["quarantine_seconds"] != 600.0 {
		t.Errorf("the repair gave %v", done)
	}
	s.Start()
	runStorage(t, 0, "get", "resource", "seat", "--json", "--socket", s.Socket).says(`"confirmed"`)
	runStorage(t, 1, "get", "resource", "later", "--socket", s.Socket)
}

func TestStorageCommandsNeedAStore(t *testing.T) {
	dir := t.TempDir()
	for _, command := range [][]string{{"verify"}, {"repair"}, {"repair", "--yes"}, {"wal", "dump"}, {"wal", "stats"}} {
		runStorage(t, 1, append(command, "--data", dir)...).says("holds no store")
		runStorage(t, 1, append(command, "--data", filepath.Join(dir, "missing"))...).says("no such file")
		runStorage(t, 2, append(command, "--data=")...).says("--data")
	}
	if files := storageFiles(t, dir); len(files) != 1 {
		t.Errorf("they left %v", files)
	}
}

func TestStorageDumpDecodesEveryRecord(t *testing.T) {
	data, err := filepath.Abs("../../executor/testdata/format-1")
	storageMust(t, err)
	text := runStorage(t, 0, "wal", "dump", "--data", data).says(
		"create name=gpu-0 pool=gpu operation=", "reserve resources=[spare reserved] holder=eve ttl_slots=100 ",
		"reserve_any pool=gpu count=2 holder=job-2 ttl_slots=6000 wait_slots=360000 ", "holder=ann to=hhh", "holder=bob ttl_slots=12000",
		"acknowledge acknowledges=1\n", "expire id=52185600000037 deadline_slot=3301\n", "max_resources=2000 ", "skip count=2520\n",
		"snapshot_marker snapshot_lsn=52185600000015\n", "clock wall=2026-06-01T", " seal\n")
	if records := runStorage(t, 0, "wal", "dump", "--json", "--data", data).objects(); len(records) != strings.Count(text.stdout, "\n") {
		t.Errorf("%d objects for this text:\n%s", len(records), text.stdout)
	}
	some := runStorage(t, 0, "wal", "dump", "--json", "--from=52185600000003", "--limit=2", "--data", data).objects()
	if len(some) != 2 || some[1]["lsn"] != 52185600000004.0 || some[1]["name"] != "revoking" {
		t.Errorf("got %v", some)
	}
	runStorage(t, 0, "wal", "stats", "--data", data).says("14 create", "up to 14 commands", "clean_eof")
}

func TestStorageShowsRulesAndUsers(t *testing.T) {
	data, err := filepath.Abs("../../executor/testdata/format-2")
	storageMust(t, err)
	runStorage(t, 0, "wal", "dump", "--data", data).says("set_rules rules_version=2\n", "away waiters=all\n", "back id=52185600002568\n",
		"enter id=52185600000019 holder=bob ttl_slots=6000 user=8000000000000007 ", "holder=gil ttl_slots=6000 user=0000000000000005 ")
	runStorage(t, 0, "verify", "--data", data).says("its rules are version 2", "and 2 snapshots\n", "the same state as 1 snapshot\n")
	runStorage(t, 0, "verify", "--json", "--data", strings.TrimSuffix(data, "2")+"1").says(`"rules_version":1`)

	s := storageSidecar(t)
	s.Stop()
	runStorage(t, 0, "wal", "dump", "--limit=1", "--data", s.Data).says("set_limits slot_seconds", fmt.Sprintf(" rules_version=%d\n", state.LatestRules))
	runStorage(t, 0, "verify", "--data", s.Data).says("read 1 log segment; there is no snapshot\n")
}

func TestStorageDumpKeepsNamesAsText(t *testing.T) {
	s := sidecartest.Start(t, "--segment-size=256KiB")
	const name = "a pool=b\u202e\""
	runStorage(t, 0, "create", name, "--socket", s.Socket)
	s.Stop()
	runStorage(t, 0, "wal", "dump", "--data", s.Data).says(`name="a pool=b\u202e\""`)
	for _, record := range runStorage(t, 0, "wal", "dump", "--json", "--data", s.Data).objects() {
		if record["name"] == name {
			return
		}
	}
	t.Error("the JSON has another name")
}

func TestStorageRefusalStandsAfterItsLimitIsRaised(t *testing.T) {
	s := sidecartest.Start(t, "--max-resources=1", "--segment-size=256KiB")
	runStorage(t, 0, "create", "a", "--socket", s.Socket)
	runStorage(t, 1, "create", "b", "--key=k", "--json", "--socket", s.Socket).says(`"resource_table_full"`)
	s.Args = []string{"--max-resources=10", "--segment-size=256KiB"}
	s.Restart()
	if _, err := storageClient(t, s).GetResource(t.Context(), "b"); !errors.Is(err, allocdb.ErrNotFound) {
		t.Errorf("after replay, reading b gave %v", err)
	}
	runStorage(t, 1, "create", "b", "--key=k", "--json", "--socket", s.Socket).says(`"resource_table_full"`, `"replayed":true`)
	runStorage(t, 0, "create", "b", "--socket", s.Socket)
}
