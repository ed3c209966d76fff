package state

import "github.com/allocdb/allocdb/wire"

// WarmGroup is the most commands that Warm takes.
const WarmGroup = 32

// Warm draws into the cache the resources that some commands are about to name.
// It changes nothing. Finding a resource is a chain of cache misses, each waiting
// for the last; taking one step for all the commands at a time lets the processor
// have their misses in flight together.
func (m *Machine) Warm(commands []wire.Command) {
	var room [WarmGroup]uint32
	at := room[:0]
	for i := range commands {
		name := commands[i].Name
		if names := commands[i].Names; len(names) > 0 {
			name, _ = names.Next()
		}
		if len(name) > 0 {
			at = append(at, hashName(name))
		}
	}
	if len(at) < 2 {
		return
	}
	for i, hash := range at {
		at[i] = m.resources.index.Likely(hash)
	}
	for range 2 {
		for i, row := range at {
			m.warmth += m.resources.At(row).pool
			at[i] = m.resources.index.After(row)
		}
	}
}
