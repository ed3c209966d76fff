"""Each call of both clients against a real sidecar."""

import inspect
import itertools
import os
import pickle
import subprocess
from datetime import timedelta

import pytest
from support import LONG, binary, command_line, each, eventually, is_free, operations, refusal

import allocdb
from allocdb.testing import Sidecar


def test_both_clients_have_the_same_calls():
    def calls(kind):
        names = (name for name in dir(kind) if not name.startswith("_"))
        return {name: inspect.signature(getattr(kind, name)).parameters for name in names}

    assert calls(allocdb.Client) == calls(allocdb.AsyncClient)
    assert calls(allocdb.Batch).items() <= calls(allocdb.Client).items()
    parameters = list(inspect.signature(allocdb.Client().create).parameters)
    assert parameters == ["name", "pool", "capacity", "exist_ok", "key"]


def test_life_of_a_reservation(db):
    assert not db.create("a").replayed
    db.create("b", pool="p")
    free = db.get_resource("a")
    assert (free.state, free.reservation_id, free.version, free.pool) == (
        "available",
        None,
        0,
        None,
    )

    r = db.reserve(["a", "b"], holder="x", ttl=timedelta(minutes=5))
    assert (r.state, r.holder, r.resources, r.replayed) == ("reserved", "x", ["a", "b"], False)
    assert 200 < r.expires_in <= 300
    assert db.get_resource("b", required_lsn=r.lsn).reservation_id == r.id
    assert db.extend(r.id, holder="x", ttl=LONG).expires_in > 300
    moved = db.transfer(r.id, holder="x", to="y")
    assert (moved.holder, moved.token > r.token) == ("y", True)
    assert refusal(db.confirm, r.id, holder="x").code == "holder_mismatch"
    assert db.confirm(r.id, holder="y").expires_in is None
    assert db.revoke(r.id).state == "revoking"
    assert db.get_reservation(r.id).resources == ["a", "b"]
    assert db.reclaim(r.id).state == "revoked"

    r = db.reserve_any("p", holder="x", ttl=LONG)
    assert (r.resources, db.get_pool("p").held) == (["b"], 1)
    assert db.release(r.id, holder="x").state == "released"
    db.drain("a")
    assert refusal(db.reserve, "a", holder="x", ttl=1).code == "resource_drained"
    db.undrain("a")
    assert not db.get_resource("a").drained
    lsn = db.delete("a").lsn
    assert refusal(db.get_resource, "a").code == "resource_not_found"
    assert refusal(db.get_pool, "p", required_lsn=lsn + 99).code == "fence_not_applied"
    assert db.status()["applied_lsn"] >= lsn
    assert db.health() is True


@pytest.mark.allocdb("--max-resources=3", "--max-bundle-size=2", "--max-reservations=2")
def test_refusals_say_what_to_do(db):
    for name in "abc":
        db.create(name)
    assert "--max-resources" in str(refusal(db.create, "d"))
    assert "--max-bundle-size" in str(refusal(db.reserve, list("abc"), holder="x", ttl=1))
    many = [f"{n:0100}" for n in range(20_000)]
    error = refusal(db.reserve, many, holder="x", ttl=1)
    assert (error.code, "`cluster set-limits`" in str(error)) == ("bundle_too_large", True)
    for ttl in (0, -1, -0.5, 3601, 2**64, 10**400, float("inf"), timedelta.max, timedelta(0)):
        error = refusal(db.reserve, "a", holder="x", ttl=ttl)
        assert (error.code, "above 0 and at most 3600 s" in str(error)) == (
            "ttl_out_of_range",
            True,
        )
    assert refusal(db.reserve, "a", holder="x", ttl=1, wait=10**400).code == "wait_out_of_range"

    db.reserve("b", holder="x", ttl=LONG)
    error = refusal(db.reserve, ["a", "b"], holder="y", ttl=1)
    assert (error.code, error.resource) == ("resource_busy", "b")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (allocdb.Refused, str(error), vars(error))
    db.reserve("a", holder="x", ttl=LONG)
    assert "--max-reservations" in str(refusal(db.reserve, "c", holder="x", ttl=1))


def test_a_replay_never_shows_a_dead_hold_as_live(db):
    db.create("a")

    def reserve(key, ttl=LONG):
        return db.reserve("a", holder="x", ttl=ttl, key=key)

    r = reserve("one")
    again = reserve("one")
    assert (again.id, again.replayed, again.resources) == (r.id, True, ["a"])
    assert refusal(reserve, "one", ttl=5).code == "operation_conflict"
    db.transfer(r.id, holder="x", to="y")
    assert refusal(reserve, "one").code == "holder_mismatch"
    db.release(r.id, holder="y")
    error = refusal(reserve, "one")
    assert (error.reservation.state, error.replayed) == ("released", True)

    reserve("two", ttl=0.05)
    eventually(lambda: is_free(db, "a"))
    assert refusal(reserve, "two", ttl=0.05).code == "reservation_expired"


