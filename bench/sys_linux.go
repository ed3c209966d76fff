package main

import (
	"os"
	"syscall"
)

// dieWithParent covers the one exit that runs no clean-up, a SIGKILL of the harness.
func dieWithParent(attr *syscall.SysProcAttr, sig syscall.Signal) { attr.Pdeathsig = sig }

func syncData(f *os.File) error { return syscall.Fdatasync(int(f.Fd())) }
