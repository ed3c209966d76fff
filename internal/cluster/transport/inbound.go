package transport

import (
	"net"
	"os"
	"sync"
	"time"

	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/internal/cluster/certs"
)

// A link between members carries messages one way. The sender adds an empty one
// when it has had no other for a while, and the receiver returns a byte now and
// then while anything arrives. So each end notices a link that has gone silent
// in either direction.
const (
	memberProtocol = "allocdb-member/1"

	pingEvery    = 500 * time.Millisecond
	receiptEvery = 400 * time.Millisecond
	silenceLimit = 2 * time.Second
	// messageTimeout bounds a message that trickles in.
	messageTimeout = 20 * time.Second
)

// Receiver is the part of an executor.Member that takes other members' messages.
type Receiver interface {
	Receive(message []byte) (cluster.Sender, error)
	HangUp(cluster.Sender)
}

// HandleMembers is Handle for the other end of a Network.
func (l *Listener) HandleMembers(to Receiver) {
	// A link that its sender has replaced may linger, and its end says nothing of the sender.
	var latest sync.Map // of cluster.Sender to net.Conn
	l.Handle(memberProtocol, []certs.Role{certs.Member}, func(c net.Conn, _ certs.Role) {
		var sender cluster.Sender
		defer func() {
			if latest.CompareAndDelete(sender, c) {
				to.HangUp(sender)
			}
		}()
		in := &inbound{conn: c}
		for frames := newFrameReader(in, cluster.MaxMessage); ; in.began = (time.Time{}) {
			message, err := frames.next()
			if err != nil {
				l.refuseFrame(c, err)
				return
			} else if len(message) == 0 {
				continue
			}
			from, err := to.Receive(message)
			if err != nil {
				l.refuse(c.RemoteAddr(), "a malformed message", err)
				return
			}
			if from != sender {
				latest.CompareAndDelete(sender, c)
				sender = from
				latest.Store(sender, c)
			}
		}
	})
}

// inbound reads a link, sends its receipts, and bounds its silences.
type inbound struct {
	conn    net.Conn
	began   time.Time // when the wait for this message did
	receipt time.Time // when the last was sent
}

var receipt = []byte{0}

func (in *inbound) Read(b []byte) (int, error) {
	now := time.Now()
	if in.began.IsZero() {
		in.began = now
	} else if now.Sub(in.began) > messageTimeout {
		return 0, os.ErrDeadlineExceeded
	}
	if now.Sub(in.receipt) >= receiptEvery {
		in.receipt = now
		_ = in.conn.SetDeadline(now.Add(silenceLimit))
		_, _ = in.conn.Write(receipt) // what has arrived is worth reading even if this fails
	}
	return in.conn.Read(b)
}
