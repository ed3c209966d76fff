"""The exceptions. Details are plain attributes, so every one of them pickles."""

from __future__ import annotations

from typing import cast

from ._models import Obstacle, Reservation
from ._names import Code, ReservationState

_NO_CODE = cast(Code, "")


class Error(Exception):
    """The base of this package's exceptions."""

    __module__ = "allocdb"

    code: Code | None
    """The sidecar's result code, if one led to this."""

    def __init__(self, message: str, code: Code | None = None) -> None:
        super().__init__(message)
        self.code = code


class Refused(Error):
    """The answer is no, and `code` says why. The call holds and changed nothing."""

    __module__ = "allocdb"

    code: Code
    resource: str | None = None
    """The name that was missing, busy, drained or not held, or has too small a capacity."""
    pool: str | None = None
    """The pool that was missing or exhausted."""
    reservation: Reservation | None = None
    """The reservation, if the call made or found one that is not the caller's to use."""
    replayed: bool = False
    """This is the stored answer to an earlier attempt, and things may have changed since."""
    state: ReservationState | None = None
    """For `invalid_state`, the state that the reservation is in."""
    obstacle: Obstacle | None = None

    def __init__(self, message: str, code: Code = _NO_CODE) -> None:
        super().__init__(message, code)


class Unavailable(Error):
    """The sidecar could not serve the call in time. Nothing happened; it is safe to repeat."""

    __module__ = "allocdb"


class ProtocolError(Unavailable):
    """The peer sent nonsense. A write already sent raises `OutcomeUnknown` from this."""

    __module__ = "allocdb"


class OutcomeUnknown(Error):
    """The write may have taken effect. Pass this to a client's `retry` to find out."""

    __module__ = "allocdb"

    _ticket: object = None
    """What another attempt needs. Only `Ticket.of` looks inside."""


class Cancelled(Error):
    """The call's `cancel` event was set."""

    __module__ = "allocdb"


class HoldLost(Error):
    """A lock's block, or one with `raise_if_lost`, ended after its hold was lost.

    If a renewal failed, its error is the `__cause__`, and gives the `code`.
    """

    __module__ = "allocdb"


class AlreadyLocked(Error, RuntimeError):
    """A thread or task asked for a lock that it holds, and would have waited for itself."""

    __module__ = "allocdb"


class InvalidArgument(Refused, ValueError):
    """A value that no sidecar would accept, caught before it is sent."""

    def __init__(self, message: str, code: Code = "invalid_request") -> None:
        super().__init__(message, code)
