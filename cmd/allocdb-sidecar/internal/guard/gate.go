package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

// Exit codes that shells use for a command that gave none.
const (
	exitCannotExecute = 126
	exitNotFound      = 127
	exitSignal        = 128 // plus its number
)

// StartError is a command that can't be run.
type StartError struct {
	Name string
	Err  error
}

func (e *StartError) Error() string {
	text := fmt.Sprintf("can't run %q: %v", e.Name, e.Err)
	if errors.Is(e.Err, syscall.ENOEXEC) {
		text += "; a script needs a first line such as #!/bin/sh"
	}
	return text
}

// ExitCode is what a shell would return.
func (e *StartError) ExitCode() int {
	if errors.Is(e.Err, exec.ErrNotFound) || errors.Is(e.Err, fs.ErrNotExist) {
		return exitNotFound
	}
	return exitCannotExecute
}

// find searches for a command as a shell does.
func find(name string) (string, error) {
	if _, set := os.LookupEnv("PATH"); !set && !strings.Contains(name, "/") {
		for _, dir := range []string{"/bin", "/usr/bin"} { // where flock and env look
			if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
				return path, nil
			}
		}
	}
	path, err := exec.LookPath(name)
	if err == nil || errors.Is(err, exec.ErrDot) { // the user's own PATH names that folder
		return path, nil
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	if !strings.Contains(name, "/") {
		for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
			if info, missing := os.Stat(filepath.Join(dir, name)); missing == nil && info.Mode().IsRegular() {
				err = fs.ErrPermission
			}
		}
	}
	return "", &StartError{name, err}
}

// The gate's parent-death signal belongs to its first thread, and is lost if
// another executes the command. Only a lock taken in init keeps main on that one.
func init() {
	if len(os.Args) > 1 && os.Args[1] == gateArg {
		runtime.LockOSThread()
	}
}

// gate becomes the command once a byte comes through the latch.
func gate(latchArg, path string, argv []string) int {
	fd, ok := inherited(latchArg)
	if !ok {
		return exitCannotExecute
	}
	if _, err := fileOf(fd).Read(make([]byte, 1)); err != nil {
		return exitCannotExecute // the keeper is gone
	}
	failure := &StartError{argv[0], syscall.Exec(path, argv, os.Environ())}
	fmt.Fprintf(os.Stderr, "%s: %v\n", filepath.Base(os.Args[0]), failure)
	return failure.ExitCode()
}
