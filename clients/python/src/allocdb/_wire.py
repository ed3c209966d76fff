"""The protocol's numbers and names."""

from collections.abc import Sequence
from typing import Any, Final, get_args

from . import _names

VERSION: Final = 1
USERS_VERSION: Final = 2
"""It adds users, obstacles and claims, and is the latest."""
MAX_BODY: Final = 1 << 20
MAX_NAME: Final = 128
MAX_POOLS: Final = 256
MAX_U16: Final = 2**16 - 1
MAX_U32: Final = 2**32 - 1
MAX_U64: Final = 2**64 - 1

CREATE: Final = 1
RESERVE: Final = 2
RESERVE_ANY: Final = 3
CONFIRM: Final = 4
RELEASE: Final = 5
EXTEND: Final = 6
TRANSFER: Final = 7
REVOKE: Final = 8
RECLAIM: Final = 9
DRAIN: Final = 10
UNDRAIN: Final = 11
DELETE: Final = 12
WITHDRAW: Final = 13
ACKNOWLEDGE: Final = 14
RELINQUISH: Final = 15
ENTER: Final = 16
RESERVE_CLAIMS: Final = 17
LOCK: Final = 18
RELEASE_PART: Final = 19
RESIZE: Final = 20
EVICT: Final = 21
HELLO: Final = 64
"""The first of the queries; every kind below it is a write."""
PING: Final = 65
GET_RESOURCE: Final = 66
GET_RESERVATION: Final = 67
GET_POOL: Final = 68
LIST_RESOURCES: Final = 69
LIST_RESERVATIONS: Final = 70
LIST_POOLS: Final = 71
AWAIT: Final = 72
WATCH: Final = 73
STATUS: Final = 74
HEALTH: Final = 75
CHECKPOINT: Final = 76
BACKUP: Final = 77

RESERVES: Final = frozenset({RESERVE, RESERVE_ANY, RESERVE_CLAIMS, LOCK})
RELEASES: Final = frozenset({RELEASE, RELINQUISH, RELEASE_PART})

WHOLE: Final = 0
AMOUNT: Final = 1
SHARED: Final = 2
ANY: Final = 3
PICKED: Final = 4
"""In a record: a resource that the last ANY got."""

HAS_TAIL: Final = 0x80
"""In a record's state: what protocol 2 adds follows the record."""

OK: Final = 0
WAITING: Final = 1
FIRST_FAILURE: Final = 128
FIRST_INDEFINITE: Final = 192


def _table(what: str, runs: dict[int, Sequence[str]]) -> tuple[Any, ...]:
    """Name every byte value, so that one from a newer sidecar still reads sensibly."""
    known = {n: name for first, run in runs.items() for n, name in enumerate(run, first)}
    return tuple(known.get(n, f"{what}_{n}") for n in range(256))


_WRITES = """create reserve reserve_any confirm release extend transfer revoke reclaim drain
    undrain delete withdraw acknowledge relinquish enter reserve_claims lock release_part resize
    evict"""
_QUERIES = """hello ping get_resource get_reservation get_pool list_resources list_reservations
    list_pools await watch status health checkpoint backup"""

KINDS: Final[tuple[str, ...]] = _table("kind", {CREATE: _WRITES.split(), HELLO: _QUERIES.split()})
CODES: Final[tuple[_names.Code, ...]] = _table(
    "code",
    {
        OK: get_args(_names.Results),
        FIRST_FAILURE: get_args(_names.DefiniteFailures),
        FIRST_INDEFINITE: get_args(_names.IndefiniteFailures),
    },
)
STATES: Final = _table("state", {1: get_args(_names.States)})
CLAIMS: Final = _table("claim", {WHOLE: get_args(_names.ClaimKind)})
CAUSES: Final = _table("cause", {1: get_args(_names.Cause)})


def is_transient(code: int) -> bool:
    """Report whether a failure is worth another attempt."""
    return code >= FIRST_INDEFINITE or CODES[code] in ("overloaded", "shutting_down", "recovering")
