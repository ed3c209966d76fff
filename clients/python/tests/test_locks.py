"""`lock`, among threads, tasks and processes."""

import asyncio
import contextlib
import contextvars
import gc
import multiprocessing
import os
import shutil
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from proxy import failure, first, swallow
from support import LONG, PATIENCE, TTL, eventually, keepers, refusal

import allocdb

FORGETFUL = "--history-window=10ms"


def waiters(db):
    return list(db.list_reservations(state="waiting"))


def enter_and_leave(db, name, **terms):
    with db.lock(name, **terms) as held:
        return held.token


def test_a_lock_takes_two_requests_and_leaves_nothing(connect, proxy, admin):
    route = proxy.route()
    db = connect(route.path)
    with db.lock("user:42") as held:
        seen = admin.get_resource("user:42")
        assert (seen.lock, seen.holder, held.resources) == (True, held.holder, ["user:42"])
        assert f":{os.getpid()}:" in held.holder
    assert [request.kind for request in route.requests] == ["hello", "lock", "relinquish"]
    assert list(admin.list_resources()) == []
    with db.lock("user:42") as again:
        assert (again.token > held.token, again.holder != held.holder) == (True, True)


def test_a_run_of_locks_shares_one_thread_until_close(admin, monkeypatch):
    monkeypatch.setattr("allocdb._steward._LINGER", LONG)
    before, seen = set(keepers()), set()
    for number in range(20):
        with admin.lock(f"{number}"):
            seen |= set(keepers()) - before
    (keeper,) = seen
    admin.close()
    eventually(lambda: not keeper.is_alive())


def test_the_thread_ends_by_itself(admin, monkeypatch):
    monkeypatch.setattr("allocdb._steward._LINGER", 0.05)
    enter_and_leave(admin, "a")
    eventually(lambda: not keepers())


def test_readers_share_and_a_writer_has_its_turn(admin, proxy, threads):
    route = proxy.route()
    with allocdb.Client(route.path, PATIENCE) as db:
        with admin.lock("schema", shared=True):
            threads.submit(enter_and_leave, admin, "schema", shared=True, wait=0).result()
            for wait, code in [(0, "resource_busy"), (0.02, "wait_timeout")]:
                assert refusal(enter_and_leave, db, "schema", wait=wait).code == code
            writer = threads.submit(enter_and_leave, db, "schema", ttl=LONG)
            eventually(lambda: waiters(admin))
            reader = threads.submit(enter_and_leave, admin, "schema", shared=True)
            eventually(lambda: len(waiters(admin)) == 2)
        assert writer.result() < reader.result()
    assert (len(route.seen("enter")), route.seen("extend")) == (1, [])


def test_a_lock_that_waited_keeps_out_a_block_that_adopts_it(db, admin, threads):
    def adopt_inside():
        with db.lock("a", ttl=TTL) as held:
            return refusal(admin.adopt(held.id, holder=held.holder, ttl=TTL).__enter__)

    with admin.lock("a"):
        late = threads.submit(adopt_inside)
        eventually(lambda: waiters(admin))
    assert late.result().code == "reservation_in_use"


@pytest.mark.parametrize("method", ["lock", "hold"])
def test_of_threads_that_race_to_enter_one_object_one_does(admin, monkeypatch, threads, method):
    def draw(size):  # the first thing on the way in that lets another thread run
        monkeypatch.undo()
        rivals.append(threads.submit(block.__enter__).exception())
        return os.urandom(size)

    admin.create("a", capacity=2)
    wanted = {"lock": {"name": "a", "shared": True}, "hold": {"resources": allocdb.Shared("a")}}
    block, rivals = getattr(admin, method)(**wanted[method], holder="x", ttl=LONG), []
    monkeypatch.setattr(os, "urandom", draw)
    with block:
        assert [type(rival) for rival in rivals] == [RuntimeError]
    assert admin.get_resource("a").holders == 0


def test_a_lock_that_is_turned_away_at_the_hello_still_fits_the_limits(connect, proxy):
    def turn_away(connection, request):
        connection.to_client(failure(0, "overloaded"))
        connection.cut()

    assert enter_and_leave(connect(proxy.route(first("hello", turn_away)).path), "a")


