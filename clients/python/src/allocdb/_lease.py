"""The timing of one self-renewing hold, without I/O."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable
from typing import Any

from . import _commands, _explain
from ._call import Call
from ._claims import Parts
from ._commands import Command
from ._errors import Error, OutcomeUnknown, Refused, Unavailable
from ._models import Reservation

_FINAL = frozenset(
    {
        "holder_mismatch",
        "invalid_state",
        "reservation_expired",
        "reservation_in_use",
        "reservation_not_found",
        "reservation_retired",
        "reservation_revoked",
    }
)


class Lease:
    """How long a grant can be trusted, and when to renew it."""

    def __init__(
        self, grant: Call[Reservation], owner: object, request: Command[Reservation] | None = None
    ) -> None:
        self.reservation = grant.value()
        self.request = request or grant.command
        self.store = grant.store
        self.owner = weakref.ref(owner)
        self.loss: str | None = None
        self.cause: Error | None = None
        """The error that led to the loss, if one did."""
        self.ended = False
        self.on_end: Callable[[], None] | None = None
        """Called however its block ends, perhaps more than once."""
        self.let_go = False
        """It must not be released: it is confirmed, or someone else's."""
        self.renewal: Call[Any] | None = None
        self.release: Call[Any] | None = None
        self.outdated = False
        """The reservation has given a part back, perhaps unknown to the hold."""
        self.user = grant.command.user
        self._trouble: Error | None = None  # why the renewals since the last success failed
        self._ttl_nanos = grant.command.ttl or 0
        self._ttl = self._ttl_nanos / 1e9
        self.trusted_until = self.renew_at = -math.inf
        # The TTL of a waited or replayed grant began at a time that is not known here.
        if not (grant.waited or self.reservation.replayed):
            self.renewed(grant)

    def renewed(self, call: Call[Any]) -> None:
        # The sidecar's TTL began no sooner than the first attempt left. The margin gives
        # the user time to hear of a loss before anyone else can be granted the resources.
        self.trusted_until = call.first_sent + self._ttl - min(self._ttl / 10, 1)
        self.renew_at = call.first_sent + self._ttl / 3
        self._trouble = None

    def extension(self) -> Call[Reservation]:
        command = _commands.extend(self.reservation.id, holder=self.reservation.holder, ttl=0)
        command.ttl, command.user = self._ttl_nanos, self.user
        return Call(command, self.store)

    def confirmation(self, key: str | None) -> Call[Reservation]:
        command = _commands.confirm(self.reservation.id, holder=self.reservation.holder, key=key)
        command.user = self.user
        return Call(command, self.store)

    def relinquishment(self) -> Call[Reservation]:
        command = _commands.relinquish(self.reservation.id, holder=self.reservation.holder)
        command.user = self.user
        return Call(command, self.store)

    def partial_release(self, only: Parts, key: str | None) -> Call[Reservation]:
        held = self.reservation
        command = _commands.release_part(held.id, holder=held.holder, only=only, key=key)
        command.user = self.user
        return Call(command, self.store)

    def update(self, news: object) -> None:
        """Take what the reservation still has from a reply, unless a later one has told."""
        held = self.reservation
        if isinstance(news, Reservation) and news.state == "reserved" and news.lsn >= held.lsn:
            news = copy.deepcopy(news)  # a caller has it too
            self.request.complete(news)
            held.resources, held.claims, held.lsn = news.resources, news.claims, news.lsn

    def lose(self, reason: str, cause: Error | None = None) -> None:
        if self.loss is None and not self.ended:
            self.cause, self.loss = cause, reason

    def check(self, now: float) -> str | None:
        """Return why the hold is lost, if it is. A loss is for good."""
        if now >= self.trusted_until and self.loss is None:
            trouble, renewal = self._trouble, self.renewal
            if renewal is not None and renewal.last_failure is not None:  # it is still trying
                trouble = Unavailable(*renewal.last_failure)
            reason = "it could not be renewed in time"
            self.lose(reason if trouble is None else f"{reason}: {trouble}", trouble)
        return self.loss

    def take_release(self, now: float) -> None:
        """Learn from a failed release of a loss that no renewal had met yet."""
        refusal = None if self.release is None else self.release.result
        if self.loss is None and isinstance(refusal, Error) and refusal.code == "store_changed":
            self.cause, self.loss = refusal, _explain.ANOTHER_STORE
        # Later, the reservation may just as well have run out after the block had ended.
        if self.loss is not None or now >= self.trusted_until or not isinstance(refusal, Refused):
            return
        maybe_confirmed = refusal.code == "invalid_state" and refusal.state in (None, "confirmed")
        if refusal.code in _FINAL and not maybe_confirmed:
            self.cause, self.loss = refusal, str(refusal)

    def take_renewal(self, now: float) -> None:
        """Act on the renewal in flight, if it is over."""
        call = self.renewal
        if call is None or call.result is None:
            return
        if isinstance(call.result, Reservation) and call.result.token == self.reservation.token:
            self.renewed(call)
            self.outdated = call.result.reduced
        elif isinstance(call.result, Reservation):
            self.let_go = True
            self.lose("it was transferred, and has a new token")
        elif isinstance(call.result, Refused) and call.result.code in _FINAL:
            # An evicted hold is still this block's, and its release spares the next a wait.
            self.let_go |= call.result.code != "reservation_revoked"
            self.lose(str(call.result), call.result)
        else:
            trouble = call.result
            if isinstance(trouble, OutcomeUnknown):  # which nobody is to retry
                trouble = Unavailable(_explain.without_advice(trouble), trouble.code)
            # The last try has little time, and running out of it must not hide a refusal.
            if self._trouble is None or trouble.code is not None:
                self._trouble = trouble
            self.renew_at = now + min(self._ttl / 20, 1)
        self.renewal = None
