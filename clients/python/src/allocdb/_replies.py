"""Decoding of replies. Each function takes a whole body, and raises one of MALFORMED."""

import json
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import _wire as wire
from ._models import Claim, Event, Obstacle, Pool, Receipt, Reservation, Resource, Snapshot

MALFORMED = (struct.error, IndexError, ValueError, RecursionError)

_START = 18  # where what the request adds to a result begins
head: Callable[[bytes], tuple[int, int, int, int]] = struct.Struct("<BBQQ").unpack_from
"""Read a result's code, flags, LSN and slot."""

_U16 = struct.Struct("<H").unpack_from
_WELCOME = struct.Struct("<H16sQ6I").unpack_from
_RESERVATION = struct.Struct("<QQQQBHB").unpack_from
_RESOURCE = struct.Struct("<QQQQQIBB").unpack_from
_POOL = struct.Struct("<5I").unpack_from
_EVENT = struct.Struct("<QIQQQBB").unpack_from
_PAGE = struct.Struct("<QQIH").unpack_from
_OBSTACLE = struct.Struct("<QBQ").unpack_from
_CLAIM = struct.Struct("<BI").unpack_from
_COUNTS = struct.Struct("<3I").unpack_from
_CHUNK = struct.Struct("<QI").unpack_from
_ABOUT_RESOURCE = frozenset(
    {wire.CREATE, wire.RESIZE, wire.DRAIN, wire.UNDRAIN, wire.DELETE, wire.ACKNOWLEDGE}
)


@dataclass(slots=True)
class Welcome:
    """What a hello tells. The four times are in slots."""

    version: int
    store: bytes
    slot_nanos: int
    retry_window: int
    history_window: int
    max_ttl: int
    max_wait: int
    max_bundle_size: int
    max_command_bytes: int

    def seconds(self, slots: int) -> float:
        return slots * self.slot_nanos / 1e9


@dataclass(slots=True)
class Page:
    records: list[Any]
    cursor: int
    next_lsn: int
    next_index: int


def welcome(body: bytes) -> Welcome:
    result = Welcome(*_WELCOME(body, _START))
    if not wire.VERSION <= result.version <= wire.USERS_VERSION:
        raise ValueError(f"the hello chose version {result.version}, which was not offered")
    if not 0 < result.slot_nanos < 2**63:
        raise ValueError("the hello has an impossible slot duration")
    return result


def _bytes(body: bytes, at: int, size: int) -> bytes:
    if at + size > len(body):
        raise ValueError("a reply ends too soon")
    return body[at : at + size]


def failure(body: bytes) -> str:
    """Return a failure's message, made safe to print."""
    text = _bytes(body, 3, _U16(body, 1)[0]).decode(errors="replace")
    return text if text.isprintable() else repr(text)


def _names(body: bytes, at: int, count: int) -> tuple[list[str], int]:
    names = []
    for _ in range(count):
        size = body[at]
        names.append(_bytes(body, at + 1, size).decode())
        at += 1 + size
    return names, at


def _reservation(body: bytes, at: int, lsn: int, slot: int, nanos: int) -> tuple[Reservation, int]:
    id, token, deadline, since, state, count, size = _RESERVATION(body, at)
    at += 36 + size
    holder = body[at - size : at].decode()
    pool = None
    resources: list[str] = []
    if body[at : at + 3] == b"\0\0\0":  # no pool and no names, as after most writes
        at += 3
    else:
        (pool,), at = _names(body, at, 1)
        resources, at = _names(body, at + 2, _U16(body, at)[0])
    name = wire.STATES[state & ~wire.HAS_TAIL]
    left = None
    if deadline >= slot and deadline:
        left = (deadline - slot) * nanos / 1e9
    elif name == "reserved":
        name = "expired"  # only the sidecar's own note of it is still to come
    age = (slot - since) * nanos / 1e9 if name != "retired" else 0.0
    record = Reservation(
        id, token, name, holder, resources, count, pool or None, left, age, False, lsn
    )
    return record, _claims(record, body, at) if state & wire.HAS_TAIL else at


def _claims(record: Reservation, body: bytes, at: int) -> int:
    """Read a reservation's tail into it, and return where that ends."""
    record.evicted, record.reduced = bool(body[at] & 1), bool(body[at] & 2)
    count, at = _U16(body, at + 1)[0], at + 3
    claims: list[Claim] = []
    for _ in range(count):
        kind, amount = _CLAIM(body, at)
        (name,), at = _names(body, at + 5, 1)
        if kind == wire.ANY:
            claims.append(Claim("any", None, name, amount, []))
            continue
        if kind != wire.PICKED:
            claims.append(Claim(wire.CLAIMS[kind], name, None, amount, []))
        record.resources.append(name)
        if record.token:
            claims[-1].resources.append(name)
    record.claims = tuple(claims)
    return at


def _counts(body: bytes, at: int, state: int) -> tuple[int, int, int, int]:
    """Return the capacity, the units used, the number of holders, and where they end."""
    if state & wire.HAS_TAIL:
        capacity, used, holders = _COUNTS(body, at)
        return capacity, used, holders, at + 12
    held = int(wire.STATES[state] != "available")
    return 1, held, held, at


