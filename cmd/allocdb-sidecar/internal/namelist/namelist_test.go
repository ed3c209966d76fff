package namelist

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func toUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func toUTF32(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, r := range text {
		b = order.AppendUint32(b, uint32(r))
	}
	return string(b)
}

// show gives each entry as NAME or NAME@POOL.
func show(list *List, err error) (all []string, _ error) {
	if err != nil {
		return nil, err
	}
	for e := range list.All() {
		if e.Pool != "" {
			e.Name += "@" + e.Pool
		}
		if e.Capacity != 0 {
			e.Name += fmt.Sprint("*", e.Capacity)
		}
		all = append(all, e.Name)
	}
	return all, nil
}

func names(r io.Reader) ([]string, error) { return show(Read(r, Options{})) }

func TestListsAsPeopleSaveThem(t *testing.T) {
	const clean = "gpu-0\nsalle été\n席🎫\n"
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, text := range map[string]string{
		"clean":              clean,
		"no last line feed":  strings.TrimSpace(clean),
		"CRLF with a mark":   "\ufeff" + windows,
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"padded":             strings.ReplaceAll(clean, "\n", "\u00a0\t\n\n \n\u200b "),
		"two files joined":   "\ufeff" + clean + "\ufeff" + clean,
		"DOS end of file":    windows + "\x1a",
		"UTF-16LE":           toUTF16("\ufeff"+windows, binary.LittleEndian),
		"UTF-16BE":           toUTF16("\ufeff"+windows, binary.BigEndian),
		"UTF-16LE, unmarked": toUTF16(windows, binary.LittleEndian),
		"UTF-16BE, unmarked": toUTF16(clean, binary.BigEndian),
		"UTF-32LE":           toUTF32("\ufeff"+clean, binary.LittleEndian),
		"UTF-32BE":           toUTF32("\ufeff"+clean, binary.BigEndian),
	} {
		got, err := names(strings.NewReader(text))
		if err != nil || !slices.Equal(got, []string{"gpu-0", "salle été", "席🎫"}) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestBadLinesAreNumbered(t *testing.T) {
	for text, want := range map[string]string{
		"a\r\n\r\ncaf\xe9\r\n":           `line 3: the name "caf\xe9" is not valid UTF-8 (save the file as UTF-8)`,
		"a\n" + strings.Repeat("x", 129): "line 2: the name \"" + strings.Repeat("x", 40) + "\" is longer than 128 bytes",
		"a\x1b[2J\n":                     `line 1: the name "a\x1b[2J" contains a control character`,
		"a\x00b\x00":                     "line 1",
		"gpu-10\n\x00gpu-2\n":            "line 2",
		"\xff\xfea\x00\n\x00\x00\xd8":    "line 2", // half a surrogate pair
		"\xff\xfea\x00\n\x00b":           "line 2", // cut short
		strings.Repeat("a\tb\n", 7):      "line 5: the name \"a\\tb\" contains a control character; and 2 more lines",
	} {
		if got, err := names(strings.NewReader(text)); got != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q, %v; want %s", text, got, err, want)
		}
	}
}

func TestInputIsBounded(t *testing.T) {
	if _, err := read(rand.NewChaCha8([32]byte{}), Options{}, limits{bytes: 1 << 20, names: 10}); err == nil || !strings.Contains(err.Error(), "larger than 1 MiB") {
		t.Errorf("an endless list: got %v", err)
	}
	if list, err := read(strings.NewReader("a\nb\na\n"), Options{}, limits{bytes: 6, names: 2}); err != nil || list.Len() != 2 {
		t.Errorf("a list at both limits: got %v", err)
	}
	if _, err := read(strings.NewReader("a\nb\nc\n"), Options{}, limits{bytes: 6, names: 2}); err == nil || !strings.Contains(err.Error(), "more than 2 names") {
		t.Errorf("a name too many: got %v", err)
	}
}
