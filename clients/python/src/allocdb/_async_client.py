"""The asyncio client."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator
from typing import Any, TypeVar

from . import _commands, _hold, _lock, _pages
from ._arguments import Duration, Flag
from ._batch import Batch, calls_of
from ._call import Call
from ._claims import Parts, Request
from ._client import _backup_client
from ._errors import OutcomeUnknown
from ._hold import AsyncHold
from ._link import LinkOwner
from ._looped import LoopedLink
from ._models import Event, Pool, Receipt, Reservation, Resource, Snapshot
from ._names import ReservationState, ResourceFilter, ResourceState
from ._pages import Pages
from ._replies import Page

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


class AsyncClient(LinkOwner[LoopedLink]):
    """`Client` for asyncio. Share it between the tasks of one event loop at a time."""

    def __init__(self, path: str | os.PathLike[str] | None = None, timeout: Duration = 10) -> None:
        super().__init__(LoopedLink, path, timeout)

    async def create(
        self,
        name: str,
        pool: str | None = None,
        *,
        capacity: int | None = None,
        exist_ok: bool = False,
        key: str | None = None,
    ) -> Receipt:
        """Add a resource with `capacity` units (default 1), to a pool if one is named.

        With `exist_ok`, one that exists is accepted if it is in that same pool, and has the
        `capacity` if one is given.
        """
        command = _commands.create(name, pool, capacity=capacity, exist_ok=exist_ok, key=key)
        return await self._run(Call(command))

    async def reserve(
        self,
        resources: Request,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        key: str | None = None,
        cancel: Flag | None = None,
    ) -> Reservation:
        """Reserve all of `resources` or none, for `ttl`, queueing for up to `wait`.

        Each is a name, for the whole resource, or an `Amount`, `Shared` or `AnyOf`.
        Setting the event `cancel`, from any thread, ends the call with `Cancelled`.
        """
        command = _commands.reserve(
            resources, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
        return await self._run(Call(command))

    async def reserve_any(
        self,
        pool: str,
        count: int = 1,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        key: str | None = None,
        cancel: Flag | None = None,
    ) -> Reservation:
        """Reserve any `count` resources of a pool, for `ttl`, queueing for up to `wait`.

        Setting the event `cancel`, from any thread, ends the call with `Cancelled`.
        """
        command = _commands.reserve_any(
            pool, count, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
        return await self._run(Call(command))

    async def confirm(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Make a reservation last until it is released or revoked."""
        return await self._run(Call(_commands.confirm(id, holder=holder, key=key)))

    async def release(
        self, id: int, *, holder: str, only: Parts | None = None, key: str | None = None
    ) -> Reservation:
        """End a reservation and free its resources, or `only` some names and `Amount`s of it."""
        return await self._run(Call(_commands.release(id, holder=holder, only=only, key=key)))

    async def relinquish(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Release a reservation unless it is confirmed. Use this for cleaning up."""
        return await self._run(Call(_commands.relinquish(id, holder=holder, key=key)))

    async def extend(
        self, id: int, *, holder: str, ttl: Duration, key: str | None = None
    ) -> Reservation:
        """Move a reservation's deadline to `ttl` from now, unless it is later already."""
        return await self._run(Call(_commands.extend(id, holder=holder, ttl=ttl, key=key)))

    async def transfer(
        self, id: int, *, holder: str, to: str, key: str | None = None
    ) -> Reservation:
        """Give a reservation to another holder, with a new fencing token."""
        return await self._run(Call(_commands.transfer(id, holder=holder, to=to, key=key)))

    async def withdraw(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Take a waiting reservation out of the queue."""
        return await self._run(Call(_commands.withdraw(id, holder=holder, key=key)))

    async def revoke(self, id: int, *, key: str | None = None) -> Reservation:
        """Take a confirmed reservation from its holder. It blocks its resources until `reclaim`."""
        return await self._run(Call(_commands.revoke(id, key=key)))

    async def reclaim(self, id: int, *, key: str | None = None) -> Reservation:
        """Free a revoked reservation's resources, once you know that its holder has stopped."""
        return await self._run(Call(_commands.reclaim(id, key=key)))

    async def evict(self, id: int, *, key: str | None = None) -> Reservation:
        """Refuse a hold's further renewals. It comes free at its release or its deadline."""
        return await self._run(Call(_commands.evict(id, key=key)))

    async def resize(self, name: str, capacity: int, *, key: str | None = None) -> Receipt:
        """Change a resource's capacity. Lowering it takes nothing from its present holders."""
        return await self._run(Call(_commands.resize(name, capacity, key=key)))

    async def drain(self, name: str, *, key: str | None = None) -> Receipt:
        """Stop granting a resource. Its present holder keeps it."""
        return await self._run(Call(_commands.drain(name, key=key)))

    async def undrain(self, name: str, *, key: str | None = None) -> Receipt:
        """Grant a drained resource again."""
        return await self._run(Call(_commands.undrain(name, key=key)))

    async def delete(self, name: str, *, key: str | None = None) -> Receipt:
        """Remove a resource that nobody holds or waits for."""
        return await self._run(Call(_commands.delete(name, key=key)))

    async def get_resource(self, name: str, *, required_lsn: int = 0) -> Resource:
        """Read a resource."""
        return await self._run(Call(_commands.get_resource(name, required_lsn=required_lsn)))

    async def get_reservation(self, id: int, *, required_lsn: int = 0) -> Reservation:
        """Read a reservation. One that has ended stays readable for the history window."""
        return await self._run(Call(_commands.get_reservation(id, required_lsn=required_lsn)))

    async def get_pool(self, name: str, *, required_lsn: int = 0) -> Pool:
        """Read a pool's counts."""
        return await self._run(Call(_commands.get_pool(name, required_lsn=required_lsn)))

    async def status(self) -> dict[str, Any]:
        """Read the sidecar's status, with the keys of `allocdb-sidecar status --json`."""
        return await self._run(Call(_commands.status()))

    async def health(self) -> bool:
        """Report whether the sidecar is ready now, without waiting for it to start."""
        return await self._run(Call(_commands.health()))

    async def checkpoint(self) -> Snapshot:
        """Have the sidecar write a snapshot. This may take ten minutes beyond the timeout."""
        return await self._run(Call(_commands.checkpoint()))

    def list_resources(
        self,
        *,
        pool: str | None = None,
        holder: str | None = None,
        state: ResourceFilter | None = None,
        prefix: str | None = None,
        required_lsn: int = 0,
    ) -> AsyncIterator[Resource]:
        """Iterate over the resources that match every filter given, in no set order."""
        pages = _pages.list_resources(
            pool=pool, holder=holder, state=state, prefix=prefix, required_lsn=required_lsn
        )
        return _Records(self, pages)

    def list_reservations(
        self,
        *,
        resource: str | None = None,
        pool: str | None = None,
        holder: str | None = None,
        state: ReservationState | None = None,
        prefix: str | None = None,
        required_lsn: int = 0,
    ) -> AsyncIterator[Reservation]:
        """Iterate over the matching reservations, those that ended lately too, in no set order.

        With `resource`, they are its holders and waiters, and ended ones only if `state` says so.
        """
        pages = _pages.list_reservations(
            resource=resource,
            pool=pool,
            holder=holder,
            state=state,
            prefix=prefix,
            required_lsn=required_lsn,
        )
        return _Records(self, pages)

    def list_pools(
        self, *, prefix: str | None = None, required_lsn: int = 0
    ) -> AsyncIterator[Pool]:
        """Iterate over the pools, in no set order."""
        pages = _pages.list_pools(prefix=prefix, required_lsn=required_lsn)
        return _Records(self, pages)

    def watch(
        self,
        *,
        pool: str | None = None,
        holder: str | None = None,
        state: ResourceState | None = None,
        prefix: str | None = None,
        after: Event | int | None = None,
        cancel: Flag | None = None,
    ) -> AsyncIterator[Event]:
        """Iterate without end over changes to resources: from now, or after an event or an LSN.

        Setting the event `cancel`, from any thread, ends the iteration with `Cancelled`.
        """
        pages = _pages.watch(
            pool=pool, holder=holder, state=state, prefix=prefix, after=after, cancel=cancel
        )
        return _Records(self, pages)

    def hold(
        self,
        resources: Request | None = None,
        *,
        pool: str | None = None,
        count: int | None = None,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        key: str | None = None,
        cancel: Flag | None = None,
        raise_if_lost: bool = False,
    ) -> AsyncHold:
        """Hold `resources`, or any `count` (default 1) of `pool`, for the length of a `with` block.

        The reservation is renewed in the background and released on the way out. `ttl` is how long
        it outlives this process. Stop work when the hold's `lost` turns true. With
        `raise_if_lost`, leaving a lost hold raises `HoldLost`.

        Blocks that share a `key` share a reservation, and are never inside it at once.
        """
        command = _hold.hold(
            resources,
            pool=pool,
            count=count,
            holder=holder,
            ttl=ttl,
            wait=wait,
            key=key,
            cancel=cancel,
        )
        return AsyncHold(self._link, command, raise_if_lost)

    def lock(
        self,
        name: str,
        *,
        shared: bool = False,
        wait: Duration | None = None,
        ttl: Duration | None = None,
        holder: str | None = None,
        cancel: Flag | None = None,
    ) -> AsyncHold:
        """Hold a name, which needs no `create`, for the length of a `with` block.

        It waits its turn without limit, or for `wait`. Any number of `shared` locks are held
        together, but never beside one that is not. `ttl` (default 30 s) is how long it outlives
        this process. Leaving a lock that was lost raises `HoldLost`, and asking for one that the
        thread or task holds already raises `AlreadyLocked`.
        """
        terms = _lock.terms(name, shared=shared, wait=wait, ttl=ttl, holder=holder, cancel=cancel)
        return AsyncHold(self._link, terms, raise_if_lost=True)

    def adopt(
        self,
        id: int,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        cancel: Flag | None = None,
        raise_if_lost: bool = False,
    ) -> AsyncHold:
        """Hold a reservation that `holder` has already, as `hold` would, for a `with` block.

        If an earlier block died inside it, this waits out that block's `ttl`. For one that is
        still alive it waits up to `wait`, and is then refused with `reservation_in_use`.
        """
        command = _commands.adopt(id, holder=holder, ttl=ttl, wait=wait, cancel=cancel)
        return AsyncHold(self._link, command, raise_if_lost)

    async def batch(self, batch: Batch) -> list[Any]:
        """Run a batch of any size. Return each command's result, or its `Error`, in order."""
        calls = calls_of(batch)
        await self._link().complete(calls)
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
        await self._link().complete([call])
        return call.value()
