"""The protocol's numbers and names."""

from typing import Final

VERSION: Final = 1
MAX_BODY: Final = 1 << 20
MAX_NAME: Final = 128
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

RESERVES: Final = frozenset({RESERVE, RESERVE_ANY})

OK: Final = 0
WAITING: Final = 1
FIRST_FAILURE: Final = 128
FIRST_INDEFINITE: Final = 192


def _names(what: str, runs: dict[int, str]) -> tuple[str, ...]:
    """Name every byte value, so that one from a newer sidecar still reads sensibly."""
    known = {n: name for first, run in runs.items() for n, name in enumerate(run.split(), first)}
    return tuple(known.get(n, f"{what}_{n}") for n in range(256))


KINDS: Final = _names(
    "kind",
    {
        CREATE: """create reserve reserve_any confirm release extend transfer revoke reclaim
            drain undrain delete withdraw acknowledge relinquish""",
        HELLO: """hello ping get_resource get_reservation get_pool list_resources
            list_reservations list_pools await watch status health checkpoint backup""",
    },
)
CODES: Final = _names(
    "code",
    {
        OK: """ok waiting operation_conflict operation_table_full retry_window_passed
            already_exists resource_table_full bundle_too_large ttl_out_of_range
            resource_not_found resource_busy reservation_table_full member_table_full
            expiration_index_full reservation_not_found reservation_retired holder_mismatch
            reservation_expired reservation_revoked invalid_state noop pool_not_found
            pool_exhausted resource_drained wait_out_of_range waiter_table_full wait_timeout
            wait_withdrawn quarantined fence_not_applied cursor_expired watch_lagged""",
        FIRST_FAILURE: """invalid_request command_too_large overloaded storage_full slot_overflow
            lsn_exhausted permission_denied shutting_down recovering unsupported_version
            checkpoint_failed""",
        FIRST_INDEFINITE: "storage_failure engine_halted",
    },
)
STATES: Final = _names(
    "state",
    {
        1: """available reserved confirmed revoking waiting released expired revoked timed_out
            withdrawn retired drained"""
    },
)
CAUSES: Final = _names(
    "cause",
    {
        1: """created reserved confirmed released expired revoked reclaimed extended transferred
            drained undrained deleted"""
    },
)


def is_transient(code: int) -> bool:
    """Report whether a failure is worth another attempt."""
    return code >= FIRST_INDEFINITE or CODES[code] in ("overloaded", "shutting_down", "recovering")
