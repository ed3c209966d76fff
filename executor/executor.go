// Package executor orders commands, makes them durable, applies them, and
// recovers them after a restart. It is the sidecar's engine rather than a
// library: its configuration is made of the module's internal types.
//
//	Submit -> ring -> sequencer -> journal -> pipe -> applier -> Sink
//	                      ^-- the leader's proposals ----'  ^-- ring <- Query
//
// Each stage is a step function that does a bounded piece of work. Run gives
// each a goroutine; a simulator calls Step instead. Only the applier touches
// the state, and only the journal appends to the log. A stage has fields for
// what it may touch, which assemble fills in; none of them knows the Executor.
package executor

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/executor/internal/consensus"
	"github.com/allocdb/allocdb/executor/internal/folder"
	"github.com/allocdb/allocdb/executor/internal/journal"
	"github.com/allocdb/allocdb/executor/internal/park"
	"github.com/allocdb/allocdb/executor/internal/ring"
	"github.com/allocdb/allocdb/executor/internal/slots"
	"github.com/allocdb/allocdb/internal/clock"
	"github.com/allocdb/allocdb/log"
)

// Executor serves one data folder.
type Executor struct {
	cfg        Config
	maxCommand int
	folder     *folder.Folder
	log        *log.Writer
	journal    journal.Journal[origin]
	clock      atomic.Pointer[slots.Clock] // nil while a member follows

	member *consensus.Journal[origin] // the journal, if it is a cluster's
	reign  atomic.Uint64              // in which a member is answering clients, or 0
	mark   func() error               // marks the folder, if a member must never serve from it again

	writes, queries *ring.Ring[origin]
	gate            *gate
	stats           *stats
	between         func() // a simulator's chance to step while a checkpoint waits

	_            [64]byte // each stage writes to its own cache lines
	sequencer    sequencer
	_            [64]byte
	applier      applier
	_            [64]byte
	preparer     preparer
	checkpointer checkpointer
	lookout      lookout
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
	e.checkpointer.threaded = true

	var background, sequencing, applying crew
	background.start(e.preparer.parker, e.preparer.step, e.preparer.idle)
	background.start(e.checkpointer.parker, e.checkpointer.step, e.checkpointer.idle)
	background.start(e.lookout.parker, e.lookout.step, e.lookout.idle)
	if m := e.member; m != nil {
		background.start(m.Disk.Parker, m.Disk.Step, m.Disk.Idle)
		background.start(m.Courier.Parker, m.Courier.Step, func() time.Duration { return park.Forever })
	}
	e.sequencer.taken.Store(false)
	sequencing.start(e.sequencer.parker, e.sequencer.run, e.sequencer.idle)
	go func() {
		select {
		case <-ctx.Done():
			e.handOver()
			// What only memory still holds can be saved now or never.
			e.lookout.look()
			e.checkpointer.finishMending()
		case <-e.gate.halted:
		}
		// In this order, since a checkpoint waits for the other two stages.
		e.gate.shutDown()
		background.stop()
		sequencing.stop()
		e.sequencer.seize()
		applying.stop()
		e.applier.parker.Wake()
	}()
	var yielder clock.Yielder
	applying.loop(e.applier.parker, func() bool {
		worked := e.applier.step()
		yielder.Pass()
		return worked
	}, e.applier.idle)

	e.checkpointer.threaded = false
	return e.Stop()
}

// handOver waits for a member that leads to have found another to do so, if it can.
func (e *Executor) handOver() {
	if e.member == nil {
		return
	}
	left := make(chan struct{})
	e.member.Leave(func() { close(left) })
	select {
	case <-left:
	case <-e.gate.halted:
	}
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
	e.gate.shutDown()
	if e.member != nil {
		e.member.Retire()
	}
	e.checkpointer.step()
	for e.settle(); e.writes.Used() > 0; e.settle() {
		runtime.Gosched() // a producer has claimed a cell and is still filling it
	}
	if e.gate.err() == nil {
		e.sequencer.finish(e.settle)
	}
	e.queries.Close()
	for e.settle(); e.queries.Used() > 0; e.settle() {
		runtime.Gosched()
	}
	e.follow(e.gate.stopCode())
	if e.mark != nil {
		return errors.Join(e.gate.err(), e.mark())
	}
	return e.gate.err()
}

// settle steps the sequencer and the applier until neither has work.
func (e *Executor) settle() {
	for busy := true; busy; {
		sequenced, applied := e.sequencer.step(), e.applier.step()
		busy = sequenced || applied
	}
}

// Close releases the files and the memory. It writes nothing.
func (e *Executor) Close() {
	if e.member != nil {
		e.member.Close()
	}
	if e.log != nil {
		_ = e.log.Close() // whatever was to be durable has been synced
	}
	if e.applier.Replica != nil {
		e.applier.Close()
	}
	e.applier.events.Close()
	e.folder.Close()
}
