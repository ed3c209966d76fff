"""Refusals that take a read to understand, without I/O."""

from dataclasses import dataclass
from typing import Any

from . import _commands, _explain
from . import _wire as wire
from ._claims import Amount, AnyOf, Wanted
from ._commands import Command
from ._errors import Refused
from ._models import Pool, Receipt, Resource


@dataclass(slots=True)
class Lookup:
    """The read that a refused write goes on with."""

    write: Command[Any]
    refusal: Refused
    read: Command[Any]
    claim: Wanted | None = None

    @property
    def optional(self) -> bool:
        """Whether it can only improve the refusal's wording."""
        return self.write.kind != wire.CREATE

    def conclude(self, found: object) -> object:
        """Return the write's result. `found` is the record, or None if there is none."""
        write, refusal, claim = self.write, self.refusal, self.claim
        if write.kind == wire.CREATE:
            if not isinstance(found, Resource) or found.lock:
                # To create it anew would undo a delete that came later, as in the same batch.
                reason = "it existed, and was deleted before it could be compared"
            elif not write.head.startswith(_commands.create(found.name, found.pool).head):
                place = "no pool" if found.pool is None else f"the pool {found.pool!r}"
                reason = f"it exists in {place}, which is not what was asked for"
            elif write.count not in (0, found.capacity):
                reason = (
                    f"it exists with a capacity of {found.capacity}, not {write.count}; "
                    "resize it, or leave out capacity= to accept any"
                )
            else:
                return Receipt(refusal.replayed, found.lsn, existed=True)
        elif isinstance(found, Pool) and isinstance(claim, AnyOf) and found.total < claim.count:
            reason = "; ".join(_explain.beyond_pool(write, claim, found.total))
        elif (
            isinstance(found, Resource)
            and isinstance(claim, Amount)
            and found.capacity < claim.units
        ):
            reason = "; ".join(_explain.beyond_capacity(write, claim, found.capacity))
        else:
            return refusal
        error = _explain.refused(write, refusal.code, reason)
        refusal.args = error.args
        return refusal


def needed(write: Command[Any], refusal: Refused, index: int) -> Lookup | None:
    if refusal.code == "already_exists" and write.exist_ok:
        return Lookup(write, refusal, _commands.get_resource(write.subject))
    if refusal.replayed or refusal.code not in ("pool_exhausted", "amount_out_of_range"):
        return None
    claim = write.claim(index)
    # Every pool has room for one, so a pool that is merely sold out costs no second request.
    if isinstance(claim, AnyOf) and claim.count > 1:
        return Lookup(write, refusal, _commands.get_pool(claim.pool), claim)
    if isinstance(claim, Amount) and write.kind in wire.RESERVES:
        return Lookup(write, refusal, _commands.get_resource(claim.name), claim)
    return None
