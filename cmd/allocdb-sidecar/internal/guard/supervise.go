package guard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/self"
)

// What happens to a hold that isn't renewed, as the fraction of its TTL that is then left.
const (
	termFraction     = 5  // the supervisor orders SIGTERM
	killFraction     = 10 // the keeper sends SIGKILL
	backstopFraction = 20 // the kernel kills a keeper that hasn't
)

// slowDeath is how long SIGKILL may take before we say so.
const slowDeath = time.Second

var (
	// ErrLapsed is a hold that was lost for want of a renewal.
	ErrLapsed    = errors.New("it was not renewed in time")
	errEvicted   = errors.New("an admin evicted it")
	errUnguarded = errors.New("a process that guards the command has ended")
)

// A phase is how far the command has got. They come in this order.
type phase int

const (
	preparing   phase = iota
	running           // the command has started
	lingering         // it has ended, and what it left may finish
	terminating       // that has had SIGTERM
	killing           // and SIGKILL
	stuck             // and is still there
)

// A supervisor is the state of one running command. One goroutine uses it.
type supervisor struct {
	*Job
	ctx          context.Context
	hold         *allocdb.Hold
	ttl          time.Duration
	watchdog     child
	relay        relay
	restoreModes func()

	until    time.Duration // the sidecar can't regrant before this
	phase    phase
	phaseEnd time.Duration // from lingering to killing
	started  bool
	gone     bool  // nothing of the command is left
	failure  error // why it was ended, or never started
	code     int
	victims  string // those that the latest sweep found

	stoppedBy syscall.Signal // the command is stopped, and we haven't followed it
	stopAsked bool           // someone wants the whole job stopped
}

// supervise returns free if the resources are sure to be out of use.
func (j *Job) supervise(ctx context.Context, db *allocdb.Client, hold *allocdb.Hold, ttl time.Duration) (code int, free bool, err error) {
	s := &supervisor{Job: j, ctx: ctx, hold: hold, ttl: ttl, restoreModes: saveModes()}
	s.readHold()
	reports, err := s.startWatchdog()
	if err != nil {
		return 0, true, &StartError{j.argv[0], err}
	}
	taken := make(chan error, 2)
	checking, stop := context.WithCancel(context.Background())
	defer stop()
	go awaitTakeover(checking, db, hold.Reservation, taken)

	s.loop(reports, taken)
	s.dismissWatchdog()
	signal.Ignore(syscall.SIGTTOU) // for our caller's messages
	switch {
	case !s.started && s.interrupted():
		return 0, true, context.Cause(ctx)
	case !s.started:
		return 0, true, cmp.Or(s.failure, errUnguarded)
	case !s.gone:
		return 0, false, ErrAbandoned
	}
	return s.code, true, s.failure
}

func (s *supervisor) startWatchdog() (reports <-chan message, err error) {
	program, err := self.Path()
	if err != nil {
		return nil, err
	}
	ends, err := newPipe()
	if err != nil {
		return nil, err
	}
	defer syscall.Close(ends[1])
	reports = receive(fileOf(ends[0]))
	env, tooLong := environment(os.Environ(), s.hold.Reservation)
	for _, name := range tooLong {
		s.warnf("%s is not set, since it would be over 128 KiB", name)
	}
	s.watchdog, err = spawnWarden(watchdogArg, ends[1], env, message{
		Kind: orderPrepare, Deadline: s.before(killFraction),
		Plan: &plan{
			Supervisor: os.Getpid(), Slack: s.before(backstopFraction) - s.before(killFraction),
			Program: []byte(program), Gate: []byte(strings.Join(append([]string{os.Args[0], s.path}, s.argv...), "\x00")),
		},
	})
	return reports, err
}

// dismissWatchdog reaps it, since a container's first process may not.
func (s *supervisor) dismissWatchdog() {
	_ = s.watchdog.input.Close()
	for {
		s.watchdog.signal(syscall.SIGCONT)
		var status syscall.WaitStatus
		if _, err := syscall.Wait4(s.watchdog.pid, &status, syscall.WUNTRACED, nil); err != syscall.EINTR && (err != nil || ended(status)) {
			return
		}
	}
}

// say ignores SIGTTOU meanwhile. Under `stty tostop`, a background write that
// catches it raises it again for ever.
func (s *supervisor) say(format string, args ...any) {
	signal.Ignore(syscall.SIGTTOU)
	s.warnf(format, args...)
	signal.Notify(s.signals, syscall.SIGTTOU)
}

