"""The asyncio client."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from . import _commands, _hold, _pages
from ._arguments import Duration
from ._batch import Batch, calls_of
from ._call import Call
from ._client import _backup_client
from ._commands import Command, as_method
from ._errors import OutcomeUnknown
from ._hold import AsyncHold
from ._link import LinkOwner
from ._looped import LoopedLink
from ._models import Reservation, Snapshot
from ._pages import Pages
from ._replies import Page

P = ParamSpec("P")
T = TypeVar("T")


class _Records(AsyncIterator[T]):
    """Unlike a generator, this can go on from where it was after a cancellation."""

    def __init__(self, client: AsyncClient, pages: Pages[T]) -> None:
        self._client, self._pages = client, pages
        self._call: Call[Page] | None = None
        if pages.from_now:
            self._request()

    def _request(self) -> Call[Page]:
        if self._call is None:
            call = self._pages.next_call()
            self._client._link().start([call])
            self._call = call
        return self._call

    async def __anext__(self) -> T:
        while not self._pages.records:
            if not self._pages.more:
                raise StopAsyncIteration
            call = self._request()
            await self._client._link().wait(call)
            if self._call is call:  # or another task took this page
                self._call = None
                self._pages.take(call)
        return self._pages.records.popleft()


def _calling(
    build: Callable[P, Command[T]],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    async def method(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(Call(build(*args, **kwargs)))

    return as_method(method, build, "AsyncClient")


def _iterating(
    build: Callable[P, Pages[T]],
) -> Callable[Concatenate[AsyncClient, P], AsyncIterator[T]]:
    def method(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        return _Records(self, build(*args, **kwargs))

    return as_method(method, build, "AsyncClient")


def _holding(
    build: Callable[P, Command[Reservation]],
) -> Callable[Concatenate[AsyncClient, P], AsyncHold]:
    def method(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> AsyncHold:
        return AsyncHold(self._link, build(*args, **kwargs))

    return as_method(method, build, "AsyncClient")


class AsyncClient(LinkOwner[LoopedLink]):
    """`Client` for asyncio. Share it between the tasks of one event loop at a time."""

    def __init__(self, path: str | os.PathLike[str] | None = None, timeout: Duration = 10) -> None:
        super().__init__(LoopedLink, path, timeout)

    create = _calling(_commands.create)
    reserve = _calling(_commands.reserve)
    reserve_any = _calling(_commands.reserve_any)
    confirm = _calling(_commands.confirm)
    release = _calling(_commands.release)
    extend = _calling(_commands.extend)
    transfer = _calling(_commands.transfer)
    withdraw = _calling(_commands.withdraw)
    revoke = _calling(_commands.revoke)
    reclaim = _calling(_commands.reclaim)
    drain = _calling(_commands.drain)
    undrain = _calling(_commands.undrain)
    delete = _calling(_commands.delete)
    get_resource = _calling(_commands.get_resource)
    get_reservation = _calling(_commands.get_reservation)
    get_pool = _calling(_commands.get_pool)
    status = _calling(_commands.status)
    health = _calling(_commands.health)
    checkpoint = _calling(_commands.checkpoint)
    list_resources = _iterating(_pages.list_resources)
    list_reservations = _iterating(_pages.list_reservations)
    list_pools = _iterating(_pages.list_pools)
    watch = _iterating(_pages.watch)
    hold = _holding(_hold.hold)

    async def batch(self, batch: Batch) -> list[Any]:
        """Run a batch of any size. Return each command's result, or its `Error`, in order."""
        calls = calls_of(batch)
        await self._run_all(calls)
        return [call.result for call in calls]

    async def retry(self, error: OutcomeUnknown) -> Any:
        """Ask again for the write that raised `error`, which runs at most once in all."""
        return await self._run(Call.resuming(error))

    async def backup(self, path: str | os.PathLike[str]) -> Snapshot:
        """Take a checkpoint and save it as a file for `allocdb-sidecar restore`."""
        # Files block, so a thread does the work. Closing its client is what stops it.
        with _backup_client(self) as client:
            return await asyncio.to_thread(client._save, path)

    async def close(self) -> None:
        """End the calls in progress, finish cleaning up after cancelled ones, and disconnect."""
        link = self._link()
        link.bind()
        link.change(link.session.close)
        await link.finish_chores()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _run(self, call: Call[T]) -> T:
        await self._run_all([call])
        return call.value()

    async def _run_all(self, calls: list[Call[Any]]) -> None:
        link = self._link()
        link.bind()
        try:
            await link.run(calls)
        except BaseException:
            link.abandoned.append(calls)
            link.tidy()
            raise
