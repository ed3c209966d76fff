"""What calls return. The classes are not frozen, which would slow a batch by a third."""

from dataclasses import dataclass, field

from ._names import Cause, ClaimKind, ReservationState, ResourceState
from ._record import by_name_only


@by_name_only
@dataclass(slots=True)
class Receipt:
    """The result of a write to a resource."""

    replayed: bool
    lsn: int
    existed: bool = field(default=False, kw_only=True)
    """A `create` with `exist_ok` found the resource there already."""


@dataclass(slots=True)
class Claim:
    """One claim of a reservation, and what it got."""

    kind: ClaimKind
    name: str | None
    pool: str | None
    """Set for the kind `any`, in place of `name`."""
    amount: int
    """The units of an `amount`, the resources of an `any`, and otherwise 0."""
    resources: list[str]
    """Its name, or the members of its pool that it has. Empty until the grant."""


@by_name_only
@dataclass(slots=True)
class Reservation:
    """A reservation as it stood when the sidecar replied."""

    id: int
    token: int
    """The fencing token: 0 until the grant, and larger for each new holder or user."""
    state: ReservationState
    holder: str
    resources: list[str]
    """Given by reserves, partial releases and reads, and empty after other writes."""
    count: int
    pool: str | None
    """The pool that it is waiting on."""
    expires_in: float | None
    """Seconds left of a `reserved` hold or of a wait."""
    age: float
    """Seconds since the grant, or until then since the request."""
    replayed: bool
    """The operation had run before, and this call did not run it again."""
    lsn: int
    claims: tuple[Claim, ...] = field(default=(), kw_only=True, compare=False)
    """In the request's order. Empty if it asked only for names, or came from `reserve_any`."""
    evicted: bool = field(default=False, kw_only=True, compare=False)
    """It can't be extended, confirmed or transferred."""
    reduced: bool = field(default=False, kw_only=True, compare=False)
    """It has given a part back."""


@dataclass(slots=True)
class Obstacle:
    """The reservation that a refusal is due to: the one that was named, or a waiter in the way."""

    id: int
    state: ReservationState
    holder: str
    expires_in: float | None
    """Seconds left of its wait or hold, or of what its user was promised."""
    until: int
    """The same as the last slot of the sidecar's clock, or 0."""


@by_name_only
@dataclass(slots=True)
class Resource:
    """A resource. The fields about a reservation are the oldest holder's, or else None."""

    name: str
    pool: str | None
    state: ResourceState
    version: int
    reservation_id: int | None
    holder: str | None
    token: int | None
    expires_in: float | None
    age: float | None
    drained: bool
    earmarked: bool
    """Some or all of it is set aside for a waiter."""
    waiters: int
    lsn: int
    capacity: int = field(default=1, kw_only=True, compare=False)
    used: int = field(default=0, kw_only=True, compare=False)
    """The units that are held. A whole claim uses all of them."""
    holders: int = field(default=0, kw_only=True, compare=False)
    lock: bool = field(default=False, kw_only=True, compare=False)
    """It exists only while it is held or waited for."""

    def _implied(self) -> dict[str, int]:
        return {} if self.state == "available" else {"used": 1, "holders": 1}


@dataclass(slots=True)
class Pool:
    """The counts of a pool. `available` is how many could be granted now."""

    name: str
    total: int
    available: int
    held: int
    drained: int
    waiters: int
    lsn: int


@by_name_only
@dataclass(slots=True)
class Event:
    """One change to one resource, with the state and version that it led to."""

    name: str
    pool: str | None
    cause: Cause
    state: ResourceState
    version: int
    reservation_id: int | None
    holder: str | None
    token: int | None
    lsn: int
    index: int
    """Its place among the events of the command at `lsn`."""
    capacity: int = field(default=1, kw_only=True, compare=False)
    used: int = field(default=0, kw_only=True, compare=False)
    """The units that are held. A whole claim uses all of them."""
    holders: int = field(default=0, kw_only=True, compare=False)

    def _implied(self) -> dict[str, int]:
        return {} if self.state == "available" else {"used": 1, "holders": 1}


@dataclass(slots=True)
class Snapshot:
    """The snapshot that a checkpoint or a backup made: its LSN, and its size in bytes."""

    lsn: int
    size: int
