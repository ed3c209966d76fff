package main

import "slices"

// An edit replaces text that its file has exactly once.
type edit struct{ file, from, to string }

type mutant struct {
	name    string
	symptom string // a pattern for the start of the simulator's message
	edits   []edit
}

var mutants = slices.Concat(storage, timing, waiting, holding, claiming, replication)

// The state machine's check of itself would share some mistakes, and mustn't be what notices them.
var noSelfCheck = edit{"executor/state/check.go", "func (m *Machine) Check() error {", "func (m *Machine) Check() error {\nif m != nil { return nil }"}

var storage = []mutant{
	{"no-commit-sync", "lost acknowledged write", []edit{
		{"log/writer.go", "return vfs.Direct | vfs.SyncData", "return vfs.Direct"},
	}},
	{"no-snapshot-sync", "damaged snapshot|the sidecar does not start", []edit{
		{"snap/write.go", "return w.offset, f.Sync()", "return w.offset, nil"},
	}},
	{"no-directory-sync", "lost acknowledged write|lost durable write|a crash left a log", []edit{
		{"log/rotate.go", "if err := w.fs.SyncDir(w.dir); err != nil {", "if err := error(nil); err != nil {"},
	}},
	{"old-sectors-taken-for-new", "a crash left a log", []edit{
		{"log/life.go", "clear(b[:sectorSize])", ""},
	}},
	// Only the first sector of a frame is marked.
	{"sectors-unmarked", "a crash left a log", []edit{
		{"log/life.go", "le.PutUint64(frame[at+run:], uint64(l))", "le.PutUint64(frame[at+run:], 0)"},
	}},
	// Every batch is still synced, but only after the applier has been given it.
	{"reply-before-sync", "lost acknowledged write", []edit{
		{"executor/config.go", "Durability: c.Sync.durability", "Durability: log.Deferred"},
		{"executor/internal/journal/local.go", "j.pipe.Send()\n", "j.pipe.Send()\nif !j.Weak { j.Sync() }\n"},
	}},
	{"snapshot-before-sync", "the sidecar does not start", []edit{
		{"executor/checkpoint.go", "c.call(c.onSequencer, new(func() { err = c.sync() }))", ""},
	}},
	{"drain-leaks-into-snapshot", "diverged|damaged snapshot", []edit{
		{"executor/state/resource.go", "r := m.resources.Mut(i)\n\tif r.is(isDrained) {", "r := m.resources.At(i)\n\tif r.is(isDrained) {"},
	}},
	{"replay-skips-late-confirms", "wrong state|diverged", []edit{
		{"executor/internal/replica/replica.go", "for g := range group {",
			"for g := range group {\nif to == nil && i >= 32 && group[g].Kind == wire.Confirm { group[g].Kind = wire.Acknowledge }"},
	}},
	{"ids-reissued", "reissued id", []edit{
		{"executor/open.go", "first.lost > 0 {", "false {"},
	}},
	{"too-few-ids-skipped", "reissued id", []edit{
		{"executor/internal/journal/local.go", "smallestCommand = replica.LengthSize + 9", "smallestCommand = 39 * (replica.LengthSize + 9)"},
	}},
	{"restore-reissues-ids", "reissued id|half-made store", []edit{
		{"executor/internal/offline/rebuild.go", "state.LSN(max(floor, seen+1+uint64(last.AtRisk)))", "state.LSN(seen + 1)"},
	}},
}

var timing = []mutant{
	{"expiry-one-slot-early", "early expiry", []edit{
		{"executor/state/lifecycle.go", "m.slot <= deadline {", "m.slot < deadline {"},
		{"executor/schedule.go", "l.machine.Due(slot, ", "l.machine.Due(slot+1, "},
		{"executor/schedule.go", "l.clock.Due(oldest+1)", "l.clock.Due(oldest)"},
	}},
	{"wall-clock-trusted", "early expiry", []edit{
		{"executor/internal/slots/slots.go", "min(boot-last.Boot, wall-last.Wall, EndOfTime)", "min(wall-last.Wall, EndOfTime)"},
	}},
	{"retry-after-window", "wrong (reply|state)", []edit{
		{"executor/state/operation.go", "Slot(c.FirstSlot) < m.horizon", "false"},
	}},
	{"quarantine-halved", "quarantine broken", []edit{
		{"executor/state/machine.go", "m.slot+Slot(slots)+1", "m.slot+Slot(slots/2)+1"},
	}},
}

