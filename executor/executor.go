// Package executor orders commands, makes them durable, applies them, and
// recovers them after a restart. It is the sidecar's engine rather than a
// library: its configuration is made of the module's internal types.
//
//	Submit -> ring -> sequencer -> log -> pipe -> applier -> Sink
//	                      ^-- expiries, time-outs ---'  ^-- ring <- Query
//
// Each stage is a step function that does a bounded piece of work. Run gives
// each a goroutine; a simulator calls Step instead. Only the applier touches
// the state, and only the sequencer appends to the log.
package executor

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

// Executor serves one data folder.
type Executor struct {
	cfg     Config
	started time.Time
	lock    io.Closer
	log     *log.Writer
	store   [16]byte
	clock   slotClock

	writes   *ring.Ring[origin]
	internal *ring.Ring[origin] // the scheduler's own, so that clients can't crowd it out
	queries  *ring.Ring[origin]

	stopping atomic.Uint32 // a wire.Code: shutting_down or engine_halted
	full     atomic.Bool   // client writes get storage_full
	onHalt   func()
	between  func() // a simulator's chance to step while a checkpoint waits
	threaded bool

	_            [64]byte // each stage writes to its own cache lines
	pipe         pipe
	_            [64]byte
	sequencer    sequencer
	_            [64]byte
	applier      applier
	_            [64]byte
	preparer     preparer
	checkpointer checkpointer
	stats        stats
}

// Run serves until ctx ends or the log fails. It then answers all that it
// accepted and, unless the log failed, seals it. The calling goroutine becomes
// the applier, and is locked to its thread for good.
func (e *Executor) Run(ctx context.Context) error {
	runtime.LockOSThread()
	if cpu := e.cfg.PinCPU; cpu >= 0 {
		if err := park.Pin(cpu); err != nil {
			return fmt.Errorf("pinning to CPU %d: %w", cpu, err)
		}
	}
	ctx, e.onHalt = context.WithCancel(ctx)
	defer e.onHalt()
	e.threaded = true

	var background, sequencing, applying crew
	background.start(e.preparer.parker, e.preparer.step, e.preparer.idle)
	background.start(e.checkpointer.parker, e.checkpointer.step, e.checkpointer.idle)
	e.sequencer.role.Unlock()
	sequencing.start(e.sequencer.parker, e.sequencer.run, func() time.Duration { return park.Forever })
	go func() {
		// In this order, since a checkpoint waits for the other two stages.
		<-ctx.Done()
		e.refuse(wire.ShuttingDown)
		background.stop()
		sequencing.stop()
		e.sequencer.role.Lock()
		applying.stop()
		e.applier.parker.Wake()
	}()
	applying.loop(e.applier.parker, e.applier.step, e.applier.idle)

	e.threaded = false
	return e.Stop()
}

type parker interface {
	Wake()
	Park(time.Duration)
}

// crew is goroutines that step until they are stopped together.
type crew struct {
	stopped atomic.Bool
	parkers []parker
	running sync.WaitGroup
}

func (c *crew) start(p parker, step func() bool, idle func() time.Duration) {
	c.parkers = append(c.parkers, p)
	c.running.Go(func() { c.loop(p, step, idle) })
}

func (c *crew) loop(p parker, step func() bool, idle func() time.Duration) {
	for !c.stopped.Load() {
		if !step() {
			p.Park(idle())
		}
	}
}

func (c *crew) stop() {
	c.stopped.Store(true)
	for _, p := range c.parkers {
		p.Wake()
	}
	c.running.Wait()
}

// Stop is the end of Run, for an Executor that is being stepped. It returns
// the log's failure, if there was one.
func (e *Executor) Stop() error {
	e.refuse(wire.ShuttingDown)
	e.checkpointer.step()
	for e.settle(); e.writes.Used() > 0; e.settle() {
		runtime.Gosched() // a producer has claimed a cell and is still filling it
	}
	e.sequencer.finish()
	e.queries.Close()
	for e.settle(); e.queries.Used() > 0; e.settle() {
		runtime.Gosched()
	}
	e.applier.dismiss(e.stopCode())
	return e.sequencer.err
}

// settle steps the sequencer and the applier until neither has work.
func (e *Executor) settle() {
	for busy := true; busy; {
		sequenced, applied := e.sequencer.step(), e.applier.step()
		busy = sequenced || applied
	}
}

// refuse turns away all further writes. Halting overrides shutting down.
func (e *Executor) refuse(code wire.Code) {
	if code == wire.EngineHalted {
		e.stopping.Store(uint32(code))
	} else {
		e.stopping.CompareAndSwap(0, uint32(code))
	}
	e.writes.Close()
}

func (e *Executor) stopCode() wire.Code { return wire.Code(e.stopping.Load()) }

// Close releases the files and the memory. It writes nothing.
func (e *Executor) Close() {
	if e.log != nil {
		_ = e.log.Close() // whatever was to be durable has been synced
	}
	if e.applier.replica != nil {
		e.applier.close()
	}
	_ = e.lock.Close()
}
