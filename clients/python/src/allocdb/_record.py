"""Letting a result gain attributes without changing its shape.

Programs unpack results with `astuple` and `asdict`, and pickle them between versions of this
package. So what a result has gained since the first release is known by name only, as in
`os.stat_result`.
"""

from dataclasses import InitVar, field, fields, make_dataclass
from typing import Any, TypeVar

T = TypeVar("T")


def by_name_only(cls: type[T]) -> type[T]:
    """Hide a dataclass's keyword-only fields from `fields`, and from pickles where they can be.

    Its method `_implied`, if it has one, says what they are when a pickle lacks them.
    """
    record: Any = cls
    gained = {each.name: each.default for each in fields(record) if each.kw_only}
    # `replace` carries over an InitVar that has a default, and `fields` leaves it out.
    hidden = [(name, InitVar, field(default=value, kw_only=True)) for name, value in gained.items()]
    stand_in: Any = make_dataclass(cls.__name__, hidden)
    record.__dataclass_fields__.update(stand_in.__dataclass_fields__)

    def implied(self: Any) -> dict[str, Any]:
        return {**gained, **self._implied()} if hasattr(self, "_implied") else gained

    def get_state(self: Any) -> tuple[Any, dict[str, Any]]:
        slots = {each.name: getattr(self, each.name) for each in fields(self)}
        for name, value in implied(self).items():
            if getattr(self, name, value) != value:
                slots[name] = getattr(self, name)
        return getattr(self, "__dict__", None), slots

    def set_state(self: Any, state: tuple[Any, dict[str, Any]]) -> None:
        given = (state[0] or {}) | state[1]
        for name, value in given.items():
            setattr(self, name, value)
        for name, value in (implied(self) | given).items():
            setattr(self, name, value)

    record.__getstate__, record.__setstate__ = get_state, set_state
    return cls
