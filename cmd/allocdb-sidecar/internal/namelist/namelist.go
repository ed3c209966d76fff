// Package namelist reads resource names from a plain list or a table, as
// editors and spreadsheets save them, and sends a write for each.
package namelist

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/typed"
	"github.com/allocdb/allocdb/wire"
)

// The formats that can be asked for. Any other is a table whose separator is found by looking.
const (
	Auto  = "auto"
	Lines = "lines"
	TSV   = "tsv"
)

// Options say how to read a list.
type Options struct {
	File   string // its name, which may mark it as a table
	Format string // "" is Auto
	Column string // the title of the column with the names, or its number from 1
	// Pools makes a column called pool count. Each of its cells must then be empty
	// or, if there is a Pool, the same as that. Entries leave Pool itself out.
	Pools bool
	Pool  string
	// Capacities and Capacity are the same for a column called capacity.
	Capacities   bool
	Capacity     int
	NeedCapacity bool // every name must get one, from its row or from Capacity
}

type limits struct{ bytes, names, rows int }

const (
	// maxReported bad lines are enough to show what is wrong with a file.
	maxReported = 5
	// After maxBad, the rest isn't read.
	maxBad = 100_000
)

// Read returns the distinct names in r, in order. If any line can't be a name
// it returns none, and the error gives the lines' numbers.
func Read(r io.Reader, opts Options) (*List, error) {
	return read(r, opts, limits{bytes: 256 << 20, names: 10_000_000, rows: 20_000_000})
}

type reader struct {
	Options
	limits
	lines  *lines
	sample []numbered // read ahead, and still to come
	number int        // of the line in hand
	table  *layout    // nil for a plain list

	details details // of the row in hand
	list    *List
	first   []numbered // the first few names
	doubted doubted
	pools   spellings
	faults  []string
	bad     int
	tabbed  bool // a bad line has a tab
}

func read(in io.Reader, opts Options, most limits) (_ *List, err error) {
	opts.Format = cmp.Or(opts.Format, Auto)
	r := reader{Options: opts, limits: most, list: &List{seed: maphash.MakeSeed()}}
	if r.lines, err = newLines(in, most.bytes); err != nil {
		return nil, err
	}
	r.takeSample()
	if r.table, err = findLayout(r.sample, opts); err != nil {
		return nil, cmp.Or(r.lines.err, err)
	}
	if r.NeedCapacity && r.Capacity == 0 && len(r.sample) > 0 && (r.table == nil || r.table.capacity < 0) {
		return nil, errors.New(`no column is called "capacity"; add one, or give --capacity`)
	}
	if r.table == nil {
		err = r.readLines()
	} else {
		err = r.readTable()
	}
	if err = cmp.Or(r.lines.err, err, r.failure()); err != nil {
		return nil, err
	}
	if r.guessing() {
		if r.table == nil || r.table.header == nil {
			r.list.Warnings = append(r.list.Warnings, headerWarning(r.first, r.table != nil)...)
		}
		r.list.Warnings = append(r.list.Warnings, r.doubted.warnings(r.table != nil)...)
	}
	clear(r.list.shards[:]) // nothing more is added
	return r.list, nil
}

// guessing is false once a flag has settled what the names are.
func (r *reader) guessing() bool { return r.Format != Lines && r.Column == "" }

// takeSample drops blank lines and doesn't count empty rows, so that many of
// either can stand above a header.
func (r *reader) takeSample() {
	for size, counted := 0, 0; counted < sampleLines && size < maxLine; {
		line, ok := r.lines.next()
		if !ok {
			return
		}
		if len(trim(line)) > 0 {
			r.sample, size = append(r.sample, numbered{r.lines.number, bytes.Clone(line)}), size+len(line)+64
			if len(trim(bytes.Trim(line, `,;|"`))) > 0 {
				counted++
			}
		}
	}
}

func (r *reader) next() (line []byte, ok bool) {
	if len(r.sample) > 0 {
		line, r.number, r.sample = r.sample[0].text, r.sample[0].number, r.sample[1:]
		return line, true
	}
	line, ok = r.lines.next()
	r.number = r.lines.number
	return line, ok
}

func (r *reader) readLines() error {
	var last []byte // a stream of one name reaches the limit sooner without a look-up for each
	for line, ok := r.next(); ok; line, ok = r.next() {
		if name := trim(line); len(name) > 0 && !bytes.Equal(name, last) {
			bad := r.bad
			if err := r.keep(r.number, name, nil); err != nil {
				return err
			}
			if r.bad == bad {
				last = append(last[:0], name...)
			}
		}
	}
	return nil
}

