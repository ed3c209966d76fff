"""Waiting with threads.

Callers do the I/O themselves, so a lone call meets no other thread. Of those that wait, one
polls the socket for all, and the rest sleep until their result comes or the role falls vacant.
A background thread, the keeper, exists only while there are holds or chores, and for a moment after
a lock, so that a run of locks shares one.

Only the primitive locks are used: the ones written in Python can be left broken by an interrupt.

Threads may be green, and may have become so after the link was made. Its lock then can't tell
them apart, so nothing that might switch to another is done under it. Whatever a thread waits on
is made when it is needed, and so is of the kind that is in force.
"""

from __future__ import annotations

import _thread
import contextlib
import os
import select
import socket
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from . import _green
from ._address import Address
from ._batch import rounds
from ._call import Call
from ._green import GreenPoll
from ._lease import Lease
from ._link import LONGEST_NAP, Link

T = TypeVar("T")


class _Waiter:
    """A thread that is waiting for calls."""

    __slots__ = (
        "bell",
        "listening_to",
        "nap",
        "new",
        "pending",
        "poll",
        "started",
        "thread",
        "until",
    )

    def __init__(self, calls: list[Call[Any]], *, new: bool, started: bool = True) -> None:
        self.pending = calls[:]
        self.new = new
        self.started = started
        self.thread = threading.get_ident() if started else 0
        self.until = self.nap = 0.0
        self.poll: select.poll | GreenPoll | None = None  # set while it is the poller
        self.listening_to: Call[Any] | None = None
        self.bell = threading.Lock()
        self.bell.acquire()


