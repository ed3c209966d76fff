package wire

import (
	"bytes"
	"errors"
	"fmt"
	"hash/maphash"
	"math/bits"
	"slices"
)

var (
	errNoNames = errors.New("a reserve needs at least one resource")
	errNoUser  = errors.New("an enter needs a user other than 0")
	errAcks    = errors.New("a command may acknowledge at most 4096 operations")

	errNoCapacity = errors.New("a capacity must be from 1 to 4294967295")
	errPools      = errors.New("a request may name at most 256 pools")
	errAmount     = errors.New("a whole or shared claim has no amount")
	errLock       = errors.New("a lock is one claim, whole or shared")
	errNoParts    = errors.New("a partial release needs at least one resource")
	errParts      = errors.New("a partial release names resources, with or without an amount")
)

// Validator checks the contents of commands. It keeps scratch space, so one
// goroutine uses it at a time. The zero value is ready.
type Validator struct {
	offsets, pools []uint32 // of the names of resources, and of pools
	seen           []uint32 // a hash table of offsets plus one, at most half full
}

// Check says why c, as Decode left it, is an invalid request.
func (v *Validator) Check(c *Command) error {
	acked := 0
	for acks := c.Acks; len(acks) > 0; {
		var count uint16
		_, count, acks = acks.Next()
		acked += int(count)
	}
	if acked > MaxAcks {
		return errAcks
	}
	switch c.Kind {
	case Create:
		return first(required("resource name", c.Name), optional("pool name", c.Pool))
	case Reserve:
		return first(required("holder", c.Holder), v.checkBundle(c))
	case ReserveAny:
		if c.Count == 0 {
			return errNoNames
		}
		return first(required("holder", c.Holder), required("pool name", c.Pool))
	case ReserveClaims, Lock, ReleasePart:
		return first(required("holder", c.Holder), v.checkClaims(c))
	case Resize:
		if c.Capacity == 0 {
			return errNoCapacity
		}
		return required("resource name", c.Name)
	case Confirm, Release, Withdraw, Relinquish, Extend:
		return required("holder", c.Holder)
	case Enter:
		if c.User == 0 {
			return errNoUser
		}
		return required("holder", c.Holder)
	case Transfer:
		return first(required("holder", c.Holder), required("new holder", c.To))
	case Drain, Undrain, Delete:
		return required("resource name", c.Name)
	}
	return nil
}

func (v *Validator) checkBundle(c *Command) error {
	if c.Count == 0 {
		return errNoNames
	}
	v.offsets = v.offsets[:0]
	for rest := c.Names; len(rest) > 0; {
		v.offsets = append(v.offsets, uint32(len(c.Names)-len(rest)))
		var name []byte
		name, rest = rest.Next()
		if err := required("resource name", name); err != nil {
			return err
		}
	}
	return v.distinct("resource name", c.Names, v.offsets)
}

func (v *Validator) checkClaims(c *Command) error {
	switch {
	case c.Kind == Lock && c.Count != 1:
		return errLock
	case c.Count == 0 && c.Kind == ReleasePart:
		return errNoParts
	case c.Count == 0:
		return errNoNames
	}
	v.offsets, v.pools = v.offsets[:0], v.pools[:0]
	for rest := c.Claims; len(rest) > 0; {
		at, what := uint32(len(c.Claims)-len(rest)+claimHead), "resource name"
		var claim Claim
		if claim, rest = rest.Next(); claim.Kind == ClaimAny {
			v.pools, what = append(v.pools, at), "pool name"
		} else {
			v.offsets = append(v.offsets, at)
		}
		if err := first(claim.checkFor(c.Kind), required(what, claim.Name)); err != nil {
			return err
		}
	}
	if len(v.pools) > MaxPools {
		return errPools
	}
	return first(v.distinct("resource name", Names(c.Claims), v.offsets), v.distinct("pool name", Names(c.Claims), v.pools))
}

func (c *Claim) checkFor(command Kind) error {
	switch {
	case c.Kind > ClaimAny:
		return fmt.Errorf("unknown kind of claim %d", uint8(c.Kind))
	case command == Lock && c.Kind != ClaimWhole && c.Kind != ClaimShared:
		return errLock
	case command == ReleasePart && c.Kind != ClaimWhole && c.Kind != ClaimAmount:
		return errParts
	case c.Kind == ClaimAny && c.Amount == 0:
		return errNoNames
	case c.Amount != 0 && (c.Kind == ClaimWhole || c.Kind == ClaimShared):
		return errAmount
	}
	return nil
}

// seed is unknown to clients, so that they can't choose names that collide.
var seed = maphash.MakeSeed()

// distinct says which of the names at these offsets is the first to repeat an earlier one.
func (v *Validator) distinct(what string, names Names, offsets []uint32) error {
	if len(offsets) < 2 {
		return nil
	}
	size := 1 << bits.Len(uint(2*len(offsets)-1))
	v.seen = slices.Grow(v.seen[:0], size)[:size]
	clear(v.seen)
	for _, offset := range offsets {
		name, _ := names[offset:].Next()
		at := int(maphash.Bytes(seed, name)) & (size - 1)
		for ; v.seen[at] != 0; at = (at + 1) & (size - 1) {
			if other, _ := names[v.seen[at]-1:].Next(); bytes.Equal(name, other) {
				return fmt.Errorf("the %s %q is repeated", what, name)
			}
		}
		v.seen[at] = offset + 1
	}
	return nil
}

func required(what string, name []byte) error {
	if err := CheckName(name); err != nil {
		return fmt.Errorf("the %s %w", what, err)
	}
	return nil
}

func optional(what string, name []byte) error {
	if len(name) == 0 {
		return nil
	}
	return required(what, name)
}

func first(a, b error) error {
	if a != nil {
		return a
	}
	return b
}
