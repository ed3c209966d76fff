package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
)

// grpcClient makes unary calls on one HTTP/2 connection. The harness needs two
// of etcd's calls, and etcd's own client would multiply its build time.
type grpcClient struct {
	url       string
	transport *http.Transport
}

func newGRPCClient(url string) grpcClient {
	t := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1, DisableCompression: true}
	t.Protocols.SetUnencryptedHTTP2(true)
	return grpcClient{url, t}
}

func (c grpcClient) close() { c.transport.CloseIdleConnections() }

func (c grpcClient) call(ctx context.Context, method string, request message) (message, error) {
	const prefix = 5 // a flag for compression, and the length
	body := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(request))), request...)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+method, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Content-Type": {"application/grpc"}, "Te": {"trailers"}}
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err != nil {
		return nil, err
	}
	if resp.Trailer.Get("Grpc-Status") != "0" || len(body) < prefix {
		return nil, fmt.Errorf("%s failed: %q", method, resp.Header.Get("Grpc-Message")+resp.Trailer.Get("Grpc-Message"))
	}
	return body[prefix:], nil
}

// message is an encoded protocol buffer whose fields are all varints or bytes.
type message []byte

func (m message) number(field int, v uint64) message {
	return binary.AppendUvarint(binary.AppendUvarint(m, uint64(field)<<3), v)
}

func (m message) bytes(field int, v []byte) message {
	return append(binary.AppendUvarint(binary.AppendUvarint(m, uint64(field)<<3|2), uint64(len(v))), v...)
}

// get follows a path of fields through nested messages. An absent field reads as zero.
func (m message) get(path ...int) (uint64, message) {
	for len(m) > 0 {
		tag, n := binary.Uvarint(m)
		if n <= 0 {
			break
		}
		v, k := binary.Uvarint(m[n:])
		if k <= 0 {
			break
		}
		m = m[n+k:]
		var inner message
		if tag&7 == 2 {
			size := min(v, uint64(len(m)))
			inner, m = m[:size], m[size:]
		}
		switch {
		case int(tag>>3) != path[0]:
		case len(path) == 1:
			return v, inner
		default:
			return inner.get(path[1:]...)
		}
	}
	return 0, nil
}
