"""The wording of refusals: what was asked, why not, and what to do."""

import reprlib
from typing import Any

from . import _wire as wire
from ._commands import Command
from ._errors import Refused
from ._models import Reservation
from ._replies import Welcome

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlist = 2 * wire.MAX_NAME, 4

_REASONS = {
    "operation_conflict": "the key belongs to another command; use one key for each operation",
    "operation_table_full": "too many operations are remembered; raise --max-operations",
    "already_exists": "a resource has that name",
    "resource_table_full": "there is no room for a resource; raise --max-resources",
    "bundle_too_large": "a reservation has at most {bundle} resources; raise --max-bundle-size",
    "ttl_out_of_range": "the ttl must be above 0 and at most {ttl:g} s (--max-ttl)",
    "wait_out_of_range": "the wait must be from 0 to {wait:g} s",
    "resource_not_found": "{resource} does not exist; create it first",
    "resource_busy": "{resource} is held or waited for",
    "resource_drained": "{resource} is drained; undrain it to have it granted",
    "reservation_table_full": "there is no room for a reservation; raise --max-reservations",
    "member_table_full": "reservations hold too many resources; raise --max-members",
    "expiration_index_full": "too many holds share a deadline; raise --max-expiration-bucket",
    "waiter_table_full": "too many requests are waiting; raise --max-waiters",
    "reservation_not_found": "no reservation has that id",
    "reservation_retired": "the reservation ended long enough ago to be forgotten",
    "holder_mismatch": "the reservation belongs to another holder",
    "reservation_expired": "the reservation ran out of time; stop using it and reserve again",
    "reservation_revoked": "the reservation was revoked; stop using its resources",
    "invalid_state": "its present state does not allow that",
    "pool_not_found": "no resource is in that pool; create one with pool=",
    "pool_exhausted": "too few of the pool are free; pass wait= to queue",
    "wait_timeout": "its turn did not come within the wait",
    "wait_withdrawn": "the request was taken out of the queue",
    "quarantined": "the store was restored or repaired, and grants nothing until --quarantine ends",
    "fence_not_applied": "the sidecar has not reached required_lsn",
    "cursor_expired": "the sidecar restarted during the listing; list again",
    "watch_lagged": "the next events are no longer kept; start a new watch, then list again",
    "command_too_large": "a request has at most {size} bytes; raise --max-command-bytes",
}
_ENDINGS = {
    "expired": "reservation_expired",
    "revoking": "reservation_revoked",
    "revoked": "reservation_revoked",
    "retired": "reservation_retired",
}


def describe(command: Command[Any]) -> str:
    kind = wire.KINDS[command.kind]
    return kind if command.subject is None else f"{kind} {_SHORT.repr(command.subject)}"


def refused(command: Command[Any], code: str, reason: str) -> Refused:
    return Refused(f"{describe(command)}: {code}: {reason}", code)


def refusal(command: Command[Any], code: str, welcome: Welcome, index: int = 0) -> Refused:
    """Explain a result code, for which the sidecar sends no words."""
    resource = None
    if code in ("resource_not_found", "resource_busy", "resource_drained"):
        resource = command.subject[index] if command.kind == wire.RESERVE else command.subject
    reason = _REASONS.get(code, "the sidecar refused").format(
        resource=repr(resource),
        bundle=welcome.max_bundle_size,
        ttl=welcome.seconds(welcome.max_ttl),
        wait=welcome.seconds(welcome.max_wait),
        size=welcome.max_command_bytes,
    )
    if code == "resource_busy" and command.kind == wire.RESERVE:
        reason += "; pass wait= to queue"
    error = refused(command, code, reason)
    error.resource = resource
    return error


def no_longer_held(command: Command[Any], reservation: Reservation) -> Refused:
    """Explain a success that has since ended or passed to another holder."""
    if reservation.state in ("reserved", "confirmed"):
        code, now = "holder_mismatch", f"belongs to {reservation.holder!r}"
    else:
        code, now = _ENDINGS.get(reservation.state, "invalid_state"), f"is {reservation.state}"
    reason = f"it succeeded earlier, but reservation {reservation.id} {now} now"
    error = refused(
        command, code, reason + ("; use a new key to reserve again" * bool(command.key))
    )
    error.reservation, error.replayed = reservation, reservation.replayed
    return error
