"""What a lock adds to a hold: its terms, and knowing who is inside one. No I/O."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import os
import threading
import weakref
from dataclasses import dataclass
from typing import Any

from . import _arguments as check
from . import _claims
from . import _wire as wire
from ._arguments import Duration, Flag
from ._call import Call
from ._commands import Command
from ._errors import AlreadyLocked, Error, InvalidArgument
from ._lease import Lease
from ._models import Reservation

_TTL = 30 * 10**9
_FOREVER = 1 << 96
_LAPSES = ("wait_timeout", "reservation_expired", "reservation_retired", "retry_window_passed")
_QUICK_ATTEMPTS = 3
_ABSENCE = 1.0
"""An await that left this long after its request may have come too late to keep the place."""


def terms(
    name: str,
    *,
    shared: bool,
    wait: Duration | None,
    ttl: Duration | None,
    holder: str | None,
    cancel: Flag | None,
) -> Command[Reservation]:
    """Return what a lock asks for. Only an `attempt` at it is sent."""
    if not isinstance(name, str):
        raise check.wrong_type("name", "a str", name)
    claim = _claims.Shared(name) if shared else name
    command: Command[Reservation] = Command(wire.LOCK, subject=name, claims=(claim,))
    command.tail = b"\1\0" + _claims.encode_one(claim)
    if holder is not None:
        command.head, command.holder = check.name(holder, "holder"), holder
    if ttl is not None:
        command.ttl = check.nanoseconds(ttl, "ttl")
    command.wait = _FOREVER if wait is None else check.nanoseconds(wait, "wait")
    command.cancel = check.flag(cancel, "cancel")
    return command


def attempt(lock: Command[Reservation], user: int, waited: float) -> Command[Reservation]:
    holder = lock.holder or f"{_host()}:{os.getpid()}:{user:016x}"
    return Command(
        wire.LOCK,
        lock.head or check.name(holder, "holder"),
        lock.subject,
        holder=holder,
        ttl=_TTL if lock.ttl is None else lock.ttl,
        wait=lock.wait and max(1, lock.wait - int(waited * 1e9)),
        tail=lock.tail,
        cancel=lock.cancel,
        user=user,
        claims=lock.claims,
        needs="locks",
        any_ttl=lock.ttl is None,
    )


def outdated(error: Error, first: Call[Any], attempts: int) -> bool:
    """Report whether an attempt was fitted to limits that a cluster has lowered since."""
    fitted_ttl = error.code == "ttl_out_of_range" and first.command.any_ttl
    return (fitted_ttl or error.code == "wait_out_of_range") and attempts < _QUICK_ATTEMPTS


def worth_another(error: Error, first: Call[Any], attempts: int) -> bool:
    """Report whether an attempt ended for a reason that says nothing about the lock."""
    if error.code == "wait_withdrawn":  # by the sidecar if it lost touch, or else on purpose
        return first.unsure or first.last_sent - first.first_sent > _ABSENCE
    # A ttl that is too short for any grant to arrive in must not be tried for ever.
    return error.code in _LAPSES and (first.waited or attempts < _QUICK_ATTEMPTS)


@functools.cache
def _host() -> str:
    host = os.uname().nodename
    try:
        return host if len(check.name(host, "host")) <= wire.MAX_NAME // 2 else "host"
    except InvalidArgument:
        return "host"


@dataclass(slots=True)
class _Inside:
    lease: weakref.ref[Lease]
    task: object
    token: contextvars.Token[None]

    def is_in_this_context(self) -> bool:
        try:
            _probe.reset(self.token)  # which only the context that made a token can do
        except (ValueError, RuntimeError):
            return False
        self.token = _probe.set(None)
        return True


_probe: contextvars.ContextVar[None] = contextvars.ContextVar("allocdb_lock")
_inside: dict[tuple[int, int, str, str], dict[Seat, _Inside]] = {}
"""By process, thread, socket and name. It has no mutex, since a finalizer may leave a block: a race
with another thread's leaving can at worst lose an entry, and with it only the early error."""


class Seat:
    """A thread's or task's place inside a lock, known to every client of the same socket."""

    __slots__ = ("_key", "_looping", "_task")

    def __init__(self, path: str, name: str) -> None:
        self._key = (os.getpid(), threading.get_ident(), path, name)
        try:
            task, self._looping = asyncio.current_task(), True
        except RuntimeError:
            task, self._looping = None, False
        self._task = task and weakref.ref(task)  # a forgotten task must still be collected

    def check(self, *, blocking: bool) -> None:
        """Raise if the caller would wait for itself."""
        for seat, other in list(_inside.get(self._key, {}).items()):
            lease = other.lease()
            if lease is None or lease.ended or lease.owner() is None:
                seat.leave()
                continue
            if not self._looping:
                # A server's worker thread can enter a generator's block for one request, and then
                # serve another. It gives each a context of its own.
                own = other.is_in_this_context()
            else:  # to block a loop is to stop all of its tasks
                own = blocking or other.task is None or other.task == self._task
            if own:
                who = "thread" if blocking or other.task is None else "task"
                raise AlreadyLocked(
                    f"lock {self._key[3]!r}: this {who} holds it already, as reservation "
                    f"{lease.reservation.id}, and would wait for itself; a lock is not reentrant"
                )

    def take(self, lease: Lease) -> None:
        lease.on_end = self.leave
        inside = _Inside(weakref.ref(lease), self._task, _probe.set(None))
        _inside.setdefault(self._key, {})[self] = inside

    def leave(self) -> None:
        others = _inside.get(self._key, {})
        others.pop(self, None)
        if not others:
            _inside.pop(self._key, None)
