"""One command on its way, through all of its attempts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from . import _wire as wire
from ._arguments import wrong_type
from ._commands import Command
from ._errors import Error, OutcomeUnknown, ProtocolError, Unavailable
from ._explain import describe

T = TypeVar("T")


@dataclass(slots=True)
class Ticket:
    """All that another attempt at a write needs, from any client in any process."""

    command: Command[Any]
    operation: bytes
    first_slot: int
    store: bytes | None


class Call(Generic[T]):
    """A command's progress. The defaults are on the class, so that making one is cheap."""

    result: Any = None
    """A T or an Error, once the call is over. It is set once."""
    listeners: tuple[Callable[[], None], ...] = ()
    """Told of the result, perhaps more than once."""

    store: bytes | None = None
    """The only store that it may be sent to: the first that it was."""
    operation: bytes | None = None
    serial: int | None = None
    """The counter in its operation id, if this session drew that id for it."""
    first_slot = 0
    ticket: Ticket | None = None
    """Set if it carries on an operation that another call began."""

    deadline = 0.0
    first_sent = 0.0
    last_sent = 0.0
    retry_at = 0.0
    failures = 0
    last_failure: tuple[str, str] | None = None

    flying = False
    """An attempt may have left, and has no answer yet."""
    unsure = False
    """Some attempt will never be answered, or was answered indefinitely."""
    waited = False
    waiting_id = 0
    orphan = False
    """It is a reserve whose caller is gone, carried on only in order to be undone."""
    private = False
    """It is an orphan that had no key, so nobody else can come for its grant."""

    def __init__(self, command: Command[T], store: bytes | None = None) -> None:
        self.command = command
        self.store = store

    @staticmethod
    def resuming(error: OutcomeUnknown) -> Call[Any]:
        ticket = error._ticket if isinstance(error, OutcomeUnknown) else None
        if ticket is None:
            raise wrong_type("error", "an OutcomeUnknown that a call raised", error)
        call = Call(ticket.command, ticket.store)
        call.operation, call.first_slot = ticket.operation, ticket.first_slot
        call.ticket, call.unsure = ticket, True
        return call

    def value(self) -> T:
        if isinstance(self.result, Error):
            raise self.result
        value: T = self.result
        return value

    def given_up(self, reason: str, code: str | None = None, *, nonsense: bool = False) -> Error:
        """Return the error that is true if no further attempt is made."""
        what = describe(self.command)
        if self.operation is None or not (self.flying or self.unsure or self.waited):
            kind = ProtocolError if nonsense else Unavailable
            return kind(f"{what} was not done: {reason}", code)
        advice = (
            "read the state to find out"
            if code in ("retry_window_passed", "store_changed")
            else "pass this exception to the client's retry() to find out"
        )
        error = OutcomeUnknown(f"{what} may have been done: {reason}; {advice}", code)
        error._ticket = self.ticket or Ticket(
            self.command, self.operation, self.first_slot, self.store
        )
        if nonsense:
            error.__cause__ = ProtocolError(reason)
        return error

    def unserved(self, reason: str, code: str | None = None) -> object:
        """Return the result of a call that the sidecar was not there to serve."""
        return False if self.command.kind == wire.HEALTH else self.given_up(reason, code)
