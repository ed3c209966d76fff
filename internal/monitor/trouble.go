package monitor

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/wire"
)

const (
	// socketLost stands beside the protocol's codes. It is never sent, since it means that nobody can ask.
	socketLost = "socket_lost"

	watchInterval = time.Second
	// A stall is logged again this often, with its age.
	stallReminder = 30 * time.Second
)

// Trouble is the gravest reason why a client's write might not get done.
type Trouble struct{ Code, Reason string }

// TroubleOf is the zero Trouble if all is well.
func TroubleOf(s *wire.Status) Trouble {
	switch {
	case !s.AcceptingWrites && s.WritesRefused != wire.OperationTableFull.String():
		return Trouble{s.WritesRefused, s.WritesRefusedReason}
	case s.SocketLost != "":
		return Trouble{socketLost, s.SocketLost}
	case !s.AcceptingWrites:
		return Trouble{s.WritesRefused, s.WritesRefusedReason}
	case s.QuarantineSeconds > 0:
		left := time.Duration(math.Ceil(s.QuarantineSeconds)) * time.Second
		return Trouble{wire.Quarantined.String(), fmt.Sprintf("after a restore or repair, nothing is granted for another %v", left)}
	}
	return Trouble{}
}

// readiness is `ok`, or why the sidecar is not ready. A sidecar that answers
// every request at once is ready even if the answer is a refusal: taking its
// pod out of service would stop the reads and releases that still work.
func readiness(source Source, s *wire.Status) string {
	if code := source.Health(); code != wire.OK || s.SocketLost == "" {
		return code.String()
	}
	return socketLost
}

// Watch logs tables that fill up, and the troubles that nothing else reports, until ctx ends.
func Watch(ctx context.Context, source Source, logger *slog.Logger) {
	for tables, troubles := (tableMarks{}), new(troubleMarks); ; {
		if status, ok := source.Status(); ok {
			member, is := source.(MemberSource)
			if is && member.View().Reign == 0 {
				troubles.quarantined = false // only the leader knows when that ends
			}
			tables.update(status.Tables, is, logger)
			troubles.update(&status, logger)
		}
		select {
		case <-time.After(clock.UntilBeat(watchInterval)):
		case <-ctx.Done():
			return
		}
	}
}

// troubleMarks is what the log has been told. A stage that is stuck can't
// report that itself, and the applier reports nothing.
type troubleMarks struct {
	stalledAt                   float64 // the uptime at the last report of a stall, or 0
	operationsFull, quarantined bool
}

func (m *troubleMarks) update(s *wire.Status, logger *slog.Logger) {
	if s.WritesRefused == wire.ShuttingDown.String() || s.WritesRefused == wire.EngineHalted.String() {
		return // which hides the rest
	}
	switch stalled := s.WritesRefused == wire.StorageStalled.String(); {
	case stalled && (m.stalledAt == 0 || s.UptimeSeconds-m.stalledAt >= stallReminder.Seconds()):
		m.stalledAt = s.UptimeSeconds
		logger.Error("the data volume has stalled, so writes wait and the sidecar is not ready", "code", s.WritesRefused, "error", s.WritesRefusedReason)
	case !stalled && m.stalledAt > 0:
		m.stalledAt = 0
		logger.Info("the data volume takes writes again")
	}

	// A table at its limit gains and loses room all the time, so the end is reported only once it has some to spare.
	switch operations := s.Tables["operations"]; {
	case s.WritesRefused == wire.OperationTableFull.String() && !m.operationsFull:
		m.operationsFull = true
		logger.Error("refusing new writes with operation_table_full", "error", s.WritesRefusedReason)
	case m.operationsFull && utilization(operations) < nearlyFull:
		m.operationsFull = false
		logger.Info("the operation table takes new writes again", "used", operations.Used, "capacity", operations.Capacity)
	}

	if m.quarantined && s.QuarantineSeconds == 0 {
		logger.Info("the quarantine has ended")
	}
	m.quarantined = s.QuarantineSeconds > 0
}
