package namelist

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A header is looked for in this many lines that aren't blank.
const sampleLines = 30

type numbered struct {
	number int
	text   []byte
}

// A layout says where a table has its names.
type layout struct {
	separator  byte
	name, pool int      // columns, from 0; pool is -1 if there is none
	capacity   int      // likewise
	header     []string // up to its last title; nil if there is none
	width      int      // the header's cells, with the empty ones
	skip       int      // lines of the sample, up to the first with a name
	title      int      // the number of the first line with text above the header, or 0
	alone      bool     // the table has one column, and no header to vouch for another
}

// A grid is the sample as one separator cuts it.
type grid struct {
	separator byte
	rows      []row
}

type row struct {
	number int
	end    int // the position in the sample after its last line
	cells  []string
}

func (r row) filled() (n int) {
	for _, cell := range r.cells {
		if cell != "" {
			n++
		}
	}
	return n
}

func (r row) find(title string) int {
	return slices.IndexFunc(r.cells, func(cell string) bool { return strings.EqualFold(cell, title) })
}

// newGrid leaves out empty rows, and those that this separator can't cut.
func newGrid(sample []numbered, from int, separator byte) grid {
	g, s, next := grid{separator: separator}, splitter{separator: separator}, from
	more := func() ([]byte, bool) {
		if next == len(sample) {
			return nil, false
		}
		next++
		return sample[next-1].text, true
	}
	for line, ok := more(); ok; line, ok = more() {
		r := row{number: sample[next-1].number}
		cells, _ := s.split(line, more) // reading reports it
		for _, cell := range cells {
			r.cells = append(r.cells, string(cell))
		}
		if r.end = next; r.filled() > 0 && !isFence(cells[0]) {
			g.rows = append(g.rows, r)
		}
	}
	return g
}

// mostlyCut reports whether the separator is in more than half of the rows.
func mostlyCut(rows []row) bool {
	cut := 0
	for _, r := range rows {
		if len(r.cells) > 1 {
			cut++
		}
	}
	return 2*cut > len(rows)
}

// findLayout returns nil for a plain list.
func findLayout(sample []numbered, opts Options) (*layout, error) {
	if opts.Format == Lines || len(sample) == 0 {
		return nil, nil
	}
	extension := strings.ToLower(filepath.Ext(opts.File))
	isTable := opts.Format != Auto || opts.Column != "" || extension == ".csv" || extension == ".tsv"
	separators, start := []byte(",;\t|"), 0
	if opts.Format == TSV {
		separators = []byte{'\t'}
	} else if extension == ".tsv" {
		separators = []byte("\t,;|")
	}
	// Excel takes a first line such as sep=; as the answer.
	if stated, ok := strings.CutPrefix(strings.Trim(string(sample[0].text), "\ufeff\""), "sep="); ok && len(stated) == 1 {
		separators, start = []byte(stated), 1
	}
	var grids []grid
	for _, separator := range separators {
		grids = append(grids, newGrid(sample, start, separator))
	}

	position, notNumber := strconv.Atoi(opts.Column)
	title, byPosition := "name", notNumber == nil
	if !byPosition {
		title = cmp.Or(strings.TrimSpace(opts.Column), title)
	} else if position < 1 {
		return nil, fmt.Errorf("--column is %d, but columns are counted from 1", position)
	}
	g, at := findHeader(grids, title, isTable, opts.Column != "" && !byPosition)
	l := &layout{separator: g.separator, pool: -1, capacity: -1, skip: start}
	switch {
	case at >= 0:
		if err := l.useHeader(g, at, title); err != nil {
			return nil, err
		}
	case !isTable:
		return nil, nil
	case opts.Column == "":
		return l, l.useOnlyColumn(g)
	case !byPosition:
		return nil, fmt.Errorf("no column is called %.40q%s; give --column one of its cells, or a number from 1", title, g.firstRow())
	}
	if byPosition {
		l.name = position - 1
	}
	if l.pool == l.name {
		l.pool = -1
	}
	if l.capacity == l.name {
		l.capacity = -1
	}
	return l, nil
}

// findHeader returns the grid that fits best, and its row that has the title, or -1.
func findHeader(grids []grid, title string, isTable, asked bool) (grid, int) {
	for _, g := range grids {
		for i, r := range g.rows {
			if r.find(title) < 0 || r.filled() < 2 {
				continue
			}
			// A title can stand above it. For a file that may be a plain list, only
			// the shape of all the other rows can vouch for that.
			widest := 0
			for _, above := range g.rows[:i] {
				widest = max(widest, above.filled())
			}
			if i == 0 || asked || isTable && widest <= r.filled() || widest < r.filled() && mostlyCut(g.rows[i+1:]) {
				return g, i
			}
		}
	}
	// The format's own separator counts in any row. Another can be part of a name.
	g := grids[max(0, slices.IndexFunc(grids, func(g grid) bool { return mostlyCut(g.rows) }))]
	at := slices.IndexFunc(g.rows, func(r row) bool { return r.find(title) >= 0 && r.filled() == 1 })
	if !isTable || at < 0 {
		return g, -1
	}
	if len(g.rows[at].cells) == 1 {
		g = grids[0]
		at = slices.IndexFunc(g.rows, func(r row) bool { return r.find(title) >= 0 })
	}
	if at <= 0 || asked {
		return g, at
	}
	// In one column, only a gap or a # tells a title from the first of the names.
	isText := func(r row) bool { return !strings.HasPrefix(r.cells[0], "#") }
	if slices.ContainsFunc(g.rows[:at], isText) && (at > 3 || g.rows[at].number == g.rows[at-1].number+1) {
		return g, -1
	}
	return g, at
}

func (l *layout) useHeader(g grid, at int, title string) error {
	header := g.rows[at]
	l.header, l.skip, l.name, l.pool = header.cells, header.end, header.find(title), header.find("pool")
	l.capacity = header.find("capacity")
	for l.width = len(l.header); l.header[len(l.header)-1] == ""; {
		l.header = l.header[:len(l.header)-1]
	}
	if at > 0 {
		l.title = g.rows[0].number
	}
	for _, column := range []int{l.name, l.pool, l.capacity} {
		if column >= 0 && (row{cells: header.cells[column+1:]}).find(header.cells[column]) >= 0 {
			return fmt.Errorf("line %d: two columns are called %q; rename one", header.number, header.cells[column])
		}
	}
	return nil
}

func (l *layout) useOnlyColumn(g grid) error {
	l.alone = true
	for _, r := range g.rows {
		if r.filled() > 1 {
			return severalColumns(r.number, r.cells)
		}
		if r.number == g.rows[0].number || r.cells[0] == "" {
			l.name = slices.IndexFunc(r.cells, func(cell string) bool { return cell != "" })
		}
	}
	return nil
}

func severalColumns[T string | []byte](number int, cells []T) error {
	return fmt.Errorf(`line %d has several columns, %s, and no header says "name"; `+
		"give --column the title or number of the one with the names, or --format lines if each line is a name", number, showCells(cells))
}

func (g grid) firstRow() string {
	if len(g.rows) == 0 {
		return ""
	}
	return fmt.Sprintf(": line %d has %s", g.rows[0].number, showCells(g.rows[0].cells))
}

func showCells[T string | []byte](cells []T) string {
	const most = 8
	text := fmt.Sprintf("%.30q", cells[:min(len(cells), most)])
	if len(cells) > most {
		text += " and more"
	}
	return text
}
