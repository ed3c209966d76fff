package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/wire"
)

// answerFlag, followed by a socket's path, makes this program the answerer.
const answerFlag = "--only-answer"

// answerer is the floor for many connections: a process that speaks the sidecar's protocol
// and says yes to everything, with no state and no disk. What is left is the client and the kernel.
type answerer struct {
	*process
	setup
	socket string
}

func startAnswerer(ctx context.Context, set setup) (server, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	a := &answerer{setup: set, socket: filepath.Join(set.dir, "s")}
	a.process, err = launch{dir: set.dir, argv: []string{self, answerFlag, a.socket}}.serve(ctx, time.Millisecond,
		func(ctx context.Context) error { return allocdb.Health(ctx, a.socket) })
	return a, err
}

func (a *answerer) dial(ctx context.Context) (conn, error) {
	db, err := allocdb.Dial(ctx, a.socket)
	return &sidecarConn{db: db, ttl: a.ttl}, err
}

// answerIfAsked doesn't return if this process was started as the answerer.
func answerIfAsked() {
	if len(os.Args) == 3 && os.Args[1] == answerFlag {
		fmt.Fprintln(os.Stderr, "bench:", serveAnswers(os.Args[2]))
		os.Exit(1)
	}
}

// answers makes replies of the size that the sidecar's have.
type answers struct {
	command wire.Command
	lsn     uint64
}

// to appends a reply for each whole frame of in, and returns what is left of that.
func (a *answers) to(in, out []byte) (rest, replies []byte, err error) {
	for len(in) >= wire.HeaderSize {
		id, size, err := wire.ParseHeader(in)
		if err != nil || len(in) < wire.HeaderSize+size {
			return in, out, err
		}
		body, start := in[wire.HeaderSize:][:size], len(out)
		in = in[wire.HeaderSize+size:]
		a.lsn++
		out = (&wire.Reply{LSN: a.lsn, Slot: a.lsn >> 10}).Append(wire.BeginFrame(out, id))
		switch kind, c := wire.Kind(body[0]), &a.command; {
		case kind == wire.Hello:
			out = (&wire.Welcome{
				Version: wire.LatestVersion, SlotNanos: uint64(time.Millisecond), MaxCommandBytes: answerBuffer / 2,
				RetryWindow: uint32(retryWindow.Milliseconds()),
			}).Append(out)
		case kind.IsWrite():
			if err := c.Decode(body); err != nil {
				return in, out, err
			}
			if kind == wire.Reserve {
				c.ID = a.lsn
			}
			held := wire.Reservation{ID: c.ID, Token: c.ID, State: wire.StateReserved, Count: 1, Holder: c.Holder}
			out = (&wire.Outcome{Reservation: held}).Append(out)
		}
		wire.EndFrame(out, start)
	}
	return in, out, nil
}

const answerBuffer = 64 << 10
