package guard

import (
	"fmt"
	"os/exec"
	"slices"
	"testing"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func TestLongGrantStillLetsTheCommandStart(t *testing.T) {
	r := allocdb.Reservation{ID: 1, Token: 1}
	for i := range 600 {
		r.Resources = append(r.Resources, fmt.Sprintf("%0128d", i))
	}
	cmd := exec.Command("printenv", "ALLOCDB_CLAIM_600")
	var tooLong []string
	cmd.Env, tooLong = environment(nil, r)
	if got, err := cmd.Output(); err != nil || string(got) != r.Resources[599]+"\n" || !slices.Equal(tooLong, []string{"ALLOCDB_CLAIMS"}) {
		t.Errorf("got %q, %v, without %v", got, err, tooLong)
	}
}
