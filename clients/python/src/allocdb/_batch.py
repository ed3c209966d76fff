"""Many commands in one call."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from . import _commands
from ._arguments import Duration, Flag, wrong_type
from ._call import Call
from ._claims import Parts, Request
from ._commands import Command
from ._errors import OutcomeUnknown, Unavailable

_ROUND = 1024
"""Commands in flight at once: enough to share a sync, and few enough to let other calls by."""


class Batch:
    """Commands to pass to a client's `batch`, added with the client's own method names.

    A batch is not a transaction: each command succeeds or fails by itself.
    """

    def __init__(self) -> None:
        self._commands: list[Command[Any]] = []

    def __len__(self) -> int:
        return len(self._commands)

    def create(
        self,
        name: str,
        pool: str | None = None,
        *,
        capacity: int | None = None,
        exist_ok: bool = False,
        key: str | None = None,
    ) -> None:
        """Add a resource with `capacity` units (default 1), to a pool if one is named.

        With `exist_ok`, one that exists is accepted if it is in that same pool, and has the
        `capacity` if one is given.
        """
        command = _commands.create(name, pool, capacity=capacity, exist_ok=exist_ok, key=key)
        self._commands.append(command)

    def reserve(
        self,
        resources: Request,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        key: str | None = None,
        cancel: Flag | None = None,
    ) -> None:
        """Reserve all of `resources` or none, for `ttl`, queueing for up to `wait`.

        Each is a name, for the whole resource, or an `Amount`, `Shared` or `AnyOf`.
        Setting the event `cancel`, from any thread, ends the call with `Cancelled`.
        """
        self._commands.append(
            _commands.reserve(resources, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel)
        )

    def reserve_any(
        self,
        pool: str,
        count: int = 1,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        key: str | None = None,
        cancel: Flag | None = None,
    ) -> None:
        """Reserve any `count` resources of a pool, for `ttl`, queueing for up to `wait`.

        Setting the event `cancel`, from any thread, ends the call with `Cancelled`.
        """
        self._commands.append(
            _commands.reserve_any(
                pool, count, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
            )
        )

    def confirm(self, id: int, *, holder: str, key: str | None = None) -> None:
        """Make a reservation last until it is released or revoked."""
        self._commands.append(_commands.confirm(id, holder=holder, key=key))

    def release(
        self, id: int, *, holder: str, only: Parts | None = None, key: str | None = None
    ) -> None:
        """End a reservation and free its resources, or `only` some names and `Amount`s of it."""
        self._commands.append(_commands.release(id, holder=holder, only=only, key=key))

    def relinquish(self, id: int, *, holder: str, key: str | None = None) -> None:
        """Release a reservation unless it is confirmed. Use this for cleaning up."""
        self._commands.append(_commands.relinquish(id, holder=holder, key=key))

    def extend(self, id: int, *, holder: str, ttl: Duration, key: str | None = None) -> None:
        """Move a reservation's deadline to `ttl` from now, unless it is later already."""
        self._commands.append(_commands.extend(id, holder=holder, ttl=ttl, key=key))

    def transfer(self, id: int, *, holder: str, to: str, key: str | None = None) -> None:
        """Give a reservation to another holder, with a new fencing token."""
        self._commands.append(_commands.transfer(id, holder=holder, to=to, key=key))

    def withdraw(self, id: int, *, holder: str, key: str | None = None) -> None:
        """Take a waiting reservation out of the queue."""
        self._commands.append(_commands.withdraw(id, holder=holder, key=key))

    def revoke(self, id: int, *, key: str | None = None) -> None:
        """Take a confirmed reservation from its holder. It blocks its resources until `reclaim`."""
        self._commands.append(_commands.revoke(id, key=key))

    def reclaim(self, id: int, *, key: str | None = None) -> None:
        """Free a revoked reservation's resources, once you know that its holder has stopped."""
        self._commands.append(_commands.reclaim(id, key=key))

    def evict(self, id: int, *, key: str | None = None) -> None:
        """Refuse a hold's further renewals. It comes free at its release or its deadline."""
        self._commands.append(_commands.evict(id, key=key))

    def resize(self, name: str, capacity: int, *, key: str | None = None) -> None:
        """Change a resource's capacity. Lowering it takes nothing from its present holders."""
        self._commands.append(_commands.resize(name, capacity, key=key))

    def drain(self, name: str, *, key: str | None = None) -> None:
        """Stop granting a resource. Its present holder keeps it."""
        self._commands.append(_commands.drain(name, key=key))

    def undrain(self, name: str, *, key: str | None = None) -> None:
        """Grant a drained resource again."""
        self._commands.append(_commands.undrain(name, key=key))

    def delete(self, name: str, *, key: str | None = None) -> None:
        """Remove a resource that nobody holds or waits for."""
        self._commands.append(_commands.delete(name, key=key))


def calls_of(batch: Batch) -> list[Call[Any]]:
    if not isinstance(batch, Batch):
        raise wrong_type("batch", "an allocdb.Batch", batch)
    return [Call(command) for command in batch._commands]


def rounds(calls: list[Call[Any]]) -> Iterator[list[Call[Any]]]:
    """Yield the calls in parts. Each must be over before the next is asked for."""
    for start in range(0, len(calls), _ROUND):
        part = calls[start : start + _ROUND]
        if start:
            last = calls[start - 1]
            if isinstance(last.result, Unavailable | OutcomeUnknown):
                # Otherwise a dead sidecar would cost one timeout for every round.
                for call in calls[start:]:
                    call.result = call.given_up("the batch stopped at an earlier failure")
                return
            for call in part:
                call.store = last.store
        yield part
