package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const readyTimeout = 2 * time.Minute

// process is a server that the harness started, with its output in a file.
type process struct {
	cmd     *exec.Cmd
	log     string
	started time.Time
	cancel  context.CancelFunc
	exited  chan struct{}
}

// launch describes a process to start.
type launch struct {
	dir  string
	argv []string
	user *syscall.Credential
	// quit ends it if killing its group won't do, because its children leave the group.
	quit syscall.Signal
}

// start runs the process until stop is called or ctx ends.
func (l launch) start(ctx context.Context) (*process, error) {
	log, err := os.Create(filepath.Join(l.dir, "output.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	ctx, cancel := context.WithCancel(ctx)
	cmd := exec.CommandContext(ctx, l.argv[0], l.argv[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.dir, log, log
	// The report shows the flags, so no setting may come in another way.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "ALLOCDB_") || strings.HasPrefix(v, "ETCD_") || strings.HasPrefix(v, "PG")
	})
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: l.user}
	dieWithParent(cmd.SysProcAttr, cmp.Or(l.quit, syscall.SIGKILL))
	cmd.Cancel = func() error {
		if l.quit != 0 {
			return cmd.Process.Signal(l.quit)
		}
		return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	}
	cmd.WaitDelay = 10 * time.Second
	p := &process{cmd: cmd, log: log.Name(), started: time.Now(), cancel: cancel, exited: make(chan struct{})}
	if err := cmd.Start(); err != nil {
		cancel()
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	return p, nil
}

// run starts the process, waits for it to succeed, and returns its output.
func (l launch) run(ctx context.Context) (string, error) {
	p, err := l.start(ctx)
	if err != nil {
		return "", err
	}
	defer p.stop()
	<-p.exited
	if !p.cmd.ProcessState.Success() {
		return "", p.died()
	}
	out, err := os.ReadFile(p.log)
	return string(out), err
}

// serve starts the process and waits until probe succeeds.
func (l launch) serve(ctx context.Context, every time.Duration, probe func(context.Context) error) (*process, error) {
	p, err := l.start(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	for {
		if err = probe(ctx); err == nil {
			return p, nil
		}
		select {
		case <-p.exited:
			p.stop()
			return nil, p.died()
		case <-ctx.Done():
			p.stop()
			return nil, fmt.Errorf("%s did not get ready: %w", l.argv[0], err)
		case <-time.After(every):
		}
	}
}

func (p *process) stop() {
	p.cancel()
	<-p.exited
}

func (p *process) died() error {
	out, _ := os.ReadFile(p.log) // the exit status is worth reporting without it
	return fmt.Errorf("%s ended (%s): %q", p.cmd.Args[0], p.cmd.ProcessState, out[max(len(out)-1000, 0):])
}

// cpu returns the processor time used by the process and its children.
func (p *process) cpu() time.Duration {
	const tick = 10 * time.Millisecond // USER_HZ, which is fixed
	pid := strconv.Itoa(p.cmd.Process.Pid)
	paths, _ := filepath.Glob("/proc/[0-9]*/stat") // only a bad pattern fails
	var total time.Duration
	for _, path := range paths {
		stat, _ := os.ReadFile(path) // a process that has gone gives no fields
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		if len(fields) < 15 || fields[1] != pid && path != "/proc/"+pid+"/stat" {
			continue
		}
		for _, field := range fields[11:15] { // utime, stime, cutime, cstime
			ticks, _ := strconv.Atoi(field)
			total += time.Duration(ticks) * tick
		}
	}
	return total
}

func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// resident returns the bytes that the process has in memory.
func (p *process) resident() (float64, error) {
	path := fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)
	kib, err := strconv.ParseFloat(strings.TrimSuffix(procField(path, "VmRSS"), " kB"), 64)
	if err != nil {
		return 0, fmt.Errorf("no VmRSS in %s; measuring memory needs Linux", path)
	}
	return kib * 1024, nil
}

// procField returns the value of a file's first "key: value" line, or "".
func procField(path, key string) string {
	text, _ := os.ReadFile(path)
	return field(string(text), key)
}

func field(text, key string) string {
	for line := range strings.Lines(text) {
		if k, v, _ := strings.Cut(line, ":"); strings.TrimSpace(k) == key {
			return strings.TrimSpace(v)
		}
	}
	return ""
}
