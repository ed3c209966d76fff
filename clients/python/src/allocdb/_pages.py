"""Lists and watches, page by page, without I/O."""

from __future__ import annotations

import struct
from collections import deque
from typing import Generic, TypeVar, get_args

from . import _arguments as check
from . import _wire as wire
from ._call import Call
from ._commands import Command, fence
from ._errors import InvalidArgument, ProtocolError
from ._models import Event, Pool, Reservation, Resource
from ._names import ReservationState, ResourceFilter, ResourceState
from ._replies import Page

T = TypeVar("T")

_WATCH_NANOSECONDS = 3 * 10**9  # an idle watch is answered after about two seconds
_RESERVATION_STATES = tuple(state for state in get_args(ReservationState) if state != "retired")


class Pages(Generic[T]):
    """A position in a list or a watch. It moves only once a page has arrived whole."""

    def __init__(self, kind: int, before: bytes, position: bytes, after: bytes) -> None:
        self.records: deque[T] = deque()
        self.more = True
        self.cancel: check.Flag | None = None
        self.needs = ""
        self._kind = kind
        self._before, self._position, self._after = before, position, after
        self._store: bytes | None = None

    @property
    def from_now(self) -> bool:
        """Whether it is a watch that has yet to learn where it starts."""
        return self._kind == wire.WATCH and not any(self._position)

    def next_call(self) -> Call[Page]:
        command: Command[Page] = Command(self._kind, self._before + self._position + self._after)
        if self._kind == wire.WATCH and not self.from_now:
            command.wait = _WATCH_NANOSECONDS
        command.cancel, command.needs = self.cancel, self.needs
        return Call(command, self._store)

    def take(self, call: Call[Page]) -> None:
        page = call.value()
        if self._kind == wire.WATCH:
            position, more = struct.pack("<QI", page.next_lsn, page.next_index), True
            stuck = not page.next_lsn or (bool(page.records) and position == self._position)
        else:
            position, more = struct.pack("<Q", page.cursor), page.cursor != 0
            stuck = more and position == self._position
        if stuck:
            raise ProtocolError("protocol error: a page does not lead to the next")
        records = deque(page.records)
        self.records, self.more, self._position, self._store = records, more, position, call.store


def _filter(
    pool: str | None,
    holder: str | None,
    prefix: str | None,
    state: str | None = None,
    states: tuple[str, ...] = (),
) -> bytes:
    if state is not None and state not in states:
        raise InvalidArgument(f"state must be one of {', '.join(states)}; not {state!r}")
    return (
        bytes([0 if state is None else wire.STATES.index(state)])
        + check.optional_name(pool, "pool")
        + check.optional_name(holder, "holder")
        + check.prefix(prefix)
    )


def _listing(kind: int, required_lsn: int, filter: bytes) -> Pages[T]:
    no_limit = bytes(2)
    return Pages(kind, fence(required_lsn), bytes(8), no_limit + filter)


def list_resources(
    *,
    pool: str | None = None,
    holder: str | None = None,
    state: str | None = None,
    prefix: str | None = None,
    required_lsn: int = 0,
) -> Pages[Resource]:
    filter = _filter(pool, holder, prefix, state, get_args(ResourceFilter))
    return _listing(wire.LIST_RESOURCES, required_lsn, filter)


def list_reservations(
    *,
    resource: str | None = None,
    pool: str | None = None,
    holder: str | None = None,
    state: str | None = None,
    prefix: str | None = None,
    required_lsn: int = 0,
) -> Pages[Reservation]:
    filter = _filter(pool, holder, prefix, state, _RESERVATION_STATES)
    if resource is None:
        return _listing(wire.LIST_RESERVATIONS, required_lsn, filter)
    filter += check.name(resource, "resource")
    pages: Pages[Reservation] = _listing(wire.LIST_RESERVATIONS, required_lsn, filter)
    pages.needs = "listing reservations by resource"
    return pages


def list_pools(*, prefix: str | None = None, required_lsn: int = 0) -> Pages[Pool]:
    return _listing(wire.LIST_POOLS, required_lsn, _filter(None, None, prefix))


def watch(
    *,
    pool: str | None = None,
    holder: str | None = None,
    state: str | None = None,
    prefix: str | None = None,
    after: Event | int | None = None,
    cancel: check.Flag | None = None,
) -> Pages[Event]:
    if after is None:
        lsn, index = 0, 0
    elif isinstance(after, Event):
        lsn, index = after.lsn, after.index + 1
    else:
        lsn, index = check.integer(after, "after", 0, wire.MAX_U64 - 1) + 1, 0
    filter = _filter(pool, holder, prefix, state, get_args(ResourceState))
    pages: Pages[Event] = Pages(wire.WATCH, b"", struct.pack("<QI", lsn, index), filter)
    pages.cancel = check.flag(cancel, "cancel")
    return pages
