"""Each call of each client, with a fault at every byte of its request and of its reply."""

import collections
import itertools

import pytest
from proxy import Proxy, first
from support import LONG, PATIENCE, each

import allocdb
from allocdb import _commands
from allocdb.testing import Sidecar

BRIEF = 0.1  # the timeout of a call whose bytes are dropped


def fault(mode, side, position):
    """Return what to do with a frame: pass its first bytes, then cut, delay or drop the rest."""

    def action(connection, request, frame=None):
        send = connection.to_server if side == "request" else connection.to_client
        frame = frame or request.frame
        send(frame[:position])
        if mode == "cut":
            connection.cut()
        elif mode == "delay":
            connection.proxy.later(0.002, lambda: send(frame[position:]))
        else:
            connection.muted = True

    return action


def sizes(route, kind):
    request, reply = next(pair for pair in route.replies if pair[0].kind == kind)
    return {"request": len(request.frame), "reply": len(reply)}


@pytest.fixture(scope="module")
def sidecar():
    with Sidecar() as sidecar:
        yield sidecar


@pytest.fixture
def sweep(connect, proxy, threads):
    """Run `trial(db, subject, route)` for each fault, many at a time, each on its own socket."""

    def sweep(kind, arrange, trial, modes=("cut", "delay", "drop")):
        def run(subject, mode=None, side=None, position=None):
            hooks = {f"on_{side}": first(kind, fault(mode, side, position))} if mode else {}
            route = proxy.route(**hooks)
            db = connect(route.path, timeout=BRIEF if mode == "drop" else PATIENCE)
            trial(db, subject, route)
            db.close()
            return route

        lengths = sizes(run(*arrange(1)), kind)
        for mode in modes:
            faults = [(mode, side, at) for side in lengths for at in range(lengths[side] + 1)]
            for start in range(0, len(faults), 128):  # within the usual limit of open files
                part = faults[start : start + 128]
                routes = list(threads.map(run, arrange(len(part)), *zip(*part, strict=True)))
                assert all(route.seen(kind) for route in routes)
                proxy.clear()

    return sweep


def settled(db, call, route):
    """Get a call's result, taking each error at its word."""
    for attempt in itertools.count():
        assert attempt < PATIENCE / BRIEF
        try:
            return call()
        except allocdb.Unavailable:
            # It says that nothing happened. Were that false, this would be a second operation.
            assert not any(request.operation for request in route.requests)
        except allocdb.OutcomeUnknown as error:
            call = lambda error=error: db.retry(error)  # noqa: E731
    raise AssertionError


_numbers = itertools.count()
OWNER = {"holder": "x"}
# For each write: the writes that must come before it, and the cause of the event that it makes.
WRITES = {
    "create": ([], "created"),
    "reserve": (["create"], "reserved"),
    "reserve_any": (["create"], "reserved"),
    "confirm": (["create", "reserve"], "confirmed"),
    "release": (["create", "reserve"], "released"),
    "extend": (["create", "reserve"], "extended"),
    "transfer": (["create", "reserve"], "transferred"),
    "revoke": (["create", "reserve", "confirm"], "revoked"),
    "reclaim": (["create", "reserve", "confirm", "revoke"], "reclaimed"),
    "drain": (["create"], "drained"),
    "undrain": (["create", "drain"], "undrained"),
    "delete": (["create"], "deleted"),
}


def arguments(kind, name, id):
    return {
        "create": {"name": name, "pool": name},
        "reserve": {"resources": name, "ttl": LONG, **OWNER},
        "reserve_any": {"pool": name, "ttl": LONG, **OWNER},
        "confirm": {"id": id, **OWNER},
        "release": {"id": id, **OWNER},
        "extend": {"id": id, "ttl": 2 * LONG, **OWNER},
        "transfer": {"id": id, "to": "y", **OWNER},
        "revoke": {"id": id},
        "reclaim": {"id": id},
    }.get(kind, {"name": name})


def prepared(admin, steps, count):
    """Return new (name, reservation id) pairs, which have been through the steps."""
    subjects = [(chr(0x4E00 + next(_numbers)), None) for _ in range(count)]
    for step in steps:
        results = each(admin, step, (arguments(step, *subject) for subject in subjects))
        if step == "reserve":
            subjects = [(r.resources[0], r.id) for r in results]
    return subjects


def one_operation(route):
    assert len({request.operation for request in route.requests} - {None}) == 1


