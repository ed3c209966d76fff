package log

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/allocdb/allocdb/internal/test/simfs"
	"github.com/allocdb/allocdb/internal/vfs"
)

func pack(fields ...any) (b []byte) {
	for _, field := range fields {
		var err error
		if b, err = binary.Append(b, binary.LittleEndian, field); err != nil {
			panic(err)
		}
	}
	return b
}

func crc(seed uint32, b []byte) uint32 {
	return crc32.Update(seed, crc32.MakeTable(crc32.Castagnoli), b)
}

// TestFormat builds a segment from the tables in docs/storage.md. If it
// fails, existing logs can no longer be read.
func TestFormat(t *testing.T) {
	const salt, seed, mark = uint64(0x8877665544332211), uint32(0x44332211), uint32(0x89776755)

	want := make([]byte, 32<<10)
	head := pack([]byte("ALLOCWAL"), uint32(1), uint32(0), testStore, salt, uint64(1), uint64(40), uint64(7), uint32(32<<10), uint32(0), [52]byte{})
	copy(want, pack(head, crc(0, head)))
	frame := pack([]byte("ADBF"), uint8(1), uint8(1), uint16(1), uint64(41), uint64(9), uint64(40), uint64(0),
		uint32(3), uint32(1000), uint32(4096), uint32(4096), uint32(0), uint32(1))
	payload := append([]byte("hello"), make([]byte, 995)...)
	body := pack(payload, [456]byte{}, uint32(4096))
	copy(want[4096:], pack(frame, crc(seed, frame), body, crc(seed, pack(frame, body)), mark))

	sim := simfs.New(1)
	w, err := Create(sim, testDir, Options{SegmentSize: 32 << 10, Rand: bytes.NewReader(pack(salt))}, testStore, 40, 7)
	check(t, err)
	defer w.Close()
	_, err = w.Append(Commands, 3, 9, payload)
	check(t, err)
	got, err := vfs.ReadFile(sim, testDir+"/00000000000000000041-0000000001.wal")
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("got header %x and frame %x,\nwant %x and %x", got[:128], got[4096:][:1536], want[:128], want[4096:][:1536])
	}
}

// TestMarkedFormat does the same for a segment that was begun in format 2.
func TestMarkedFormat(t *testing.T) {
	const salt, seed, mark = uint64(0x8877665544332211), uint32(0x44332211), uint32(0x89776755)
	sim := simfs.New(1)
	w, err := Create(sim, testDir, Options{SegmentSize: 32 << 10, Rand: bytes.NewReader(pack(uint64(1), salt))}, testStore, 40, 7)
	check(t, err)
	defer w.Close()
	check(t, w.Raise(2))
	_, err = w.Append(Clock, 0, 7, make([]byte, 24000))
	check(t, err)
	payload := bytes.Repeat([]byte("hello"), 200)
	_, err = w.Append(Commands, 3, 9, payload)
	check(t, err)
	first, err := vfs.ReadFile(sim, testDir+"/00000000000000000041-0000000001.wal")
	check(t, err)
	previous := first[28<<10+504:][:4] // the pointer's checksum

	want := make([]byte, 32<<10)
	life := pack(uint32(2), crc(0, pack(testStore, uint32(2))))
	head := pack([]byte("ALLOCWAL"), uint32(2), previous, testStore, salt, uint64(2), uint64(40), uint64(7), uint32(32<<10), uint32(28<<10), life, [44]byte{})
	copy(want, pack(head, crc(0, head)))
	frame := pack([]byte("ADBF"), uint8(2), uint8(1), uint16(1), uint64(41), uint64(9), uint64(40), life,
		uint32(3), uint32(1000), uint32(4096), uint32(4096), previous, uint32(0))
	body := pack(payload[:476], life, payload[476:980], life, payload[980:], [440]byte{}, uint32(4096))
	copy(want[4096:], pack(frame, crc(seed, frame), body, crc(seed, pack(frame, body)), mark))
	got, err := vfs.ReadFile(sim, testDir+"/00000000000000000041-0000000002.wal")
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("got header %x and frame %x,\nwant %x and %x", got[:128], got[4096:][:1536], want[:128], want[4096:][:1536])
	}
}