func (s *supervisor) order(m message) { send(s.watchdog.input, m) }

// readHold reads the clock first, so that a pause in between makes the deadline earlier.
func (s *supervisor) readHold() {
	start := now()
	if left := s.hold.Remaining(); left > 0 {
		s.until = max(s.until, start+left)
	}
}

// before returns the time when that fraction of the TTL is left.
func (s *supervisor) before(fraction time.Duration) time.Duration {
	return s.until - s.ttl/fraction
}

// loop returns when nothing is left of the command, or of the helpers. The hold renews itself meanwhile.
func (s *supervisor) loop(reports <-chan message, taken <-chan error) {
	for lost := s.hold.Lost(); !s.gone; {
		select {
		case report, open := <-reports:
			if !open {
				return
			}
			s.noteReport(report)
		case sig := <-s.signals:
			s.noteSignal(sig.(syscall.Signal))
		case <-s.hold.Renewed():
			if s.checkDeadline(); s.failure == nil {
				s.readHold()
				s.order(message{Kind: orderExtend, Deadline: s.before(killFraction)})
			}
		case <-lost:
			lost = nil
			s.checkDeadline()
			s.noteLoss(s.hold.Err())
		case err := <-taken:
			s.noteLoss(err)
		case <-time.After(s.keepTime()):
		}
		s.followStop()
	}
}

// keepTime does what is due, and returns how long it is until more may be.
func (s *supervisor) keepTime() time.Duration {
	next := now() + longestSleep
	if s.checkDeadline(); s.failure == nil && s.phase <= running {
		next = min(next, s.before(termFraction))
	}
	if s.phase >= lingering && s.phase < stuck && now() >= s.phaseEnd {
		s.enter(s.phase + 1)
	}
	if s.phase >= lingering && s.phase < stuck {
		next = min(next, s.phaseEnd)
	}
	if at, ok := s.relay.due(); ok && now() >= at {
		s.order(s.relay.ask())
	} else if ok {
		next = min(next, at)
	}
	return next - now()
}

func (s *supervisor) enter(p phase) {
	switch s.phase = p; p {
	case lingering:
		s.phaseEnd = now() + s.grace.Linger
	case terminating:
		s.phaseEnd = now() + s.grace.KillAfter
		s.order(message{Kind: orderTerminate})
	case killing:
		s.phaseEnd = now() + slowDeath
		s.watchdog.signal(syscall.SIGCONT)
		s.order(message{Kind: orderKill})
	case stuck:
		s.say("waiting for what outlives SIGKILL, among: %s", cmp.Or(s.victims, "processes that /proc doesn't show"))
	}
}

// checkDeadline gives up a hold that is nearly over. A renewal that comes later
// changes nothing: the command has been told to end.
func (s *supervisor) checkDeadline() {
	if s.failure != nil || s.phase > running || now() < s.before(termFraction) {
		return
	}
	if s.phase == preparing || now() >= s.before(killFraction) {
		s.abort(s.lapse())
		return
	}
	s.lose(s.lapse())
	s.order(message{Kind: orderTerminate})
}

// lapse says why the hold has not been renewed, as far as we know.
func (s *supervisor) lapse() error {
	if trouble := s.hold.RenewalErr(); trouble != nil {
		return fmt.Errorf("%w: %w", ErrLapsed, trouble)
	}
	if s.phase == preparing {
		return fmt.Errorf("%w for the command to start", ErrLapsed)
	}
	return fmt.Errorf("%w; the sidecar was away, or run was stopped", ErrLapsed)
}

// lose keeps the first reason, and none that comes after the command's own end.
func (s *supervisor) lose(why error) {
	if !errors.Is(why, allocdb.ErrHoldLost) {
		why = fmt.Errorf("%w: %w", allocdb.ErrHoldLost, why)
	}
	if s.failure == nil && s.phase <= running {
		s.failure = why
	}
}

// noteLoss gives an evicted command time to end, since its resources stay ours
// until the deadline. The keeper still kills it before that.
func (s *supervisor) noteLoss(why error) {
	if !errors.Is(why, errEvicted) && !errors.Is(why, allocdb.ErrRevoked) {
		s.abort(why)
		return
	}
	switch {
	case s.phase == preparing:
		s.abort(errEvicted)
	case s.phase < terminating && s.failure == nil:
		s.lose(errEvicted)
		s.enter(terminating)
	}
}

