"""The blocking client."""

from __future__ import annotations

import atexit
import os
from collections.abc import Iterator
from typing import Any, TypeVar

from . import _backup, _commands, _hold, _lock, _pages
from ._arguments import Duration, Flag
from ._batch import Batch, calls_of
from ._call import Call
from ._claims import Parts, Request
from ._errors import OutcomeUnknown, Unavailable
from ._hold import Hold
from ._link import LinkOwner, owners
from ._models import Event, Pool, Receipt, Reservation, Resource, Snapshot
from ._names import ReservationState, ResourceFilter, ResourceState
from ._pages import Pages
from ._threaded import ThreadedLink

T = TypeVar("T")


class _Records(Iterator[T]):
    """Unlike a generator, this can go on from where it was after an exception."""

    def __init__(self, client: Client, pages: Pages[T]) -> None:
        self._client, self._pages = client, pages
        if pages.from_now:
            self._fetch()

    def _fetch(self) -> None:
        call = self._pages.next_call()
        self._client._run(call)
        self._pages.take(call)

    def __next__(self) -> T:
        while not self._pages.records:
            if not self._pages.more:
                raise StopIteration
            self._fetch()
        return self._pages.records.popleft()


class Client(LinkOwner[ThreadedLink]):
    """A connection to a sidecar, made at first use. Share it between threads and across forks.

    `path` is the socket; by default it is found as the sidecar finds it, $ALLOCDB_SOCKET first.
    `timeout` bounds each call with its connecting and retrying, beyond any `wait`.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, timeout: Duration = 10) -> None:
        super().__init__(ThreadedLink, path, timeout)

    def create(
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
        return self._run(Call(command))

    def reserve(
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
        return self._run(Call(command))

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
    ) -> Reservation:
        """Reserve any `count` resources of a pool, for `ttl`, queueing for up to `wait`.

        Setting the event `cancel`, from any thread, ends the call with `Cancelled`.
        """
        command = _commands.reserve_any(
            pool, count, holder=holder, ttl=ttl, wait=wait, key=key, cancel=cancel
        )
        return self._run(Call(command))

    def confirm(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Make a reservation last until it is released or revoked."""
        return self._run(Call(_commands.confirm(id, holder=holder, key=key)))

    def release(
        self, id: int, *, holder: str, only: Parts | None = None, key: str | None = None
    ) -> Reservation:
        """End a reservation and free its resources, or `only` some names and `Amount`s of it."""
        return self._run(Call(_commands.release(id, holder=holder, only=only, key=key)))

    def relinquish(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Release a reservation unless it is confirmed. Use this for cleaning up."""
        return self._run(Call(_commands.relinquish(id, holder=holder, key=key)))

    def extend(self, id: int, *, holder: str, ttl: Duration, key: str | None = None) -> Reservation:
        """Move a reservation's deadline to `ttl` from now, unless it is later already."""
        return self._run(Call(_commands.extend(id, holder=holder, ttl=ttl, key=key)))

    def transfer(self, id: int, *, holder: str, to: str, key: str | None = None) -> Reservation:
        """Give a reservation to another holder, with a new fencing token."""
        return self._run(Call(_commands.transfer(id, holder=holder, to=to, key=key)))

    def withdraw(self, id: int, *, holder: str, key: str | None = None) -> Reservation:
        """Take a waiting reservation out of the queue."""
        return self._run(Call(_commands.withdraw(id, holder=holder, key=key)))

    def revoke(self, id: int, *, key: str | None = None) -> Reservation:
        """Take a confirmed reservation from its holder. It blocks its resources until `reclaim`."""
        return self._run(Call(_commands.revoke(id, key=key)))

    def reclaim(self, id: int, *, key: str | None = None) -> Reservation:
        """Free a revoked reservation's resources, once you know that its holder has stopped."""
        return self._run(Call(_commands.reclaim(id, key=key)))

    def evict(self, id: int, *, key: str | None = None) -> Reservation:
        """Refuse a hold's further renewals. It comes free at its release or its deadline."""
        return self._run(Call(_commands.evict(id, key=key)))

    def resize(self, name: str, capacity: int, *, key: str | None = None) -> Receipt:
        """Change a resource's capacity. Lowering it takes nothing from its present holders."""
        return self._run(Call(_commands.resize(name, capacity, key=key)))

    def drain(self, name: str, *, key: str | None = None) -> Receipt:
        """Stop granting a resource. Its present holder keeps it."""
        return self._run(Call(_commands.drain(name, key=key)))

    def undrain(self, name: str, *, key: str | None = None) -> Receipt:
        """Grant a drained resource again."""
        return self._run(Call(_commands.undrain(name, key=key)))

    def delete(self, name: str, *, key: str | None = None) -> Receipt:
        """Remove a resource that nobody holds or waits for."""
        return self._run(Call(_commands.delete(name, key=key)))

    def get_resource(self, name: str, *, required_lsn: int = 0) -> Resource:
        """Read a resource."""
        return self._run(Call(_commands.get_resource(name, required_lsn=required_lsn)))

    def get_reservation(self, id: int, *, required_lsn: int = 0) -> Reservation:
        """Read a reservation. One that has ended stays readable for the history window."""
        return self._run(Call(_commands.get_reservation(id, required_lsn=required_lsn)))

    def get_pool(self, name: str, *, required_lsn: int = 0) -> Pool:
        """Read a pool's counts."""
        return self._run(Call(_commands.get_pool(name, required_lsn=required_lsn)))

    def status(self) -> dict[str, Any]:
        """Read the sidecar's status, with the keys of `allocdb-sidecar status --json`."""
        return self._run(Call(_commands.status()))

    def health(self) -> bool:
        """Report whether the sidecar is ready now, without waiting for it to start."""
        return self._run(Call(_commands.health()))

    def checkpoint(self) -> Snapshot:
        """Have the sidecar write a snapshot. This may take ten minutes beyond the timeout."""
        return self._run(Call(_commands.checkpoint()))

    def list_resources(
        self,
        *,
        pool: str | None = None,
        holder: str | None = None,
        state: ResourceFilter | None = None,
        prefix: str | None = None,
        required_lsn: int = 0,
    ) -> Iterator[Resource]:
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
    ) -> Iterator[Reservation]:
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

    def list_pools(self, *, prefix: str | None = None, required_lsn: int = 0) -> Iterator[Pool]:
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
    ) -> Iterator[Event]:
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
    ) -> Hold:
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
        return Hold(self._link, command, raise_if_lost)

    def lock(
        self,
        name: str,
        *,
        shared: bool = False,
        wait: Duration | None = None,
        ttl: Duration | None = None,
        holder: str | None = None,
        cancel: Flag | None = None,
    ) -> Hold:
        """Hold a name, which needs no `create`, for the length of a `with` block.

        It waits its turn without limit, or for `wait`. Any number of `shared` locks are held
        together, but never beside one that is not. `ttl` (default 30 s) is how long it outlives
        this process. Leaving a lock that was lost raises `HoldLost`, and asking for one that the
        thread or task holds already raises `AlreadyLocked`.
        """
        terms = _lock.terms(name, shared=shared, wait=wait, ttl=ttl, holder=holder, cancel=cancel)
        return Hold(self._link, terms, raise_if_lost=True)

    def adopt(
        self,
        id: int,
        *,
        holder: str,
        ttl: Duration,
        wait: Duration = 0,
        cancel: Flag | None = None,
        raise_if_lost: bool = False,
    ) -> Hold:
        """Hold a reservation that `holder` has already, as `hold` would, for a `with` block.

        If an earlier block died inside it, this waits out that block's `ttl`. For one that is
        still alive it waits up to `wait`, and is then refused with `reservation_in_use`.
        """
        command = _commands.adopt(id, holder=holder, ttl=ttl, wait=wait, cancel=cancel)
        return Hold(self._link, command, raise_if_lost)

    def batch(self, batch: Batch) -> list[Any]:
        """Run a batch of any size. Return each command's result, or its `Error`, in order."""
        calls, link = calls_of(batch), self._link()
        try:
            link.run(calls)
            return [call.result for call in calls]
        except BaseException:
            link.abandoned.append(calls)
            link.tidy()
            raise

    def retry(self, error: OutcomeUnknown) -> Any:
        """Ask again for the write that raised `error`, which runs at most once in all."""
        return self._run(Call.resuming(error))

    def backup(self, path: str | os.PathLike[str]) -> Snapshot:
        """Take a checkpoint and save it as a file for `allocdb-sidecar restore`."""
        with _backup_client(self) as client:
            return client._save(path)

    def _save(self, path: str | os.PathLike[str]) -> Snapshot:
        return _backup.save(lambda command: self._run(Call(command)), path)

    def close(self) -> None:
        """End the calls in progress, finish cleaning up after cancelled ones, and disconnect."""
        link = self._link()
        link.change(link.session.close)
        link.finish_chores()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self, call: Call[T]) -> T:
        return self._link().result(call)


def _backup_client(owner: LinkOwner[Any]) -> Client:
    """Return a client for one backup, since a connection can carry only one at a time."""
    if owner._link().session.closed:
        raise Unavailable("backup was not done: the client is closed")
    return Client(owner._address.path, owner._timeout)


@atexit.register
def _finish_chores() -> None:
    """Let a program that Ctrl-C ended release what its interrupted call was granted."""
    for owner in list(owners):
        link = owner._link()
        if isinstance(link, ThreadedLink) and (link.session.chores or link.abandoned):
            link.change(link.session.hurry)
            link.finish_chores()
