package main

import (
	"fmt"
	"runtime"

	"github.com/allocdb/allocdb/wire"
)

type versionCmd struct{ jsonFlag }

func (c *versionCmd) Run() error {
	platform := runtime.GOOS + "/" + runtime.GOARCH
	if c.JSON {
		return printJSON(struct {
			Result   string `json:"result"`
			Version  string `json:"version"`
			Protocol int    `json:"protocol"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
		}{resultOK, version, wire.Version, runtime.Version(), platform})
	}
	_, err := fmt.Printf("%s %s (protocol %d, %s, %s)\n", program, version, wire.Version, runtime.Version(), platform)
	return err
}
