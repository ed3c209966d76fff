package main

// opsCommands look at a running sidecar.
type opsCommands struct{}
