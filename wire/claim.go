package wire

// MaxPools bounds the pools that one request names, so that its record always fits in a frame.
const MaxPools = 256

// ClaimKind says how much of what a claim takes.
type ClaimKind uint8

// The kinds of claim.
const (
	ClaimWhole  ClaimKind = iota // the resource, alone
	ClaimAmount                  // so many units of its capacity
	ClaimShared                  // no units, but no whole claim beside it
	ClaimAny                     // so many whole resources of a pool
	ClaimPicked                  // in a record only: a resource that the last ClaimAny got
)

// Claim is one part of a request, or of a reservation.
type Claim struct {
	Kind   ClaimKind
	Amount uint32 // units for ClaimAmount, resources for ClaimAny, and otherwise 0
	Name   []byte // of the pool for ClaimAny, and otherwise of the resource
}

// Claims is a run of claims, each as AppendClaim writes it.
type Claims []byte

const claimHead = 5

// AppendClaim appends one claim. The name must be no longer than MaxName.
func AppendClaim[T string | []byte](c Claims, kind ClaimKind, amount uint32, name T) Claims {
	return AppendName(le.AppendUint32(append(c, byte(kind)), amount), name)
}

// Next splits off the first claim. c must not be empty.
func (c Claims) Next() (Claim, Claims) {
	name, rest := Names(c[claimHead:]).Next()
	return Claim{ClaimKind(c[0]), le.Uint32(c[1:]), name}, Claims(rest)
}

// Len counts the claims.
func (c Claims) Len() (count int) {
	for ; len(c) > 0; count++ {
		_, c = c.Next()
	}
	return count
}

func (r *reader) claims(count int) Claims {
	start := r.at
	for ; count > 0 && r.at <= len(r.b); count-- {
		r.take(claimHead)
		r.name()
	}
	if r.at > len(r.b) {
		return nil
	}
	return r.b[start:r.at:r.at]
}
