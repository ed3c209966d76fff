package namelist

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

var csvFile = Options{File: "seats.CSV", Pools: true}

func TestTablesAsSpreadsheetsSaveThem(t *testing.T) {
	const clean = "name,pool\nseat-1,hall\n007,box\n"
	for _, text := range []string{
		clean,
		"\ufeff\"Name\";\"POOL\"\r\n\"seat-1\";\"hall\"\r\n\"007\";\"box\"\r\n",
		toUTF16("\ufeffname\tpool\r\nseat-1\thall\r\n007\tbox", binary.LittleEndian),
		"sep=|\rname|pool\rseat-1|hall\r007|box\r",
		" name , pool \n \"seat-1\" , hall\n=\"007\",box\n",
		",pool,note,name,,\n0,hall,27\" screen,seat-1\n,,,,,\n1,box,\"two\n\nlines, \"\"quoted\"\"\",007,,\n",
		"\"Seats, as of May\"\n,,\n" + clean,
		strings.Repeat(",\n", 100) + clean,
		"```csv\n" + clean + "```\n",
		clean + "\ufeff" + clean,
	} {
		for _, opts := range []Options{csvFile, {File: "-", Pools: true}} {
			if got, err := show(Read(strings.NewReader(text), opts)); err != nil || !slices.Equal(got, []string{"seat-1@hall", "007@box"}) {
				t.Errorf("%q in %s: got %q, %v", text, opts.File, got, err)
			}
		}
	}
}

func TestCapacitiesAsSpreadsheetsSaveThem(t *testing.T) {
	read := func(rows string) ([]string, error) {
		return show(Read(strings.NewReader("name;pool;Capacity\n"+rows), Options{File: "stock.csv", Pools: true, Capacities: true}))
	}
	for _, cell := range []string{"1500", " 1500 ", "1,500", "1 500", "1\u00a0500", "1\u202f500,00", "1500.0", "1,500.00", "1.5E+03", `="1500"`} {
		if got, err := read("a;hall;" + cell + "\nb;;4294967295\nc;hall;\na;hall;1500\n"); err != nil || strings.Join(got, "/") != "a@hall*1500/b*4294967295/c@hall" {
			t.Errorf("%q: got %q, %v", cell, got, err)
		}
	}
	for _, cell := range []string{"1.500", "1.000", "1,5", "1.500,00", "0", "0.0", "-3", "4294967296", "many", "80GB", "2\na;;3"} {
		if got, err := read("a;;" + cell + "\n"); err == nil || !strings.Contains(err.Error(), "capacity") {
			t.Errorf("%q: got %q, %v", cell, got, err)
		}
	}
}

func TestWhatALineIsTakenFor(t *testing.T) {
	for _, c := range []struct {
		opts                Options
		text, want, warning string
	}{
		{csvFile, "\"name\"\n\"a\"\n\"b, c\"\n", "a/b, c", ""},
		{csvFile, "a\nb;c\nd\n", "a/b;c/d", ""},
		{csvFile, "name\nb;c\nd;e\n", "b;c/d;e", ""},
		{csvFile, ";a;\n;b;\n", "a/b", ""},
		{csvFile, "Seats\n\nname\na\n", "a", "line 1: what is above the header on line 3"},
		{csvFile, "# exported\nname\na\n", "a", "line 1: what is above"},
		{csvFile, "id\nname\nmail\n", "id/name/mail", `line 2: "name" looks like a header`},
		{csvFile, "seat\nA1\nA2\n", "seat/A1/A2", `give --column "seat"`},
		{csvFile, "name,n\na,1\nTotal,1\n", "a/Total", `line 3: "Total" looks like a line of totals`},
		{csvFile, "name\n1.23457E+11\n", "1.23457E+11", "has rounded"},
		{csvFile, "name,pool\na,hall\nb,Hall\nc,\n", "a@hall/b@Hall/c", `line 3: "Hall" and "hall" are two pools`},
		{Options{Pools: true, Pool: "hall"}, "name,pool\na,hall\nb,\n", "a/b", ""},
		{Options{}, "name,pool\na,hall\na,box\n", "a", ""},
		{Options{Column: "Seat", Pools: true}, "name,seat,pool\nAnn,A1,hall\n", "A1@hall", ""},
		{Options{Column: "seat"}, "seat\nA1\n", "A1", ""},
		{Options{Column: "2"}, "1;a\n2;b\n", "a/b", ""},
		{Options{Column: "1"}, "id,name\n7,a\n", "7", ""},
		{Options{Format: "csv"}, "\"name\"\n\"a\"\n", "a", ""},
		{Options{Format: TSV}, "a,b\nc,d\n", "a,b/c,d", ""},
		{Options{File: "x.csv", Format: Lines}, "name,pool\n\"a\",b\n# c\n", `name,pool/"a",b/# c`, ""},

		{Options{}, "a\n\n# spare\n#b\n", "a/# spare/#b", `line 3: "# spare" looks like a comment, but is taken whole as a name (2 lines in all)`},
		{Options{}, "a,hall\n", "a,hall", "line 1: \"a,hall\" looks like columns, but is taken whole as a name; give --column to pick one, or give --format lines"},
		{Options{}, "a\nname,pool\nb\n", "a/name,pool/b", "line 2"},
		{Options{}, "1, a\n2, name\n3, c\n", "1, a/2, name/3, c", "line 1"},
		{csvFile, "Seats, as of May\nname,pool\na,\n", "a", "line 1: what is above"},
		{Options{}, "a    hall\n", "a    hall", "lined up"},
		{Options{}, "\"a\"\n", `"a"`, "--format csv"},
		{Options{}, "name\na\n", "name/a", "looks like a header"},
		{Options{}, "sep=;\n,\n", "sep=;/,", "looks like columns"},
	} {
		list, err := Read(strings.NewReader(c.text), c.opts)
		got, _ := show(list, err)
		if err != nil || strings.Join(got, "/") != c.want {
			t.Errorf("%q with %+v: got %q, %v; want %s", c.text, c.opts, got, err, c.want)
		} else if all := strings.Join(list.Warnings, "\n"); !strings.Contains(all, c.warning) || c.warning == "" && all != "" {
			t.Errorf("%q with %+v: the warnings are %q, want %q", c.text, c.opts, all, c.warning)
		}
	}
}

