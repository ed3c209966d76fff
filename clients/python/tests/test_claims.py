"""Amounts, shared claims, mixed requests, partial releases, resize and evict."""

import pickle
import struct

import pytest
from proxy import first, swallow
from support import LONG, PATIENCE, TTL, eventually, is_free, refusal, unknown

import allocdb
from allocdb import Amount, AnyOf, Claim, Shared

X = {"holder": "x", "ttl": LONG}
MIXED = ["seat", Amount("stock", 4), Shared("schema"), AnyOf("gpus", 2)]


@pytest.fixture
def stocked(admin):
    batch = allocdb.Batch()
    batch.create("seat")
    batch.create("schema")
    batch.create("stock", capacity=10)
    batch.create("gpu-0", "gpus")
    batch.create("gpu-1", "gpus")
    assert {type(result) for result in admin.batch(batch)} == {allocdb.Receipt}


def counts(record):
    return record.capacity, record.used, record.holders


def test_a_mixed_request_says_what_each_claim_got(db, stocked, threads):
    events = db.watch(prefix="stock")
    held = db.reserve(MIXED, **X)
    gpus = held.claims[3].resources
    assert held.claims == (
        Claim("whole", "seat", None, 0, ["seat"]),
        Claim("amount", "stock", None, 4, ["stock"]),
        Claim("shared", "schema", None, 0, ["schema"]),
        Claim("any", None, "gpus", 2, gpus),
    )
    assert (sorted(gpus), held.resources) == (
        ["gpu-0", "gpu-1"],
        ["seat", "stock", "schema", *gpus],
    )
    assert db.get_reservation(held.id).claims == held.claims
    other = db.reserve(Amount("stock", 5), holder="y", ttl=LONG)
    assert [counts(next(events)) for _ in "xy"] == [(10, 4, 1), (10, 9, 2)]
    assert [counts(db.get_resource(n)) for n in ("stock", "seat")] == [(10, 9, 2), (1, 1, 1)]
    assert {r.id for r in db.list_reservations(resource="stock")} == {held.id, other.id}

    hold = db.hold(MIXED, holder="z", ttl=LONG, wait=PATIENCE)
    entered = threads.submit(hold.__enter__)
    (waiter,) = eventually(lambda: list(db.list_reservations(state="waiting")))
    assert [claim.resources for claim in waiter.claims] == [[], [], [], []]
    db.release(held.id, holder="x")
    entered.result()
    assert (hold.claims[:3], sorted(hold.claims[3].resources)) == (held.claims[:3], sorted(gpus))
    hold.__exit__(None, None, None)
    assert counts(db.get_resource("stock")) == (10, 5, 1)


def test_a_lone_any_of_is_the_same_command_as_reserve_any(admin, stocked):
    one = admin.reserve_any("gpus", key="k", **X)
    again = admin.reserve(AnyOf("gpus"), key="k", **X)
    assert (again.id, again.claims) == (one.id, (Claim("any", None, "gpus", 1, one.resources),))


def test_refusals_name_the_claim(admin, stocked):
    held = admin.reserve([Amount("stock", 8), "schema"], **X)
    for claim, code, words in [
        (Amount("stock", 3), "resource_busy", "too little of 'stock' is free for 3.*pass wait="),
        (Amount("stock", 11), "amount_out_of_range", "11 of 'stock', whose capacity is only 10"),
        (Amount("stock", 0), "amount_out_of_range", "units of 'stock' must be from 1"),
        (Shared("schema"), "resource_busy", "'schema' is held whole"),
        (Shared("nothing"), "resource_not_found", "'nothing' does not exist"),
        (AnyOf("gpus", 3), "pool_exhausted", "'gpus' has only 2 in all"),
        (AnyOf("tpus"), "pool_not_found", "in the pool 'tpus'"),
    ]:
        with pytest.raises(allocdb.Refused, match=words) as caught:
            admin.reserve(["seat", claim], **X)
        error = pickle.loads(pickle.dumps(caught.value))
        named = (getattr(claim, "name", None), getattr(claim, "pool", None))
        assert (error.code, (error.resource, error.pool)) == (code, named)
    for part, code in [(Amount("stock", 9), "amount_out_of_range"), ("seat", "resource_not_held")]:
        error = refusal(admin.release, held.id, holder="x", only=["schema", part])
        assert (error.code, error.resource) == (code, getattr(part, "name", part))
    assert (is_free(admin, "seat"), is_free(admin, "schema")) == (True, False)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda db: db.reserve(["a", Shared("a")], **X), ValueError, "'a' repeats"),
        (lambda db: db.reserve([AnyOf("p"), AnyOf("p")], **X), ValueError, "pool name 'p' repeats"),
        (lambda db: db.reserve([AnyOf(f"{n}") for n in range(257)], **X), ValueError, "256 pools"),
        (lambda db: db.reserve(Amount("a", 1.5), **X), TypeError, "must be an int"),
        (lambda db: db.reserve(Amount("a", 2**32), **X), ValueError, "to 4294967295"),
        (lambda db: db.reserve(["a", AnyOf("p", 0)], **X), ValueError, "count of AnyOf"),
        (lambda db: db.reserve([("a", 2)], **X), TypeError, "Amount, Shared or AnyOf, not tuple"),
        (lambda db: db.release(1, holder="x", only=[]), ValueError, "only is empty"),
        (lambda db: db.release(1, holder="x", only=Shared("a")), TypeError, "name or an Amount"),
        (lambda db: db.create("a", capacity=0), ValueError, "capacity must be from 1"),
        (lambda db: db.resize("a", None), TypeError, "capacity must be an int"),
        (lambda db: db.lock(["a", "b"]), TypeError, "name must be a str"),
        (lambda db: db.lock(""), ValueError, "is empty"),
        (lambda db: db.lock("a", holder=""), ValueError, "holder is empty"),
    ],
)
def test_bad_arguments_are_never_sent(call, kind, words):
    with pytest.raises(kind, match=words):
        call(allocdb.Client())


