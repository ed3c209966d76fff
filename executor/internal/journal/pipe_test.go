package journal

import (
	"runtime"
	"testing"
	"time"
)

func TestAProducerThatAwaitsRoomIsWokenAndOneThatGaveUpIsCalledBack(t *testing.T) {
	p := NewPipe[int](1, 1, func() {})
	for range Depth {
		p.AwaitRoom(time.Hour)
		p.Claim()
		p.Send()
	}
	if p.AwaitRoom(time.Microsecond); p.Claim() != nil {
		t.Fatal("a full pipe gave a batch")
	}
	if !p.Finish() {
		t.Error("nobody would tell the producer that gave up")
	}
	p.Claim()
	p.Send()

	claimed := make(chan bool)
	go func() {
		p.AwaitRoom(time.Hour)
		claimed <- p.Claim() != nil
	}()
	for !p.awaited.Load() {
		runtime.Gosched()
	}
	if p.Finish() {
		t.Error("a second producer would be woken beside the one that waits")
	}
	if !<-claimed {
		t.Error("the wait ended without room")
	}
}
