package guard

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/claims"
)

// maxVariable is the longest entry that Linux lets a program start with.
const maxVariable = 128<<10 - 1

// environment adds to env what the command is to know of its grant. It drops
// what an outer run has said of another, which may have had more claims.
func environment(env []string, r allocdb.Reservation) (_, tooLong []string) {
	ours := regexp.MustCompile(`^ALLOCDB_(RESOURCES|TOKEN|RESERVATION_ID|HOLDER|CLAIMS|CLAIM_\d+)=`)
	env = slices.DeleteFunc(env, ours.MatchString)
	set := func(name string, value any) {
		if entry := fmt.Sprintf("ALLOCDB_%s=%v", name, value); len(entry) <= maxVariable {
			env = append(env, entry)
		} else {
			tooLong = append(tooLong, "ALLOCDB_"+name)
		}
	}
	if CheckCommas(r.Resources) == nil {
		set("RESOURCES", strings.Join(r.Resources, ","))
	}
	set("TOKEN", r.Token)
	set("RESERVATION_ID", r.ID)
	set("HOLDER", r.Holder)
	all := claims.Of(r)
	for i, c := range all {
		set(fmt.Sprint("CLAIM_", i+1), strings.Join(c.Resources, "\n")) // no name has a control character
	}
	objects, _ := json.Marshal(claims.Objects(all)) // strings and numbers can't fail
	set("CLAIMS", string(objects))
	return env, tooLong
}

// CheckCommas fails if ALLOCDB_RESOURCES can't carry one of the names.
func CheckCommas(names []string) error {
	for _, name := range names {
		if strings.Contains(name, ",") {
			return fmt.Errorf("the resource name %q %w", name, ErrComma)
		}
	}
	return nil
}