@pytest.mark.allocdb("--max-wait", "20ms", "--max-ttl", "20s")
def test_the_defaults_fit_the_sidecars_limits(connect, proxy, admin, threads):
    route = proxy.route()
    with admin.lock("a") as held:
        assert admin.get_reservation(held.id).expires_in <= 20
        patient = threads.submit(enter_and_leave, connect(route.path), "a")
        eventually(lambda: len(route.seen("lock")) > 2)
    assert patient.result() > held.token
    assert refusal(enter_and_leave, admin, "a", ttl=21).code == "ttl_out_of_range"


def test_a_lock_that_waited_longer_than_its_ttl_is_renewed_first(admin, threads):
    def enter():
        with admin.lock("a", ttl=TTL) as held:
            return held.lost

    with admin.lock("a"):
        late = threads.submit(enter)
        eventually(lambda: time.sleep(0.05) or any(r.age > TTL for r in waiters(admin)))
    assert late.result() is False


@pytest.mark.parametrize(
    ("reply", "gone"),
    [
        ("lock", "resources"),
        ("await", "resources"),
        pytest.param("await", "reservations", marks=pytest.mark.allocdb(FORGETFUL)),
        pytest.param(
            "await", "operations", marks=pytest.mark.allocdb(FORGETFUL, "--retry-window=1s")
        ),
    ],
)
def test_a_grant_that_ran_out_unseen_is_asked_for_again(proxy, admin, threads, reply, gone):
    def deliver_late(connection, request, frame):
        for table in ("resources", "reservations", "operations"):  # which empty in this order
            eventually(lambda table=table: not admin.status()["tables"][table]["used"])
            if table == gone:
                break
        if gone == "operations":
            connection.cut()
        else:
            connection.to_client(frame)

    route = proxy.route(on_reply=first(reply, deliver_late))
    with allocdb.Client(route.path, PATIENCE) as db:
        with admin.lock("a") if reply == "await" else contextlib.nullcontext():
            late = threads.submit(enter_and_leave, db, "a", ttl=TTL)
            eventually(lambda: route.seen(reply))
        assert late.result()
    assert len({request.operation for request in route.seen("lock")}) > 1


def test_a_ttl_that_no_grant_arrives_in_is_not_tried_for_ever(proxy, admin):
    def deliver_late(connection, request, frame):
        eventually(lambda: not list(admin.list_resources()))
        connection.to_client(frame)

    route = proxy.route(on_reply=first("lock", deliver_late, times=10**9))
    with allocdb.Client(route.path, PATIENCE) as db:
        assert refusal(enter_and_leave, db, "a", ttl=0.01).code == "reservation_expired"


def test_a_waiter_that_stalled_before_its_await_asks_again(proxy, admin, threads, monkeypatch):
    def stall(connection, request, frame):  # as when an event loop is blocked
        (waiter,) = waiters(admin)
        admin.withdraw(waiter.id, holder=waiter.holder)
        proxy.later(0.02, lambda: connection.to_client(frame))

    monkeypatch.setattr("allocdb._lock._ABSENCE", 0.01)
    route = proxy.route(on_reply=first("lock", stall))
    with allocdb.Client(route.path, PATIENCE) as db:
        with admin.lock("a"):
            waiting = threads.submit(enter_and_leave, db, "a")
            eventually(lambda: waiting.done() or len(route.seen("lock")) == 2)
        assert waiting.result()


def test_a_withdrawn_wait_ends_unless_the_connection_was_lost(proxy, admin, threads, monkeypatch):
    def withdraw():
        (waiter,) = eventually(lambda: waiters(admin))
        admin.withdraw(waiter.id, holder=waiter.holder)

    def lose_touch(connection, request):
        withdraw()
        connection.cut()

    monkeypatch.setattr("allocdb._lock._ABSENCE", LONG)
    route = proxy.route(first("await", lose_touch))
    with allocdb.Client(route.path, PATIENCE) as db, admin.lock("a"):
        waiting = threads.submit(enter_and_leave, db, "a")
        eventually(lambda: len(route.seen("lock")) == 2)
        withdraw()
        assert refusal(waiting.result).code == "wait_withdrawn"


def test_holder_and_waiter_outlast_a_restart(db, sidecar, admin, threads):
    with admin.lock("a") as held:
        waiting = threads.submit(enter_and_leave, db, "a")
        eventually(lambda: waiters(admin))
        sidecar.restart()
        assert (admin.get_resource("a").token, waiting.done()) == (held.token, False)
    assert waiting.result() > held.token


