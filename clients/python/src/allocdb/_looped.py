"""Waiting with asyncio. The loop's callbacks do the I/O, so there is no task to cancel or leak."""

import asyncio
import math
import os
from collections.abc import Callable
from typing import Any

from ._address import Address
from ._batch import rounds
from ._call import Call
from ._link import LONGEST_NAP, Link


class LoopedLink(Link):
    def __init__(self, address: Address, timeout: float) -> None:
        super().__init__(address, timeout)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._watched: int | None = None
        self._writing = False
        self._soon: asyncio.Handle | None = None
        self._later: asyncio.Handle | None = None
        self._later_at = math.inf

    async def run(self, calls: list[Call[Any]]) -> None:
        """Take calls to their results. If this raises, the caller must add them to `abandoned`."""
        for part in rounds(calls):
            self.start(part)
            for call in reversed(part):
                if call.result is None:
                    await self.wait(call)

    async def complete(self, calls: list[Call[Any]]) -> None:
        """Run calls, and clean up after them if the task is cancelled."""
        self.bind()
        try:
            await self.run(calls)
        except BaseException:
            self.abandoned.append(calls)
            self.tidy()
            raise

    def start(self, calls: list[Call[Any]]) -> None:
        self.bind()
        self.change(self.session.start, calls)

    async def wait(self, call: Call[Any]) -> None:
        if call.result is not None:
            return
        future = asyncio.get_running_loop().create_future()

        def wake() -> None:
            if not future.done() and not future.get_loop().is_closed():
                future.set_result(None)

        call.listeners += (wake,)
        await future

    def change(self, change: Callable[..., None], *arguments: Any) -> None:
        """What all tasks ask in one turn of the loop is sent together."""
        if self.pid != os.getpid():
            return
        self.guarded(change, *arguments)
        if self._soon is None and self._loop is not None and not self._loop.is_closed():
            self._soon = self._loop.call_soon(self.turn)

    def discard(self) -> None:
        if self._loop is not None and self._loop.is_running():
            self._loop.call_soon_threadsafe(super().discard)
        else:
            super().discard()
            self.turn()

    async def finish_chores(self) -> None:
        while self.session.chores:
            await self.wait(next(iter(self.session.chores)))
        self.turn()

    def bind(self) -> None:
        """Move to the running loop, as when a client outlives one `asyncio.run`."""
        loop = asyncio.get_running_loop()
        if loop is self._loop:
            return
        with self._lock:
            if self._loop is not None and self._loop.is_running():
                raise RuntimeError("this AsyncClient is in use by another event loop")
            self._unwatch()
            self._cancel_callbacks()
            self._loop = loop

    def turn(self) -> None:
        if self.pid == os.getpid():
            self.guarded(self._turn)

    def _timer_fired(self) -> None:
        self._later_at = math.inf
        self.turn()

    def _turn(self, now: float) -> None:
        self._soon = None
        self._step(now)
        loop, session = self._loop, self.session
        if loop is None:
            return
        if self._socket is not None:
            if self._watched is None:
                self._watched = self._socket.fileno()
                loop.add_reader(self._watched, self.turn)
            if session.output and not self._writing:
                loop.add_writer(self._watched, self.turn)
            elif self._writing and not session.output:
                loop.remove_writer(self._watched)
            self._writing = bool(session.output)
        if session.calls or session.leases:
            due = min(self._next_step(), now + LONGEST_NAP)
            if due < self._later_at:
                self._cancel_callbacks()
                self._later, self._later_at = loop.call_later(due - now, self._timer_fired), due
        elif session.closed:
            self._cancel_callbacks()

    def _cancel_callbacks(self) -> None:
        for handle in (self._soon, self._later):
            if handle is not None:
                handle.cancel()
        self._soon, self._later, self._later_at = None, None, math.inf

    def _unwatch(self) -> None:
        if self._watched is not None and self._loop is not None and not self._loop.is_closed():
            self._loop.remove_reader(self._watched)
            self._loop.remove_writer(self._watched)
        self._watched, self._writing = None, False

    def _hang_up(self) -> None:
        self._unwatch()
        super()._hang_up()

    def _repair(self, now: float) -> None:
        self._cancel_callbacks()
        super()._repair(now)
