package main

import "context"

// scenario is one table of the report.
type scenario struct {
	name, title string
	remark      string
	workload    workload
	systems     []string // for compare
	columns     []metric
	run         func(*harness, context.Context, scenario) error
}

var (
	pipelined  = workload{conns: 4, depth: 256, resources: resourceCount}
	concurrent = workload{conns: 64, depth: 1, resources: resourceCount}
	single     = workload{conns: 1, depth: 1, resources: resourceCount}
	beforeLoss = workload{conns: 1, depth: 1, resources: busyResources}

	wholeJob   = []string{ours, redisScript, postgres, etcd}
	andSet     = []string{ours, redisScript, redisSet, postgres, etcd}
	keyedRow   = []string{ours, redisScript, redisSet}
	rowColumns = []metric{rate, grants, p50, p99, p999, syncP50, serverCPU, clientCPU, perSync, stolenPercent, checkpoints, elections}
)

func (w workload) onHotResource() workload { w.hot = true; return w }
func (w workload) withKeys() workload      { w.keyed = true; return w }
func (w workload) withRetries() workload   { w.resends = 3; return w.withKeys() }

func comparison(name, title, remark string, w workload, systems []string) scenario {
	return scenario{name, title, remark, w, systems, rowColumns, (*harness).compare}
}

const (
	hotRemark     = "A refusal counts as a command, since every system stores and syncs it. Grants are the reserves that won."
	clusterRemark = "AllocDB is reached through a gateway, with TLS on every link, and its CPU time includes the gateway's. etcd is reached at its leader, without TLS."
	floorRemark   = "The floor is AllocDB's client against a server that only answers, with no state and no disk."
	keyedRemark   = "The caller gives each write a key, so the sidecar keeps its result for the whole retry window, as the script does in every row."
	stormRemark   = "Each command is sent four times with one key, and every answer counts."
)

var scenarios = []scenario{
	comparison("pipelined", "4 connections, 256 in flight each", "", pipelined, andSet),
	comparison("concurrent", "64 connections, 1 in flight each", floorRemark, concurrent, alone),
	comparison("single", "1 connection, 1 in flight", "", single, alone),
	comparison("keyed-pipelined", "Writes with keys, 4 × 256 in flight", keyedRemark, pipelined.withKeys(), keyedRow),
	comparison("keyed-concurrent", "Writes with keys, 64 × 1 in flight", keyedRemark, concurrent.withKeys(), keyedRow),
	comparison("hot-pipelined", "One hot resource, 4 × 256 in flight", hotRemark, pipelined.onHotResource(), wholeJob),
	comparison("hot-concurrent", "One hot resource, 64 × 1 in flight", hotRemark, concurrent.onHotResource(), wholeJob),
	comparison("storm-pipelined", "Retry storm, 4 × 256 in flight", stormRemark, pipelined.withRetries(), wholeJob),
	comparison("storm-concurrent", "Retry storm, 64 × 1 in flight", stormRemark, concurrent.withRetries(), wholeJob),
	{
		name: "steady", title: "A fixed arrival rate", workload: pipelined, run: (*harness).fixedRate,
		remark:  "Each system is offered half of its own top rate. Latency counts from when a command was due. Redis's checkpoints are rewrites of its append-only file.",
		columns: []metric{offered, mostInFlight, rate, p50, p99, p999, worst, stolenPercent, checkpoints, gcCycles},
	},
	{
		name: "scale", title: "Scale", workload: pipelined, run: (*harness).scale,
		remark:  "Bytes are resident memory above an empty sidecar's. Ready is a restart from a snapshot, after SIGKILL.",
		columns: []metric{rate, p99, bytesEach, bytesReloaded, readyMs},
	},
	{
		name: "empty", title: "An empty sidecar with default limits", run: (*harness).empty,
		columns: []metric{residentMiB, readyMs},
	},
	{
		name: "expiry", title: "100,000 holds with one deadline", workload: single, run: (*harness).expiry,
		remark:  "The rate and latency are those of one other client.",
		columns: []metric{allFreeMs, rate, p50, p99, worst},
	},
	{
		name: "waiters", title: "1,000 waiters on one resource", run: (*harness).waiters,
		columns: []metric{p50, p99, p999},
	},
	{
		name: "readers", title: "One writer beside readers, with 1,000,000 resources", workload: single, run: (*harness).readers,
		columns: []metric{rate, p50, p99, p999, worst, listed},
	},
	comparison("cluster-pipelined", "Three members, 4 × 256 in flight", clusterRemark, pipelined, clusters),
	comparison("cluster-concurrent", "Three members, 64 × 1 in flight", clusterRemark, concurrent, clusters),
	comparison("cluster-single", "Three members, 1 in flight", clusterRemark, single, clusters),
	{
		name: "leader-killed", title: "From kill -9 of the leader to the next write", run: killed.failover,
		workload: beforeLoss, systems: clusters, columns: []metric{servedMs},
	},
	{
		name: "leader-frozen", title: "From SIGSTOP of the leader to the next write", run: frozen.failover,
		workload: beforeLoss, systems: clusters, columns: []metric{servedMs},
	},
	{
		name: "cluster-idle", title: "An idle cluster with one gateway", run: (*harness).idleCluster,
		columns: []metric{corePercent, residentMiB},
	},
	{
		name: "gateways", title: "Many gateways lose their leader", run: (*harness).manyGateways,
		remark:  "The time is until every connection has had a write answered. The share of a core is the idle leader's, before its loss.",
		columns: []metric{servedMs, corePercent},
	},
}

func scenarioNamed(name string) scenario {
	for _, s := range scenarios {
		if s.name == name {
			return s
		}
	}
	panic("no scenario " + name)
}
