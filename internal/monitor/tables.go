package monitor

import (
	"log/slog"
	"maps"
	"slices"

	"github.com/allocdb/allocdb/wire"
)

const (
	// A table is reported as it passes each of the upper marks, and then not
	// again until it has been below the lowest.
	roomy      = 0.70
	filling    = 0.80
	nearlyFull = 0.95
)

// tableMarks is the highest mark that each table has been reported for.
type tableMarks map[string]float64

func (m tableMarks) update(tables map[string]wire.Usage, member bool, logger *slog.Logger) {
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		if name == "submission_queue" {
			continue // it fills and empties within a commit, so one look says nothing
		}
		u, raise := tables[name], "--max-"+name
		if member && name != "connections" && name != "watchers" { // those are each member's own
			raise = "cluster set-limits " + raise
		}
		warn := func(mark float64, message string) {
			m[name] = mark
			logger.Warn(message, "table", name, "used", u.Used, "capacity", u.Capacity, "raise", raise)
		}
		switch use := utilization(u); {
		case use >= nearlyFull && m[name] < nearlyFull:
			warn(nearlyFull, "a table is nearly full")
		case use >= filling && m[name] < filling:
			warn(filling, "a table is filling up")
		case use < roomy && m[name] > 0:
			delete(m, name)
			logger.Info("a table has room again", "table", name, "used", u.Used, "capacity", u.Capacity)
		}
	}
}
