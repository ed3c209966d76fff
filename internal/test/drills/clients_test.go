//go:build drills

package drills

import (
	"flag"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

var whole = flag.Bool("whole", false, "run all of both clients' tests through a gateway, which takes some minutes")

// throughAGateway runs a client's own tests with a cluster in the place of each sidecar.
// They run alone, since they have deadlines of their own.
func throughAGateway(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = filepath.Join(root, dir)
	cmd.Env = append(cmd.Environ(), "ALLOCDB_BINARY="+StandIn(t, sidecartest.Binary(t), sidecartest.Binary(t), "gateway"))
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, regexp.MustCompile(`(?m)^\s*=== .*\n`).ReplaceAll(out, nil))
	}
	return string(out)
}

func TestGoClientPassesItsFaultTestsThroughAGateway(t *testing.T) {
	run := "BytesStop|SurviveACut|AcrossARestart|Silent|CutMidway|NeverBlurred|OnlyOwn|LostReply|CancelledWaitIs|ReplacedStore|AnotherStore|GiveWay|InItsTurn|NeverDeadlock"
	if *whole {
		run = "."
	}
	out := throughAGateway(t, "clients/go", "go", "test", "-vet=off", "-count=1", "-v", "-run", run, "-skip", "ManualWorks")
	passed := strings.Count(out, "\n--- PASS")
	if t.Logf("%d tests passed", passed); passed < 10 {
		t.Error(out)
	}
}

func TestPythonClientPassesItsFaultTestsThroughAGateway(t *testing.T) {
	pytest, err := filepath.Abs(filepath.Join(root, ".venv/bin/pytest"))
	check(t, err)
	files, only := []string{"tests/test_retries.py"}, "not AsyncClient and (straggling or settled_elsewhere or storm or another_store)"
	if *whole {
		files, only = nil, "not another_store_is_a_loss" // which wants two stores to give the same id
		for _, name := range []string{"cancellation", "commands", "every_byte", "holds", "refusals", "retries", "users", "waits"} {
			files = append(files, "tests/test_"+name+".py")
		}
	}
	out := throughAGateway(t, "clients/python", pytest, append([]string{"-q", "--tb=short", "-p", "no:cacheprovider", "-k", only}, files...)...)
	t.Log(out[strings.LastIndexByte(strings.TrimSpace(out), '\n')+1:])
}