def _resource(body: bytes, at: int, lsn: int, slot: int, nanos: int) -> tuple[Resource, int]:
    version, id, token, deadline, since, waiters, state, flags = _RESOURCE(body, at)
    (name, pool, holder), at = _names(body, at + 46, 3)
    capacity, used, holders, at = _counts(body, at, state)
    return Resource(
        name=name,
        pool=pool or None,
        state=wire.STATES[state & ~wire.HAS_TAIL],
        version=version,
        reservation_id=id or None,
        holder=holder or None,
        token=token or None,
        expires_in=max(0, deadline - slot) * nanos / 1e9 if deadline else None,
        age=(slot - since) * nanos / 1e9 if id else None,
        drained=bool(flags & 1),
        earmarked=bool(flags & 2),
        waiters=waiters,
        lsn=lsn,
        capacity=capacity,
        used=used,
        holders=holders,
        lock=bool(flags & 4),
    ), at


def _pool(body: bytes, at: int, lsn: int, slot: int, nanos: int) -> tuple[Pool, int]:
    total, available, held, drained, waiters = _POOL(body, at)
    (name,), at = _names(body, at + 20, 1)
    return Pool(name, total, available, held, drained, waiters, lsn), at


def _event(body: bytes, at: int, lsn: int, slot: int, nanos: int) -> tuple[Event, int]:
    lsn, index, version, id, token, cause, state = _EVENT(body, at)
    (name, pool, holder), at = _names(body, at + 38, 3)
    capacity, used, holders, at = _counts(body, at, state)
    if state & wire.HAS_TAIL:  # the oldest holder follows and is of no use here
        _, at = _names(body, at + 16, 1)
    return Event(
        name=name,
        pool=pool or None,
        cause=wire.CAUSES[cause],
        state=wire.STATES[state & ~wire.HAS_TAIL],
        version=version,
        reservation_id=id or None,
        holder=holder or None,
        token=token or None,
        lsn=lsn,
        index=index,
        capacity=capacity,
        used=used,
        holders=holders,
    ), at


_Record = Callable[[bytes, int, int, int, int], tuple[Any, int]]
_GETS: dict[int, _Record] = {
    wire.GET_RESOURCE: _resource,
    wire.GET_RESERVATION: _reservation,
    wire.GET_POOL: _pool,
}
_PAGES: dict[int, _Record] = {
    wire.LIST_RESOURCES: _resource,
    wire.LIST_RESERVATIONS: _reservation,
    wire.LIST_POOLS: _pool,
    wire.WATCH: _event,
}


def outcome_index(body: bytes) -> int:
    index: int = _U16(body, _START)[0]
    return index


def outcome(body: bytes, lsn: int, slot: int, nanos: int) -> Reservation | None:
    """Return the reservation that the result of a write or an await concerns."""
    if not body[_START + 2]:
        return None
    reservation = _reservation(body, _START + 3, lsn, slot, nanos)[0]
    reservation.replayed = body[1] & 1 == 1
    return reservation


def obstacle(body: bytes, lsn: int, slot: int, nanos: int) -> Obstacle | None:
    """Return what follows a refusal's outcome. Bytes that make no obstacle are unknown ones."""
    at = _START + 3
    if body[_START + 2]:
        at = _reservation(body, at, lsn, slot, nanos)[1]
    try:
        id, state, until = _OBSTACLE(body, at)
        (holder,), _ = _names(body, at + 17, 1)
    except MALFORMED:
        return None
    left = max(0, until - slot) * nanos / 1e9 if until else None
    return Obstacle(id, wire.STATES[state], holder, left, until) if id else None


def written(kind: int, body: bytes, lsn: int, slot: int, nanos: int) -> Reservation | Receipt:
    """Decode an `ok` to a write or an await."""
    reservation = outcome(body, lsn, slot, nanos)
    if kind in _ABOUT_RESOURCE:
        return Receipt(body[1] & 1 == 1, lsn)
    if reservation is None:
        raise ValueError("a reply lacks its reservation")
    return reservation


def answer(kind: int, body: bytes, lsn: int, slot: int, nanos: int) -> object:
    """Decode an `ok` to a query."""
    if kind in _GETS:
        return _GETS[kind](body, _START, lsn, slot, nanos)[0]
    if kind in _PAGES:
        cursor, next_lsn, next_index, count = _PAGE(body, _START)
        records, at = [], _START + 22
        for _ in range(count):
            record, at = _PAGES[kind](body, at, lsn, slot, nanos)
            records.append(record)
        return Page(records, cursor, next_lsn, next_index)
    if kind in (wire.PING, wire.HEALTH):
        return True
    total, size = _CHUNK(body, _START)
    data = _bytes(body, _START + 12, size)
    if kind == wire.STATUS:
        status = json.loads(data)
        if not isinstance(status, dict):
            raise ValueError("the status is not a JSON object")
        return status
    return (Snapshot(lsn, total), data) if kind == wire.BACKUP else Snapshot(lsn, total)
