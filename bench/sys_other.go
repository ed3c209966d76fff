//go:build !linux

package main

import (
	"errors"
	"os"
	"syscall"
)

func dieWithParent(*syscall.SysProcAttr, syscall.Signal) {}

func syncData(f *os.File) error { return f.Sync() }

func serveAnswers(string) error { return errors.New("the floor for many connections needs Linux") }
