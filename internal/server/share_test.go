package server

import (
	"fmt"
	"testing"
	"time"

	"github.com/allocdb/allocdb/wire"
)

// busyShare has a connection do requests of so much work, one after the other,
// for ten simulated seconds. It returns the part of that time that they took.
func busyShare(work int64, otherAsksEvery time.Duration) float64 {
	const unit, length = restPerWork / 3, 10 * time.Second
	var c crowd
	var heavy, other share
	var busy, now, otherAt time.Duration
	for now < length {
		if now >= otherAt {
			c.note(&other, now)
			otherAt = now + otherAsksEvery
		}
		c.note(&heavy, now)
		took := time.Duration(work) * unit
		busy, now = busy+took, now+took
		now += heavy.charge(&c, now, work, work)
	}
	return float64(busy) / float64(now)
}

func TestAHeavyConnectionGetsAThirdOnlyWhileOthersAsk(t *testing.T) {
	for _, work := range []int64{500, 8000, 30_000, 1_000_000} {
		if got := busyShare(work, company/2); got < 0.24 || got > 0.36 {
			t.Errorf("beside another, requests of %d units took %.2f of the time", work, got)
		}
		if got := busyShare(work, time.Hour); got < 0.9 {
			t.Errorf("once alone, requests of %d units took %.2f of the time", work, got)
		}
	}
}

func TestARestAndTheWorkInFlightAreBounded(t *testing.T) {
	var c crowd
	var heavy, other share
	c.note(&other, 0)
	c.note(&heavy, 0)
	if rest := heavy.charge(&c, 0, 1<<40, 1<<40); rest != longestRest || heavy.cost != replyBudget {
		t.Errorf("a huge request led to a rest of %v, and a cost of %d", rest, heavy.cost)
	}
	if heavy.charge(&c, 0, 0, workInFlight/8); heavy.costOf(wire.Transfer) != replyBudget/8 || heavy.costOf(wire.ListPools) != replyBudget {
		t.Errorf("an eighth of the work in flight costs %d in a write, and %d in a read", heavy.costOf(wire.Transfer), heavy.costOf(wire.ListPools))
	}
}

func TestLightReadsInFlightAreLimitedOnlyWhileOthersAsk(t *testing.T) {
	var c crowd
	var reader, other share
	c.note(&other, 0)
	if c.note(&reader, 0); reader.costOf(wire.GetResource) != replyBudget/256 || reader.costOf(wire.Transfer) != 0 {
		t.Errorf("beside another, a read costs %d and a write %d", reader.costOf(wire.GetResource), reader.costOf(wire.Transfer))
	}
	if c.note(&reader, company); reader.costOf(wire.GetResource) != 0 {
		t.Errorf("once alone, a read costs %d", reader.costOf(wire.GetResource))
	}
}

func TestOnlyCommandsWithManyNamesAreChargedForTheirChecking(t *testing.T) {
	var named, claimed wire.Command
	var last int64
	for count := range uint16(5000) {
		name := fmt.Sprint("seat-", count)
		named.Count, named.Names = count+1, wire.AppendName(named.Names, name)
		claimed.Count, claimed.Claims = count+1, wire.AppendClaim(claimed.Claims, wire.ClaimShared, 0, name)
		work := workOfChecking(&named)
		if many := count >= ordinaryNames; many != (work > last) || many != (workOfChecking(&claimed) > 0) {
			t.Fatalf("%d names were charged %d, after %d for one fewer", count+1, work, last)
		}
		last = work
	}
	if work := workOfChecking(&wire.Command{Kind: wire.ReserveAny, Count: 256}); work != 0 {
		t.Errorf("a request without names was charged %d", work)
	}
}