def test_a_key_is_one_operation_in_python_and_on_the_command_line(db):
    def there(name, key):
        return command_line("reserve", name, "--holder", "x", "--ttl", "300070ms", "--key", key)

    db.create("a")
    db.create("b")
    first = db.reserve("a", holder="x", ttl=300.07, key="clé-1")
    second = there("a", "clé-1")
    assert (second["id"], second["replayed"]) == (first.id, True)
    first = there("b", "clé-2")
    second = db.reserve("b", holder="x", ttl=300.07, key="clé-2")
    assert (second.id, second.replayed) == (first["id"], True)


def test_waiting(db, threads):
    db.create("a", pool="p")
    held = db.reserve("a", holder="x", ttl=LONG)
    assert refusal(db.reserve, "a", holder="y", ttl=1, wait=0.02).code == "wait_timeout"

    waiter = threads.submit(db.reserve, "a", holder="y", ttl=LONG, wait=LONG)
    (queued,) = eventually(lambda: list(db.list_reservations(state="waiting")))
    db.withdraw(queued.id, holder="y")
    assert waiter.exception().code == "wait_withdrawn"

    waiter = threads.submit(db.reserve_any, "p", holder="y", ttl=LONG, wait=LONG)
    eventually(lambda: db.get_pool("p").waiters)
    db.release(held.id, holder="x")
    assert (waiter.result().state, waiter.result().resources) == ("reserved", ["a"])


def test_batches_and_lists_of_many_pages(db):
    names = [f"r{n}" for n in range(9000)]
    assert db.batch(allocdb.Batch()) == []
    each(db, "create", ({"name": name, "pool": f"p{len(name)}"} for name in names))
    batch = allocdb.Batch()
    for name in ("r1", "missing", "r1", "r22"):
        batch.reserve(name, holder="x", ttl=LONG)
    results = [getattr(result, "code", "ok") for result in db.batch(batch)]
    assert results == ["ok", "resource_not_found", "resource_busy", "ok"]
    assert operations(db) <= len(batch)

    assert sorted(r.name for r in db.list_resources()) == sorted(names)
    assert [r.name for r in db.list_resources(pool="p3", state="reserved")] == ["r22"]
    assert len(list(db.list_resources(prefix="r899"))) == 11
    assert sorted(r.resources for r in db.list_reservations(holder="x")) == [["r1"], ["r22"]]
    assert {p.name: p.total for p in db.list_pools()} == {"p2": 10, "p3": 90, "p4": 900, "p5": 8000}


def test_watch(db, sidecar):
    start = db.create("other").lsn
    watch = db.watch(prefix="a")
    db.get_resource("other")
    db.create("a")
    db.create("b")
    db.release(db.reserve("a", holder="x", ttl=LONG).id, holder="x")
    db.reserve("a", holder="x", ttl=0.05)
    events = list(itertools.islice(watch, 5))
    assert [e.cause for e in events] == ["created", "reserved", "released", "reserved", "expired"]
    assert next(db.watch(after=events[1])) == events[2]
    assert next(db.watch(after=start)) == events[0]
    sidecar.restart()
    assert refusal(next, db.watch(after=start)).code == "watch_lagged"


def test_concurrent_calls_share_one_connection(connect, proxy, threads):
    route = proxy.route()
    db = connect(route.path)

    def work(number):
        name = f"r{number}"
        db.create(name)
        for _ in range(15):
            r = db.reserve(name, holder=name, ttl=LONG)
            assert db.get_resource(name).reservation_id == r.id
            assert db.release(r.id, holder=name).holder == name

    list(threads.map(work, range(24)))
    assert len(route.connections) == 1


def test_checkpoint_and_backup(db, connect, tmp_path):
    each(db, "create", ({"name": f"{n:0100}"} for n in range(12_000)))
    lsn = db.create("last").lsn
    assert db.checkpoint().lsn >= lsn
    snapshot = db.backup(tmp_path / "backup")
    assert os.listdir(tmp_path) == ["backup"]
    assert (tmp_path / "backup").stat().st_size == snapshot.size > 1 << 20

    with Sidecar() as copy:
        copy.kill()
        copy.data = tmp_path / "restored"
        subprocess.run([binary(), "restore", tmp_path / "backup", "--data", copy.data], check=True)
        copy.start()
        restored = connect(copy.path)
        assert is_free(restored, "last")
        assert refusal(restored.reserve, "last", holder="x", ttl=1).code == "quarantined"


def test_a_closed_client_ends_its_calls(db, admin, threads):
    db.create("a")
    db.reserve("a", holder="x", ttl=LONG)
    watching = threads.submit(next, db.watch(prefix="none"))
    waiting = threads.submit(db.reserve, "a", holder="y", ttl=LONG, wait=LONG)
    eventually(lambda: admin.get_resource("a").waiters)
    db.close()
    assert isinstance(watching.exception(), allocdb.Unavailable)
    assert isinstance(waiting.exception(), allocdb.OutcomeUnknown)
    assert admin.get_resource("a").waiters == 0
    assert "given up" in str(refusal(admin.retry, waiting.exception()))
    with pytest.raises(allocdb.Unavailable, match="closed"):
        db.create("b")
