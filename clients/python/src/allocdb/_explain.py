"""The wording of refusals: what was asked, why not, and what to do."""

import reprlib
from typing import Any

from . import _wire as wire
from ._claims import Amount, AnyOf, Shared, Wanted, name_of
from ._commands import Command
from ._errors import Cancelled, Error, Refused
from ._models import Obstacle, Reservation
from ._names import Code
from ._replies import Welcome

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 2 * wire.MAX_NAME
_SHORT.maxlist = 4

ANOTHER_STORE = "the sidecar now serves another store, as after a restore or on new data"
_LIST_AGAIN = "start a new watch, then list again"

# Each is a fact, and then perhaps advice after a semicolon.
_REASONS: dict[Code, str] = {
    "operation_conflict": "the key belongs to another command; use one key for each operation",
    "operation_table_full": "too many operations are remembered; raise --max-operations",
    "already_exists": "a resource has that name",
    "resource_table_full": "there is no room for a resource; raise --max-resources",
    "bundle_too_large": "a reservation has at most {bundle} resources; raise --max-bundle-size",
    "ttl_out_of_range": "the ttl must be above 0 and at most {ttl:g} s (--max-ttl)",
    "wait_out_of_range": "the wait must be from 0 to {wait:g} s",
    "resource_not_found": "{resource} does not exist; create it first",
    "resource_busy": "{resource} is held or waited for",
    "resource_not_held": "the reservation has nothing of {resource}",
    "resource_drained": "{resource} is drained; undrain it to have it granted",
    "reservation_table_full": "there is no room for a reservation; raise --max-reservations",
    "member_table_full": "reservations hold too many resources; raise --max-members",
    "expiration_index_full": "too many holds share a deadline; raise --max-expiration-bucket",
    "waiter_table_full": "too many requests are waiting; raise --max-waiters",
    "reservation_not_found": "no reservation has that id",
    "reservation_retired": "the reservation ended long enough ago to be forgotten",
    "holder_mismatch": "the reservation belongs to another holder",
    "reservation_expired": "the reservation ran out of time; stop using it and reserve again",
    "reservation_revoked": "the reservation was revoked or evicted; stop using its resources",
    "invalid_state": "its present state does not allow that",
    "reservation_in_use": "another block is inside the reservation",
    "pool_not_found": "no resource is in the pool {pool}; create one with pool=",
    "pool_exhausted": "too few of the pool {pool} are free",
    "wait_timeout": "its turn did not come within the wait",
    "wait_withdrawn": "the request was taken out of the queue",
    "quarantined": "the store was restored or repaired, and grants nothing until --quarantine ends",
    "fence_not_applied": "the sidecar has not reached required_lsn",
    "cursor_expired": "the sidecar restarted during the listing; list again",
    "watch_lagged": f"the next events are no longer kept; {_LIST_AGAIN}",
    "command_too_large": "a request has at most {size} bytes; raise --max-command-bytes",
}
_ABOUT_RESOURCE = (
    "resource_not_found",
    "resource_busy",
    "resource_drained",
    "resource_not_held",
    "amount_out_of_range",
)
_CALLED = {wire.RESERVE_CLAIMS: "reserve", wire.RELEASE_PART: "release"}
_ENDINGS: dict[str, Code] = {
    "expired": "reservation_expired",
    "revoking": "reservation_revoked",
    "revoked": "reservation_revoked",
    "retired": "reservation_retired",
}


def describe(command: Command[Any]) -> str:
    kind = _CALLED.get(command.kind) or wire.KINDS[command.kind]
    return kind if command.subject is None else f"{kind} {_SHORT.repr(command.subject)}"


def refused(command: Command[Any], code: Code, reason: str) -> Refused:
    return Refused(f"{describe(command)}: {code}: {reason}", code)


