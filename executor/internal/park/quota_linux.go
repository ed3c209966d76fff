package park

import (
	"io/fs"
	"os"
	"path"
	"runtime"
	"strings"
	"sync"
)

// CanSpin reports whether spinning is free: there is another CPU for everyone
// else, and no CPU limit that it would use up.
func CanSpin() bool { return canSpin() }

var canSpin = sync.OnceValue(func() bool { return runtime.NumCPU() > 1 && !hasQuota(os.DirFS("/")) })

// hasQuota looks at this process's cgroups, of version 1 and 2, and at all those above them.
func hasQuota(root fs.FS) bool {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup")
	for line := range strings.Lines(string(groups)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3) // id, controllers, path
		if len(fields) < 3 {
			continue
		}
		for dir, top := path.Join("/", fields[2]), false; !top; dir, top = path.Dir(dir), dir == "/" {
			for _, file := range []string{"cpu.max", "cpu.cfs_quota_us"} {
				text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", fields[1], dir, file))
				if len(text) > 0 && text[0] >= '0' && text[0] <= '9' { // not "max" or -1
					return true
				}
			}
		}
	}
	return false
}
