"""A session joined to a non-blocking socket. Subclasses add only the way to wait."""

import abc
import contextlib
import functools
import os
import socket
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from . import _arguments
from ._address import Address
from ._call import Call
from ._errors import InvalidArgument
from ._steward import Steward

T = TypeVar("T")

if sys.platform == "linux":
    # Unlike time.monotonic, this counts a suspension, as the sidecar's clock does.
    clock: Callable[[], float] = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)
else:
    clock = functools.partial(time.clock_gettime, time.CLOCK_MONOTONIC)

LONGEST_NAP = 1.0
"""Sleeps stand still during a suspension, so the clock is read at least this often."""
_READ_SIZE = 1 << 16
_READS_PER_STEP = 32
_SEND_FLAGS = getattr(socket, "MSG_NOSIGNAL", 0)


class Link(abc.ABC):
    """One process's connection and calls. A forked child never uses its parent's."""

    def __init__(self, address: Address, timeout: float) -> None:
        self.pid = os.getpid()
        self.session = Steward(timeout)
        self.abandoned: deque[list[Call[Any]]] = deque()
        """Calls that their callers have left. An `except` clause adds to it directly, since a
        second interrupt could strike on the way into any function, and then calls `tidy`."""
        self._address = address
        self._socket: socket.socket | None = None
        self._lock = threading.RLock()
        self._inside = False
        self._torn = False

    def guarded(self, change: Callable[..., T], *arguments: Any) -> T:
        """Call `change(*arguments, now)`. Every change to a link or its session is made so.

        If an exception cuts one short, the next starts over on a new connection.
        """
        with self._lock:
            if self._inside:
                raise RuntimeError("a signal handler or finalizer re-entered an AllocDB client")
            try:
                self._inside = True
                now = clock()
                if self._torn:
                    self._repair(now)
                self._torn = True
                while self.abandoned:
                    self.session.abandon(self.abandoned[0], now)
                    self.abandoned.popleft()
                result = change(*arguments, now)
                self._torn = False
            finally:
                self._inside = False
        return result

    @abc.abstractmethod
    def change(self, change: Callable[..., None], *arguments: Any) -> None:
        """Change the session without waiting for what follows. In a forked child, do nothing."""

    @property
    def path(self) -> str:
        return self._address.path

    def tidy(self) -> None:
        self.change(lambda now: None)

    def discard(self) -> None:
        """Close at once, for a sidecar that is about to be thrown away with all that it holds."""
        self.change(self.session.quit)

    def _repair(self, now: float) -> None:
        self._drop("a call was interrupted", now)
        self.session.connect_at = now  # the sidecar is not at fault, so there is no backing off

    def _step(self, now: float, read: bool = True) -> None:
        """Do all the I/O that can be done without waiting."""
        session = self.session
        # Reading first finds a connection that died while idle before a write is risked on it.
        if read:
            self._read(now)
        if now >= session.timer:
            session.tick(now)
        if session.closed and not session.calls and session.open:
            session.disconnected("the client is closed", now)
        if not session.open:
            self._hang_up()
            if session.calls and session.queue and now >= session.connect_at:
                self._connect(now)
        self._write(now)

    def _next_step(self) -> float:
        session = self.session
        if session.open or not (session.calls and session.queue):
            return session.timer
        return min(session.timer, session.connect_at)

    def _connect(self, now: float) -> None:
        try:
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
            self._socket.setblocking(False)
            self._address.connect(self._socket)
        except OSError as error:
            self._drop(self._address.explain(_from_system(error)), now)
        else:
            self.session.connected(now)

    def _read(self, now: float) -> None:
        reads = _READS_PER_STEP
        while reads and self._socket is not None and self.session.open:
            reads -= 1
            try:
                data = self._socket.recv(_READ_SIZE)
            except BlockingIOError:
                return
            except OSError as error:
                _from_system(error)
                data = b""
            if not data:
                self._drop("the sidecar closed the connection", now)
                return
            self.session.feed(data, now)
            if len(data) < _READ_SIZE:
                return

    def _write(self, now: float) -> None:
        session = self.session
        while self._socket is not None and (session.queue or session.output):
            session.encode(now)
            if not session.output:
                return
            try:
                session.output = session.output[self._socket.send(session.output, _SEND_FLAGS) :]
            except BlockingIOError:
                return
            except OSError as error:
                _from_system(error)
                self._read(now)  # the sidecar may have said why
                if session.open:
                    session.disconnected("the sidecar closed the connection", now)
                self._hang_up()

    def _drop(self, reason: str, now: float) -> None:
        self._hang_up()
        self.session.disconnected(reason, now)

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def disown(self) -> None:
        """In a forked child, close the copied descriptors, and touch nothing that is shared."""
        self.pid = 0
        Link._hang_up(self)


def _from_system(error: OSError) -> OSError:
    """Let through what a signal handler raised, such as an alarm's TimeoutError."""
    if error.errno is None:
        raise error
    return error


L = TypeVar("L", bound=Link)


class LinkOwner(Generic[L]):
    """Gives each process a link of its own, with its own locks and operation ids."""

    def __init__(
        self, kind: type[L], path: str | os.PathLike[str] | None, timeout: _arguments.Duration
    ) -> None:
        self._timeout = _arguments.seconds(timeout, "timeout")
        if not self._timeout:
            raise InvalidArgument("timeout must be above 0")
        self._address = Address(path)
        self._own = kind(self._address, self._timeout)
        owners.add(self)

    def _link(self) -> L:
        # A server written in C can fork without running Python's hooks.
        if self._own.pid != os.getpid():
            self._forked()
        return self._own

    def _forked(self) -> None:
        self._own.disown()
        self._relink()

    def _relink(self) -> None:
        link = type(self._own)(self._address, self._timeout)
        link.session.closed = self._own.session.closed
        self._own = link

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._address.path!r}, timeout={self._timeout:g})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a new client of the same socket, so that it can be passed to a worker."""
        return functools.partial(type(self), timeout=self._timeout), (self._address.path,)


owners: "weakref.WeakSet[LinkOwner[Any]]" = weakref.WeakSet()


@contextlib.contextmanager
def defaults_redirected(path: str) -> Iterator[None]:
    """For a block, point each existing client that was given no path at a throw-away sidecar."""
    moved = [
        (each, each._address, each._link()) for each in list(owners) if each._address.is_default
    ]
    for owner, _, _ in moved:
        owner._address = Address(path)
        owner._relink()
    try:
        yield
    finally:
        for owner, address, link in moved:
            used, owner._address, owner._own = owner._own, address, link
            used.discard()


def _after_fork() -> None:
    # A child that kept the socket open would hide its parent's death from the sidecar.
    for owner in list(owners):
        owner._forked()


os.register_at_fork(after_in_child=_after_fork)
