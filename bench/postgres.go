package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// Half-empty pages, and no index on what changes, keep every update heap-only.
const postgresSchema = `
CREATE TABLE resources (name text COLLATE "C" PRIMARY KEY, holder text, token bigint, deadline timestamptz) WITH (fillfactor = 50);
CREATE TABLE operations (key bigint PRIMARY KEY, result bigint NOT NULL, at timestamptz NOT NULL DEFAULT now());
CREATE SEQUENCE tokens;
INSERT INTO resources (name) SELECT 'resource-' || lpad(i::text, 15, '0') FROM generate_series(0, %d - 1) i`

// The parameters are the key, the resource, the holder, and the TTL in milliseconds or the token.
const postgresFrame = `
WITH stored AS (SELECT result FROM operations WHERE key = $1::bigint),
changed AS (UPDATE resources SET %s AND name = $2::text AND NOT EXISTS (SELECT FROM stored) RETURNING token),
fresh AS (
	INSERT INTO operations (key, result)
	SELECT $1, coalesce((SELECT token FROM changed), 0) WHERE NOT EXISTS (SELECT FROM stored)
	RETURNING result)
SELECT result FROM stored UNION ALL SELECT result FROM fresh`

var postgresChanges = [...]string{
	reserve: `holder = $3::text, token = nextval('tokens'), deadline = clock_timestamp() + $4::bigint * interval '1 ms'
		WHERE (holder IS NULL OR deadline < clock_timestamp())`,
	confirm: `deadline = NULL WHERE holder = $3::text AND token = $4::bigint AND deadline >= clock_timestamp()`,
	release: `holder = NULL, deadline = NULL
		WHERE holder = $3::text AND token = $4::bigint AND (deadline IS NULL OR deadline >= clock_timestamp())`,
}

// Without enable_seqscan=off, a plan made while operations is empty would scan it for ever.
var postgresFlags = []string{
	"--fsync=on", "--synchronous_commit=on", "--shared_buffers=512MB", "--max_wal_size=4GB",
	"--jit=off", "--plan_cache_mode=force_generic_plan", "--enable_seqscan=off",
}

// postgresTool finds a server program, which Debian keeps off the PATH.
func postgresTool(name string) string {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name); len(found) > 0 {
		return found[len(found)-1]
	}
	return name
}

// postgresUser hands dir to an unprivileged user if need be: PostgreSQL won't run as root.
func postgresUser(dir string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup("postgres")
	if err != nil {
		if u, err = user.Lookup("nobody"); err != nil {
			return nil, err
		}
	}
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return nil, err
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, os.Chown(dir, uid, gid)
}

type postgresServer struct {
	*process
	setup
	config *pgconn.Config
}

func startPostgres(ctx context.Context, set setup) (server, error) {
	owner, err := postgresUser(set.dir)
	if err != nil {
		return nil, err
	}
	s := &postgresServer{setup: set}
	if s.config, err = pgconn.ParseConfig("host=/ port=5432 user=bench dbname=postgres sslmode=disable"); err != nil {
		return nil, err
	}
	s.config.Host = set.dir
	data := filepath.Join(set.dir, "data")
	l := launch{dir: set.dir, user: owner, quit: syscall.SIGQUIT}
	l.argv = []string{postgresTool("initdb"), "-D", data, "-U", "bench", "--auth=trust", "--no-locale", "--no-sync"}
	if _, err := l.run(ctx); err != nil {
		return nil, err
	}
	l.argv = append([]string{postgresTool("postgres"), "-D", data, "-k", set.dir, "--listen_addresses="}, postgresFlags...)
	var admin *pgconn.PgConn
	if s.process, err = l.serve(ctx, 20*time.Millisecond, func(ctx context.Context) (err error) {
		admin, err = pgconn.ConnectConfig(ctx, s.config)
		return err
	}); err != nil {
		return nil, err
	}
	defer admin.Close(ctx)
	for _, sql := range []string{fmt.Sprintf(postgresSchema, set.resources), "VACUUM ANALYZE resources"} {
		if err := admin.Exec(ctx, sql).Close(); err != nil {
			s.stop()
			return nil, err
		}
	}
	return s, nil
}

func (s *postgresServer) dial(ctx context.Context) (conn, error) {
	pg, err := pgconn.ConnectConfig(ctx, s.config)
	if err != nil {
		return nil, err
	}
	c := &postgresConn{pg: pg, ttl: uint64(s.ttl.Milliseconds())}
	for v, change := range postgresChanges {
		if c.statements[v], err = pg.Prepare(ctx, verb(v).String(), fmt.Sprintf(postgresFrame, change), nil); err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

type postgresConn struct {
	pg         *pgconn.PgConn
	statements [3]*pgconn.StatementDescription
	ttl        uint64
}

func (c *postgresConn) close() { _ = c.pg.Close(context.Background()) }

var binaryFormat = []int16{1}

// do sends the statements with one Sync, so that they share a transaction and a flush of the log.
func (c *postgresConn) do(ctx context.Context, commands []*command) error {
	var batch pgconn.Batch
	var key, last [8]byte
	for _, cmd := range commands {
		binary.BigEndian.PutUint64(key[:], cmd.key)
		binary.BigEndian.PutUint64(last[:], cmd.token)
		if cmd.verb == reserve {
			binary.BigEndian.PutUint64(last[:], c.ttl)
		}
		batch.ExecStatement(c.statements[cmd.verb], [][]byte{key[:], cmd.resource[:], []byte(cmd.holder), last[:]}, binaryFormat, binaryFormat)
	}
	replies := c.pg.ExecBatch(ctx, &batch)
	answered := 0
	for replies.NextResult() {
		for rows := replies.ResultReader(); rows.NextRow(); answered++ {
			if answered < len(commands) {
				commands[answered].answer = binary.BigEndian.Uint64(rows.Values()[0])
			}
		}
	}
	if err := replies.Close(); err != nil { // waits for the commit
		return err
	}
	if answered != len(commands) {
		return fmt.Errorf("postgres gave %d rows for %d statements", answered, len(commands))
	}
	return nil
}
