package wire

import (
	"fmt"
	"strings"
	"testing"
)

func bundleOf(count int) *Command {
	c := &Command{Kind: Reserve, Holder: order, Count: uint16(count)}
	for i := range count {
		c.Names = AppendName(c.Names, fmt.Sprintf("hall-a-seat-%d", i*7919%100003))
	}
	return c
}

func TestARepeatIsFoundAtAnyPlaceInABundleOfAnySize(t *testing.T) {
	var v Validator // shared, so that a name left over from an earlier command would show
	for _, count := range []int{65534, 1, 2, 3, 4, 7, 8, 9, 255, 256, 257} {
		c := bundleOf(count)
		if err := v.Check(c); err != nil {
			t.Fatalf("%d names: %v", count, err)
		}
		rest := c.Names
		for range min(count, 257) {
			var name []byte
			name, rest = rest.Next()
			repeated := Command{Kind: Reserve, Holder: order, Count: c.Count + 1, Names: AppendName(c.Names, name)}
			if err := v.Check(&repeated); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q is repeated", name)) {
				t.Fatalf("%d names, and %q again: %v", count, name, err)
			}
			if count > 257 {
				break
			}
		}
	}
}

func BenchmarkCheckBundle(b *testing.B) {
	for _, count := range []int{2, 16, 256, 4096, 65535} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			var v Validator
			for c := bundleOf(count); b.Loop(); {
				if err := v.Check(c); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*count), "ns/name")
		})
	}
}
