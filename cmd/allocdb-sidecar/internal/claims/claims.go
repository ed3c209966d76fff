// Package claims shows what each claim of a reservation got, to people and to scripts.
package claims

import (
	"fmt"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

// Of returns r's claims, also where its record has only names or a pool.
func Of(r allocdb.Reservation) []allocdb.Claim {
	if len(r.Claims) > 0 {
		return r.Claims
	}
	if r.Pool != "" {
		return []allocdb.Claim{allocdb.AnyOf(r.Pool, r.Count)}
	}
	var all []allocdb.Claim
	for i, name := range r.Resources {
		c := allocdb.Whole(name)
		if r.Token != 0 {
			c.Resources = r.Resources[i : i+1]
		}
		all = append(all, c)
	}
	return all
}

// Text is safe for a terminal, and is "-" for none.
func Text(all []allocdb.Claim) string {
	if len(all) == 0 {
		return "-"
	}
	if len(all) == 1 && all[0].Kind == allocdb.ClaimAny && len(all[0].Resources) > 0 {
		return names(all[0].Resources) // as a later read shows it: the sidecar keeps only the names
	}
	shown := make([]string, len(all))
	for i, c := range all {
		switch c.Kind {
		case allocdb.ClaimAmount:
			shown[i] = fmt.Sprintf("%d of %s", c.Amount, term.Name(c.Name))
		case allocdb.ClaimShared:
			shown[i] = term.Name(c.Name) + " (shared)"
		case allocdb.ClaimAny:
			if shown[i] = fmt.Sprintf("any %d of %s", c.Amount, term.Name(c.Pool)); len(c.Resources) > 0 {
				shown[i] += " (" + names(c.Resources) + ")"
			}
		default:
			shown[i] = term.Name(c.Name)
		}
	}
	return strings.Join(shown, ", ")
}

func names(all []string) string {
	shown := make([]string, len(all))
	for i, name := range all {
		shown[i] = term.Name(name)
	}
	return strings.Join(shown, ", ")
}

// Object is a claim in JSON.
type Object struct {
	Kind      allocdb.ClaimKind `json:"kind"`
	Name      string            `json:"name,omitempty"`
	Pool      string            `json:"pool,omitempty"`
	Amount    int               `json:"amount,omitempty"`
	Resources []string          `json:"resources"`
}

// Objects gives a claim that has got nothing an empty list, which jq can iterate over.
func Objects(all []allocdb.Claim) (objects []Object) {
	for _, c := range all {
		objects = append(objects, Object{c.Kind, c.Name, c.Pool, c.Amount, append([]string{}, c.Resources...)})
	}
	return objects
}
