"""Reservations that renew themselves for the length of a `with` block."""

from __future__ import annotations

import asyncio
import copy
import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

from . import _arguments, _commands, _entry, _explain, _lock
from . import _wire as wire
from ._arguments import Duration, Flag
from ._call import CLOSED, Call
from ._claims import Parts, Request
from ._commands import Command
from ._errors import HoldLost, OutcomeUnknown, Refused, Unavailable
from ._lease import Lease
from ._link import clock
from ._looped import LoopedLink
from ._models import Claim, Reservation
from ._steward import GLANCE
from ._threaded import ThreadedLink

L = TypeVar("L", ThreadedLink, LoopedLink)

_log = logging.getLogger("allocdb")
_FIRST_EXTENSIONS = 3


def hold(
    resources: Request | None = None,
    *,
    pool: str | None = None,
    count: int | None = None,
    holder: str,
    ttl: Duration,
    wait: Duration = 0,
    key: str | None = None,
    cancel: Flag | None = None,
) -> Command[Reservation]:
    if resources is not None and pool is None and count is None:
        return _commands.reserve(
            resources, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
    if resources is None and pool is not None:
        count = 1 if count is None else count
        return _commands.reserve_any(
            pool, count, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
    raise TypeError("hold() takes either resources, or pool and count")


class _Hold(Generic[L]):
    _blocking: ClassVar[bool]

    def __init__(
        self, get_link: Callable[[], L], command: Command[Reservation], raise_if_lost: bool = False
    ) -> None:
        self._get_link: Callable[[], L] = get_link
        self._link: L = get_link()
        self._request = command
        self._raise_if_lost = raise_if_lost
        self._is_confirmed = False
        self._entries = itertools.count()
        self._calls: list[Call[Any]] = []
        self._lease: Lease | None = None

    def _held(self) -> Lease:
        if self._lease is None:
            raise RuntimeError("nothing is held until the hold's `with` block is entered")
        return self._lease

    @property
    def id(self) -> int:
        """The reservation's id."""
        return self._held().reservation.id

    @property
    def token(self) -> int:
        """The fencing token, to show to whatever the resources guard."""
        return self._held().reservation.token

    @property
    def holder(self) -> str:
        return self._held().reservation.holder

    @property
    def resources(self) -> list[str]:
        return self._held().reservation.resources[:]

    @property
    def claims(self) -> tuple[Claim, ...]:
        """What each claim has, in the request's order. Empty if it asked only for names."""
        return copy.deepcopy(self._held().reservation.claims)

    @property
    def lost(self) -> bool:
        """Whether the hold can no longer be trusted. It turns true before the TTL can run out."""
        return self.lost_reason is not None

    @property
    def lost_reason(self) -> str | None:
        """Why the hold is lost, with the refusal of its last renewal if there was one."""
        lease = self._held()
        if self._link.pid != os.getpid():
            return "it belongs to the process that this one was forked from"
        return lease.check(clock())

    def _begin(self) -> None:
        if next(self._entries):  # one step, since threads may race to enter
            what = "lock" if self._request.kind == wire.LOCK else "hold"
            raise RuntimeError(f"a {what} can be entered once; call {what}() again")
        self._link = self._get_link()

    def _acquire(self) -> Iterator[_entry.Step]:
        """Yield each step that must be taken before work can start."""
        # It is drawn here, since a hold may be made before a fork and entered by every child.
        user = int.from_bytes(os.urandom(8), "little") or 1
        if self._request.kind == wire.LOCK:
            steps = self._lock_steps(user)
        else:
            steps = self._steps(replace(self._request, user=user))
        for step in steps:
            if isinstance(step, Call):
                self._calls[1:] = [step]  # only the first and the latest can need cleaning up
                yield step
            else:
                yield from self._pause(step)

    def _lock_steps(self, user: int) -> Iterator[_entry.Step]:
        seat = _lock.Seat(self._link.path, self._request.subject)
        seat.check(blocking=self._blocking)
        started, waited = clock(), 0.0
        for attempts in itertools.count(1):
            try:
                yield from self._steps(_lock.attempt(self._request, user, waited))
                break
            except (Refused, OutcomeUnknown) as error:
                waited, first = clock() - started, self._calls[0]
                if not _lock.outdated(error, first, attempts) and (
                    waited >= self._request.wait_seconds
                    or not _lock.worth_another(error, first, attempts)
                ):
                    raise
                self._calls.clear()
                self._lease = None
        seat.take(self._held())

    def _steps(self, request: Command[Reservation]) -> Iterator[_entry.Step]:
        adopting = request.kind == wire.ENTER
        grant = Call(_commands.get_reservation(request.subject) if adopting else request)
        yield grant
        fresh = not (grant.value().replayed or grant.waited)
        if adopting or (self._link.session.has_users and not fresh):
            grant = yield from _entry.enter(request, grant, clock)
        self._lease = lease = Lease(grant, self, request)
        for _ in range(_FIRST_EXTENSIONS):
            if clock() < lease.renew_at:
                break
            extension = lease.extension()
            yield extension
            extension.value()
            lease.renewed(extension)
        if clock() >= lease.trusted_until:
            raise Unavailable(
                "the hold was given up: the sidecar takes longer than its ttl to reply"
            )
        self._link.change(self._link.session.keep, lease)
        if lease.loss is not None:
            raise Unavailable(f"the hold was given up: {lease.loss}")

    def _pause(self, seconds: float) -> Iterator[float]:
        until, cancel = clock() + seconds, self._request.cancel
        while True:
            if cancel is not None and cancel.is_set():
                raise _explain.cancelled(self._request)
            if self._link.session.closed:
                raise Unavailable(f"the hold was given up: {CLOSED}")
            if (left := until - clock()) <= 0:
                return
            yield min(left, GLANCE)

    def _give_up(self) -> None:
        self._link.tidy()
        if self._lease is not None:
            # What has a key or was adopted stays, since its owner may come back for it.
            request = self._request
            self._lease.let_go |= request.key is not None or request.kind == wire.ENTER
            self._end()

    def _end(self) -> Call[Any] | None:
        """Start the release, and return it. A forked child leaves its parent's hold alone."""
        lease = self._held()
        self._link.change(self._link.session.end, lease)
        return lease.release if self._link.pid == os.getpid() else None

    def _partial_release(self, only: Parts, key: str | None) -> Call[Reservation]:
        call = self._held().partial_release(only, key)
        if self._link.pid != os.getpid():
            raise _explain.refused(call.command, "invalid_state", self.lost_reason or "")
        return call

    def _confirmation(self, key: str | None) -> Call[Reservation]:
        lease = self._held()
        call = lease.confirmation(key)
        if self.lost or lease.ended:
            reason = self.lost_reason or "it has ended"
            refusal = Refused(f"the hold cannot be confirmed: {reason}", "invalid_state")
            if self._is_confirmed:
                refusal.state = "confirmed"
            elif isinstance(lease.cause, Refused):
                refusal.state = lease.cause.state
            raise refusal from lease.cause
        self._link.change(self._link.session.confirming, lease)
        return call

    def _confirmed(self, call: Call[Reservation]) -> Reservation:
        lease = self._held()
        if isinstance(call.result, Refused | Unavailable):
            lease.lose(str(call.result), call.result)
            lease.let_go = False
        lease.ended, self._is_confirmed = True, isinstance(call.result, Reservation)
        return call.value()

    def _report(self, release: Call[Any] | None, *, raising: bool) -> None:
        """Tell how the hold ended. An exception that is leaving the block is never replaced."""
        lease = self._held()
        lease.take_release(clock())
        # A confirm that succeeds shows that nobody else came in, however late its reply was.
        if self._raise_if_lost and self.lost and not (raising or self._is_confirmed):
            request = self._request
            what = f"lock {request.subject!r}" if request.kind == wire.LOCK else "hold"
            message = f"the {what} of reservation {self.id} was lost: {self.lost_reason}"
            raise HoldLost(message, lease.cause.code if lease.cause else None) from lease.cause
        if lease.loss is not None:
            _log.warning("the hold of reservation %d was lost: %s", self.id, self.lost_reason)
        elif release is not None and isinstance(release.result, Unavailable | OutcomeUnknown):
            _log.warning("reservation %d is left to expire: %s", self.id, release.result)

    def _naps(self, timeout: Duration | None) -> Iterator[float]:
        lease = self._held()
        until = math.inf if timeout is None else clock() + _arguments.seconds(timeout, "timeout")
        while not self.lost and not lease.ended and (now := clock()) < until:
            yield max(0.0, min(GLANCE, until - now, lease.trusted_until - now))


class Hold(_Hold[ThreadedLink]):
    """What `Client.hold`, `adopt` and `lock` return: a context manager, which yields itself."""

    _blocking = True

    def __enter__(self) -> Hold:
        self._begin()
        try:
            for step in self._acquire():
                if isinstance(step, Call):
                    self._link.run([step])
                else:
                    time.sleep(step)
        except BaseException:
            self._link.abandoned.append(self._calls)
            self._give_up()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        lease = self._held()
        try:
            self._link.end(lease)
        except BaseException:
            self._end()
            raise
        self._link.join_keeper()
        self._report(lease.release, raising=any(exception[:1]))

    def release(self, *, only: Parts, key: str | None = None) -> Reservation:
        """Give back a part, and go on holding the rest. Stop using the part first."""
        return self._link.result(self._partial_release(only, key))

    def confirm(self, *, key: str | None = None) -> Reservation:
        """End the hold by confirming it. Unless that surely failed, it is not released."""
        call = self._confirmation(key)
        self._link.run([call])
        return self._confirmed(call)

    def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Wait until the hold is lost, its block is left or `timeout` passes. Return `lost`."""
        for nap in self._naps(timeout):
            time.sleep(nap)
        return self.lost


class AsyncHold(_Hold[LoopedLink]):
    """What `AsyncClient.hold`, `adopt` and `lock` return: a `Hold` for `async with`."""

    _blocking = False

    async def __aenter__(self) -> AsyncHold:
        self._begin()
        try:
            for step in self._acquire():
                if isinstance(step, Call):
                    await self._link.run([step])
                else:
                    await asyncio.sleep(step)
        except BaseException:
            self._link.abandoned.append(self._calls)
            self._give_up()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        release = self._end()
        if release is not None:
            await self._link.wait(release)
        self._report(release, raising=any(exception[:1]))

    async def release(self, *, only: Parts, key: str | None = None) -> Reservation:
        """Give back a part, and go on holding the rest. Stop using the part first."""
        call = self._partial_release(only, key)
        await self._link.complete([call])
        return call.value()

    async def confirm(self, *, key: str | None = None) -> Reservation:
        """End the hold by confirming it. Unless that surely failed, it is not released."""
        call = self._confirmation(key)
        await self._link.run([call])
        return self._confirmed(call)

    async def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Wait until the hold is lost, its block is left or `timeout` passes. Return `lost`."""
        for nap in self._naps(timeout):
            await asyncio.sleep(nap)
        return self.lost
