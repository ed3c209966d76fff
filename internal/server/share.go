package server

import (
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// A connection whose requests are more work than ordinary ones gets a third of
// the time while others are asking too. It has only a little work in flight, and
// rests, unread, for what it has used. Work is in the executor's units.
const (
	restPerWork  = 30 * time.Nanosecond // three times a unit
	workInFlight = 32 << 10
	// Reads wait for no sync, so they gain little from company, and others' reads queue behind them.
	readsInFlight = 8    // times less
	workOfStatus  = 8000 // which a poller does
	ordinaryNames = 16   // in one command
	// However light its reads are, a connection has no more than this in flight while others are asking.
	mostReads = 256

	// A timer may be a millisecond late, so this much rest can be put off, or taken ahead.
	shortestRest = time.Millisecond
	// Its renewals and awaits wait too, so a connection's debt is forgiven beyond this.
	longestRest = 250 * time.Millisecond
	// Another connection counts for this long after its last request.
	company = time.Second
)

// crowd knows whether more than one connection is asking. Its updates can
// race, which at worst starts or ends a rest a little late.
type crowd struct {
	last            atomic.Pointer[share]
	lastAt, untilAt atomic.Int64 // when last asked, and until when another counts
}

func (c *crowd) note(s *share, now time.Duration) {
	if last := c.last.Load(); last != s {
		if c.last.Store(s); last != nil {
			c.untilAt.Store(c.lastAt.Load() + int64(company))
		}
	}
	c.lastAt.Store(int64(now))
	s.crowded = c.surrounds(s, now)
}

func (c *crowd) surrounds(s *share, now time.Duration) bool {
	if c.last.Load() != s {
		return int64(now) < c.lastAt.Load()+int64(company)
	}
	return int64(now) < c.untilAt.Load()
}

// share is a connection's account of its work.
type share struct {
	paidAt  time.Duration // when it will have rested for all of it
	cost    uint32        // of a write, against replyBudget
	crowded bool          // as of its last request
}

// charge takes the work that has been done, and that to be expected of each
// request. It returns how long the connection must rest.
func (s *share) charge(c *crowd, now time.Duration, done, each int64) time.Duration {
	if !c.surrounds(s, now) {
		*s = share{}
		return 0
	}
	s.cost = uint32(min(each, workInFlight) * (replyBudget / workInFlight))
	s.paidAt = min(max(s.paidAt, now-shortestRest)+time.Duration(done)*restPerWork, now+longestRest)
	if rest := s.paidAt - now; rest >= shortestRest {
		return rest
	}
	return 0
}

// costOf is the least that a request is charged against replyBudget.
func (s *share) costOf(kind wire.Kind) uint32 {
	if kind.IsWrite() || !s.crowded {
		return s.cost
	}
	return min(max(s.cost*readsInFlight, replyBudget/mostReads), replyBudget)
}

// workOfChecking is the work beyond the ordinary of checking a command's names.
// A poller hashes them, and so does each follower in a cluster.
func workOfChecking(c *wire.Command) int64 {
	size := len(c.Names) + len(c.Claims)
	if size == 0 || c.Count <= ordinaryNames {
		return 0
	}
	return int64(4*int(c.Count) + size/4)
}

// account charges the connection for the executor's work, and for so much of a poller's.
func (c *conn) account(own int64) {
	done, each := c.session.TakeExcess()
	if done += own; done|each == 0 || c.server.stepped {
		c.share.cost = 0
		return
	}
	if rest := c.share.charge(&c.server.crowd, c.exec.Uptime(), done, each); rest > 0 && !c.rest.isSet() {
		c.rest.set(rest)
	}
}

// resting is false once the client has hung up, since its waiters must not be granted.
func (c *conn) resting() bool { return c.rest.isSet() && !c.hungUp }
