"""Becoming the one user of a reservation that others may know of too, without I/O.

The sidecar lets a new user in only once all the time that it promised to the last has passed.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

from . import _commands, _explain
from . import _wire as wire
from ._call import Call
from ._commands import Command
from ._errors import Refused
from ._models import Reservation

Step = Call[Any] | float
"""A call to take to its result, or seconds to sleep."""

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 1.0


def enter(
    request: Command[Reservation], found: Call[Reservation], clock: Callable[[], float]
) -> Generator[Step, None, Call[Reservation]]:
    """Enter the reservation that a hold's `request` led to. Return the call that did it."""
    held, store = found.value(), found.store
    # Without a user this promises nobody anything, so it can't keep us out.
    keep_alive = _commands.extend(held.id, holder=request.holder, ttl=0)
    keep_alive.ttl = request.ttl
    command = replace(keep_alive, kind=wire.ENTER, user=request.user)
    wait_ends = found.started + request.wait_seconds
    third = (request.ttl or 0) / 3e9
    first_promise, extend_at, pause = None, -math.inf, _FIRST_PAUSE
    while True:
        entry = Call(command, store)
        yield entry
        refusal = entry.result
        if isinstance(refusal, Reservation):
            if refusal.reduced:  # perhaps by the block that it has waited for
                read = Call(_commands.get_reservation(held.id), store)
                yield read
                request.complete(held := read.value())
            refusal.resources, refusal.claims = held.resources, held.claims
            return entry
        if not isinstance(refusal, Refused) or refusal.code != "reservation_in_use":
            if request.key is not None and isinstance(refusal, Refused):
                yield from _raise_if_over(request, Call(_commands.get_reservation(held.id), store))
            raise refusal
        left = 0.0
        if refusal.obstacle is not None:
            left = refusal.obstacle.expires_in or 0.0
            first_promise = first_promise or refusal.obstacle.until
            # A promise that stands still may be a dead process's, which is always outwaited.
            if refusal.obstacle.until > first_promise and clock() >= wait_ends:
                raise refusal
        if clock() >= extend_at:
            extend_at = clock() + third
            yield Call(keep_alive, store)  # if it fails for good, so does the next enter
        yield max(0.0, min(pause, left + _FIRST_PAUSE, extend_at - clock()))
        pause = min(2 * pause, _LONGEST_PAUSE)


def _raise_if_over(request: Command[Any], read: Call[Reservation]) -> Generator[Step, None, None]:
    """Answer as a repeat of the key would, if the reservation has ended or been confirmed."""
    yield read
    now = read.result
    if isinstance(now, Reservation) and (now.state, now.holder) != ("reserved", request.holder):
        now.replayed = True
        raise _explain.no_longer_held(request, now)
