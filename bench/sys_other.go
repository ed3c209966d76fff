//go:build !linux

package main

import (
	"os"
	"syscall"
)

func dieWithParent(*syscall.SysProcAttr, syscall.Signal) {}

func syncData(f *os.File) error { return f.Sync() }