var waiting = []mutant{
	// Those who name a resource always go before those who wait on its pool.
	{"waiter-overtaken", "waiter overtaken", []edit{
		{"executor/state/earmark.go", "a == 0 || b != 0 && m.reservations.At(b).id < m.reservations.At(a).id", "a == 0"},
	}},
	{"away-loses-its-place", "waiter overtaken", []edit{
		{"executor/state/earmark.go", "viable := w.blocked == 0", "viable := w.blocked == 0 && !w.away"},
	}},
	{"hopeless-waiter-earmarks", "idle earmark|needless wait", []edit{
		{"executor/state/earmark.go", "<= m.pools.At(row.pool).usable()", "<= m.pools.At(row.pool).total"},
	}},
	// A waiter that can be satisfied again takes what is free, but not what younger ones have earmarked.
	{"earmarks-not-given-back", "deadlock", []edit{
		{"executor/state/requeue.go", "for _, ri := range slices.Backward(m.giveUp(i)) {",
			"if m.waiterOf(i).wants == 0 && m.viable(i) { continue }\nfor _, ri := range slices.Backward(m.giveUp(i)) {"},
		{"executor/state/resource.go", "m.decides(r)\n\tm.reopen(i)", "m.decides(r)\n\tm.offer(i)"},
		noSelfCheck,
	}},
	{"late-grant", "late grant", []edit{
		{"executor/state/wait.go", "!w.away && m.slot <= v.until", "!w.away"},
	}},
	{"departure-unnoticed", "grant to an absent caller", []edit{
		{"executor/role.go", "if l.departures.take() {", "if false {"},
	}},
	{"restart-keeps-callers", "grant to an absent caller", []edit{
		{"executor/open.go", "first.chores |= choreAway", ""},
	}},
	{"upgrade-keeps-callers", "grant to an absent caller", []edit{
		{"executor/state/rules.go", "m.away(everyWaiter)", ""},
	}},
	{"return-unnoticed", "caller ignored", []edit{
		{"executor/await.go", "l.reportCaller(ticket, id)", ""},
	}},
	{"caller-withdrawn", "caller ignored", []edit{
		{"executor/await.go", "if !w.awaited() {", "if !w.awaited() || true {"},
	}},
}

var holding = []mutant{
	{"user-displaced-early", "two users", []edit{
		{"executor/state/user.go", "m.slot <= v.promised", "m.slot < v.promised"},
	}},
	{"renewal-promises-nothing", "two users", []edit{
		{"executor/state/lifecycle.go", "m.promise(v, c.User, c.TTL)", ""},
	}},
	{"displaced-user-goes-on", "two users", []edit{
		{"executor/state/lifecycle.go", "code == wire.OK && v.usedByOther(c.User)", "false"},
	}},
	{"full-table-stops-renewals", "holder locked out", []edit{
		{"executor/state/operation.go", "return k == wire.Extend || k == wire.Enter", "return k == wire.Enter"},
	}},
}

var claiming = []mutant{
	{"one-unit-oversold", "oversold", []edit{
		{"executor/state/stock.go", "<= uint64(s.capacity())", "<= uint64(s.capacity())+1"}, noSelfCheck,
	}},
	{"units-overflow", "oversold", []edit{
		{"executor/state/stock.go", "uint64(s.used)+uint64(s.promised)+uint64(units)", "uint64(s.used+s.promised+units)"}, noSelfCheck,
	}},
	{"whole-beside-a-share", "double grant", []edit{
		{"executor/state/claim.go", "c.kind == wire.ClaimWhole && !s.empty()", "c.kind == wire.ClaimWhole && s.used+s.covered > 0"}, noSelfCheck,
	}},
	// A reader may join other readers though a writer is waiting.
	{"writer-starved", "starved writer", []edit{
		{"executor/state/claim.go", "case r.reservation != 0,", "case r.reservation != 0 && (c.kind != wire.ClaimShared || !r.is(isClosing)),"}, noSelfCheck,
	}},
	{"small-amounts-go-first", "waiter overtaken", []edit{
		{"executor/state/stock.go", "return !s.short && ", "return "}, noSelfCheck,
	}},
	// A waiter for more than is unsold goes on holding back smaller amounts.
	{"sold-units-awaited", "needless wait|idle earmark", []edit{
		{"executor/state/stock.go", "return s.capacity() - min(s.confirmed, s.capacity())", "return s.capacity()"}, noSelfCheck,
	}},
	{"refund-not-passed-on", "needless wait", []edit{
		{"executor/state/part.go", "m.passOn(part.row, v.confirmed())", "if part.kind == wire.ClaimWhole { m.passOn(part.row, v.confirmed()) }"}, noSelfCheck,
	}},
	{"eviction-frees-at-once", "evicted early", []edit{
		{"executor/state/lifecycle.go", "m.announce(v, wire.CauseEvicted)", "m.endHold(i, wire.StateRevoked, wire.CauseEvicted)"},
	}},
	{"evicted-holder-goes-on", "eviction ignored", []edit{
		{"executor/state/lifecycle.go", "code == wire.OK && v.shape&isEvicted != 0", "false"},
	}},
	{"lock-left-behind", "lock left behind", []edit{
		{"executor/state/earmark.go", "m.remove(ri)", ""}, noSelfCheck,
	}},
}
