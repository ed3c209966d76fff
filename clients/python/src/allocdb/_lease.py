"""The timing of one self-renewing hold, without I/O."""

from __future__ import annotations

import math
import weakref
from typing import Any

from . import _commands
from ._call import Call
from ._errors import Refused
from ._models import Reservation

_FINAL = frozenset(
    {
        "holder_mismatch",
        "invalid_state",
        "reservation_expired",
        "reservation_not_found",
        "reservation_retired",
        "reservation_revoked",
    }
)


class Lease:
    """How long a grant can be trusted, and when to renew it."""

    def __init__(self, grant: Call[Reservation], owner: object) -> None:
        self.reservation = grant.value()
        self.store = grant.store
        self.owner = weakref.ref(owner)
        self.loss: str | None = None
        self.ended = False
        self.let_go = False
        """It must not be released: it is confirmed, or someone else's."""
        self.renewal: Call[Any] | None = None
        self.release: Call[Any] | None = None
        self._ttl_nanos = grant.command.ttl or 0
        self._ttl = self._ttl_nanos / 1e9
        self.trusted_until = self.renew_at = -math.inf
        # The TTL of a waited or replayed grant began at a time that is not known here.
        if not grant.waited and not self.reservation.replayed:
            self.renewed(grant)

    def renewed(self, call: Call[Any]) -> None:
        # The sidecar's TTL began no sooner than the first attempt left. The margin gives
        # the user time to hear of a loss before anyone else can be granted the resources.
        self.trusted_until = call.first_sent + self._ttl - min(self._ttl / 10, 1)
        self.renew_at = call.first_sent + self._ttl / 3

    def extension(self) -> Call[Reservation]:
        command = _commands.extend(self.reservation.id, holder=self.reservation.holder, ttl=0)
        command.ttl = self._ttl_nanos
        return Call(command, self.store)

    def lose(self, reason: str) -> None:
        if self.loss is None and not self.ended:
            self.loss = reason

    def check(self, now: float) -> str | None:
        """Return why the hold is lost, if it is. A loss is for good."""
        if now >= self.trusted_until:
            self.lose("it could not be renewed in time")
        return self.loss

    def take_renewal(self, now: float) -> None:
        """Act on the renewal in flight, if it is over."""
        call = self.renewal
        if call is None or call.result is None:
            return
        if isinstance(call.result, Reservation) and call.result.token == self.reservation.token:
            self.renewed(call)
        elif isinstance(call.result, Reservation):
            self.let_go = True
            self.lose("it was transferred, and has a new token")
        elif isinstance(call.result, Refused) and call.result.code in _FINAL:
            self.let_go = True
            self.lose(str(call.result))
        else:
            self.renew_at = now + min(self._ttl / 20, 1)
        self.renewal = None
