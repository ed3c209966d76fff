package executor

import "github.com/allocdb/allocdb/executor/internal/offline"

// The operator's tools live in executor/internal/offline, under these names.
type (
	// Folder is a data folder as the operator's commands see it: files, with no
	// executor running on them. It has the methods CheckExists, IsMember, Verify, VerifyBackup,
	// Restore, RestoreStream, PlanRepair, Repair, Dump and Stats. Start from NewFolder.
	Folder = offline.Folder
	// Contents sums up a state.
	Contents = offline.Contents
	// Verification is what Verify found.
	Verification = offline.Verification
	// RebuildOptions are the choices of Restore and Repair.
	RebuildOptions = offline.RebuildOptions
	// Rebuilt describes a store that may have forgotten grants, and so starts anew.
	Rebuilt = offline.Rebuilt
	// Repair is what repairing a folder does, or would do.
	Repair = offline.Repair
	// DumpOptions select records.
	DumpOptions = offline.DumpOptions
	// Record is one command of the log, or one frame of another type.
	Record = offline.Record
	// LogStats sums up a log.
	LogStats = offline.LogStats
)

// ErrClockDoubted means that the wall clock contradicts the store's files.
var ErrClockDoubted = offline.ErrClockDoubted

// ErrOccupied means that Restore found a store in its folder, and was not told to replace it.
var ErrOccupied = offline.ErrOccupied

// NewFolder returns dir on the real disk. It touches nothing.
func NewFolder(dir string) *Folder {
	cfg := DefaultConfig(dir)
	return cfg.Folder()
}

// Folder returns c.Dir on c's file system, with its clock and randomness.
func (c *Config) Folder() *Folder {
	return offline.New(c.Dir, offline.Env{
		FS: c.FS, Clock: c.Clock, Rand: c.Rand, SegmentSize: min(c.SegmentSize, 4<<20), Limits: defaultLimits(),
	})
}
