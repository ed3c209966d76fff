package executor

import (
	"sync/atomic"

	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/wire"
)

// gate says whether writes are let in. Any goroutine may use it.
type gate struct {
	writes   *ring.Ring[origin]
	stopping atomic.Uint32          // a wire.Code: shutting_down or engine_halted
	full     atomic.Pointer[string] // why client writes get storage_full, if they do
	refused  atomic.Pointer[string] // why the log last turned a batch down
	passing  atomic.Bool            // but a member that is full would hand over, so they don't
	failure  atomic.Pointer[error]  // why the engine halted
	halted   chan struct{}
}

func newGate(writes *ring.Ring[origin]) *gate {
	return &gate{writes: writes, halted: make(chan struct{})}
}

func (g *gate) stopCode() wire.Code { return wire.Code(g.stopping.Load()) }

func (g *gate) isFull() bool { return g.full.Load() != nil }

func (g *gate) noteRefusal(err error) { g.refused.Store(new(err.Error())) }

// shutDown turns away all further writes.
func (g *gate) shutDown() {
	g.stopping.CompareAndSwap(0, uint32(wire.ShuttingDown))
	g.writes.Close()
}

// halt is shutDown for a store that can no longer be trusted to take a write.
func (g *gate) halt(err error) {
	if g.failure.CompareAndSwap(nil, &err) {
		g.stopping.Store(uint32(wire.EngineHalted))
		g.writes.Close()
		close(g.halted)
	}
}

// err is why the engine halted, if it has.
func (g *gate) err() error {
	if err := g.failure.Load(); err != nil {
		return *err
	}
	return nil
}
