package main

import "strings"

// target is one goal, and how the medians measure up to it.
type target struct {
	Scenario string  `json:"scenario"`
	What     string  `json:"what"`
	Bound    bound   `json:"bound"`
	Goal     float64 `json:"goal"`
	Measured float64 `json:"measured"`
	Unit     string  `json:"unit"`
	Met      bool    `json:"met"`
}

type bound string

const (
	atLeast bound = "at least"
	above   bound = "above"
	atMost  bound = "at most"
	under   bound = "under"
)

func (b bound) holds(v, goal float64) bool {
	return map[bound]bool{atLeast: v >= goal, above: v > goal, atMost: v <= goal, under: v < goal}[b]
}

// verdicts collects the targets whose figures were measured.
type verdicts struct {
	*results
	list []target
}

func (v *verdicts) value(scenario, subject string, m metric, what string, b bound, goal float64, unit string) {
	if got, ok := v.median(scenario, subject, m); ok {
		v.list = append(v.list, target{scenario, what, b, goal, got, unit, b.holds(got, goal)})
	}
}

func (v *verdicts) ratio(scenario, subject, other string, m metric, b bound, goal float64) {
	got, ok := v.median(scenario, subject, m)
	if base, _ := v.median(scenario, other, m); ok && base > 0 {
		what := headings[m].noun + ": " + label(subject) + " ÷ " + label(other)
		v.list = append(v.list, target{scenario, what, b, goal, got / base, "×", b.holds(got/base, goal)})
	}
}

func (r *results) judge() []target {
	v := &verdicts{results: r}
	for _, row := range []struct {
		scenario        string
		m               metric
		redis, database bound
		script, set     float64
	}{
		{"pipelined", rate, atLeast, above, 12, 3.5},
		{"concurrent", rate, atLeast, above, 2, 1.25},
		{"single", p50, atMost, under, 1, 1},
	} {
		v.ratio(row.scenario, ours, redisScript, row.m, row.redis, row.script)
		v.ratio(row.scenario, ours, redisSet, row.m, row.redis, row.set)
		v.ratio(row.scenario, ours, redisSet, p99, atMost, 1)
		v.ratio(row.scenario, ours, postgres, row.m, row.database, 1)
		v.ratio(row.scenario, ours, etcd, row.m, row.database, 1)
	}
	for _, s := range scenarios {
		if s.workload.hot || s.workload.keyed {
			for _, peer := range wholeJob[1:] {
				v.ratio(s.name, ours, peer, rate, above, 1)
			}
		}
	}
	v.ratio("steady", ours, redisScript, p99, under, 1)
	v.ratio("steady", ours, redisScript, p999, under, 1)
	v.value("steady", ours, checkpoints, "checkpoints during the run", atLeast, 1, "")
	v.value("steady", ours, gcCycles, "garbage collections during the run", atMost, 0, "")
	v.scale()
	v.value("empty", ours, residentMiB, "resident memory", under, 32, " MiB")
	v.value("empty", ours, readyMs, "time to ready", atMost, 100, " ms")
	v.value("expiry", whileExpiring, allFreeMs, "deadline to all free", atMost, 1000, " ms")
	v.ratio("waiters", handOver, plainCommit, p50, atMost, 1.5)
	for _, reader := range []string{whileListing, whileStuck} {
		v.ratio("readers", reader, undisturbed, p50, atMost, 2)
		v.value("readers", reader, p999, "p99.9 "+reader, atMost, 10_000, " µs")
	}
	v.cluster()
	return v.list
}

func (v *verdicts) cluster() {
	v.ratio("cluster-pipelined", oursCluster, etcdThree, rate, atLeast, 60)
	v.ratio("cluster-concurrent", oursCluster, etcdThree, rate, atLeast, 7)
	v.ratio("cluster-single", oursCluster, etcdThree, p50, atMost, 0.6)
	v.ratio("leader-killed", oursCluster, etcdThree, servedMs, atMost, 0.25)
	v.ratio("leader-frozen", oursCluster, etcdThree, servedMs, atMost, 1.5)
	v.value("cluster-idle", idleGateway, residentMiB, "a gateway's resident memory", under, 20, " MiB")
	for _, member := range []string{idleLeader, idleFollower} {
		v.value("cluster-idle", member, corePercent, "a "+member+"'s share of a core", under, 1, "%")
	}
	for _, s := range v.in("gateways") {
		v.value("gateways", s.Subject, servedMs, "all served again "+s.Subject, atMost, 5000, " ms")
	}
}

// scale relies on the first round having run the sizes in rising order.
func (v *verdicts) scale() {
	sizes := v.in("scale")
	for i, s := range sizes {
		v.value("scale", s.Subject, bytesEach, "bytes a resource at "+strings.TrimSuffix(s.Subject, " resources"), atMost, 128, "")
		if i == 0 {
			continue
		}
		smaller := sizes[i-1]
		growth := s.Summary[resourcesHeld].Median / smaller.Summary[resourcesHeld].Median
		v.ratio("scale", s.Subject, sizes[0].Subject, rate, above, 0.5)
		v.ratio("scale", s.Subject, smaller.Subject, residentMiB, atMost, growth)
		v.ratio("scale", s.Subject, smaller.Subject, readyMs, atMost, growth)
	}
}
