"""Checks and encodings of what callers pass."""

import hashlib
import re
import reprlib
from datetime import timedelta
from typing import Protocol

from ._errors import InvalidArgument
from ._wire import MAX_NAME, MAX_U64

Duration = float | timedelta

_LENGTH = [bytes([n]) for n in range(MAX_NAME + 1)]
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_MAX_NANOSECONDS = 2**96  # above the longest time that the protocol can carry


class Flag(Protocol):
    """An event of `threading`, `asyncio`, `multiprocessing` or a green library."""

    def is_set(self) -> bool: ...


def wrong_type(what: str, expected: str, value: object) -> TypeError:
    return TypeError(f"{what} must be {expected}, not {type(value).__name__}")


def _utf8(value: str, what: str) -> bytes:
    if not isinstance(value, str):
        raise wrong_type(what, "a str", value)
    try:
        return value.encode()
    except UnicodeEncodeError:
        raise InvalidArgument(f"{what} {reprlib.repr(value)} is not valid Unicode") from None


def name(value: str, what: str) -> bytes:
    """Encode a resource, pool or holder name behind its length."""
    plain = type(value) is str and value.isprintable()
    raw = value.encode() if plain else _utf8(value, what)
    size = len(raw)
    if not 0 < size <= MAX_NAME:
        raise InvalidArgument(
            f"{what} {reprlib.repr(value)} has {size} bytes, and must have 1 to {MAX_NAME}"
            if size
            else f"{what} is empty"
        )
    if not plain and _CONTROL.search(value):
        raise InvalidArgument(f"{what} {value!r} contains a control character")
    return _LENGTH[size] + raw


def optional_name(value: str | None, what: str) -> bytes:
    return b"\0" if value is None else name(value, what)


def prefix(value: str | None) -> bytes:
    return b"\0" if value is None or value == "" else name(value, "prefix")


def integer(value: int, what: str, low: int = 0, high: int = MAX_U64) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, int)):
        raise wrong_type(what, "an int", value)
    if not low <= value <= high:
        raise InvalidArgument(f"{what} must be from {low} to {high}")
    return value


def nanoseconds(value: Duration, what: str) -> int:
    """Convert a duration. What is positive stays so; the sidecar judges the range."""
    if type(value) is int:
        return value * 1_000_000_000 if value > 0 else 0
    if isinstance(value, timedelta):
        return max(0, value // timedelta(microseconds=1) * 1000)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise wrong_type(what, "seconds or a timedelta", value)
    if value != value:
        raise InvalidArgument(f"{what} is not a number")
    # Rounding to nearest makes 0.07 the same command as another language's 70ms.
    return max(1, round(min(value * 1e9, _MAX_NANOSECONDS))) if value > 0 else 0


def flag(value: Flag | None, what: str) -> Flag | None:
    # Any thread may be the one to ask it, so a mistake must show here, in the caller's.
    if value is not None and (isinstance(value, type) or not hasattr(value, "is_set")):
        raise wrong_type(what, "an event, such as a threading.Event()", value)
    return value


def seconds(value: Duration, what: str) -> float:
    return min(nanoseconds(value, what), _MAX_NANOSECONDS) / 1e9


def operation_id(key: str) -> bytes:
    raw = _utf8(key, "key")
    if not raw:
        raise InvalidArgument("key is empty: pass None for no key")
    return hashlib.sha256(raw).digest()[:16]
