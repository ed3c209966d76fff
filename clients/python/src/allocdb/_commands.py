"""Every request, defined once. Both clients and `Batch` get their methods from here."""

from __future__ import annotations

import functools
import inspect
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from . import _arguments as check
from . import _wire as wire
from ._arguments import Duration
from ._models import Pool, Receipt, Reservation, Resource, Snapshot

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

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
    """What it is about: a name, a list of names or a reservation id."""
    key: bytes | None = None
    holder: str = ""
    ttl: int | None = None
    wait: int = 0
    """Nanoseconds, like `ttl`. For a query, how long the sidecar may rightly take."""
    tail: bytes = b""

    def arguments(self, slot_nanos: int) -> bytes:
        if self.ttl is None:
            return self.head
        ttl = -(-self.ttl // slot_nanos)
        wait = -(-self.wait // slot_nanos)
        if ttl > wire.MAX_U32 or wait > wire.MAX_U32:
            ttl, wait = min(ttl, wire.MAX_U32), min(wait, wire.MAX_U32)
        return self.head + (_TERMS(ttl, wait) + self.tail if self.tail else _U32(ttl))


def as_method(method: F, build: Callable[..., Any], owner: str) -> F:
    """Give a method the name, text and parameters of the function that it passes them to."""
    functools.update_wrapper(method, build, assigned=("__name__", "__doc__"))
    method.__qualname__ = f"{owner}.{build.__name__}"  # pickle finds it by this
    this = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    parameters = [this, *inspect.signature(build).parameters.values()]
    vars(method)["__signature__"] = inspect.Signature(parameters)
    return method


def create(name: str, pool: str | None = None, *, key: str | None = None) -> Command[Receipt]:
    """Add a resource, to a pool if one is named."""
    head = check.name(name, "name") + check.optional_name(pool, "pool")
    return Command(wire.CREATE, head, name, None if key is None else check.operation_id(key))


def reserve(
    resources: str | Iterable[str],
    *,
    holder: str,
    ttl: Duration,
    wait: Duration = 0,
    key: str | None = None,
) -> Command[Reservation]:
    """Reserve all of `resources` or none, for `ttl`, queueing for up to `wait`."""
    names, encoded = check.bundle(resources)
    return Command(
        wire.RESERVE,
        check.name(holder, "holder"),
        names,
        None if key is None else check.operation_id(key),
        holder,
        check.nanoseconds(ttl, "ttl"),
        check.nanoseconds(wait, "wait"),
        _U16(len(names)) + encoded,
    )


def reserve_any(
    pool: str,
    count: int = 1,
    *,
    holder: str,
    ttl: Duration,
    wait: Duration = 0,
    key: str | None = None,
) -> Command[Reservation]:
    """Reserve any `count` resources of a pool, for `ttl`, queueing for up to `wait`."""
    return Command(
        wire.RESERVE_ANY,
        check.name(holder, "holder"),
        pool,
        None if key is None else check.operation_id(key),
        holder,
        check.nanoseconds(ttl, "ttl"),
        check.nanoseconds(wait, "wait"),
        _U16(check.integer(count, "count", 1, wire.MAX_U16)) + check.name(pool, "pool"),
    )


def _by_holder(kind: int, id: int, holder: str, key: str | None) -> Command[Reservation]:
    head = _U64(check.integer(id, "id")) + check.name(holder, "holder")
    return Command(kind, head, id, None if key is None else check.operation_id(key), holder)


def confirm(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    """Make a reservation last until it is released or revoked."""
    return _by_holder(wire.CONFIRM, id, holder, key)


def release(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    """End a reservation and free its resources."""
    return _by_holder(wire.RELEASE, id, holder, key)


def withdraw(id: int, *, holder: str, key: str | None = None) -> Command[Reservation]:
    """Take a waiting reservation out of the queue."""
    return _by_holder(wire.WITHDRAW, id, holder, key)


def relinquish(id: int, *, holder: str) -> Command[Reservation]:
    """Release a reservation unless it has been confirmed: the form for every automatic release."""
    return _by_holder(wire.RELINQUISH, id, holder, None)


def extend(id: int, *, holder: str, ttl: Duration, key: str | None = None) -> Command[Reservation]:
    """Move a reservation's deadline to `ttl` from now, unless it is later already."""
    command = _by_holder(wire.EXTEND, id, holder, key)
    command.ttl = check.nanoseconds(ttl, "ttl")
    return command


def transfer(id: int, *, holder: str, to: str, key: str | None = None) -> Command[Reservation]:
    """Give a reservation to another holder, with a new fencing token."""
    command = _by_holder(wire.TRANSFER, id, holder, key)
    command.head += check.name(to, "to")
    command.holder = to  # whose hold a success must show
    return command


def _by_id(kind: int, id: int, key: str | None) -> Command[Reservation]:
    head = _U64(check.integer(id, "id"))
    return Command(kind, head, id, None if key is None else check.operation_id(key))


def revoke(id: int, *, key: str | None = None) -> Command[Reservation]:
    """Take a confirmed reservation from its holder. Its resources stay blocked until `reclaim`."""
    return _by_id(wire.REVOKE, id, key)


def reclaim(id: int, *, key: str | None = None) -> Command[Reservation]:
    """Free a revoked reservation's resources, once you know that its holder has stopped."""
    return _by_id(wire.RECLAIM, id, key)


def _by_name(kind: int, name: str, key: str | None) -> Command[Receipt]:
    head = check.name(name, "name")
    return Command(kind, head, name, None if key is None else check.operation_id(key))


def drain(name: str, *, key: str | None = None) -> Command[Receipt]:
    """Stop granting a resource. Its present holder keeps it."""
    return _by_name(wire.DRAIN, name, key)


def undrain(name: str, *, key: str | None = None) -> Command[Receipt]:
    """Grant a drained resource again."""
    return _by_name(wire.UNDRAIN, name, key)


def delete(name: str, *, key: str | None = None) -> Command[Receipt]:
    """Remove a resource that nobody holds or waits for."""
    return _by_name(wire.DELETE, name, key)


def fence(required_lsn: int) -> bytes:
    return _U64(check.integer(required_lsn, "required_lsn"))


def get_resource(name: str, *, required_lsn: int = 0) -> Command[Resource]:
    """Read a resource."""
    return Command(wire.GET_RESOURCE, fence(required_lsn) + check.name(name, "name"), name)


def get_reservation(id: int, *, required_lsn: int = 0) -> Command[Reservation]:
    """Read a reservation. One that has ended stays readable for the history window."""
    return Command(wire.GET_RESERVATION, fence(required_lsn) + _U64(check.integer(id, "id")), id)


def get_pool(name: str, *, required_lsn: int = 0) -> Command[Pool]:
    """Read a pool's counts."""
    return Command(wire.GET_POOL, fence(required_lsn) + check.name(name, "name"), name)


def status() -> Command[dict[str, Any]]:
    """Read the sidecar's status, with the keys of `allocdb-sidecar status --json`."""
    return Command(wire.STATUS)


def health() -> Command[bool]:
    """Report whether the sidecar is ready now, without waiting for it to start."""
    return Command(wire.HEALTH)


def checkpoint() -> Command[Snapshot]:
    """Have the sidecar write a snapshot. This may take ten minutes beyond the timeout."""
    return Command(wire.CHECKPOINT, wait=SNAPSHOT_SECONDS * 10**9)


def backup_piece(offset: int) -> Command[tuple[Snapshot, bytes]]:
    return Command(wire.BACKUP, _U64(offset), wait=0 if offset else SNAPSHOT_SECONDS * 10**9)


def hello() -> Command[Any]:
    return Command(wire.HELLO, b"ALDB" + _U16(wire.VERSION) * 2)
