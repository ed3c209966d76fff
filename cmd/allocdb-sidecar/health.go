package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

// healthCmd asks once and never waits for a sidecar to appear, since whoever
// runs a probe repeats it.
type healthCmd struct {
	Live bool `help:"Pass on any answer, as during recovery. Use it for probes that restart the sidecar."`
	clientFlags
}

func (c *healthCmd) Run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(time.Duration(c.Timeout), absentPatience))
	defer cancel()
	err := allocdb.Health(ctx, c.socket())
	code := ""
	if e, ok := errors.AsType[*allocdb.UnavailableError](err); ok {
		code = e.Code
	} else if e, ok := errors.AsType[*allocdb.RefusedError](err); ok {
		code = e.Code
	}
	switch {
	case err != nil && code == "":
		return err
	case err != nil && !c.Live:
		return &codedError{exitFailed, code, err}
	case c.JSON:
		return printJSON(struct {
			Result string `json:"result"`
			State  string `json:"state"`
		}{"ok", cmp.Or(code, "ready")})
	case err != nil:
		_, err = fmt.Printf("alive, not ready: %s\n", code)
	default:
		_, err = fmt.Println("ready")
	}
	return err
}
