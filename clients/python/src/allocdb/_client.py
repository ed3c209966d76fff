"""The blocking client."""

from __future__ import annotations

import atexit
import os
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

from . import _backup, _commands, _hold, _pages
from ._arguments import Duration
from ._batch import Batch, calls_of
from ._call import Call
from ._commands import Command, as_method
from ._errors import OutcomeUnknown, Unavailable
from ._hold import Hold
from ._link import LinkOwner, owners
from ._models import Reservation, Snapshot
from ._pages import Pages
from ._threaded import ThreadedLink

P = ParamSpec("P")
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


def _calling(build: Callable[P, Command[T]]) -> Callable[Concatenate[Client, P], T]:
    def method(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(Call(build(*args, **kwargs)))

    return as_method(method, build, "Client")


def _iterating(build: Callable[P, Pages[T]]) -> Callable[Concatenate[Client, P], Iterator[T]]:
    def method(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        return _Records(self, build(*args, **kwargs))

    return as_method(method, build, "Client")


def _holding(build: Callable[P, Command[Reservation]]) -> Callable[Concatenate[Client, P], Hold]:
    def method(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> Hold:
        return Hold(self._link, build(*args, **kwargs))

    return as_method(method, build, "Client")


class Client(LinkOwner[ThreadedLink]):
    """A connection to a sidecar, made at first use. Share it between threads and across forks.

    `path` is the socket; by default it is found as the sidecar finds it, $ALLOCDB_SOCKET first.
    `timeout` bounds each call with its connecting and retrying, beyond any `wait`.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, timeout: Duration = 10) -> None:
        super().__init__(ThreadedLink, path, timeout)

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
        link = self._link()
        try:
            link.run_one(call)
            return call.value()
        except BaseException as error:
            if error is not call.result:
                link.abandoned.append([call])
                link.tidy()
            raise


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
