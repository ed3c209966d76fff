package certs

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allocdb/allocdb/internal/clock"
)

// The files are polled, since no notice of a change works on every kind of volume.
const pollEvery = 500 * time.Millisecond

// Source is a process's certificate and the CAs that it trusts. It follows
// changes to their files. Its methods are for any goroutine.
type Source struct {
	dir     string
	logger  *slog.Logger
	current atomic.Pointer[identity]
	stop    func()

	// These belong to poll.
	seen, refused reading
	warnedOf      string // the last warning about the present certificate's expiry

	mu      sync.Mutex
	watches map[*watch]struct{}
}

// reading is a folder's files, or why they couldn't be read.
type reading struct {
	files   files
	failure string
}

// watch is a peer's certificate, for as long as its connection lasts.
type watch struct {
	chain    []*x509.Certificate
	lapsed   func(error)
	judgedBy *identity
	expiry   time.Time
}

// Load reads ca.crt, tls.crt and tls.key from dir, and again whenever they change, until Close.
func Load(dir string, logger *slog.Logger) (*Source, error) {
	s, err := open(dir, logger)
	if err != nil {
		return nil, err
	}
	stopped := make(chan struct{})
	s.stop = sync.OnceFunc(func() { close(stopped) })
	go func() {
		for {
			select {
			case <-time.After(clock.UntilBeat(pollEvery)):
				s.poll(time.Now())
			case <-stopped:
				return
			}
		}
	}()
	return s, nil
}

func open(dir string, logger *slog.Logger) (*Source, error) {
	f, err := readFiles(dir)
	if err != nil {
		return nil, fmt.Errorf("%w; a TLS folder has %s, %s and %s, and `cluster certs DIR` makes one for each role", err, bundleFile, certFile, keyFile)
	}
	id, err := f.parse(time.Now())
	if err != nil {
		return nil, fmt.Errorf("the TLS folder %s: %w", dir, err)
	}
	s := &Source{dir: dir, logger: logger, watches: map[*watch]struct{}{}}
	s.current.Store(id)
	return s, nil
}

// Close stops following the files.
func (s *Source) Close() { s.stop() }

// Role is that of its own certificate. It never changes.
func (s *Source) Role() Role { return s.current.Load().role }

// Expiry is when its own certificate stops being valid, or the CA's if that is sooner.
func (s *Source) Expiry() time.Time { return s.current.Load().expiry }

// Certificate is its own, with the key.
func (s *Source) Certificate() *tls.Certificate { return &s.current.Load().pair }

// Judge returns the role in a peer's chain, or a *Refusal.
func (s *Source) Judge(chain []*x509.Certificate) (Role, error) {
	role, _, err := s.current.Load().judge(chain, time.Now())
	return role, err
}

// Watch calls lapsed once if a chain expires or its CA is dropped, unless stop comes first.
func (s *Source) Watch(chain []*x509.Certificate, lapsed func(error)) (stop func()) {
	w := &watch{chain: chain, lapsed: lapsed}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watches[w] = struct{}{}
	return func() { s.forget(w) }
}

func (s *Source) forget(w *watch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.watches, w)
}

func (s *Source) poll(now time.Time) {
	s.reload(now)
	id := s.current.Load()
	s.warnOfExpiry(id, now)
	s.mu.Lock()
	watches := maps.Clone(s.watches)
	s.mu.Unlock()
	for w := range watches {
		if w.judgedBy == id && !now.After(w.expiry) {
			continue
		}
		var err error
		if _, w.expiry, err = id.judge(w.chain, now); err != nil {
			s.forget(w)
			w.lapsed(err)
		}
		w.judgedBy = id
	}
}

// reload acts only on what two polls in a row have seen, so that it doesn't catch a writer between two files.
func (s *Source) reload(now time.Time) {
	f, err := readFiles(s.dir)
	r := reading{files: f}
	if err != nil {
		r.failure = err.Error()
	}
	settled := r == s.seen
	if s.seen = r; err == nil && f == s.current.Load().files {
		s.refused = reading{}
		return
	} else if !settled {
		return
	}
	var id *identity
	if err == nil {
		id, err = f.parse(now) // tried at every poll, since it may only be too early for it
	}
	if err == nil && id.role != s.Role() {
		err = fmt.Errorf("%s has the role %s in place of %s, and a change of role needs a restart", certFile, id.role, s.Role())
	}
	if err == nil {
		s.current.Store(id)
		s.warnedOf = ""
		s.logger.Info("read the changed certificates", "tls_dir", s.dir, "expires", id.expiry)
	} else if r != s.refused {
		s.refused = r
		s.logger.Warn("the changed certificates can't be used, so the last good ones stay in use", "tls_dir", s.dir, "error", err)
	}
}

func (s *Source) warnOfExpiry(id *identity, now time.Time) {
	var warning string
	switch left := id.expiry.Sub(now); {
	case left < 0:
		warning = "the certificate has expired, and peers refuse it until it is renewed"
	case left < id.expiry.Sub(id.pair.Leaf.NotBefore)/10:
		warning = "the certificate expires soon; renew it"
	}
	if warning != "" && warning != s.warnedOf {
		s.warnedOf = warning
		s.logger.Warn(warning, "tls_dir", s.dir, "expires", id.expiry)
	}
}
