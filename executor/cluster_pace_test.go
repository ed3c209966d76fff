package executor

import (
	"testing"
	"time"
)

func TestIdleMembersWakeOnlyForHeartbeats(t *testing.T) {
	c := formed(t, 3)
	c.pass(time.Second)
	leader := c.leader()
	was := leader.m.View()
	for _, f := range c.members {
		wakes := map[time.Duration]bool{}
		for range 5 * time.Second / raftTick {
			c.pass(raftTick)
			wakes[f.m.Executor().member.Due()] = true
		}
		if len(wakes) > 21 {
			t.Errorf("%s planned %d wake-ups in 5 s, want four a second", f.cluster.Advertise, len(wakes))
		}
	}
	if now := leader.m.View(); now.Reign != was.Reign || now.Term != was.Term {
		t.Errorf("reign %d of term %d became reign %d of term %d", was.Reign, was.Term, now.Reign, now.Term)
	}
}

func TestRestingFollowersStandAfterTheUsualTimeOut(t *testing.T) {
	c := formed(t, 3)
	for phase := range 5 {
		c.pass(time.Second + time.Duration(phase)*raftTick)
		leader, follower := c.leader(), c.other(c.reigning())
		third := c.other(leader, follower)
		c.lose = func(from, _ *fellow) bool { return from == leader }
		took := c.until("a follower stands", func() bool {
			return follower.m.View().Leader != leader.cluster.Advertise || third.m.View().Leader != leader.cluster.Advertise
		})
		// The last heartbeat came up to 250 ms before the cut.
		if took < 700*time.Millisecond || took > 2*time.Second {
			t.Errorf("a follower gave its leader up after %v, want 1 to 2 s from the last heartbeat", took)
		}
		c.lose = nil
		c.pass(3 * time.Second)
	}
}

func TestAPauseOfEveryMemberEndsNoReign(t *testing.T) {
	c := formed(t, 3)
	c.pass(time.Second)
	leader := c.leader()
	was := leader.m.View().Reign
	c.clock.advance(time.Minute)
	if c.pass(3 * time.Second); leader.m.View().Reign != was {
		t.Errorf("reign %d became %d", was, leader.m.View().Reign)
	}
}
