package table

import "testing"

func TestRowsAddedDuringAFreezeShareOneCopy(t *testing.T) {
	var table Table[uint64]
	defer table.Close()
	if err := table.Grow(100); err != nil {
		t.Fatal(err)
	}
	old, row := table.Add()
	*row = 7
	if err := table.Freeze(); err != nil {
		t.Fatal(err)
	}
	*table.Mut(old) = 8
	for range 99 {
		i, row := table.Add()
		*row = 9
		if *table.Mut(i) = 10; *table.Was(i) != 0 {
			t.Fatalf("row %d was %d", i, *table.Was(i))
		}
	}
	if was, copies := *table.Was(old), table.undo.saved; was != 7 || copies != 2 {
		t.Errorf("the old row was %d, and there are %d copies", was, copies)
	}
}
