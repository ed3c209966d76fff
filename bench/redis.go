package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// A held resource is a key whose value is "holder:token"; a free one is absent.
// KEYS are the resource, the stored result and, in reserve, the token counter.
const redisFrame = `
local stored = redis.call('GET', KEYS[2])
if stored then return stored end
local result = '0'
%s
redis.call('SET', KEYS[2], result, 'PX', '%d')
return result`

const (
	redisReserve = `
local token = string.format('%d', redis.call('INCR', KEYS[3]))
if redis.call('SET', KEYS[1], ARGV[1] .. ':' .. token, 'NX', 'PX', ARGV[2]) then result = token end`
	redisConfirm = `
if redis.call('GET', KEYS[1]) == ARGV[1] .. ':' .. ARGV[2] and redis.call('PERSIST', KEYS[1]) == 1 then result = ARGV[2] end`
	redisRelease = `
if redis.call('GET', KEYS[1]) == ARGV[1] .. ':' .. ARGV[2] then redis.call('DEL', KEYS[1]) result = ARGV[2] end`
)

var redisFlags = []string{"--appendonly", "yes", "--appendfsync", "always", "--save", ""}

type redisServer struct {
	*process
	setup
	socket string
}

func startRedis(ctx context.Context, set setup) (s *redisServer, err error) {
	s = &redisServer{setup: set, socket: filepath.Join(set.dir, "s")}
	argv := append([]string{"redis-server", "--port", "0", "--unixsocket", s.socket, "--dir", set.dir}, redisFlags...)
	s.process, err = launch{dir: set.dir, argv: argv}.serve(ctx, 10*time.Millisecond, func(ctx context.Context) error {
		_, err := s.rewrites(ctx)
		return err
	})
	return s, err
}

func (s *redisServer) open(ctx context.Context) (*redisConn, error) {
	nc, err := new(net.Dialer).DialContext(ctx, "unix", s.socket)
	if err != nil {
		return nil, err
	}
	return &redisConn{nc: nc, in: bufio.NewReaderSize(nc, 64<<10), ttl: uint64(s.ttl.Milliseconds())}, nil
}

// rewrites counts rewrites of the append-only file, which are Redis's checkpoints.
func (s *redisServer) rewrites(ctx context.Context) (float64, error) {
	c, err := s.open(ctx)
	if err != nil {
		return 0, err
	}
	defer c.close()
	info, err := c.ask("INFO", "persistence")
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(field(info, "aof_rewrites"), 64)
}

func (s *redisServer) count(ctx context.Context) (func() (figures, error), error) {
	before, err := s.rewrites(ctx)
	return func() (figures, error) {
		after, err := s.rewrites(ctx)
		return figures{checkpoints: after - before}, err
	}, err
}

func (s *redisServer) dial(ctx context.Context) (conn, error) {
	c, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	for v, body := range [...]string{reserve: redisReserve, confirm: redisConfirm, release: redisRelease} {
		sha, err := c.ask("SCRIPT", "LOAD", fmt.Sprintf(redisFrame, body, retryWindow.Milliseconds()))
		if err != nil {
			c.close()
			return nil, err
		}
		keys := 2
		if verb(v) == reserve {
			keys = 3
		}
		c.heads[v] = appendBulks(fmt.Appendf(nil, "*%d\r\n", 3+keys+2), "EVALSHA", sha, strconv.Itoa(keys))
	}
	return c, nil
}

// redisConn speaks just enough RESP to pipeline without allocating. The cores are
// shared, so whatever a general client spent would be taken from Redis.
type redisConn struct {
	nc    net.Conn
	in    *bufio.Reader
	out   []byte
	reply []byte
	heads [3][]byte // each verb's request, up to its keys
	ttl   uint64
}

func (c *redisConn) close() { _ = c.nc.Close() }

func appendBulk[T string | []byte](out []byte, arg T) []byte {
	out = strconv.AppendInt(append(out, '$'), int64(len(arg)), 10)
	return append(append(append(out, "\r\n"...), arg...), "\r\n"...)
}

func appendBulks(out []byte, args ...string) []byte {
	for _, arg := range args {
		out = appendBulk(out, arg)
	}
	return out
}

func (c *redisConn) ask(args ...string) (string, error) {
	if _, err := c.nc.Write(appendBulks(fmt.Appendf(nil, "*%d\r\n", len(args)), args...)); err != nil {
		return "", err
	}
	reply, err := c.readBulk()
	return string(reply), err
}

// readBulk returns a string reply, which is valid until the next.
func (c *redisConn) readBulk() ([]byte, error) {
	line, err := c.in.ReadSlice('\n')
	if err != nil {
		return nil, err
	}
	size, err := strconv.Atoi(strings.TrimSpace(view(line)[1:]))
	if line[0] != '$' || err != nil || size < 0 {
		return nil, fmt.Errorf("redis answered %q", line)
	}
	if cap(c.reply) < size+2 {
		c.reply = make([]byte, size+2)
	}
	_, err = io.ReadFull(c.in, c.reply[:size+2])
	return c.reply[:size], err
}

func (c *redisConn) do(_ context.Context, commands []*command) error {
	var scratch [24]byte
	out := c.out[:0]
	for _, cmd := range commands {
		out = appendBulk(append(out, c.heads[cmd.verb]...), cmd.resource[:])
		out = appendBulk(out, strconv.AppendUint(append(scratch[:0], "op:"...), cmd.key, 16))
		last := cmd.token
		if cmd.verb == reserve {
			out, last = appendBulk(out, "token"), c.ttl
		}
		out = appendBulk(appendBulk(out, cmd.holder), strconv.AppendUint(scratch[:0], last, 10))
	}
	c.out = out
	if _, err := c.nc.Write(out); err != nil {
		return err
	}
	for _, cmd := range commands {
		reply, err := c.readBulk()
		if err != nil {
			return err
		}
		if cmd.answer, err = strconv.ParseUint(string(reply), 10, 64); err != nil {
			return err
		}
	}
	return nil
}
