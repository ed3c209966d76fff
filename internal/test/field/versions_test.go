package field

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/allocdb/allocdb/executor/state"
	"github.com/allocdb/allocdb/internal/cluster/certs"
	"github.com/allocdb/allocdb/internal/test/sidecartest"
)

// buildNext builds a made-up next release, under whose rules a resource that is created in no pool goes in the pool "spare".
func buildNext(t *testing.T) string {
	root, err := filepath.Abs("../../..")
	must(t, err)
	dir, replace := t.TempDir(), map[string]string{}
	const create = "func (m *Machine) create(c *wire.Command) Result {\n"
	for name, edit := range map[string][2]string{
		"rules.go":    {fmt.Sprint("LatestRules Rules = ", state.LatestRules), fmt.Sprint("LatestRules Rules = ", state.LatestRules+1)},
		"resource.go": {create, create + "if m.rules == LatestRules && len(c.Pool) == 0 { spare := *c; spare.Pool = []byte(`spare`); c = &spare }\n"},
	} {
		path := filepath.Join(root, "executor", "state", name)
		source, err := os.ReadFile(path)
		if must(t, err); strings.Count(string(source), edit[0]) != 1 {
			t.Fatalf("%s must have %q once", path, edit[0])
		}
		replace[path] = filepath.Join(dir, name)
		must(t, os.WriteFile(replace[path], []byte(strings.Replace(string(source), edit[0], edit[1], 1)), 0o600))
	}
	text, err := json.Marshal(map[string]any{"Replace": replace})
	must(t, err)
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "allocdb-sidecar")
	must(t, os.WriteFile(overlay, text, 0o600))
	cmd := exec.Command("go", "build", "-overlay", overlay, "-o", program, "./cmd/allocdb-sidecar")
	cmd.Dir, cmd.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return program
}

func TestMembersOfTwoVersionsKeepEqualState(t *testing.T) {
	t.Parallel()
	next := buildNext(t)
	c := sidecartest.StartCluster(t, 3)
	g := c.StartGateway(certs.Admin)
	db, pools := dial(t, g), map[string]string{}

	// Only a leader answers, so each takes its turn to apply a command first, and to show its state.
	round := func(rules state.Rules, pool string) {
		t.Helper()
		for _, m := range c.Members {
			elect(t, c, m)
			name := fmt.Sprint("seat-", len(pools))
			db.create("", name)
			pools[name] = pool
			seen := map[string]string{}
			for name := range pools {
				seen[name] = db.resource(name).Pool
			}
			status, err := db.Status(t.Context())
			if must(t, err); !maps.Equal(seen, pools) || status.RulesVersion != uint16(rules) {
				t.Fatalf("%s has %v under rules %d, not %v under %d", m.Address, seen, status.RulesVersion, pools, rules)
			}
		}
	}
	for i, m := range c.Members {
		if i > 0 {
			// It refuses for another reason while it hasn't heard from everyone.
			sidecartest.Eventually(t, "`cluster upgrade` to name a member that is behind", func() bool {
				out, code := g.Try("cluster", "upgrade")
				if code == 0 {
					t.Fatalf("with %d of 3 programs replaced, `cluster upgrade` succeeded:\n%s", i, out)
				}
				return strings.Contains(out, "upgrade its program first")
			})
		}
		m.Stop()
		m.Program = next
		m.Start()
		round(state.LatestRules, "")
	}
	sidecartest.Eventually(t, "`cluster upgrade`", func() bool { _, code := g.Try("cluster", "upgrade"); return code == 0 })
	round(state.LatestRules+1, "spare")

	// A replay applies each command under the rules of its time.
	for _, m := range c.Members {
		m.Restart()
	}
	round(state.LatestRules+1, "spare")
	for _, m := range c.Members {
		if strings.Contains(m.Output(), "other results") {
			t.Errorf("%s has seen the members' hashes differ", m.Address)
		}
	}

	back := c.Members[0]
	back.Stop()
	back.Program = ""
	back.Launch()
	if code := back.Wait(); code == 0 || !strings.Contains(back.Output(), state.ErrVersion.Error()) {
		t.Errorf("the earlier program exited %d on an upgraded folder, without saying that it %v", code, state.ErrVersion)
	}
}