class ThreadedLink(Link):
    def __init__(self, address: Address, timeout: float) -> None:
        super().__init__(address, timeout)
        self._poller: _Waiter | None = None
        self._sleepers: dict[_Waiter, None] = {}
        self._keeper: _Waiter | None = None
        self._keeper_thread: threading.Thread | None = None
        self._alarm: tuple[socket.socket, socket.socket] | None = None  # ends a poll early
        self._rung = False
        self._last_poll: select.poll | GreenPoll | None = None
        self._green = False
        self._watching: tuple[socket.socket | None, bool] | None = None

    def run(self, calls: list[Call[Any]]) -> None:
        """Take calls to their results. If this raises, the caller must add them to `abandoned`."""
        for part in rounds(calls):
            self._wait(_Waiter(part, new=True))

    def result(self, call: Call[T]) -> T:
        """Run one call, and clean up after it if it is interrupted."""
        try:
            self._wait(_Waiter([call], new=True))
            return call.value()
        except BaseException as error:
            if error is not call.result:
                self.abandoned.append([call])
                self.tidy()
            raise

    def wait(self, call: Call[Any]) -> None:
        """Wait for a chore."""
        self._wait(_Waiter([call], new=False))

    def change(self, change: Callable[..., None], *arguments: Any) -> None:
        def apply(now: float) -> None:
            change(*arguments, now)
            self._step(now, self._poller is None and bool(self.session.calls))
            self._rouse()

        if self.pid == os.getpid():
            self.guarded(apply)
            self._start_keeper()

    def end(self, lease: Lease) -> None:
        """End a hold and wait for its release, which the caller sends without waking the keeper."""
        if self.pid == os.getpid():
            self.guarded(self.session.end, lease)
            self._wait(_Waiter([] if lease.release is None else [lease.release], new=False))

    def finish_chores(self) -> None:
        while chores := self.guarded(lambda now: list(self.session.chores)):
            self.wait(chores[0])
        self.join_keeper()

    def join_keeper(self) -> None:
        """Wait for the background thread to end, if it has been dismissed."""
        thread = self._keeper_thread
        if thread is not None and self._keeper is None:
            thread.join(LONGEST_NAP)

    def _wait(self, waiter: _Waiter) -> None:
        try:
            while True:
                again = self.guarded(self._turn, waiter)
                if self._keeper is not None:
                    self._start_keeper()
                if not again:
                    return
                if waiter.poll is not None:
                    waiter.poll.poll(waiter.nap * 1000)
                else:
                    waiter.bell.acquire(timeout=waiter.nap)
        except BaseException:
            self.change(lambda now: self._leave(waiter))
            raise

    def _turn(self, waiter: _Waiter, now: float) -> bool:
        """Make what progress can be made, and report whether the waiter must wait again."""
        if not self.pid:
            raise RuntimeError("the process forked during this call, which stays the parent's")
        pending = waiter.pending
        if waiter.new:
            waiter.new = False
            self.session.start(pending, now)
        else:
            self._leave(waiter)
        poller = self._poller
        # A poller can't poll while its own thread runs a signal handler, and one
        # that is long overdue was interrupted again on its way out.
        if poller is not None and (
            poller.thread == waiter.thread or now > poller.until + LONGEST_NAP
        ):
            self._depose(poller)
        self._step(now, self._poller is None)
        while pending and pending[-1].result is not None:
            pending.pop()
        if pending or waiter is self._keeper:
            self._prepare_to_wait(waiter, now)
        self._rouse(waiter)
        return bool(pending) or waiter is self._keeper

    def _prepare_to_wait(self, waiter: _Waiter, now: float) -> None:
        pending = waiter.pending
        waiter.until = min(self._next_step(), now + LONGEST_NAP)
        if self._poller is None and (pending or self.session.chores):
            waiter.poll = self._poll()
            self._poller = waiter
        elif pending:
            if waiter.listening_to is not pending[-1]:
                pending[-1].listeners += (lambda: self._wake(waiter),)
                waiter.listening_to = pending[-1]
            self._sleepers[waiter] = None
            waiter.until = now + LONGEST_NAP
        waiter.nap = waiter.until - now if waiter.until > now else 0.0

    def _poll(self) -> select.poll | GreenPoll:
        """Return a poll for what the session needs now."""
        if self._alarm is None:
            self._watching = None
            self._alarm = socket.socketpair()
        watching = (self._socket, self.session.output != b"")
        green = _green.patched()
        if watching != self._watching or green != self._green or self._last_poll is None:
            for end in self._alarm:
                end.setblocking(False)  # whatever socket.setdefaulttimeout says
            poll = GreenPoll() if green else select.poll()
            poll.register(self._alarm[0], select.POLLIN)
            if self._socket is not None:
                poll.register(self._socket, select.POLLIN | (select.POLLOUT if watching[1] else 0))
            self._last_poll, self._watching, self._green = poll, watching, green
        if self._rung:
            self._rung = False
            with contextlib.suppress(BlockingIOError):
                self._alarm[0].recv(4096)
        return self._last_poll

    def _depose(self, poller: _Waiter) -> None:
        self._wake(poller)
        self._watching = None  # it may still be inside its poll, which can't be shared
        self._poller = None

    def _leave(self, waiter: _Waiter) -> None:
        if self._poller is waiter:
            self._poller = None
        waiter.poll = None
        self._sleepers.pop(waiter, None)

    def _wake(self, waiter: _Waiter) -> None:
        if waiter.poll is None:
            if waiter.bell.locked():
                waiter.bell.release()
        elif self._alarm is not None:
            self._rung = True
            with contextlib.suppress(BlockingIOError):
                self._alarm[1].send(b"\0")

    def _has_news_for(self, poller: _Waiter) -> bool:
        return (
            self._watching != (self._socket, self.session.output != b"")
            or self._next_step() < poller.until
            or (bool(poller.pending) and poller.pending[-1].result is not None)
        )

    def _rouse(self, awake: _Waiter | None = None) -> None:
        """Wake whichever other threads have something new to do."""
        session, poller, keeper = self.session, self._poller, self._keeper
        if poller is not None:
            if poller is not awake and self._has_news_for(poller):
                self._wake(poller)
        elif self._sleepers:
            self._wake(next(iter(self._sleepers)))
        elif session.closed:
            self._close_alarm()
        if keeper is None:
            if session.chores or session.leases:
                self._keeper = _Waiter([], new=False, started=False)
        elif not (session.chores or session.leases or session.linger_until):
            self._wake(keeper)
            self._keeper = None
        elif poller is None and (session.chores or session.timer < keeper.until):
            self._wake(keeper)

    def _start_keeper(self) -> None:
        """Give a new keeper its thread. If several callers do so at once, one thread stays."""
        keeper = self._keeper
        if keeper is None or keeper.started:
            return
        thread = None
        try:
            if _green.patched():
                # A green `Thread` lives on in a forked child, and there upsets `threading`.
                _thread.start_new_thread(self._keep, (keeper,))
            else:
                thread = threading.Thread(None, self._keep, "allocdb", [keeper], daemon=True)
                thread.start()
        except RuntimeError as error:
            self.guarded(self._do_without, keeper, f"no thread can be started to renew it: {error}")
        else:
            keeper.started, self._keeper_thread = True, thread

    def _keep(self, keeper: _Waiter) -> None:
        def claim(now: float) -> bool:
            # It can get here before its starter goes on, and must not start another.
            keeper.thread, keeper.started = keeper.thread or threading.get_ident(), True
            return keeper.thread == threading.get_ident()

        try:
            if self.guarded(claim):
                self._wait(keeper)
        except BaseException as error:
            if (
                self.pid == os.getpid()
            ):  # or else this is a green thread, which lived on in a forked child
                self.guarded(self._do_without, keeper, f"its renewing thread died: {error!r}")
                raise

    def _do_without(self, keeper: _Waiter, reason: str, now: float) -> None:
        """Give up the holds. Callers still do the chores, and ask for a keeper again."""
        if self._keeper is keeper:
            self._keeper = None
            self.session.lose_all(reason)

    def _repair(self, now: float) -> None:
        super()._repair(now)
        self._rung = True

    def _close_alarm(self) -> None:
        alarm, self._alarm = self._alarm, None
        for end in alarm or ():
            end.close()

    def disown(self) -> None:
        super().disown()
        if isinstance(self._last_poll, GreenPoll):
            self._last_poll.close()
        self._close_alarm()
