//go:build image

package deploy_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

func podman(args ...string) *exec.Cmd {
	return exec.Command("podman", append([]string{"--runtime", "runc"}, args...)...)
}

func TestImageKeepsAHoldThroughAKill(t *testing.T) {
	name := fmt.Sprintf("allocdb-test-%d", os.Getpid())
	image := "localhost/" + name
	build := exec.Command("./build-image.sh")
	build.Env = append(os.Environ(), "ENGINE=podman", "IMAGE="+image, "VERSION=under-test")
	output(t, build)
	t.Cleanup(func() {
		if t.Failed() {
			log, _ := podman("logs", name).CombinedOutput()
			t.Logf("the container's log:\n%s", log)
		}
		_ = podman("rm", "--force", "--time", "0", name).Run()
		_ = podman("volume", "rm", name).Run()
		_ = podman("rmi", image).Run()
	})

	shared := filepath.Join(sidecartest.Dir(t), "run")
	must(t, os.Mkdir(shared, 0o700))
	must(t, os.Chmod(shared, 0o777))
	start := func() {
		output(t, podman("run", "--detach", "--name", name, "--pull", "never", "--network", "none",
			"--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024",
			"--read-only", "--read-only-tmpfs=false", "--cap-drop", "all", "--security-opt", "no-new-privileges",
			"--volume", name+":/var/lib/allocdb", "--volume", shared+":/run/allocdb", "--env", "ALLOCDB_SOCKET_MODE=0666", image))
	}
	start()
	ctx := t.Context()
	db, err := allocdb.Dial(ctx, filepath.Join(shared, "allocdb.sock"), allocdb.WithTimeout(patience))
	must(t, err)
	defer db.Close()
	must(t, db.Create(ctx, "seat", ""))
	request := allocdb.Request{Resources: []string{"seat"}, Holder: "first", TTL: 30 * time.Minute}
	held, err := db.Reserve(ctx, request)
	must(t, err)

	proc := "/proc/" + output(t, podman("inspect", "--type", "container", "--format", "{{.State.Pid}}", name))
	if licences := output(t, podman("cp", name+":/THIRD_PARTY_LICENSES", "-")); !strings.Contains(licences, "==== github.com/cespare/xxhash/v2 ====") {
		t.Errorf("the image lacks a library's licence:\n%.300q", licences)
	}
	process, err := os.ReadFile(proc + "/status")
	must(t, err)
	if uid := regexp.MustCompile(`Uid:\s+\d+\s+(\d+)`).FindSubmatch(process); uid == nil || string(uid[1]) == "0" {
		t.Errorf("the sidecar runs as root:\n%s", process)
	}

	output(t, podman("kill", "--signal", "KILL", name))
	if code := output(t, podman("wait", name)); code != "137" {
		t.Fatalf("the killed container exited %s", code)
	}
	output(t, podman("rm", name))
	start()
	seat, err := db.GetResource(ctx, "seat")
	if err != nil || seat.ReservationID != held.ID || seat.Token != held.Token || seat.Holder != "first" {
		t.Fatalf("after the restart the seat is %+v, error %v; want it held by %+v", seat, err, held)
	}
	request.Holder = "second"
	if _, err := db.Reserve(ctx, request); !errors.Is(err, allocdb.ErrBusy) {
		t.Errorf("a second holder got %v", err)
	}
	if status, err := db.Status(ctx); err != nil || status.Version != "under-test" || status.StartupKind != "wal_only" {
		t.Errorf("the status is %+v, error %v", status, err)
	}
	if got := output(t, podman("exec", name, "allocdb-sidecar", "health")); got != "ready" {
		t.Errorf("the exec probe printed %q", got)
	}

	output(t, podman("stop", "--time", "60", name))
	log, _ := podman("logs", name).CombinedOutput()
	if code := output(t, podman("wait", name)); code != "0" || !strings.Contains(string(log), "msg=stopped") {
		t.Errorf("the stopped container exited %s", code)
	}
}
