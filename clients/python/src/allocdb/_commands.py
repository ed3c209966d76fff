"""Every request, checked and encoded once. The methods of both clients and `Batch` call these."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from . import _arguments as check
from . import _claims
from . import _wire as wire
from ._arguments import Duration, Flag
from ._claims import Amount, AnyOf, Parts, Request, Wanted
from ._models import Claim, Pool, Receipt, Reservation, Resource, Snapshot

T = TypeVar("T")

_U16 = struct.Struct("<H").pack
_U32 = struct.Struct("<I").pack
_U64 = struct.Struct("<Q").pack
_TERMS = struct.Struct("<II").pack

SNAPSHOT_SECONDS = 600


@dataclass(slots=True)
class Command(Generic[T]):
    """A checked request whose result is a T. Its times become slots once a hello gives the unit."""

    kind: int
    head: bytes = b""
    subject: Any = None
    """What it is about: a name, a list of claims or a reservation id."""
    key: bytes | None = None
    holder: str = ""
    ttl: int | None = None
    wait: int = 0
    """Nanoseconds, like `ttl`. For a query, how long the sidecar may rightly take."""
    tail: bytes = b""
    cancel: Flag | None = None
    count: int = 0
    """How many of a pool it asks for, or the capacity that a create was given."""
    exist_ok: bool = False
    user: int = 0
    """Which block of a hold it comes from. It is no part of what a key stands for."""
    claims: tuple[Wanted, ...] = ()
    """What it asks for or gives back, unless it is a bundle of names or a `reserve_any`."""
    needs: str = ""
    """What in it protocol 1 lacks."""
    any_ttl: bool = False
    """Its `ttl` is a default, which gives way to the sidecar's limit."""

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # An OutcomeUnknown that an older client pickled lacks some fields.
        Command.__init__(self, **state[1])

    @property
    def wait_seconds(self) -> float:
        return min(self.wait, 1 << 96) / 1e9

    def claim(self, index: int) -> Wanted:
        """Return the claim that a refusal points at."""
        if self.claims:
            return self.claims[index]
        if self.kind == wire.RESERVE_ANY:
            return AnyOf(self.subject, self.count)
        name: str = self.subject[index] if self.kind == wire.RESERVE else self.subject
        return name

    def complete(self, grant: Reservation) -> None:
        """Add to a reserve's reservation what the sidecar leaves to the one who asked."""
        if self.kind == wire.RESERVE and not grant.resources:
            grant.resources = self.subject[:]
        elif self.kind == wire.RESERVE_ANY and self.claims:
            got = grant.resources[:]
            grant.claims = (Claim("any", None, self.subject, len(got), got),)

    def arguments(self, slot_nanos: int) -> bytes:
        if self.ttl is None:
            return self.head
        ttl = -(-self.ttl // slot_nanos)
        wait = -(-self.wait // slot_nanos)
        if ttl > wire.MAX_U32 or wait > wire.MAX_U32:
            ttl, wait = min(ttl, wire.MAX_U32), min(wait, wire.MAX_U32)
        return self.head + (_TERMS(ttl, wait) + self.tail if self.tail else _U32(ttl))


def _capacity(capacity: int) -> bytes:
    return _U32(check.integer(capacity, "capacity", 1, wire.MAX_U32))


def create(
    name: str,
    pool: str | None = None,
    *,
    capacity: int | None = None,
    exist_ok: bool = False,
    key: str | None = None,
) -> Command[Receipt]:
    head = check.name(name, "name") + check.optional_name(pool, "pool")
    operation = None if key is None else check.operation_id(key)
    command: Command[Receipt] = Command(wire.CREATE, head, name, operation, exist_ok=exist_ok)
    if capacity is not None:
        encoded, command.count = _capacity(capacity), capacity
        if capacity > 1:  # or else it is the same command as protocol 1's
            command.head, command.needs = head + encoded, "capacities"
    return command


def reserve(
    resources: Request,
    *,
    holder: str,
    ttl: Duration,
    wait: Duration = 0,
    key: str | None = None,
    cancel: Flag | None = None,
) -> Command[Reservation]:
    claims = _claims.listed(resources, "resources")
    command: Command[Reservation] = Command(
        wire.RESERVE,
        check.name(holder, "holder"),
        claims,
        None if key is None else check.operation_id(key),
        holder,
        check.nanoseconds(ttl, "ttl"),
        check.nanoseconds(wait, "wait"),
        b"",
        None if cancel is None else check.flag(cancel, "cancel"),
    )
    # What protocol 1 can say is said its way, so that a key matches whichever client repeats it.
    if (names := _claims.encode_names(claims)) is not None:
        command.tail = _U16(len(claims)) + names
        return command
    if len(claims) == 1 and isinstance(lone := claims[0], AnyOf):
        command = reserve_any(
            lone.pool, lone.count, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
    else:
        command.kind, command.tail = wire.RESERVE_CLAIMS, _claims.encode(claims)
        command.needs = "amounts, shared claims and mixed requests"
    command.claims = tuple(claims)
    return command


def reserve_any(
    pool: str,
    count: int = 1,
    *,
    holder: str,
    ttl: Duration,
    wait: Duration = 0,
    key: str | None = None,
    cancel: Flag | None = None,
) -> Command[Reservation]:
    return Command(
        wire.RESERVE_ANY,
        check.name(holder, "holder"),
        pool,
        None if key is None else check.operation_id(key),
        holder,
        check.nanoseconds(ttl, "ttl"),
        check.nanoseconds(wait, "wait"),
        _U16(check.integer(count, "count", 1, wire.MAX_U16)) + check.name(pool, "pool"),
        None if cancel is None else check.flag(cancel, "cancel"),
        count,
    )


def _by_holder(kind: int, id: int, holder: str, key: str | None) -> Command[Reservation]:
    head = _U64(check.integer(id, "id")) + check.name(holder, "holder")
    return Command(kind, head, id, None if key is None else check.operation_id(key), holder)


def confirm(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    return _by_holder(wire.CONFIRM, id, holder, key)


def release(
    id: int, *, holder: str, only: Parts | None = None, key: str | None = None
) -> Command[Reservation]:
    if only is None:
        return _by_holder(wire.RELEASE, id, holder, key)
    return release_part(id, holder=holder, only=only, key=key)


def release_part(
    id: int, *, holder: str, only: Parts, key: str | None = None
) -> Command[Reservation]:
    parts = _claims.listed(only, "only")
    for part in parts:
        if not isinstance(part, str | Amount):
            raise check.wrong_type("a part to give back", "a resource's name or an Amount", part)
    command = _by_holder(wire.RELEASE_PART, id, holder, key)
    command.head += _claims.encode(parts)
    command.claims, command.needs = tuple(parts), "partial releases"
    return command


def withdraw(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    return _by_holder(wire.WITHDRAW, id, holder, key)


def relinquish(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    return _by_holder(wire.RELINQUISH, id, holder, key)


def extend(id: int, *, holder: str, ttl: Duration, key: str | None = None) -> Command[Reservation]:
    command = _by_holder(wire.EXTEND, id, holder, key)
    command.ttl = check.nanoseconds(ttl, "ttl")
    return command


def adopt(
    id: int, *, holder: str, ttl: Duration, wait: Duration, cancel: Flag | None
) -> Command[Reservation]:
    """Return the terms on which a hold is to enter a reservation. They are not sent as they are."""
    command = extend(id, holder=holder, ttl=ttl)
    command.kind = wire.ENTER
    command.wait, command.cancel = check.nanoseconds(wait, "wait"), check.flag(cancel, "cancel")
    return command


def transfer(id: int, *, holder: str, to: str, key: str | None = None) -> Command[Reservation]:
    command = _by_holder(wire.TRANSFER, id, holder, key)
    command.head += check.name(to, "to")
    command.holder = to  # whose hold a success must show
    return command


def _by_id(kind: int, id: int, key: str | None) -> Command[Reservation]:
    head = _U64(check.integer(id, "id"))
    return Command(kind, head, id, None if key is None else check.operation_id(key))


def revoke(id: int, *, key: str | None = None) -> Command[Reservation]:
    return _by_id(wire.REVOKE, id, key)


def reclaim(id: int, *, key: str | None = None) -> Command[Reservation]:
    return _by_id(wire.RECLAIM, id, key)


def evict(id: int, *, key: str | None = None) -> Command[Reservation]:
    command = _by_id(wire.EVICT, id, key)
    command.needs = "evicting"
    return command


def _by_name(kind: int, name: str, key: str | None) -> Command[Receipt]:
    head = check.name(name, "name")
    return Command(kind, head, name, None if key is None else check.operation_id(key))


def resize(name: str, capacity: int, *, key: str | None = None) -> Command[Receipt]:
    command = _by_name(wire.RESIZE, name, key)
    command.head, command.needs = command.head + _capacity(capacity), "resizing"
    return command


def drain(name: str, *, key: str | None = None) -> Command[Receipt]:
    return _by_name(wire.DRAIN, name, key)


def undrain(name: str, *, key: str | None = None) -> Command[Receipt]:
    return _by_name(wire.UNDRAIN, name, key)


def delete(name: str, *, key: str | None = None) -> Command[Receipt]:
    return _by_name(wire.DELETE, name, key)


def fence(required_lsn: int) -> bytes:
    return _U64(check.integer(required_lsn, "required_lsn"))


def get_resource(name: str, *, required_lsn: int = 0) -> Command[Resource]:
    return Command(wire.GET_RESOURCE, fence(required_lsn) + check.name(name, "name"), name)


def get_reservation(id: int, *, required_lsn: int = 0) -> Command[Reservation]:
    return Command(wire.GET_RESERVATION, fence(required_lsn) + _U64(check.integer(id, "id")), id)


def get_pool(name: str, *, required_lsn: int = 0) -> Command[Pool]:
    return Command(wire.GET_POOL, fence(required_lsn) + check.name(name, "name"), name)


def status() -> Command[dict[str, Any]]:
    return Command(wire.STATUS)


def health() -> Command[bool]:
    return Command(wire.HEALTH)


def checkpoint() -> Command[Snapshot]:
    return Command(wire.CHECKPOINT, wait=SNAPSHOT_SECONDS * 10**9)


def backup_piece(offset: int) -> Command[tuple[Snapshot, bytes]]:
    return Command(wire.BACKUP, _U64(offset), wait=0 if offset else SNAPSHOT_SECONDS * 10**9)


def hello() -> Command[Any]:
    return Command(wire.HELLO, b"ALDB" + _U16(wire.VERSION) + _U16(wire.USERS_VERSION))
