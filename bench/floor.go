package main

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	floorBlock    = 4096
	floorFileSize = 16 << 20
	floorMessage  = 64
)

// runFloor times the least that a durable answer takes with ordinary file I/O: a message
// over a Unix socket, one block written into a zero-filled file and synced, and a reply.
func runFloor(ctx context.Context, dir string, d time.Duration) (figures, error) {
	file, err := os.Create(filepath.Join(dir, "floor"))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	for zeros, n := make([]byte, floorBlock), 0; n < floorFileSize; n += floorBlock {
		if _, err := file.Write(zeros); err != nil {
			return nil, err
		}
	}
	if err := file.Sync(); err != nil {
		return nil, err
	}
	// Blocking descriptors keep Go's poller out of the figure.
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	near, far := os.NewFile(uintptr(fds[0]), "near"), os.NewFile(uintptr(fds[1]), "far")
	var syncs, trips histogram
	served := make(chan error, 1)
	go func() {
		defer far.Close()
		served <- serveFloor(far, file, &syncs)
	}()
	msg := make([]byte, floorMessage)
	start := time.Now()
	for err == nil && ctx.Err() == nil && time.Since(start) < d {
		sent := time.Now()
		if _, err = near.Write(msg); err == nil {
			_, err = io.ReadFull(near, msg)
		}
		trips.add(time.Since(sent), 1)
	}
	seconds := time.Since(start).Seconds()
	if err := errors.Join(err, near.Close(), <-served, ctx.Err()); err != nil {
		return nil, err
	}
	f := trips.figures()
	f[rate], f[syncP50] = float64(trips.total)/seconds, micros(syncs.quantile(0.5))
	return f, nil
}

func serveFloor(socket, file *os.File, syncs *histogram) error {
	block := make([]byte, floorBlock)
	for offset := int64(0); ; offset = (offset + floorBlock) % floorFileSize {
		if _, err := io.ReadFull(socket, block[:floorMessage]); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		block[floorMessage] = 1 // a virtual disk may skip a block of zeros
		start := time.Now()
		if _, err := file.WriteAt(block, offset); err != nil {
			return err
		}
		if err := syncData(file); err != nil {
			return err
		}
		syncs.add(time.Since(start), 1)
		if _, err := socket.Write(block[:floorMessage]); err != nil {
			return err
		}
	}
}
