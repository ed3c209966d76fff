"""The work that no caller waits for: renewing holds, and undoing cancelled calls. No I/O."""

import math
from typing import Any

from . import _commands, _explain
from . import _wire as wire
from ._call import CLOSED, Call, Ticket
from ._commands import Command
from ._errors import Error, OutcomeUnknown, Unavailable
from ._lease import Lease
from ._models import Reservation
from ._replies import Welcome
from ._session import GRAIN, Session

_UNDO_SECONDS = 30
"""How long the undoing of a cancelled call goes on trying: enough to outlast a restart."""
_FEW_ACKS = 8
"""So few are not worth a synced write at close; the sidecar forgets them by itself."""
_ACKS_PER_WRITE = 255
_NO_ROOM = ("storage_full", "operation_table_full")
_LINGER = 1.0
GLANCE = 0.05
"""How often to look at what can't wake us, such as a `cancel` event."""


class Steward(Session):
    """A session that also makes calls of its own, its chores."""

    def __init__(self, timeout: float) -> None:
        super().__init__(timeout)
        self.closed = False
        self.leases: dict[Lease, None] = {}
        self.chores: dict[Call[Any], None] = {}
        self.linger_until = 0.0
        """Unless 0, a lock was left lately. The next is likely to follow, and to need a keeper."""

    def start(self, calls: list[Call[Any]], now: float) -> None:
        """Submit a caller's calls."""
        if not self.closed:
            self.submit(calls, now)
            return
        for call in calls:
            self.finish(call, call.unserved(CLOSED))

    def _chore(self, call: Call[Any], deadline: float, now: float) -> None:
        def done() -> None:
            self.chores.pop(call, None)
            if self.leases:
                self.timer = min(self.timer, now + GRAIN)

        call.deadline = deadline
        call.listeners += (done,)
        self.submit([call], now)
        self.chores[call] = None

    def _undo_chore(self, call: Call[Any], now: float) -> None:
        patience = self.timeout if self.closed else max(self.timeout, _UNDO_SECONDS)
        self._chore(call, now + patience, now)

    def abandon(self, calls: list[Call[Any]], now: float) -> None:
        """Drop calls whose results nobody will see, whether they are over or not."""
        for call in calls:
            if call.result is None:
                self.finish(call, call.given_up(CLOSED if self.closed else "it was cancelled"))
            self._clean_up(call, call.result, now)

    def _clean_up(self, call: Call[Any], result: object, now: float) -> None:
        command = call.command
        if command.kind in wire.RELEASES and call.deadline:  # it was submitted
            self._carry_on_release(call, now)
        if command.kind not in wire.RESERVES:
            return
        if isinstance(result, Reservation):
            self._undo(call, result.id, now, granted=True)
        elif isinstance(result, Error) and (ticket := Ticket.of(result)) is not None:
            private = self._is_private(call)
            if private:
                ticket.undone = True
                advice = "anything granted to it is let go, so reserve again"
                result.args = (f"{_explain.without_advice(result)}; {advice}",)
            if command.user and not private and self.has_users:
                self._leave_shared_wait(call, now)
            elif call.waiting_id:
                self._undo(call, call.waiting_id, now, granted=False)
            elif private or command.wait:
                heir = ticket.call()
                heir.orphan, heir.private = True, private
                self._undo_chore(heir, now)

    def _leave_shared_wait(self, call: Call[Any], now: float) -> None:
        """Stop waiting without a `withdraw`, which would end the wait for all who have the key.

        Only hanging up ends an await. The sidecar grants nothing to a waiter that nobody awaits,
        and soon withdraws it.
        """
        if self.open and call.command.wait and (call.flying or call.waiting_id):
            self.disconnected("a wait was given up", now)
        call.flying, call.waiting_id = False, 0

    def _carry_on_release(self, call: Call[Any], now: float) -> None:
        """Finish a release, which is often the very clean-up that a cancellation sets off."""
        if isinstance(call.result, OutcomeUnknown):
            self._undo_chore(Call.resuming(call.result), now)
        elif isinstance(call.result, Unavailable):
            self._undo_chore(Call(call.command, call.store), now)

    @staticmethod
    def _is_private(call: Call[Any]) -> bool:
        """Report whether only the call's own caller could ever learn of its grant."""
        return call.private if call.ticket is not None else call.command.key is None

    def _undo(self, call: Call[Any], id: int, now: float, *, granted: bool) -> None:
        holder = call.command.holder
        if self._is_private(call):
            undo = Call(_commands.relinquish(id, holder=holder), call.store)
            undo.command.user = call.command.user
        elif not granted:
            undo = Call(_commands.withdraw(id, holder=holder), call.store)
        else:
            return

        def hang_up() -> None:
            # The await would keep the waiter alive. With the connection gone, the sidecar
            # withdraws it.
            if self.open and isinstance(undo.result, Error) and undo.result.code in _NO_ROOM:
                self.disconnected("a wait could not be withdrawn", now)

        if not granted:
            undo.listeners += (hang_up,)
        self._undo_chore(undo, now)

    def granted(self, call: Call[Any], reservation: Reservation, now: float) -> object:
        if call.orphan:
            self._undo(call, reservation.id, now, granted=True)
        result = super().granted(call, reservation, now)
        if result is reservation and self._unguarded(call, reservation):
            return _explain.needs_users(call.command, "repeating a hold's key")
        return result

    def queued(self, call: Call[Any], reservation: Reservation, now: float) -> None:
        if call.orphan:
            self._undo(call, reservation.id, now, granted=False)
            self.finish(call, True)
        elif self._unguarded(call, reservation):
            self.finish(call, _explain.needs_users(call.command, "repeating a hold's key"))
        else:
            super().queued(call, reservation, now)

    def _unguarded(self, call: Call[Any], reservation: Reservation) -> bool:
        """Report whether a hold has met another's reservation, and can't be kept out of it."""
        command = call.command
        repeated = reservation.replayed and not (call.unsure or call.waited)
        shared = repeated and reservation.state != "confirmed"  # which no hold can enter anyway
        return shared and bool(command.user and command.key) and not self.has_users

    def reduced(self, call: Call[Any], reservation: Reservation) -> None:
        for lease in list(self.leases):
            if (lease.reservation.id, lease.store) != (reservation.id, call.store):
                continue
            lease.update(reservation)
            if reservation.state == "released" and call.command.user == lease.user:
                lease.let_go = lease.ended = True
                lease.reservation.resources, lease.reservation.claims = [], ()
                self._stop_renewing(lease)

    def _read_again(self, lease: Lease, now: float) -> None:
        read = Call(_commands.get_reservation(lease.reservation.id), lease.store)
        read.listeners += (lambda: lease.update(read.result),)
        self._chore(read, now + self.timeout, now)
        lease.outdated = False

    def keep(self, lease: Lease, now: float) -> None:
        if self.closed:
            lease.lose(CLOSED)
            return
        self.leases[lease] = None
        self.timer = min(self.timer, lease.renew_at)

    def end(self, lease: Lease, now: float) -> None:
        """Stop renewing a hold and release it. A lost one may still be this holder's, too."""
        lease.check(now)
        lease.ended = True
        if lease.on_end is not None:
            lease.on_end()
        if lease.request.kind == wire.LOCK and not self.closed:
            self.linger_until = now + _LINGER
            self.timer = min(self.timer, self.linger_until)
        if lease.release is None and not lease.let_go:
            release = lease.relinquishment()
            self._chore(release, now + self.timeout, now)
            lease.release = release
        self._stop_renewing(lease)

    def confirming(self, lease: Lease, now: float) -> None:
        # From here it may be confirmed, and an interrupt must not lead to its release.
        lease.let_go = True
        self._stop_renewing(lease)

    def _stop_renewing(self, lease: Lease) -> None:
        if lease.renewal is not None:
            self.finish(lease.renewal, lease.renewal.given_up("the hold is over"))
        self.leases.pop(lease, None)

    def lose_all(self, reason: str) -> None:
        for lease in list(self.leases):
            lease.lose(reason)
            self._stop_renewing(lease)

    def welcomed(self, welcome: Welcome) -> None:
        for lease in self.leases:
            if lease.store != welcome.store:
                lease.lose(_explain.ANOTHER_STORE)
        super().welcomed(welcome)

    def _heed_cancels(self, now: float) -> bool:
        """End the calls whose events are set, and report whether others have events."""
        others = False
        for call in [call for call in self.calls if call.command.cancel is not None]:
            if call.result is None and call.command.cancel and call.command.cancel.is_set():
                outcome = call.given_up("it was cancelled")
                # It ends first, so that no interrupt can leave it with a grant that is undone.
                self.finish(call, _explain.cancelled(call.command))
                self._clean_up(call, outcome, now)
            else:
                others = True
        return others

    def tick(self, now: float) -> None:
        timer = now + GLANCE if self._heed_cancels(now) else math.inf
        super().tick(now)
        if self.linger_until <= now:
            self.linger_until = 0.0
        timer = min(timer, self.linger_until or math.inf)
        for lease in list(self.leases):
            lease.take_renewal(now)
            if lease.outdated:
                self._read_again(lease, now)
            # An interrupt can strike before the first statement of __exit__. All that shows
            # it is that the hold is then dropped, and it must not be renewed for ever.
            if lease.ended or lease.owner() is None:
                self.end(lease, now)
            elif lease.check(now) is not None:
                self._stop_renewing(lease)
            elif lease.renewal is None and lease.renew_at <= now:
                renewal = lease.extension()
                self._chore(renewal, min(lease.trusted_until, now + self.timeout), now)
                lease.renewal = renewal
            elif lease.renewal is None:
                timer = min(timer, lease.renew_at)
        self.timer = max(min(self.timer, timer), now + GRAIN)

    def close(self, now: float) -> None:
        """Refuse new calls and end those in progress. Chores remain, for one timeout at most."""
        if self.closed:
            return
        self.closed, self.linger_until = True, 0.0
        # Work may still be going on under a hold, so only leaving its block releases it.
        self.lose_all(CLOSED)
        self.abandon([call for call in self.calls if call not in self.chores], now)
        self.hurry(now)
        pending = len(self.operations.settled)
        if self.welcome is not None and pending > _FEW_ACKS:
            for _ in range(0, pending, _ACKS_PER_WRITE):
                self._chore(Call(Command(wire.ACKNOWLEDGE, key=bytes(16))), now + self.timeout, now)

    def quit(self, now: float) -> None:
        """Close, and leave the chores undone."""
        self.close(now)
        for call in list(self.calls):
            self.finish(call, call.given_up(CLOSED))

    def hurry(self, now: float) -> None:
        """Give the chores one timeout at most."""
        for call in self.chores:
            call.deadline = min(call.deadline, now + self.timeout)
        self.timer = now
