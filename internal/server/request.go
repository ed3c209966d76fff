package server

import (
	"encoding/json"
	"fmt"
	"math"

	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/wire"
)

func forAdmins(kind wire.Kind) bool {
	switch kind {
	case wire.Revoke, wire.Reclaim, wire.Drain, wire.Undrain, wire.Delete, wire.Resize, wire.Evict, wire.Checkpoint, wire.Backup:
		return true
	}
	return false
}

func (c *conn) handle(id uint32, body []byte) {
	kind := wire.Kind(body[0])
	c.activity.Note(kind)
	switch {
	case c.barred != wire.OK && kind != wire.Health:
		c.turnAway()
	case id == 0:
		c.hangUp(0, wire.InvalidRequest, "request id 0 is not for clients")
	case kind == wire.Cluster && c.remote == nil:
		c.fail(id, kind, wire.InvalidRequest, "this sidecar is not in a cluster: it was started without --peers")
	case kind == wire.Cluster:
		c.fail(id, kind, wire.InvalidRequest, "a cluster request must come before the hello")
	case c.exec == nil && kind != wire.Hello && kind != wire.Health:
		c.hangUp(id, wire.InvalidRequest, "the first request must be a hello")
	case c.remote != nil && !c.remote.trusted && forAdmins(kind):
		c.fail(id, kind, wire.PermissionDenied, kind.String()+" is not allowed through a gateway that has a gateway's certificate; "+
			"use a member's socket, or a gateway whose --tls-dir has the admin certificate")
	case !c.peer.Admin && forAdmins(kind):
		c.fail(id, kind, wire.PermissionDenied, kind.String()+" is only for the users of --admin-uid")
	case kind.IsWrite():
		c.write(id, kind, body)
	default:
		c.ask(id, kind, body)
	}
}

func (c *conn) write(id uint32, kind wire.Kind, body []byte) {
	err := c.command.Decode(body)
	if err == nil {
		err = c.validator.Check(&c.command)
		if work := workOfChecking(&c.command); work > 0 {
			c.account(work)
		}
	}
	if err != nil {
		c.fail(id, kind, wire.InvalidRequest, err.Error())
		return
	}
	r := c.request(id, kind, resourcesAsked(&c.command))
	// Charged by its size as well, large writes from one client can't take the whole queue.
	r.Cost = max(r.Cost, 2*uint32(len(body)))
	c.queued(r, kind, c.exec.Submit(r, body))
	c.work |= wrote
}

// resourcesAsked counts those that a command names, and those that it wants from pools.
func resourcesAsked(c *wire.Command) uint16 {
	count := uint64(c.Count)
	for rest := c.Claims; len(rest) > 0; {
		var claim wire.Claim
		if claim, rest = rest.Next(); claim.Kind == wire.ClaimAny {
			count += uint64(claim.Amount) - 1
		}
	}
	return uint16(min(count, math.MaxUint16))
}

func (c *conn) ask(id uint32, kind wire.Kind, body []byte) {
	if err := c.query.Decode(body); err != nil {
		c.fail(id, 0, wire.InvalidRequest, err.Error())
		return
	}
	switch kind {
	case wire.Hello:
		c.hello(id)
	case wire.Health:
		c.health(id)
	case wire.GetStatus:
		status, _ := c.server.Status()
		document, _ := json.Marshal(status) // it has only finite numbers and strings
		c.succeed(id, kind, &wire.Chunk{Total: uint64(len(document)), Data: document})
		c.account(workOfStatus)
	case wire.Checkpoint, wire.Backup:
		c.snapshot(id, kind, c.query.Cursor)
	default:
		if kind == wire.Await {
			c.activity.Awaited = c.query.ID
		}
		r := c.request(id, kind, 0)
		c.queued(r, kind, c.exec.Query(r, body))
		c.work |= asked
	}
}

func (c *conn) request(id uint32, kind wire.Kind, count uint16) executor.Request {
	return executor.Request{Session: c.session, ID: id, Cost: max(c.exec.ReplySize(kind, count), c.share.costOf(kind)), Received: c.activity.Received}
}

func (c *conn) queued(r executor.Request, kind wire.Kind, code wire.Code) {
	switch {
	case code == wire.OK:
		c.charged += int64(r.Cost)
	case code == wire.Recovering:
		c.done = true // the reign is over, and no code says so
	case code == wire.Overloaded && !kind.IsWrite():
		c.fail(r.ID, kind, code, "too many reads are queued; retry")
	default:
		c.fail(r.ID, kind, code, c.server.explain(code))
	}
}

func (c *conn) hello(id uint32) {
	if q := &c.query; q.MinVersion > wire.LatestVersion || q.MaxVersion < wire.Version {
		c.hangUp(id, wire.UnsupportedVersion,
			fmt.Sprintf("the client speaks protocol versions %d to %d, and this sidecar speaks %d to %d",
				q.MinVersion, q.MaxVersion, wire.Version, wire.LatestVersion))
		return
	}
	if code := c.server.serving(); code != wire.OK {
		c.fail(id, wire.Hello, code, c.server.explain(code))
		return
	}
	e := c.server.exec.Load()
	if reign, ok := e.Admit(c.session); !ok || c.remote != nil && reign != c.remote.reign {
		c.done = true
		return
	}
	c.exec, c.told = e, e.Welcome()
	welcome := c.told
	welcome.Version = min(c.query.MaxVersion, wire.LatestVersion)
	c.protocol = welcome.Version
	c.session.SetProtocol(c.protocol)
	c.maxCommand, c.activity.Received = int(welcome.MaxCommandBytes), c.exec.Uptime()
	c.succeed(id, wire.Hello, &welcome)
}

type appender interface{ Append([]byte) []byte }

func (c *conn) succeed(id uint32, kind wire.Kind, rest appender) {
	c.replies = appendResult(c.replies, id, c.server.exec.Load().Reply(), rest)
	c.count(kind, wire.OK)
}

func appendResult(b []byte, id uint32, reply wire.Reply, rest appender) []byte {
	start := len(b)
	if b = reply.Append(wire.BeginFrame(b, id)); rest != nil {
		b = rest.Append(b)
	}
	wire.EndFrame(b, start)
	return b
}
