package table

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The table starts on the heap and grows into a mapping on the way.
func TestIndexedTableAgainstAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var rows Table[uint32]
	var index Index
	defer rows.Close()
	defer index.Close()
	hash := func(key uint32) uint32 { return key / 2 * 0x9E3779B9 } // keys collide in pairs
	find := func(key uint32) uint32 {
		i := index.First(hash(key))
		for i != 0 && *rows.At(i) != key {
			i = index.Next(i)
		}
		return i
	}
	model := map[uint32]uint32{}
	for _, capacity := range []uint32{1, 50, 30_000} {
		must(t, rows.Grow(capacity))
		must(t, index.Grow(capacity, rows.Top()))
		for range 8*capacity + 100 {
			key := 1 + rng.Uint32N(3*capacity)
			i := find(key)
			switch {
			case i != model[key]:
				t.Fatalf("key %d is in row %d, and was found in %d", key, model[key], i)
			case i != 0:
				index.Remove(i)
				rows.Remove(i)
				delete(model, key)
			case rows.Len() < capacity:
				i, row := rows.Add()
				if *row != 0 || i > capacity {
					t.Fatalf("row %d was handed out holding %d", i, *row)
				}
				*row, model[key] = key, i
				index.Insert(hash(key), i)
			}
		}
		if int(rows.Len()) != len(model) || index.Len() != rows.Len() || rows.Top() != capacity {
			t.Fatalf("%d rows, %d indexed and a top of %d, for %d keys", rows.Len(), index.Len(), rows.Top(), len(model))
		}
	}
}

func TestFrozenListsKeepTheirOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	var chain Chain
	must(t, chain.Grow(20, 0))
	var list List
	var model []uint32
	churn := func() {
		for range 30 {
			i := 1 + rng.Uint32N(20)
			if at := slices.Index(model, i); at >= 0 {
				chain.Remove(&list, i)
				model = slices.Delete(model, at, at+1)
			} else {
				chain.Push(&list, i)
				model = append(model, i)
			}
			if got := slices.Collect(chain.All(list)); !slices.Equal(got, model) || !chain.Intact(list) {
				t.Fatalf("the list is %v, not %v", got, model)
			}
		}
	}
	for range 50 {
		must(t, chain.Freeze())
		frozen, want := list, slices.Clone(model)
		var got []uint32
		for churn(); frozen.Len > 0; churn() {
			got = append(got, chain.PopWas(&frozen))
		}
		if chain.Thaw()(); !slices.Equal(got, want) {
			t.Fatalf("the frozen list is %v, not %v", got, want)
		}
	}
	if list.Len++; chain.Intact(list) {
		t.Fatal("a wrong length went unnoticed")
	}
}
