// Package typed reads numbers, sizes and durations as people type them. It
// refuses what could be read in two ways that matter, such as 1.000 or a
// duration of 1M, and each error shows forms that work.
package typed

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
)

// pattern is compiled when first used, since every subcommand pays for what start-up does.
func pattern(text string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(text) })
}

var (
	// The exponent is short, so that no value takes long to work out.
	quantity = pattern(`^([+-]?)(\d+(?:[_ ]\d+)*|[1-9]\d{0,2}(?:,\d{3})+)(\.\d+)?(e[+-]?\d{1,2})?\s*([a-z]*)$`)
	timePart = pattern(`^(\d+\.?\d*|\.\d+)\s*([a-zA-Zµμ]+)\s*`)
)

var countUnits = map[string]int64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
}

// A bare K, M or G is binary, as in dd, systemd and docker.
var sizeUnits = map[string]int64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// Number reads a whole number. Zeros in front don't make it octal.
func Number(text string) (*big.Int, error) {
	lower := strings.ToLower(strings.TrimSpace(text))
	if digits := strings.TrimLeft(lower, "+-"); len(digits) > 2 && digits[0] == '0' && strings.Contains("xob", digits[1:2]) {
		if n, ok := new(big.Int).SetString(lower, 0); ok {
			return n, nil
		}
	}
	if n, ok := scaled(lower, countUnits); ok && n.IsInt() {
		return n.Num(), nil
	}
	return nil, fmt.Errorf("%.40q is not a whole number such as 500, 1,048,576, 64k or 1e6", text)
}

// Units reads a capacity, or an amount of one.
func Units(text string) (int, error) {
	if n, err := strconv.ParseUint(text, 10, 32); err == nil && n > 0 { // a table may have millions
		return int(n), nil
	}
	n, err := Number(text)
	if err != nil {
		return 0, err
	}
	if n.Sign() <= 0 || n.BitLen() > 32 {
		return 0, fmt.Errorf("%.40q is not from 1 to 4,294,967,295", text)
	}
	return int(n.Int64()), nil
}

// Size reads a number of bytes, and rounds it down to a whole one.
func Size(text string) (int64, error) {
	if n, ok := scaled(strings.ToLower(strings.TrimSpace(text)), sizeUnits); ok && n.Sign() >= 0 {
		if whole := new(big.Int).Quo(n.Num(), n.Denom()); whole.IsInt64() {
			return whole.Int64(), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size such as 65536, 64KiB or 16MiB", text)
}

func scaled(text string, units map[string]int64) (*big.Rat, bool) {
	m := quantity().FindStringSubmatch(strings.Map(plainSpace, text))
	if m == nil {
		return nil, false
	}
	sign, whole, fraction, exponent, unit := m[1], m[2], m[3], m[4], units[m[5]]
	// Much of the world writes a thousand as 1.000, and one and a half GB as 1,500GB.
	if unit == 0 || unit == 1 && exponent == "" && fraction != "" || unit > 1 && strings.Contains(whole, ",") {
		return nil, false
	}
	n, ok := new(big.Rat).SetString(sign + strings.NewReplacer("_", "", ",", "", " ", "").Replace(whole) + fraction + exponent)
	if !ok {
		return nil, false
	}
	return n.Mul(n, big.NewRat(unit, 1)), true
}

// plainSpace undoes the no-break spaces that spreadsheets put between thousands.
func plainSpace(r rune) rune {
	if unicode.Is(unicode.Zs, r) {
		return ' '
	}
	return r
}

func timeUnit(word string) time.Duration {
	if word == "M" { // minutes to some, and months to others
		return 0
	}
	switch strings.ToLower(word) {
	case "ns":
		return time.Nanosecond
	case "us", "µs", "μs":
		return time.Microsecond
	case "ms", "msec", "millisecond", "milliseconds":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	case "w", "week", "weeks":
		return 7 * 24 * time.Hour
	}
	return 0
}

// Duration reads what time.ParseDuration does, and also days, weeks, units in
// words or capitals, and spaces. Only 0 needs no unit.
func Duration(text string) (time.Duration, error) {
	rest := strings.TrimSpace(text)
	if d, err := time.ParseDuration(rest); err == nil {
		return d, nil
	}
	rest, negative := strings.CutPrefix(rest, "-")
	var total time.Duration
	for first := true; first || rest != ""; first = false {
		m := timePart().FindStringSubmatch(rest)
		if m == nil || timeUnit(m[2]) == 0 {
			return 0, fmt.Errorf("%.40q is not a duration with a unit, such as 500ms, 30s, 5m, 1h or 1d", text)
		}
		n, _ := strconv.ParseFloat(m[1], 64) // too many digits give infinity
		part := math.Round(n * float64(timeUnit(m[2])))
		if part+float64(total) >= math.MaxInt64-1<<12 { // with room for the rounding of floats
			return 0, fmt.Errorf("%.40q is too long a duration", text)
		}
		total, rest = total+time.Duration(part), rest[len(m[0]):]
	}
	if negative {
		total = -total
	}
	return total, nil
}
