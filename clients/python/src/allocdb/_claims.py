"""What a request can ask for beside whole names, and how it is checked and encoded."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from . import _arguments as check
from . import _wire as wire
from ._errors import InvalidArgument

_HEAD = struct.Struct("<BI").pack


@dataclass(frozen=True, slots=True)
class Amount:
    """So many units of a resource's capacity."""

    __module__ = "allocdb"

    name: str
    units: int


@dataclass(frozen=True, slots=True)
class Shared:
    """A resource, together with others. It takes no units, and keeps out only whole claims."""

    __module__ = "allocdb"

    name: str


@dataclass(frozen=True, slots=True)
class AnyOf:
    """Any `count` whole resources of a pool, besides those that the request names."""

    __module__ = "allocdb"

    pool: str
    count: int = 1


Wanted = str | Amount | Shared | AnyOf
Request = Wanted | Iterable[Wanted]
Parts = str | Amount | Iterable[str | Amount]


def listed(request: Request, what: str) -> list[Wanted]:
    """Return a copy of the claims. A str is one name."""
    if type(request) is list:
        claims = request[:]
    elif isinstance(request, Wanted):
        return [request]
    elif isinstance(request, set | frozenset):
        # A set's order differs between processes, which would make a key conflict with itself.
        claims = sorted(request, key=str)
    elif isinstance(request, Iterable) and not isinstance(request, bytes | bytearray):
        claims = list(request)
    else:
        raise check.wrong_type(what, "a name or a list of names", request)
    if not claims:
        raise InvalidArgument(f"{what} is empty: name at least one")
    if len(claims) > wire.MAX_U16:
        raise InvalidArgument(
            f"{len(claims)} resources are more than any bundle can have ({wire.MAX_U16})",
            "bundle_too_large",
        )
    return claims


def _distinct(names: Sequence[str], what: str) -> None:
    if len(set(names)) < len(names):
        raise InvalidArgument(f"{what} {Counter(names).most_common(1)[0][0]!r} repeats")


def encode_names(claims: list[Wanted]) -> bytes | None:
    """Encode the claims as a bundle, unless some of them are more than a name."""
    if len(claims) == 1 and isinstance(claims[0], str):
        return check.name(claims[0], "the resource name")
    names = [each for each in claims if isinstance(each, str)]
    if len(names) < len(claims):
        return None
    encoded = b"".join([check.name(each, "the resource name") for each in names])
    _distinct(names, "the resource name")
    return encoded


def encode_one(claim: Wanted) -> bytes:
    if isinstance(claim, AnyOf):
        count = check.integer(claim.count, "the count of AnyOf", 1, wire.MAX_U16)
        return _HEAD(wire.ANY, count) + check.name(claim.pool, "the pool name")
    if isinstance(claim, Amount):
        name = check.name(claim.name, "the resource name")
        try:
            units = check.integer(claim.units, f"the units of {claim.name!r}", 1, wire.MAX_U32)
        except InvalidArgument as error:
            error.code, error.resource = "amount_out_of_range", claim.name
            raise
        return _HEAD(wire.AMOUNT, units) + name
    if isinstance(claim, Shared):
        return _HEAD(wire.SHARED, 0) + check.name(claim.name, "the resource name")
    if not isinstance(claim, str):
        raise check.wrong_type("a claim", "a str, Amount, Shared or AnyOf", claim)
    return _HEAD(wire.WHOLE, 0) + check.name(claim, "the resource name")


def encode(claims: list[Wanted]) -> bytes:
    """Encode the claims behind their count."""
    encoded = b"".join([encode_one(each) for each in claims])
    _distinct([name_of(c) for c in claims if not isinstance(c, AnyOf)], "the resource name")
    pools = [each.pool for each in claims if isinstance(each, AnyOf)]
    _distinct(pools, "the pool name")
    if len(pools) > wire.MAX_POOLS:
        raise InvalidArgument(f"a request may name at most {wire.MAX_POOLS} pools")
    return len(claims).to_bytes(2, "little") + encoded


def name_of(claim: Wanted) -> str:
    """Return the name of a claim's resource, or of its pool."""
    if isinstance(claim, AnyOf):
        return claim.pool
    return claim.name if isinstance(claim, Amount | Shared) else claim
