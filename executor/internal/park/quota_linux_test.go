package park

import (
	"testing"
	"testing/fstest"
)

func TestQuotaIsFound(t *testing.T) {
	for _, c := range []struct {
		groups, file, text string
		want               bool
	}{
		{"0::/\n", "cpu.max", "50000 100000\n", true},
		{"0::/\n", "cpu.max", "max 100000\n", false},
		{"0::/pods/a/b\n", "pods/a/cpu.max", "200000 100000\n", true},
		{"0::/pods/a/b\n", "pods/other/cpu.max", "200000 100000\n", false},
		{"5:memory:/x\n4:cpu,cpuacct:/x\n", "cpu,cpuacct/cpu.cfs_quota_us", "10000\n", true},
		{"4:cpu:/x\n", "cpu/x/cpu.cfs_quota_us", "-1\n", false},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}, "sys/fs/cgroup/" + c.file: {Data: []byte(c.text)}}
		if got := hasQuota(root); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
