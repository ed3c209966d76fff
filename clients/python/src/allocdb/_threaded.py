"""Waiting with threads.

Callers do the I/O themselves, so a lone call meets no other thread. Of those that wait, one
polls the socket for all, and the rest sleep until their result comes or the role falls vacant.
A background thread, the keeper, exists only while there are holds or chores.

Only the primitive locks are used: the ones written in Python can be left broken by an interrupt.
"""

from __future__ import annotations

import contextlib
import os
import select
import socket
import threading
from collections.abc import Callable
from typing import Any

from ._address import Address
from ._batch import rounds
from ._call import Call
from ._link import LONGEST_NAP, Link


class _Waiter:
    """A thread that is waiting for calls."""

    poll: select.poll | None = None
    """What it is polling, if it is the poller."""
    watching: tuple[socket.socket | None, bool] = (None, False)
    until = 0.0
    nap = 0.0
    listening_to: Call[Any] | None = None

    def __init__(self, calls: list[Call[Any]], *, new: bool) -> None:
        self.pending = calls[:]
        self.new = new
        self.thread = threading.get_ident()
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

    def run(self, calls: list[Call[Any]]) -> None:
        """Take calls to their results. If this raises, the caller must `abandon` them."""
        for part in rounds(calls):
            self._wait(_Waiter(part, new=True))

    def wait(self, call: Call[Any]) -> None:
        """Wait for a chore."""
        self._wait(_Waiter([call], new=False))

    def abandon(self, calls: list[Call[Any]]) -> None:
        self.change(self.session.abandon, calls)

    def change(self, change: Callable[..., None], *arguments: Any) -> None:
        """Change the session without waiting for what follows from it."""

        def apply(now: float) -> None:
            change(*arguments, now)
            self._step(now, read=self._poller is None)
            self._rouse()

        if self.pid == os.getpid():
            self.guarded(apply)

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
            while self.guarded(self._turn, waiter):
                if waiter.poll is not None:
                    waiter.poll.poll(waiter.nap * 1000)
                else:
                    waiter.bell.acquire(timeout=waiter.nap)
        except BaseException:
            self.change(lambda now: self._leave(waiter))
            raise

    def _turn(self, waiter: _Waiter, now: float) -> bool:
        """Make what progress can be made, and report whether the waiter must wait again."""
        if self.pid != os.getpid():
            raise RuntimeError("the process forked during this call, which stays the parent's")
        self._leave(waiter)
        poller = self._poller
        # A poller can't poll while its own thread runs a signal handler, and one
        # that is long overdue was interrupted again on its way out.
        if poller is not None and (
            poller.thread == threading.get_ident() or now > poller.until + LONGEST_NAP
        ):
            self._poller = None
        pending = waiter.pending
        if waiter.new:
            waiter.new = False
            self.session.start(pending, now)
        self._step(now, read=self._poller is None)
        while pending and pending[-1].result is not None:
            pending.pop()
        keeping = waiter is self._keeper
        if pending and waiter.listening_to is not pending[-1]:
            waiter.listening_to = pending[-1]
            pending[-1].listeners += (lambda: self._wake(waiter),)
        if pending or keeping:
            waiter.until = min(self._next_step(), now + LONGEST_NAP)
            if self._poller is None and (pending or self.session.chores):
                self._begin_poll(waiter)
            elif pending:
                self._sleepers[waiter] = None
                waiter.until = now + LONGEST_NAP
            waiter.nap = max(0.0, waiter.until - now)
        self._rouse()
        return bool(pending) or waiter is self._keeper

    def _begin_poll(self, waiter: _Waiter) -> None:
        if self._alarm is None:
            alarm = socket.socketpair()
            for end in alarm:
                end.setblocking(False)
            self._alarm, self._rung = alarm, False
        if self._rung:
            self._rung = False
            with contextlib.suppress(BlockingIOError):
                self._alarm[0].recv(4096)
        poll = select.poll()
        poll.register(self._alarm[0], select.POLLIN)
        writing = bool(self.session.output)
        if self._socket is not None:
            poll.register(self._socket, select.POLLIN | (select.POLLOUT if writing else 0))
        waiter.poll, waiter.watching = poll, (self._socket, writing)
        self._poller = waiter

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

    def _rouse(self) -> None:
        """Wake whichever threads have something new to do."""
        session, poller, keeper = self.session, self._poller, self._keeper
        if poller is not None:
            watching = (self._socket, bool(session.output))
            if poller.watching != watching or self._next_step() < poller.until:
                self._wake(poller)
        elif self._sleepers:
            self._wake(next(iter(self._sleepers)))
        elif session.closed:
            self._close_alarm()
        if not session.chores and not session.leases:
            if keeper is not None:
                self._wake(keeper)
                self._keeper = None
                if self._poller is keeper:
                    self._poller = None
                    self._rouse()
        elif keeper is None:
            self._start_keeper()
        elif poller is None and (session.chores or session.timer < keeper.until):
            self._wake(keeper)

    def _start_keeper(self) -> None:
        keeper = _Waiter([], new=False)

        def keep() -> None:
            keeper.thread = threading.get_ident()
            self._wait(keeper)

        thread = threading.Thread(target=keep, name="allocdb", daemon=True)
        try:
            thread.start()
        except RuntimeError:
            # No thread can be had, as at exit. Callers still do the chores, and a hold
            # that misses its renewals is reported lost.
            return
        self._keeper, self._keeper_thread = keeper, thread

    def _repair(self, now: float) -> None:
        super()._repair(now)
        self._rung = True

    def _close_alarm(self) -> None:
        alarm, self._alarm = self._alarm, None
        for end in alarm or ():
            end.close()

    def disown(self) -> None:
        super().disown()
        self._close_alarm()