def test_leaving_a_lost_lock_raises(db):
    lost = pytest.raises(allocdb.HoldLost, match=r"lock 'a' .* is released")
    with lost, db.lock("a") as held:
        db.release(held.id, holder=held.holder)
    assert enter_and_leave(db, "a", wait=0)


def test_leaving_a_lock_that_a_new_store_never_heard_of_raises(db, sidecar):
    with pytest.raises(allocdb.HoldLost) as caught, db.lock("a", ttl=LONG):  # noqa: PT012
        sidecar.kill()
        shutil.rmtree(sidecar.data)
        sidecar.start()
    assert caught.value.code == "store_changed"


@pytest.mark.parametrize(("outer", "inner"), [(False, False), (True, False), (True, True)])
def test_a_thread_that_asks_again_is_told_at_once(sidecar, admin, outer, inner):
    with allocdb.Client(sidecar.path) as other, admin.lock("a", shared=outer) as held:
        for db in (admin, other):
            with pytest.raises(allocdb.AlreadyLocked, match=f"thread holds it.*{held.id}"):
                enter_and_leave(db, "a", shared=inner, wait=1)
        assert enter_and_leave(admin, "b")
    assert enter_and_leave(admin, "a", wait=0)
    assert not allocdb._lock._inside


def test_a_task_that_asks_again_is_told_and_other_tasks_wait(sidecar, admin):
    async def enter(db, name):
        async with db.lock(name, wait=PATIENCE) as held:
            return held.token

    async def main():
        async with allocdb.AsyncClient(sidecar.path, PATIENCE) as db:
            async with db.lock("a") as held:
                with pytest.raises(allocdb.AlreadyLocked, match="task holds it"):
                    await enter(db, "a")
                with pytest.raises(allocdb.AlreadyLocked):
                    enter_and_leave(admin, "a", wait=1)
                child = asyncio.create_task(enter(db, "a"))
                await asyncio.to_thread(eventually, lambda: waiters(admin))
            assert await child > held.token
            with pytest.raises(allocdb.AlreadyLocked, match="thread holds it"):
                await enter(db, "around the loop")

    with admin.lock("around the loop"):
        asyncio.run(main())


def test_a_generators_lock_belongs_to_the_context_that_entered_it(admin):
    def dependency():
        with admin.lock("a", wait=0):
            yield

    with ThreadPoolExecutor(1) as worker:
        one, request = dependency(), contextvars.Context()
        worker.submit(request.run, next, one).result()
        with pytest.raises(allocdb.AlreadyLocked):
            worker.submit(request.run, next, dependency()).result()
        other = worker.submit(request.copy().run, next, dependency())
        assert refusal(other.result).code == "resource_busy"
        del one  # which ends its block, in another thread
        gc.collect()
        assert worker.submit(request.run, enter_and_leave, admin, "a", wait=0).result()


def test_cancelling_leaves_the_queue_and_releases(proxy, admin):
    async def enter(db):
        async with db.lock("a"):
            await asyncio.Event().wait()

    async def cancel_when(db, condition):
        task = asyncio.create_task(enter(db))
        await asyncio.to_thread(eventually, condition)
        task.cancel()
        await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: not condition())

    async def main():
        async with allocdb.AsyncClient(route.path, PATIENCE) as db:
            await cancel_when(db, lambda: list(admin.list_resources()))  # granted, and never told
            await cancel_when(db, lambda: list(admin.list_resources()))
            async with db.lock("a"):
                await cancel_when(db, lambda: waiters(admin))

    route, stop = proxy.route(on_reply=first("lock", swallow)), threading.Event()
    asyncio.run(main())
    stop.set()
    with pytest.raises(allocdb.Cancelled):
        enter_and_leave(admin, "a", cancel=stop)
    eventually(lambda: not list(admin.list_resources()))


def add_one(db, path):
    with db.lock("counter"):
        count = int(path.read_text())
        time.sleep(0.001)
        path.write_text(f"{count + 1}")


def test_children_forked_inside_a_lock_wait_their_turn(admin, tmp_path):
    (path := tmp_path / "counter").write_text("0")
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        with admin.lock("counter"):
            added = [pool.submit(add_one, admin, path) for _ in range(30)]
            eventually(lambda: len(waiters(admin)) == 3)
            assert path.read_text() == "0"
        assert [each.result() for each in added] == [None] * 30
    assert path.read_text() == "30"
