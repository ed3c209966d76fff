package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/wire"
)

// subject is what a subcommand was about, as far as it knows.
type subject struct {
	name string
	pool string
	id   uint64
}

// advise adds to a refusal the command that is most likely to help.
func (f *clientFlags) advise(err error, about subject) error {
	e, ok := errors.AsType[*allocdb.RefusedError](err)
	if !ok {
		return err
	}
	is := func(codes ...wire.Code) bool {
		for _, code := range codes {
			if code.String() == e.Code {
				return true
			}
		}
		return false
	}
	id := cmp.Or(about.id, e.Result.Reservation.ID)
	pool := cmp.Or(e.Pool, about.pool)
	switch {
	case waiterInTheWay(e) != nil:
		return withHint(err, "to see what that waiter wants: %s", f.command("get", "reservation", fmt.Sprint(e.Obstacle.ID)))
	case is(wire.ResourceNotFound):
		return withHint(err, "to see what exists: %s", f.command("list", "resources"))
	case is(wire.PoolNotFound):
		return withHint(err, "to see what exists: %s", f.command("list", "pools"))
	case is(wire.ResourceNotHeld, wire.AmountOutOfRange) && about.id != 0:
		return withHint(err, "to see what it has: %s", f.command("get", "reservation", fmt.Sprint(about.id)))
	case is(wire.ResourceBusy, wire.WaitTimeout) && about.name != "":
		return withHint(err, "to see who has it: %s", f.command("list", "reservations", "--resource="+about.name))
	case is(wire.ResourceBusy, wire.AlreadyExists, wire.AmountOutOfRange):
		return withHint(err, "to see its state: %s", f.commandOn(e.Resource, "get", "resource"))
	case is(wire.ResourceDrained):
		return withHint(err, "to put it back in service: %s", f.commandOn(e.Resource, "undrain"))
	case is(wire.PoolExhausted, wire.WaitTimeout) && pool != "":
		return withHint(err, "to see what the pool has: %s", f.command("list", "resources", "--pool="+pool))
	case is(wire.WaitTimeout, wire.ReservationNotFound):
		return withHint(err, "to see who has what: %s", f.command("list", "reservations"))
	case is(wire.HolderMismatch, wire.InvalidState) && id != 0:
		return withHint(err, "to see its state and holder: %s", f.command("get", "reservation", fmt.Sprint(id)))
	case is(wire.Quarantined) || strings.HasSuffix(e.Code, "_full"):
		return withHint(err, "for details: %s", f.command("status"))
	}
	return err
}

// command spells out a command line for the same sidecar, fit to be pasted.
func (f *clientFlags) command(words ...string) string {
	line := program
	if f.Socket != "" {
		words = append(words, "--socket", f.Socket)
	}
	for _, word := range words {
		line += " " + shellQuote(word)
	}
	return line
}

// commandOn is command with a name as its argument, which may look like a flag.
func (f *clientFlags) commandOn(name string, words ...string) string {
	if strings.HasPrefix(name, "-") {
		return f.command(words...) + " -- " + shellQuote(name)
	}
	return f.command(append(words, name)...)
}

func shellQuote(word string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./:=@+"
	if word != "" && word[0] != '=' && strings.Trim(word, plain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
