// Package transport connects a cluster's processes, over TLS 1.3 with a certificate
// at each end. A member listens on one port, and ALPN chooses what a connection
// is for: members' messages (Network), one question (Call), or a gateway's link.
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"

	"github.com/allocdb/allocdb/internal/cluster/certs"
)

// maxHandshake bounds what a peer may send before it has proved who it is.
const maxHandshake = 64 << 10

var errLongHandshake = fmt.Errorf("its handshake is longer than %d bytes", maxHandshake)

// Dial connects to a member, whose name it resolves afresh. ctx bounds only the
// dialling. If the member refuses our certificate, the first Read says so.
func Dial(ctx context.Context, source *certs.Source, address, protocol string) (net.Conn, error) {
	raw, err := dialSocket(ctx, address)
	if err != nil {
		return nil, err
	}
	return greet(ctx, source, raw, address, protocol)
}

// greet is the dialling end's handshake. It closes raw if that fails.
func greet(ctx context.Context, source *certs.Source, raw net.Conn, address, protocol string) (net.Conn, error) {
	c, err := shake(ctx, source, raw, tls.Client, &tls.Config{
		NextProtos:           []string{protocol},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return source.Certificate(), nil },
		// This turns off the check of the host's name. shake checks the chain and the role.
		InsecureSkipVerify: true,
	}, func(string) []certs.Role { return []certs.Role{certs.Member} })
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	life, stop := context.WithCancel(context.Background())
	unwatch := c.unwatch
	c.unwatch = func() { stop(); unwatch() }
	go c.followName(life, net.DefaultResolver, address)
	return c, nil
}

// conn is a connection whose peer has been judged. It closes itself when that verdict lapses.
type conn struct {
	*tls.Conn
	role    certs.Role
	unwatch func()
	lapse   atomic.Pointer[error]
}

// shake is either end's handshake. allowed gives the roles that the peer may have for a protocol.
func shake(ctx context.Context, source *certs.Source, raw net.Conn, end func(net.Conn, *tls.Config) *tls.Conn,
	config *tls.Config, allowed func(protocol string) []certs.Role) (*conn, error) {
	c, metered := new(conn), &meteredConn{Conn: raw, left: maxHandshake}
	config.MinVersion, config.SessionTicketsDisabled, config.DynamicRecordSizingDisabled = tls.VersionTLS13, true, true
	config.VerifyConnection = func(state tls.ConnectionState) (err error) {
		switch c.role, err = source.Judge(state.PeerCertificates); {
		case err != nil:
			return err
		case state.NegotiatedProtocol == "":
			return &certs.Refusal{Cause: "no protocol", Detail: "it named none of AllocDB's by ALPN"}
		case !slices.Contains(allowed(state.NegotiatedProtocol), c.role):
			return &certs.Refusal{Cause: "a certificate with the wrong role", Detail: fmt.Sprintf(
				"it has the role %s, and this end of %s needs one of %v", c.role, state.NegotiatedProtocol, allowed(state.NegotiatedProtocol))}
		}
		return nil
	}
	c.Conn = end(metered, config)
	if err := c.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	metered.lifted = true
	c.unwatch = source.Watch(c.ConnectionState().PeerCertificates, c.end)
	return c, nil
}

// end closes the connection, and has Read give the reason.
func (c *conn) end(reason error) {
	c.lapse.Store(&reason)
	_ = c.NetConn().Close()
}

func (c *conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if err != nil && c.lapse.Load() != nil {
		err = *c.lapse.Load()
	}
	return n, err
}

// Close never blocks. It leaves out TLS's goodbye, since every message has its own length.
func (c *conn) Close() error {
	c.unwatch()
	return c.NetConn().Close()
}

// meteredConn bounds the bytes of a handshake.
type meteredConn struct {
	net.Conn
	left   int
	lifted bool
}

func (m *meteredConn) Read(b []byte) (int, error) {
	if m.lifted {
		return m.Conn.Read(b)
	} else if m.left == 0 {
		return 0, errLongHandshake
	}
	n, err := m.Conn.Read(b[:min(len(b), m.left)])
	m.left -= n
	return n, err
}

// Describe says why a connection failed, without the addresses that whoever shows it has given.
func Describe(err error) string {
	op, _ := errors.AsType[*net.OpError](err)
	switch _, refused := errors.AsType[*certs.Refusal](err); {
	case refused:
		return "it showed " + err.Error()
	case op != nil && op.Op == "remote error":
		return fmt.Sprintf("it refused the handshake (%v), and its log says why", op.Err)
	case timedOut(err):
		return "it didn't answer in time"
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return "it closed the connection"
	case op != nil:
		return op.Err.Error()
	}
	return err.Error()
}

func timedOut(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout()
}