// abort kills at once, for when the resources may already be another's.
func (s *supervisor) abort(why error) {
	if s.lose(why); s.phase < killing {
		s.enter(killing)
	}
}

func (s *supervisor) noteReport(report message) {
	switch s.checkDeadline(); report.Kind {
	case reportReady:
		s.start()
	case reportFailed:
		s.failure = cmp.Or(s.failure, fmt.Errorf("can't guard the command: %s", report.Text))
	case reportSignal:
		s.relay.echo(report.Signal, now())
	case reportSynced:
		drain(s.signals, s.noteSignal)
		for _, order := range s.relay.settle() {
			s.order(order)
		}
	case reportStatus:
		s.noteStatus(report.Status)
	case reportSwept:
		s.noteSweep(report.Signal, report.Text)
	case reportLapsed:
		s.abort(s.lapse())
	case reportUnguarded:
		s.abort(errUnguarded)
	case reportGone:
		s.gone = true
	}
}

func (s *supervisor) start() {
	catchAll(s.signals)
	switch {
	case s.phase != preparing:
	case s.interrupted():
		s.enter(killing)
	default:
		s.phase, s.started = running, true
		s.order(message{Kind: orderStart})
	}
}

// interrupted reports whether a signal has asked us not to start the command.
func (s *supervisor) interrupted() bool {
	drain(s.signals, s.noteSignal)
	return s.ctx.Err() != nil
}

func (s *supervisor) noteStatus(status syscall.WaitStatus) {
	if s.stoppedBy = 0; status.Stopped() {
		s.stoppedBy = status.StopSignal()
	}
	if !ended(status) || !s.started {
		return
	}
	if s.code = status.ExitStatus(); status.Signaled() {
		s.code = exitSignal + int(status.Signal())
		s.restoreModes()
	}
	// A command that has had SIGINT and ends in some other way has dealt with it.
	drain(s.signals, s.noteSignal)
	s.unhandledInterrupt = s.unhandledInterrupt && s.code == exitSignal+int(syscall.SIGINT)
	switch {
	case s.phase > running:
	case s.failure != nil: // the rest have had their SIGTERM
		s.phase, s.phaseEnd = terminating, now()+s.grace.KillAfter
	default:
		s.enter(lingering)
	}
}

func (s *supervisor) noteSweep(sig syscall.Signal, victims string) {
	if s.victims = victims; victims == "" || s.failure != nil || !s.started {
		return
	}
	if sig == syscall.SIGTERM {
		s.say("sent SIGTERM to what the command left running: %s; --linger is how long that may take to finish", victims)
	} else {
		s.say("sent SIGKILL to what the command left running: %s", victims)
	}
}

func (s *supervisor) noteSignal(sig syscall.Signal) {
	switch sig {
	case syscall.SIGINT:
		s.unhandledInterrupt = true
	case syscall.SIGTSTP, syscall.SIGCONT:
		s.stopAsked = sig != syscall.SIGCONT
	}
	switch {
	case !s.started && slices.Contains(s.ending, os.Signal(sig)):
		<-s.ctx.Done() // Listen has had it too
	case s.phase == running:
		s.relay.arrive(sig, now())
	case s.phase == lingering && slices.Contains(s.ending, os.Signal(sig)):
		s.enter(terminating)
	}
}

// followStop stops us when job control has stopped the command, since the shell
// watches only its own child. A command that ignores Ctrl-Z goes on, and so do we.
func (s *supervisor) followStop() {
	sig := s.stoppedBy
	if sig == syscall.SIGSTOP && !s.stopAsked {
		return // somebody paused the command alone, and can wake it
	}
	if s.stoppedBy = 0; sig == 0 || s.failure != nil || !hasTerminal() {
		return
	}
	if sig == syscall.SIGSTOP {
		sig = syscall.SIGTSTP // which does nothing where there is no shell to wake us
	}
	s.say("suspended, so the hold is not renewed; resume within %v or the command is killed",
		max(s.before(termFraction)-now(), 0).Truncate(100*time.Millisecond))
	s.order(message{Kind: orderSuspended})
	stopSelf(sig)
	s.order(message{Kind: orderResumed})
	s.stopAsked = false
}
