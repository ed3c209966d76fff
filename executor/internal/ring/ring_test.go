package ring

import (
	"bytes"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

type stamp struct{ producer, n int }

// entry is the bytes that go with a stamp: of every size up to four cells, so
// that entries straddle the ring's end.
func entry(b []byte, s stamp) []byte {
	b = b[:(s.n*37+s.producer)%(4*CellSize+1)]
	for i := range b {
		b[i] = byte(s.n + s.producer + i)
	}
	return b
}

func TestManyProducersLoseRepeatAndReorderNothing(t *testing.T) {
	const producers, enough = 16, 60_000
	r := New[stamp](37, 4*CellSize)
	var pushed [producers]int
	var closing atomic.Bool
	var running sync.WaitGroup
	for p := range producers {
		running.Go(func() {
			buf := make([]byte, 4*CellSize)
			for {
				closed, s := closing.Load(), stamp{p, pushed[p]}
				switch {
				case r.Push(s, entry(buf, s)):
					pushed[p]++
				case closed:
					return
				default:
					runtime.Gosched()
				}
			}
		})
	}
	var popped [producers]int
	want := make([]byte, 4*CellSize)
	for total := 0; total < enough || r.Used() > 0; {
		s, data, ok := r.Peek()
		if !ok {
			r.Release()
			runtime.Gosched()
			continue
		}
		if s.n != popped[s.producer] || !bytes.Equal(data, entry(want, s)) {
			t.Fatalf("got %+v with %d bytes, after %d from that producer", s, len(data), popped[s.producer])
		}
		r.Pop()
		popped[s.producer]++
		if total++; total == enough {
			r.Close() // amid the producers
			closing.Store(true)
		}
	}
	running.Wait()
	if pushed != popped {
		t.Fatalf("pushed %v, popped %v", pushed, popped)
	}
}

func TestCapacity(t *testing.T) {
	for _, capacity := range []int{1, 2, 7, 8} {
		r, largest := New[int](capacity, 1000), bytes.Repeat([]byte{7}, 1000)
		for round := range 50 {
			for i := range capacity - 1 {
				if !r.Push(i, []byte{byte(i)}) {
					t.Fatalf("entry %d of %d was refused", i, capacity)
				}
			}
			if !r.Push(capacity-1, largest) || r.Push(0, nil) {
				t.Fatalf("capacity %d, round %d: the last place should take an entry of any size, and no more", capacity, round)
			}
			for i := range capacity {
				tag, data, ok := r.Peek()
				if !ok || tag != i || i < capacity-1 && data[0] != byte(i) || i == capacity-1 && !bytes.Equal(data, largest) {
					t.Fatalf("capacity %d: entry %d came back as %d, %v", capacity, i, tag, data)
				}
				r.Pop()
			}
			if r.Push(0, nil) {
				t.Fatal("cells were reused before Release")
			}
			r.Release()
		}
	}
}