def test_exist_ok_compares_a_capacity_only_if_one_is_given(db):
    db.create("stock", capacity=10)
    assert db.create("stock", capacity=10, exist_ok=True).existed
    db.resize("stock", 7)
    assert db.create("stock", exist_ok=True).existed
    for capacity in (1, 10):
        error = refusal(db.create, "stock", capacity=capacity, exist_ok=True)
        assert error.code == "already_exists"
        assert f"capacity of 7, not {capacity}" in str(error)


def test_a_batch_gives_back_resizes_and_evicts(admin, stocked):
    id = admin.reserve(["seat", Amount("stock", 5)], **X).id
    batch = allocdb.Batch()
    batch.release(id, holder="x", only=["seat", Amount("stock", 2)])
    batch.resize("stock", 3)
    batch.reserve(Amount("stock", 1), **X)
    batch.extend(id, **X)
    batch.evict(id)
    batch.extend(id, **X)
    left, _, full, extended, evicted, refused = admin.batch(batch)
    assert (left.claims, left.reduced) == ((Claim("amount", "stock", None, 3, ["stock"]),), True)
    assert (full.code, refused.code) == ("resource_busy", "reservation_revoked")
    assert (extended.evicted, evicted.evicted) == (False, True)


def test_a_hold_gives_back_parts(db, stocked):
    with db.hold(["seat", Amount("stock", 5)], raise_if_lost=True, **X) as hold:
        hold.release(only=Amount("stock", 2)).resources.clear()
        assert (hold.resources, hold.claims[1].amount) == (["seat", "stock"], 3)
        db.release(hold.id, holder="x", only="seat")
        assert (hold.resources, is_free(db, "seat")) == (["stock"], True)
        assert hold.release(only="stock").state == "released"
        assert (hold.resources, hold.lost) == ([], False)


def test_a_hold_learns_of_a_part_that_another_client_gave_back(sidecar, admin, stocked):
    with allocdb.Client(sidecar.path) as db, db.hold(AnyOf("gpus", 2), holder="x", ttl=TTL) as hold:
        admin.release(hold.id, holder="x", only="gpu-0")
        eventually(lambda: hold.resources == ["gpu-1"])
        assert (hold.claims, hold.lost) == ((Claim("any", None, "gpus", 1, ["gpu-1"]),), False)


def test_a_repeated_key_gets_what_is_left(admin, stocked):
    id = admin.reserve(["seat", "schema"], key="k", **X).id
    admin.release(id, holder="x", only="seat")
    assert admin.reserve(["seat", "schema"], key="k", **X).resources == ["schema"]
    with admin.hold(["seat", "schema"], key="k", **X) as hold:
        assert hold.resources == ["schema"]


def test_a_partial_release_of_unknown_outcome_runs_once(proxy, admin, stocked):
    id = admin.reserve(Amount("stock", 5), **X).id
    with allocdb.Client(proxy.route(on_reply=first("release_part", swallow)).path, 0.1) as db:
        error = unknown(db.release, id, holder="x", only=Amount("stock", 2))
    assert admin.retry(pickle.loads(pickle.dumps(error))).claims[0].amount == 3


def test_an_evicted_hold_is_lost_and_then_released(db, stocked):
    hold = db.hold("seat", holder="x", ttl=TTL, raise_if_lost=True)
    with pytest.raises(allocdb.HoldLost, match="evicted") as caught, hold:  # noqa: PT012
        db.extend(hold.id, **X)  # so that only a release can free it
        db.evict(hold.id)
        assert hold.wait_lost(PATIENCE)
        assert not is_free(db, "seat")
    assert (caught.value.code, is_free(db, "seat")) == ("reservation_revoked", True)


def test_nothing_new_is_sent_to_a_sidecar_of_protocol_1(connect, proxy, stocked):
    def offer_only_1(connection, request):
        connection.to_server(request.frame[:-2] + struct.pack("<H", 1))

    route = proxy.route(first("hello", offer_only_1))
    db = connect(route.path)
    db.create("plain", capacity=1)
    id = db.reserve(AnyOf("gpus", 2), **X).id
    db.extend(id, **X)
    sent = len(route.requests)
    for call in [
        lambda: db.create("counted", capacity=2),
        lambda: db.reserve(Shared("schema"), **X),
        lambda: db.release(id, holder="x", only="gpu-0"),
        lambda: db.resize("stock", 1),
        lambda: db.evict(id),
        lambda: db.lock("a").__enter__(),
        lambda: list(db.list_reservations(resource="gpu-0")),
    ]:
        error = refusal(call)
        assert (error.code, "needs a newer sidecar" in str(error)) == ("unsupported_version", True)
    assert len(route.requests) == sent
