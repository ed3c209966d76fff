package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"time"
)

// A buyer is the box office's end of a buyer's process, which it replaces after a kill.
type buyer struct {
	socket, stock string
	number        int
	random        *rand.Rand
	orders        int
	took          time.Duration // the last order

	cmd     *exec.Cmd // nil while there is no process
	in      io.WriteCloser
	answers *bufio.Scanner
}

// A receipt is an order, and what its buyer said of it.
type receipt struct {
	order
	outcome outcome
	killed  bool // its first buyer died before it had answered
}

// shop places orders until even one ticket is refused.
func (b *buyer) shop(ctx context.Context, receipts chan<- receipt) error {
	for most := 4; most > 0; {
		b.orders++
		r := receipt{order: order{
			ID: fmt.Sprintf("%s/%d-%d", b.stock, b.number, b.orders), Stock: b.stock,
			Tickets: 1 + b.random.IntN(most), Abandon: b.random.IntN(50) == 0,
		}}
		if b.random.IntN(5) == 0 {
			r.Refund = b.random.IntN(r.Tickets)
		}
		var err error
		if r.outcome, err = b.place(ctx, r.order, b.random.IntN(100) == 0); err == nil && r.outcome == "" {
			r.killed = true
			r.outcome, err = b.place(ctx, r.order, false)
		}
		if err != nil {
			return err
		}
		if receipts <- r; r.outcome == refused {
			most = r.Tickets - 1
		}
	}
	return nil
}

// place has the process carry out an order. If it is to be killed meanwhile, the outcome may be "".
func (b *buyer) place(ctx context.Context, o order, kill bool) (outcome, error) {
	if b.cmd == nil {
		if err := b.start(ctx); err != nil {
			return "", err
		}
	}
	began := time.Now()
	if err := json.NewEncoder(b.in).Encode(o); err != nil {
		return "", err
	}
	if kill {
		time.Sleep(rand.N(b.took + 1))
		_ = b.cmd.Process.Kill()
		defer b.stop()
	}
	if !b.answers.Scan() && !kill {
		return "", fmt.Errorf("buyer %d ended without an answer to order %s", b.number, o.ID)
	}
	b.took = time.Since(began)
	return outcome(b.answers.Text()), nil
}

func (b *buyer) start(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), buyerVariable+"="+b.socket), os.Stderr
	if b.in, err = cmd.StdinPipe(); err != nil {
		return err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	b.cmd, b.answers = cmd, bufio.NewScanner(out)
	return nil
}

func (b *buyer) stop() {
	if b.cmd != nil {
		_ = b.cmd.Process.Kill()
		_ = b.cmd.Wait()
		b.cmd = nil
	}
}