def refusal(
    command: Command[Any],
    code: Code,
    welcome: Welcome,
    index: int = 0,
    obstacle: Obstacle | None = None,
    *,
    replayed: bool = False,
) -> Refused:
    """Explain a result code, for which the sidecar sends no words."""
    claim = resource = pool = None
    if code in _ABOUT_RESOURCE:
        resource = name_of(claim := command.claim(index))
    elif code in ("pool_not_found", "pool_exhausted"):
        pool = name_of(claim := command.claim(index))
    fact, _, advice = _REASONS.get(code, "the sidecar refused").partition("; ")
    fact = fact.format(
        resource=repr(resource),
        pool=repr(pool),
        bundle=welcome.max_bundle_size,
        ttl=welcome.seconds(welcome.max_ttl),
        wait=welcome.seconds(welcome.max_wait),
        size=welcome.max_command_bytes,
    )
    if (code.endswith("_full") and "--max-" in advice) or code == "bundle_too_large":
        advice += " (in a cluster, with `cluster set-limits`)"
    elif code == "pool_exhausted" and command.wait and isinstance(claim, AnyOf):
        fact, advice = beyond_pool(command, claim)  # or else it would have queued
    elif code == "amount_out_of_range" and isinstance(claim, Amount):
        fact, advice = beyond_capacity(command, claim)
    elif code in ("resource_busy", "pool_exhausted") and command.kind in wire.RESERVES:
        fact, advice = _busy(claim) or fact, "pass wait= to queue"
    elif code == "resource_not_found" and command.kind == wire.RESIZE:
        advice = "create it with capacity="
    elif code == "fence_not_applied" and command.kind == wire.WATCH:
        fact, advice = "this store has not come as far as `after`", _LIST_AGAIN
    if obstacle is not None:
        fact = _with_obstacle(fact, code, obstacle, replayed)
    if replayed and command.key is not None:
        fact = f"this is the key's stored answer, and things may have changed since: {fact}"
        advice = "use a new key to try again"
    error = refused(command, code, f"{fact}; {advice}" if advice else fact)
    error.resource, error.obstacle, error.replayed = resource, obstacle, replayed
    error.pool = pool
    if code == "invalid_state" and obstacle is not None:
        error.state = obstacle.state
    return error


def _busy(claim: Wanted | None) -> str | None:
    if isinstance(claim, Amount):
        return f"too little of {claim.name!r} is free for {claim.units}, or others wait for it"
    if isinstance(claim, Shared):
        return f"{claim.name!r} is held whole, or waited for by one who wants it whole"
    return None


def _with_obstacle(fact: str, code: Code, obstacle: Obstacle, replayed: bool) -> str:
    left = f"{obstacle.expires_in or 0:g} s"
    if code == "invalid_state" and replayed:  # the state is today's, and the refusal is not
        return f"its state did not allow that, and it is {obstacle.state} now"
    if code == "invalid_state":
        return f"the reservation is {obstacle.state}, which does not allow that"
    if code == "reservation_in_use":
        return f"{fact}, and was promised {left} more"
    return (
        f"{fact}: reservation {obstacle.id} of {obstacle.holder!r} is ahead in the queue, "
        f"and may wait {left} more"
    )


def beyond_pool(command: Command[Any], claim: AnyOf, total: int | None = None) -> tuple[str, str]:
    size = "fewer in all" if total is None else f"only {total} in all"
    if total is None and len(command.claims) > 1:
        size = "fewer, besides any that the request names"
    fact = f"it asks for {claim.count}, and the pool {claim.pool!r} has {size}"
    return fact, "ask for fewer, or add more"


def beyond_capacity(
    command: Command[Any], claim: Amount, capacity: int | None = None
) -> tuple[str, str]:
    if command.kind == wire.RELEASE_PART:
        fact = f"the reservation has no {claim.units} units of {claim.name!r} to give back"
        return fact, "give back fewer, or pass the name alone for a whole or shared claim"
    size = "less" if capacity is None else f"only {capacity}"
    fact = f"it asks for {claim.units} of {claim.name!r}, whose capacity is {size}"
    return fact, "ask for fewer, or resize it"


def another_store(command: Command[Any]) -> Refused:
    """End a list or a watch with the code on which its caller starts again anyway."""
    if command.kind == wire.WATCH:
        return refused(command, "watch_lagged", f"{ANOTHER_STORE}; {_LIST_AGAIN}")
    return refused(command, "cursor_expired", f"{ANOTHER_STORE}; list again")


def cancelled(command: Command[Any]) -> Cancelled:
    return Cancelled(f"{describe(command)} was cancelled")


def too_old(command: Command[Any]) -> Refused:
    reason = f"this needs a newer sidecar: the one at the socket is too old for {command.needs}"
    return refused(command, "unsupported_version", f"{reason}; upgrade it")


def needs_users(command: Command[Any], what: str) -> Refused:
    reason = f"{what} could put two blocks in one reservation with so old a sidecar; upgrade it"
    return refused(command, "unsupported_version", reason)


def no_longer_held(command: Command[Any], reservation: Reservation) -> Refused:
    """Explain a success that has since ended or passed to another holder."""
    code: Code
    if reservation.state in ("reserved", "confirmed") and reservation.holder != command.holder:
        code, now = "holder_mismatch", f"belongs to {reservation.holder!r}"
    else:
        code, now = _ENDINGS.get(reservation.state, "invalid_state"), f"is {reservation.state}"
    reason = f"it succeeded earlier, but reservation {reservation.id} {now} now"
    error = refused(
        command, code, reason + ("; use a new key to reserve again" * bool(command.key))
    )
    error.reservation, error.replayed = reservation, reservation.replayed
    if code == "invalid_state":
        error.state = reservation.state
    return error


def without_advice(error: Error) -> str:
    """Return the text of an `OutcomeUnknown`, up to what it says to do."""
    return str(error).rpartition("; ")[0]