@pytest.mark.parametrize("kind", WRITES)
def test_write(kind, admin, sweep):
    steps, cause = WRITES[kind]
    names, watch = [], admin.watch()

    def arrange(count):
        subjects = prepared(admin, steps, count)
        names.extend(name for name, _ in subjects)
        return subjects

    def trial(db, subject, route):
        result = settled(db, lambda: getattr(db, kind)(**arguments(kind, *subject)), route)
        assert subject[1] is None or result.id == subject[1]
        one_operation(route)

    sweep(kind, arrange, trial)
    ((end, _),) = prepared(admin, ["create"], 1)
    events = itertools.takewhile(lambda event: event.name != end, watch)
    assert collections.Counter(e.name for e in events if e.cause == cause) == dict.fromkeys(
        names, 1
    )


def test_withdraw(admin, sweep, threads):
    queued = []

    def arrange(count):
        queue = allocdb.Batch()
        for name, _ in prepared(admin, ["create", "reserve"], count):
            queue.reserve(name, holder="y", ttl=LONG, wait=LONG)
        queued.append(threads.submit(admin.batch, queue))
        while len(waiting := list(admin.list_reservations(state="waiting"))) < count:
            assert not queued[-1].done()
        return waiting

    def trial(db, waiter, route):
        result = settled(db, lambda: db.withdraw(waiter.id, holder=waiter.holder), route)
        assert (result.id, result.state) == (waiter.id, "withdrawn")
        one_operation(route)

    sweep("withdraw", arrange, trial)
    assert {error.code for batch in queued for error in batch.result()} == {"wait_withdrawn"}


def test_await(admin, sweep):
    def trial(db, subject, route):
        name, id = subject
        inner, free = route.on_request, first("await", lambda *_: admin.release(id, **OWNER))
        route.on_request = lambda *frame: (free(*frame), inner(*frame))[1]
        granted = db.reserve(name, holder="y", ttl=LONG, wait=LONG)
        assert admin.get_resource(name).reservation_id == granted.id
        assert len(route.seen("reserve")) == 1

    sweep("await", lambda n: prepared(admin, ["create", "reserve"], n), trial, ("cut", "delay"))


def test_hello(admin, sweep):
    def trial(db, subject, route):
        settled(db, lambda: db.create(subject[0]), route)
        one_operation(route)

    sweep("hello", lambda count: prepared(admin, [], count), trial)


READS = {
    "get_resource": lambda db, r: db.get_resource("a").reservation_id == r.id,
    "get_reservation": lambda db, r: db.get_reservation(r.id).resources == ["a"],
    "get_pool": lambda db, r: db.get_pool("p").held == 1,
    "list_resources": lambda db, r: [each.name for each in db.list_resources()] == ["a"],
    "list_reservations": lambda db, r: [each.id for each in db.list_reservations()] == [r.id],
    "list_pools": lambda db, r: [each.name for each in db.list_pools()] == ["p"],
    "watch": lambda db, r: next(db.watch(after=r.id - 1)).reservation_id == r.id,
    "checkpoint": lambda db, r: db.checkpoint().lsn >= r.id,
    "health": lambda db, r: any(db.health() for _ in range(int(PATIENCE / BRIEF))),
}


class TestReads:
    @pytest.fixture(scope="class")
    @staticmethod
    def sidecar():
        with Sidecar("--slot-duration=10s") as sidecar:  # few slots make for quick checkpoints
            with allocdb.Client(sidecar.path) as db:
                db.create("a", pool="p")
                sidecar.held = db.reserve("a", ttl=LONG, **OWNER)
            yield sidecar

    @pytest.mark.parametrize("kind", READS)
    def test_read(self, kind, sidecar, sweep, monkeypatch):
        monkeypatch.setattr(_commands, "SNAPSHOT_SECONDS", 0)
        monkeypatch.setattr("allocdb._pages._WATCH_NANOSECONDS", 0)

        def trial(db, _, route):
            assert settled(db, lambda: READS[kind](db, sidecar.held), route)

        sweep(kind, lambda count: [None] * count, trial)

    @pytest.mark.parametrize("kind", ["status", "backup"])
    def test_long_reply(self, kind, sidecar, connect, folder, tmp_path):
        """These are decoded as checkpoint's is, so the cuts go on through the data in strides."""
        with Proxy(sidecar.path, folder) as proxy:
            route = proxy.route()
            db = connect(route.path)

            def call():
                if kind == "status":
                    return db.status()["applied_lsn"] >= sidecar.held.id
                return db.backup(tmp_path / "b").size == (tmp_path / "b").stat().st_size

            assert call()
            for side, size in sizes(route, kind).items():
                for at in [*range(min(size, 40)), *range(40, size * 9 // 10, size // 4)]:
                    setattr(route, f"on_{side}", first(kind, fault("cut", side, at)))
                    before = len(route.connections)
                    assert call()
                    assert len(route.connections) > before