func (r *reader) readTable() error {
	t := r.table
	if t.title != 0 && r.guessing() {
		r.list.Warnings = append(r.list.Warnings, fmt.Sprintf("line %d: what is above the header on line %d is left out; give --column name if that is right",
			t.title, r.sample[t.skip-1].number))
	}
	r.sample = r.sample[t.skip:]
	s := splitter{separator: t.separator}
	for line, ok := r.next(); ok; line, ok = r.next() {
		number := r.number
		if number > r.rows {
			return fmt.Errorf("the table has more than %d lines; split it", r.rows)
		}
		cells, err := s.split(line, r.next)
		if err != nil {
			return fmt.Errorf("line %d: %w, or give --format lines if each line is a name", number, err)
		}
		if err := r.readRow(number, cells); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) readRow(number int, cells [][]byte) error {
	t, filled := r.table, 0
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	for _, cell := range cells {
		filled += min(len(cell), 1)
	}
	cell := func(column int) []byte {
		if column < 0 || column >= len(cells) {
			return nil
		}
		return cells[column]
	}
	name, pool := cell(t.name), cell(t.pool)
	switch {
	case filled == 0 || filled == 1 && isFence(cells[0]) || t.isHeader(cells): // joined files have the header again
		return nil
	case t.alone && (filled > 1 || len(name) == 0):
		return severalColumns(number, cells)
	case t.header != nil && len(cells) > t.width:
		return r.fault("line %d has %d cells and the header has %d (put quotes around a cell with %q in it)", number, len(cells), t.width, t.separator)
	case len(name) == 0:
		return r.fault("line %d: the row has no name in column %d", number, t.name+1)
	case !r.Pools || len(pool) == 0 || string(pool) == r.Pool:
		pool = nil
	case r.Pool != "":
		return r.fault("line %d: the pool is %.40q, but --pool is %.40q", number, pool, r.Pool)
	default:
		if err := wire.CheckName(pool); err != nil {
			return r.fault("line %d: the pool %.40q %v%s", number, pool, err, encodingHint(pool))
		}
	}
	capacity, err := r.readCapacity(cell(t.capacity))
	if err != nil {
		return r.fault("line %d: %v", number, err)
	}
	r.details = appendDetails(r.details[:0], pool, capacity)
	return r.keep(number, name, r.details)
}

// readCapacity returns 0 if the cell says nothing that Capacity doesn't.
func (r *reader) readCapacity(cell []byte) (int, error) {
	if len(cell) == 0 && r.NeedCapacity && r.Capacity == 0 {
		return 0, errors.New("the row has no capacity")
	}
	if !r.Capacities || len(cell) == 0 {
		return 0, nil
	}
	// A spreadsheet may give a whole number decimals. Three zeros could be a thousand.
	text := string(cell)
	if at := strings.LastIndexAny(text, ".,"); at > 0 && (text[at+1:] == "0" || text[at+1:] == "00") {
		text = text[:at]
	}
	n, err := typed.Units(text)
	switch {
	case err != nil:
		return 0, fmt.Errorf("the capacity %w", err)
	case n == r.Capacity:
		return 0, nil
	case r.Capacity != 0:
		return 0, fmt.Errorf("the capacity is %d, but --capacity is %d", n, r.Capacity)
	}
	return n, nil
}

func (l *layout) isHeader(cells [][]byte) bool {
	return slices.EqualFunc(cells, l.header, func(cell []byte, title string) bool { return string(cell) == title })
}

func (r *reader) keep(number int, name []byte, d details) error {
	if err := wire.CheckName(name); err != nil {
		r.tabbed = r.tabbed || r.table == nil && r.guessing() && utf8.Valid(name) && bytes.ContainsRune(name, '\t')
		return r.fault("line %d: the name %.40q %v%s", number, name, err, encodingHint(name))
	}
	if r.bad > 0 { // only the other bad lines are still of interest
		return nil
	}
	before := r.list.count
	pool, capacity := d.split()
	switch knownPool, knownCapacity := r.list.add(name, d).split(); {
	case !bytes.Equal(knownPool, pool):
		return r.fault("line %d: %.40q has the pool %.40q here, and %.40q further up", number, name, pool, knownPool)
	case knownCapacity != capacity:
		return r.fault("line %d: %.40q has another capacity here than further up", number, name)
	case r.list.count == before:
		return nil
	case r.list.count > r.names:
		return fmt.Errorf("the list has more than %d names; split it", r.names)
	case r.list.bytes > r.bytes+1: // UTF-16 can grow in decoding; the last line needs no ending
		return tooLarge(r.bytes)
	}
	if len(r.first) < sampleLines {
		r.first = append(r.first, numbered{number, bytes.Clone(name)})
	}
	if r.guessing() {
		r.doubted.note(number, name, r.table != nil)
		r.list.Warnings = append(r.list.Warnings, r.pools.note(number, pool)...)
	}
	return nil
}

func encodingHint(text []byte) string {
	// Code pages can't be told apart, and a wrong guess would make other names.
	if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return " (save the file as UTF-8)"
	}
	return ""
}

// fault notes a bad line, and returns an error when it is time to give up.
func (r *reader) fault(format string, args ...any) error {
	if r.bad++; r.bad <= maxReported {
		r.faults = append(r.faults, fmt.Sprintf(format, args...))
	}
	if r.bad == maxReported+maxBad {
		return r.failure()
	}
	return nil
}

func (r *reader) failure() error {
	if r.bad == 0 {
		return nil
	}
	text := strings.Join(r.faults, "; ")
	if r.bad == maxReported+maxBad {
		text += fmt.Sprintf("; and at least %d more lines", maxBad)
	} else if r.bad > maxReported {
		text += fmt.Sprintf("; and %d more lines", r.bad-maxReported)
	}
	if r.tabbed {
		text += "; if the tabs separate columns, give --column"
	}
	return errors.New(text)
}
