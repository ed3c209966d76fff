package main

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/typed"
)

// valueRules say how every flag of every subcommand reads its value, so that a
// new flag needs only its Go type.
//
// An empty value is most often an unset shell variable, and is refused. A flag
// for which it has a safe meaning says so with the tag empty:"ok", or with
// empty:"warn" if that meaning may surprise.
func valueRules() []kong.Option {
	rules := []kong.Option{
		kong.KindMapper(reflect.String, kong.MapperFunc(decodeVerbatim)),
		kong.TypeMapper(reflect.TypeFor[time.Duration](), kong.MapperFunc(decodeDuration)),
		kong.PostBuild(func(k *kong.Kong) error { return kong.Visit(k.Model, guardFlag) }),
	}
	for kind := reflect.Int; kind <= reflect.Uint64; kind++ {
		rules = append(rules, kong.KindMapper(kind, kong.MapperFunc(decodeNumber)))
	}
	return rules
}

func guardFlag(node kong.Visitable, next kong.Next) error {
	flag, ok := node.(*kong.Flag)
	if !ok {
		return next(nil)
	}
	// An empty variable counts as unset, unless that would let everyone in.
	if _, guardsAccess := flag.Target.Interface().(uidList); !guardsAccess && slices.ContainsFunc(flag.Tag.Envs, isBlankVariable) {
		flag.Help, flag.Tag.Envs = kong.DefaultHelpValueFormatter(flag.Value), nil
	}
	if !flag.IsBool() {
		flag.Mapper = tidyMapper{flag.Mapper}
	}
	return nil
}

func isBlankVariable(name string) bool {
	value, set := os.LookupEnv(name)
	return set && strings.TrimSpace(value) == ""
}

// tidyMapper deals with empty values and stray spaces, before the flag's own decoder.
type tidyMapper struct{ kong.Mapper }

func (m tidyMapper) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	flag, token := ctx.Value, ctx.Scan.Peek()
	text, isText := token.Value.(string)
	if !isText || token.InferredType() == kong.FlagToken {
		return errors.New("the value is missing")
	}
	// Spaces can be part of a name or a path. Elsewhere they come from a settings file.
	if isName := reflect.Indirect(target).Kind() == reflect.String || flag.Tag.Get("sep") == "none"; !isName || flag.Enum != "" {
		text = strings.TrimSpace(text)
		ctx.Scan.Pop()
		ctx.Scan.PushTyped(text, kong.FlagValueToken)
	}
	switch rule := flag.Tag.Get("empty"); {
	case text != "" || rule == "ok" || flag.HasDefault && flag.Default == "":
	case rule == "warn":
		warnf("--%s is empty, which is the same as leaving it out", flag.Name)
	default:
		return errors.New("the value is empty; check for a shell variable that isn't set")
	}
	return m.Mapper.Decode(ctx, target)
}

// decodeVerbatim keeps an argument's bytes. Kong's own decoder replaces those
// that are not UTF-8, which would turn one name or path into another.
func decodeVerbatim(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(fmt.Sprint(token.Value))
	}
	return err
}

func decodeNumber(ctx *kong.DecodeContext, target reflect.Value) error {
	text := popText(ctx)
	n, err := typed.Number(text)
	if err != nil {
		return err
	}
	most := uint64(math.MaxUint64) >> (64 - target.Type().Bits())
	if target.CanInt() {
		most >>= 1
	}
	switch {
	case n.CmpAbs(new(big.Int).SetUint64(most)) > 0:
		return fmt.Errorf("%.40q is too large; no value above %s fits", text, term.Count(most))
	case target.CanInt():
		target.SetInt(n.Int64())
	case n.Sign() < 0:
		return fmt.Errorf("%.40q is below 0", text)
	default:
		target.SetUint(n.Uint64())
	}
	return nil
}

func decodeDuration(ctx *kong.DecodeContext, target reflect.Value) error {
	d, err := typed.Duration(popText(ctx))
	target.SetInt(int64(d))
	return err
}

// popText takes a flag's value even if it starts with a hyphen, so that a
// negative number is reported as one.
func popText(ctx *kong.DecodeContext) string {
	if ctx.Scan.Peek().IsEOL() {
		return ""
	}
	return fmt.Sprint(ctx.Scan.Pop().Value)
}

// timeout is a duration above zero.
type timeout time.Duration

func (t *timeout) UnmarshalText(text []byte) error {
	d, err := typed.Duration(string(text))
	if err == nil && d <= 0 {
		err = fmt.Errorf("%q is not a duration above 0", text)
	}
	*t = timeout(d)
	return err
}

// waitTime is a duration that may be zero.
type waitTime time.Duration

func (w *waitTime) UnmarshalText(text []byte) error {
	d, err := typed.Duration(string(text))
	if d < 0 {
		err = fmt.Errorf("%q is not a duration of 0 or more", text)
	}
	*w = waitTime(d)
	return err
}

// ttl is any duration: it is the sidecar that knows the range, and refuses with it.
type ttl time.Duration

func (t *ttl) UnmarshalText(text []byte) error {
	d, err := typed.Duration(string(text))
	if err != nil {
		return fmt.Errorf("%w; a TTL must be above 0 and at most the sidecar's --max-ttl, 1h by default", err)
	}
	*t = ttl(d)
	return nil
}

// byteSize is a number of bytes, with or without a unit.
type byteSize int64

func (s *byteSize) UnmarshalText(text []byte) error {
	n, err := typed.Size(string(text))
	*s = byteSize(n)
	return err
}

// units is a resource's capacity.
type units int

func (u *units) UnmarshalText(text []byte) error {
	n, err := typed.Units(string(text))
	*u = units(n)
	return err
}

// decimal is an id or an LSN. It takes digits only: a slip such as 4k must not
// name someone else's reservation.
type decimal uint64

func (d *decimal) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return fmt.Errorf("%.40q is not a number such as 42; ids and LSNs are in digits, as `%s list reservations` shows them", text, program)
	}
	*d = decimal(n)
	return nil
}
