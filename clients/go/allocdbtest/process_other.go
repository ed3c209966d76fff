//go:build !linux

package allocdbtest

import "syscall"

func dieWithParent() *syscall.SysProcAttr { return nil }
