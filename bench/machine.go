package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// survey records the hardware and versions, and so finds a missing program before any run.
func (h *harness) survey(ctx context.Context) error {
	dir, err := filepath.EvalSymlinks(h.dir)
	if err != nil {
		return fmt.Errorf("--dir: %w", err)
	}
	mounts, _ := os.ReadFile("/proc/mounts") // outside Linux the report does without
	device, kind := mountOf(string(mounts), dir)
	if kind == "tmpfs" || kind == "ramfs" {
		return fmt.Errorf("%q is in memory (%s), where a sync costs nothing; give --dir a folder on a disk", dir, kind)
	}
	memory, _ := strconv.ParseFloat(strings.TrimSuffix(procField("/proc/meminfo", "MemTotal"), " kB"), 64)
	h.note("Processor", fmt.Sprintf("%d × %s (%s)", runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), runtime.GOARCH))
	h.note("Memory", fmt.Sprintf("%.0f GiB", memory/(1<<20)))
	h.note("Disk", kind+" on "+device)
	h.note("Harness", runtime.Version())
	h.note("Runs", fmt.Sprintf("%d of %s each, after %s of warm-up", h.rounds, h.duration, h.warmup))
	for _, program := range []struct {
		system, flags string
		argv          []string
	}{
		{"Kernel", "", []string{"uname", "-sr"}},
		{ours, strings.Join(h.sidecarFlags(), " "), []string{h.binary, "version"}},
		{redisScript, strings.Join(redisFlags, " ") + `""`, []string{"redis-server", "--version"}},
		{redisSet, "", []string{"redis-benchmark", "--version"}},
		{postgres, strings.Join(postgresFlags, " "), []string{postgresTool("postgres"), "--version"}},
		{etcd, "", []string{"etcd", "--version"}},
		{oursCluster, strings.Join(h.sidecarFlags(), " "), []string{h.binary, "version"}},
		{etcdThree, "", []string{"etcd", "--version"}},
	} {
		if slices.Contains(systemNames, program.system) && !h.wants(program.system) {
			continue
		}
		out, err := exec.CommandContext(ctx, program.argv[0], program.argv[1:]...).Output()
		if err != nil {
			return fmt.Errorf("%s: %w", strings.Join(program.argv, " "), err)
		}
		version, _, _ := strings.Cut(string(out), "\n")
		version, _, _ = strings.Cut(version, " sha=")
		if program.flags != "" {
			version += ", with `" + program.flags + "`"
		}
		h.note(label(program.system), version)
	}
	return nil
}

// mountOf finds the innermost of the mounts that hold dir.
func mountOf(mounts, dir string) (device, kind string) {
	device, kind = "unknown", "unknown"
	longest := 0
	for line := range strings.Lines(mounts) {
		f := strings.Fields(line)
		if len(f) >= 3 && len(f[1]) >= longest && strings.HasPrefix(dir+"/", strings.TrimSuffix(f[1], "/")+"/") {
			device, kind, longest = f[0], f[2], len(f[1])
		}
	}
	return device, kind
}

// ticks is the time of all cores together, and the part for which a virtual machine's host kept them waiting.
type ticks struct{ all, stolen float64 }

func machineTicks() ticks {
	stat, _ := os.ReadFile("/proc/stat") // outside Linux the report does without
	return parseTicks(string(stat))
}

func parseTicks(stat string) (t ticks) {
	const stolenField = 8 // those after it repeat time that is counted before
	fields := strings.Fields(stat)
	if len(fields) <= stolenField {
		return t
	}
	for _, field := range fields[1 : stolenField+1] {
		t.stolen, _ = strconv.ParseFloat(field, 64)
		t.all += t.stolen
	}
	return t
}
