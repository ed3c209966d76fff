package table

import "golang.org/x/sys/unix"

// advise asks for huge pages, which spare big tables most of their TLB misses.
// The first bytes stay on small pages.
// It is only advice, and a kernel without huge pages refuses it.
func advise(mapped []byte, small int) {
	_ = unix.Madvise(mapped[:min(small, len(mapped))], unix.MADV_NOHUGEPAGE)
	if len(mapped) > small {
		_ = unix.Madvise(mapped[small:], unix.MADV_HUGEPAGE)
	}
}
