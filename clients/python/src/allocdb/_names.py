"""The names of codes, states and causes, as types, so that a checker catches a misspelling.

A newer sidecar may send others. At run time they are strings such as `code_57`.
The order matters: `_wire` numbers the members by it.
"""

from typing import Literal

Results = Literal[
    "ok",
    "waiting",
    "operation_conflict",
    "operation_table_full",
    "retry_window_passed",
    "already_exists",
    "resource_table_full",
    "bundle_too_large",
    "ttl_out_of_range",
    "resource_not_found",
    "resource_busy",
    "reservation_table_full",
    "member_table_full",
    "expiration_index_full",
    "reservation_not_found",
    "reservation_retired",
    "holder_mismatch",
    "reservation_expired",
    "reservation_revoked",
    "invalid_state",
    "noop",
    "pool_not_found",
    "pool_exhausted",
    "resource_drained",
    "wait_out_of_range",
    "waiter_table_full",
    "wait_timeout",
    "wait_withdrawn",
    "quarantined",
    "fence_not_applied",
    "cursor_expired",
    "watch_lagged",
    "reservation_in_use",
    "amount_out_of_range",
    "resource_not_held",
]
DefiniteFailures = Literal[
    "invalid_request",
    "command_too_large",
    "overloaded",
    "storage_full",
    "slot_overflow",
    "lsn_exhausted",
    "permission_denied",
    "shutting_down",
    "recovering",
    "unsupported_version",
    "checkpoint_failed",
    "storage_stalled",
]
IndefiniteFailures = Literal["storage_failure", "engine_halted"]
Code = Literal[Results, DefiniteFailures, IndefiniteFailures, "store_changed"]

ResourceState = Literal["available", "reserved", "confirmed", "revoking"]
ResourceFilter = Literal[ResourceState, "drained"]
ReservationState = Literal[
    "reserved",
    "confirmed",
    "revoking",
    "waiting",
    "released",
    "expired",
    "revoked",
    "timed_out",
    "withdrawn",
    "retired",
]
States = Literal["available", ReservationState, "drained"]

Cause = Literal[
    "created",
    "reserved",
    "confirmed",
    "released",
    "expired",
    "revoked",
    "reclaimed",
    "extended",
    "transferred",
    "drained",
    "undrained",
    "deleted",
    "resized",
    "evicted",
]

ClaimKind = Literal["whole", "amount", "shared", "any"]
