package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"time"
	"unsafe"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

type sidecar struct {
	*process
	setup
	socket string
	ready  time.Duration   // from exec to the first healthy answer
	admin  *allocdb.Client // for all but the measured commands
}

func startSidecar(ctx context.Context, set setup) (*sidecar, error) {
	s := &sidecar{setup: set, socket: filepath.Join(set.dir, "s")}
	if err := s.boot(ctx); err != nil {
		return nil, err
	}
	if err := s.create(ctx, 0, set.resources, ""); err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

func (s *sidecar) boot(ctx context.Context) error {
	argv := append([]string{s.binary, "serve", "--data", filepath.Join(s.dir, "data"), "--socket", s.socket}, s.flags...)
	p, err := launch{dir: s.dir, argv: argv}.serve(ctx, time.Millisecond, func(ctx context.Context) error {
		return allocdb.Health(ctx, s.socket)
	})
	if err != nil {
		return err
	}
	ready := time.Since(p.started)
	admin, err := allocdb.Dial(ctx, s.socket, allocdb.WithTimeout(readyTimeout))
	if err != nil {
		p.stop()
		return err
	}
	s.process, s.ready, s.admin = p, ready, admin
	return nil
}

func (s *sidecar) stop() {
	_ = s.admin.Close()
	s.process.stop()
}

func nameOf(index int) string {
	var n name
	n.set(index)
	return string(n[:])
}

// create adds the resources numbered from up to, but without, to.
func (s *sidecar) create(ctx context.Context, from, to int, pool string) error {
	var b allocdb.Batch
	for from < to {
		b.Reset()
		for ; from < to && b.Len() < 4096; from++ {
			b.Create(nameOf(from), pool)
		}
		if err := s.doAll(ctx, &b); err != nil {
			return err
		}
	}
	return nil
}

// doAll sends a batch whose every write must succeed.
func (s *sidecar) doAll(ctx context.Context, b *allocdb.Batch) error {
	err := s.admin.Do(ctx, b)
	for i := 0; i < b.Len() && err == nil; i++ {
		err = b.Err(i)
	}
	return err
}

func (s *sidecar) count(ctx context.Context) (func() (figures, error), error) {
	before, err := s.admin.Status(ctx)
	return func() (figures, error) {
		after, err := s.admin.Status(ctx)
		if err != nil {
			return nil, err
		}
		if after.CheckpointFailures > 0 {
			return nil, errors.New("a checkpoint failed")
		}
		f := figures{
			checkpoints: float64(after.Checkpoints - before.Checkpoints),
			gcCycles:    float64(after.GCCycles - before.GCCycles),
		}
		var batches uint64
		for i, n := range after.BatchSize.Counts {
			batches += n - before.BatchSize.Counts[i]
		}
		if batches > 0 {
			f[perSync] = (after.BatchSize.Sum - before.BatchSize.Sum) / float64(batches)
		}
		return f, nil
	}, err
}

func (s *sidecar) dial(ctx context.Context) (conn, error) {
	db, err := allocdb.Dial(ctx, s.socket)
	return &sidecarConn{db: db, ttl: s.ttl, keyed: s.keyed}, err
}

type sidecarConn struct {
	db    *allocdb.Client
	ttl   time.Duration
	keyed bool
	batch allocdb.Batch
	names [1]string
	key   [16]byte
}

func (c *sidecarConn) close() { _ = c.db.Close() }

// view saves an allocation a command. The client encodes its arguments at once.
func view(b []byte) string { return unsafe.String(&b[0], len(b)) }

func (c *sidecarConn) request(cmd *command) allocdb.Request {
	c.names[0] = view(cmd.resource[:])
	return allocdb.Request{Resources: c.names[:], Holder: cmd.holder, TTL: c.ttl}
}

func (c *sidecarConn) option(cmd *command) allocdb.Option {
	if !c.keyed {
		return allocdb.WithKey("")
	}
	return allocdb.WithKey(view(strconv.AppendUint(c.key[:0], cmd.key, 16)))
}

func (c *sidecarConn) do(ctx context.Context, commands []*command) error {
	if len(commands) == 1 {
		return c.call(ctx, commands[0])
	}
	b := &c.batch
	b.Reset()
	for _, cmd := range commands {
		switch cmd.verb {
		case reserve:
			b.Reserve(c.request(cmd), c.option(cmd))
		case confirm:
			b.Confirm(cmd.token, cmd.holder, c.option(cmd))
		case release:
			b.Release(cmd.token, cmd.holder, c.option(cmd))
		}
	}
	if err := c.db.Do(ctx, b); err != nil {
		return err
	}
	for i, cmd := range commands {
		// Until a transfer, a reservation's id is also its token.
		if cmd.answer = b.ID(i); cmd.answer == 0 {
			if code := b.Code(i); code != "resource_busy" && code != "holder_mismatch" {
				return fmt.Errorf("%s: %w", cmd.verb, b.Err(i))
			}
		}
	}
	return nil
}

func (c *sidecarConn) call(ctx context.Context, cmd *command) (err error) {
	cmd.answer = cmd.token
	switch cmd.verb {
	case reserve:
		var r allocdb.Reservation
		r, err = c.db.Reserve(ctx, c.request(cmd), c.option(cmd))
		cmd.answer = r.Token
	case confirm:
		err = c.db.Confirm(ctx, cmd.token, cmd.holder, c.option(cmd))
	case release:
		err = c.db.Release(ctx, cmd.token, cmd.holder, c.option(cmd))
	}
	if errors.Is(err, allocdb.ErrBusy) || errors.Is(err, allocdb.ErrHolderMismatch) {
		cmd.answer, err = 0, nil
	}
	return err
}
