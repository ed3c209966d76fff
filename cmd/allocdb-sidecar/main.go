// Command allocdb-sidecar serves an AllocDB store, and is its command line.
package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"
)

// version is set by the linker.
var version = "dev"

type cli struct {
	Serve serveCmd `cmd:"" help:"Run the sidecar."`
}

func main() {
	ctx := kong.Parse(new(cli), kong.Name("allocdb-sidecar"))
	if err := ctx.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "allocdb-sidecar:", err)
		os.Exit(1)
	}
}
