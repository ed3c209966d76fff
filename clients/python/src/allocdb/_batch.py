"""Many commands in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec

from . import _commands as commands
from ._arguments import wrong_type
from ._call import Call
from ._commands import Command
from ._errors import OutcomeUnknown, Unavailable

P = ParamSpec("P")

_ROUND = 1024
"""Commands in flight at once: enough to share a sync, and few enough to let other calls by."""


def _adding(build: Callable[P, Command[Any]]) -> Callable[Concatenate[Batch, P], None]:
    def method(self: Batch, /, *args: P.args, **kwargs: P.kwargs) -> None:
        self._commands.append(build(*args, **kwargs))

    return commands.as_method(method, build, "Batch")


class Batch:
    """Commands to pass to a client's `batch`, added with the client's own method names.

    A batch is not a transaction: each command succeeds or fails by itself.
    """

    def __init__(self) -> None:
        self._commands: list[Command[Any]] = []

    def __len__(self) -> int:
        return len(self._commands)

    create = _adding(commands.create)
    reserve = _adding(commands.reserve)
    reserve_any = _adding(commands.reserve_any)
    confirm = _adding(commands.confirm)
    release = _adding(commands.release)
    extend = _adding(commands.extend)
    transfer = _adding(commands.transfer)
    withdraw = _adding(commands.withdraw)
    revoke = _adding(commands.revoke)
    reclaim = _adding(commands.reclaim)
    drain = _adding(commands.drain)
    undrain = _adding(commands.undrain)
    delete = _adding(commands.delete)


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