func TestTablesThatAreUnclearAreRefused(t *testing.T) {
	for _, c := range []struct {
		opts       Options
		text, want string
	}{
		{csvFile, "a,hall\nb,hall\n", "give --column the title or number of the one with the names, or --format lines"},
		{csvFile, "seat;row\na;1\n", `line 1 has several columns, ["seat" "row"]`},
		{csvFile, strings.Repeat("a\n", 99) + "b,hall\n", "line 100 has several columns"},
		{csvFile, "name\nrow 2, seat 1\n", "line 2 has 2 cells and the header has 1"},
		{csvFile, "name,note\na,\"open\nb,\nc,\n", "line 2: a quote opens and is never closed"},
		{csvFile, "name,note\na,\"open\nb,\nc,\"shut\"\n", `line 2: "shut\"" follows a closing quote`},
		{csvFile, "name,pool\n,hall\n", "line 2: the row has no name"},
		{csvFile, "name,pool\n\"a\nb\",hall\n", "line 2: the name \"a\\nb\" contains a control character"},
		{csvFile, "name,pool\na,caf\xe9\n", `line 2: the pool "caf\xe9" is not valid UTF-8 (save`},
		{csvFile, "name,pool\na,hall\na,box\n", `line 3: "a" has the pool "box" here, and "hall" further up`},
		{csvFile, "name,Name\na,b\n", "two columns are called"},
		{csvFile, "PK\x03\x04\x14\x00", "save the sheet as CSV"},
		{Options{Pools: true, Pool: "box"}, "name,pool\na,hall\n", `line 2: the pool is "hall", but --pool is "box"`},
		{Options{Column: "seat"}, "id,row\n1,2\n", `no column is called "seat": line 1 has ["id" "row"]`},
		{Options{Column: "3"}, "a,b\n", "no name in column 3"},
		{Options{Column: "0"}, "a,b\n", "counted from 1"},
		{Options{}, "a\thall\n", "if the tabs separate columns, give --column"},
	} {
		if got, err := show(Read(strings.NewReader(c.text), c.opts)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %q, %v; want %s", c.text, got, err, c.want)
		}
	}
}

func randomText(random *rand.Rand, pieces []string, most int) (text string) {
	for range random.IntN(most) {
		text += pieces[random.IntN(len(pieces))]
	}
	return text
}

func TestWhatACSVWriterWritesIsReadBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	pieces := []string{"a", "é", "🎫", ",", ";", "|", `"`, " ", "=", "\n", "\r\n", "\t"}
	for range 100 {
		var file bytes.Buffer
		w := csv.NewWriter(&file)
		w.Comma, w.UseCRLF = rune(",;\t|"[random.IntN(4)]), random.IntN(2) == 0
		rows, want := [][]string{{"note", "name", "more"}}, []string(nil)
		for i := range 1 + random.IntN(60) {
			want = append(want, randomText(random, pieces[:7], 5)+fmt.Sprint("-", i))
			rows = append(rows, []string{randomText(random, pieces, 6), want[i], randomText(random, pieces, 6)})
		}
		if err := w.WriteAll(rows); err != nil {
			t.Fatal(err)
		}
		if got, err := names(bytes.NewReader(file.Bytes())); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%q: got %q, %v", file.String(), got, err)
		}
	}
}

func TestNoTextMakesTheReaderPanic(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	pieces := []string{"name", "pool", "a", ",", ",", ";", "\t", `"`, " ", "=", "\n", "\n", "\r", "#", "```", "sep=", "\ufeff", "\xff\xfe", "\x00"}
	for range 2000 {
		text := randomText(random, pieces, 14)
		opts := Options{Pools: true, File: []string{"", "x.csv", "x.tsv"}[random.IntN(3)], Column: []string{"", "", "a", "2", " "}[random.IntN(5)]}
		got, _ := show(Read(strings.NewReader(text), opts))
		if slices.Contains(got, "") {
			t.Fatalf("%q with %+v gives an empty name", text, opts)
		}
	}
}

func TestLongListsCrossEveryBuffer(t *testing.T) {
	var want []string
	for i := range 120_000 {
		want = append(want, fmt.Sprint("🎫é-", i))
	}
	text := strings.Join(slices.Concat(want, want[:9000]), "\r\n")
	for _, file := range []string{text, toUTF16(text, binary.BigEndian), toUTF32("\ufeff"+text, binary.LittleEndian)} {
		if got, err := names(iotest.HalfReader(strings.NewReader(file))); err != nil || !slices.Equal(got, want) {
			t.Errorf("got %d names, %v", len(got), err)
		}
	}
}

func TestMemoryFollowsTheNamesKept(t *testing.T) {
	for _, header := range []string{"", "name,note\n"} {
		long := strings.NewReader(header + strings.Repeat("a,"+strings.Repeat("x", 100)+"\n\nb,\n", 300_000))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		list, err := Read(long, Options{})
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err != nil || list.Len() != 2 || used > 4<<20 {
			t.Errorf("two names in %d bytes took %d bytes; error %v", long.Size(), used, err)
		}
	}
}
