package main

// opsCommands look at a running sidecar.
type opsCommands struct {
	Top    topCmd    `cmd:"" help:"Show rates, latency, tables and pools, live."`
	Health healthCmd `cmd:"" help:"Exit 0 if the sidecar is ready, or with --live if it answers at all."`
}
