"""Results keep the shape that they were first released with."""

import copy
import dataclasses
import pickle

import pytest

import allocdb
from allocdb import Claim, Event, Receipt, Reservation, Resource, _models

RELEASED = {
    Receipt: {"replayed": False, "lsn": 9},
    Reservation: {"id": 4, "token": 4, "state": "reserved", "holder": "x", "resources": ["a"]}
    | {"count": 1, "pool": None, "expires_in": 1.0, "age": 0.0, "replayed": False, "lsn": 9},
    Resource: {"name": "a", "pool": None, "state": "reserved", "version": 1, "reservation_id": 4}
    | {"holder": "x", "token": 4, "expires_in": 1.0, "age": 0.0, "drained": False}
    | {"earmarked": False, "waiters": 0, "lsn": 9},
    Event: {"name": "a", "pool": None, "cause": "reserved", "state": "reserved", "version": 1}
    | {"reservation_id": 4, "holder": "x", "token": 4, "lsn": 9, "index": 0},
}
PLAIN = {Resource: {"used": 1, "holders": 1}, Event: {"used": 1, "holders": 1}}
GAINED = {
    Receipt: {"existed": True},
    Reservation: {"claims": (Claim("amount", "a", None, 2, ["a"]),), "evicted": True},
    Resource: {"capacity": 5, "used": 0, "holders": 2, "lock": True},
    Event: {"capacity": 5, "used": 3, "holders": 2},
}


@pytest.mark.parametrize("kind", RELEASED)
def test_unpacking_gives_the_released_fields_and_copies_keep_the_rest(kind):
    record = kind(*RELEASED[kind].values(), **GAINED[kind])
    assert dataclasses.asdict(record) == RELEASED[kind]
    assert dataclasses.astuple(record) == tuple(RELEASED[kind].values())
    assert kind.__match_args__ == tuple(RELEASED[kind])
    for other in (
        pickle.loads(pickle.dumps(record)),
        copy.copy(record),
        dataclasses.replace(record),
    ):
        assert {name: getattr(other, name) for name in GAINED[kind]} == GAINED[kind]


@pytest.mark.parametrize("kind", RELEASED)
def test_pickles_cross_between_versions(kind, monkeypatch):
    old_kind = dataclasses.make_dataclass(kind.__name__, RELEASED[kind], slots=True)
    old_kind.__module__ = kind.__module__
    old, new = old_kind(**RELEASED[kind]), kind(**RELEASED[kind], **PLAIN.get(kind, {}))
    from_new = pickle.dumps(new)
    with monkeypatch.context() as patch:
        patch.setattr(_models, kind.__name__, old_kind)
        assert pickle.loads(from_new) == old
        from_old = pickle.dumps(old)
    assert repr(pickle.loads(from_old)) == repr(new)


def test_a_record_made_the_released_way_equals_the_one_read(admin):
    admin.create("a")
    admin.reserve("a", holder="x", ttl=60)
    read = admin.get_resource("a")
    assert read == allocdb.Resource(*dataclasses.astuple(read))
