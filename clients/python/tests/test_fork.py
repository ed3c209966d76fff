"""Whatever a forked child does, its parent's connection and holds are untouched."""

import asyncio
import multiprocessing
import os
import subprocess
import sys
import threading
import traceback

import pytest
from support import PATIENCE, is_free

import allocdb


def in_child(action):
    pid = os.fork()
    if pid == 0:
        try:
            action()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0


def test_each_process_has_its_own_connection_and_ids(proxy):
    route = proxy.route()
    with allocdb.Client(route.path, timeout=PATIENCE) as db:
        db.create("before")
        for number in range(3):
            in_child(lambda number=number: (db.create(f"child-{number}"), db.close()))
        db.create("after")
    before, *children, after = route.seen("create")
    assert len({request.operation[8:] for request in (before, *children)}) == 4
    assert [request.acks for request in (*children, after)] == [[], [], [], [before.operation]]
    assert len(route.connections) == 4


def test_fork_while_another_thread_is_inside_the_client(admin):
    inside, leave = threading.Event(), threading.Event()
    admin.create("a")
    thread = threading.Thread(
        target=admin._own.guarded, args=[lambda _: inside.set() or leave.wait()]
    )
    thread.start()
    inside.wait()
    try:
        in_child(lambda: admin.create("b"))
    finally:
        leave.set()
        thread.join()
    assert is_free(admin, "b")


def test_a_child_keeps_no_copy_of_the_socket(admin):
    admin.create("a")
    descriptor = admin._own._socket.fileno()

    def check():
        with pytest.raises(OSError, match="Bad file descriptor"):
            os.fstat(descriptor)

    in_child(check)


PROGRAMS = {
    "Client": """
with allocdb.Client(sys.argv[1]) as db, db.hold("a", holder="x", ttl=1.5) as h:
    if os.fork() == 0:
        assert h.lost
        with db.hold("b", holder="child", ttl=600) as own:
            assert not own.lost
        sys.exit(0)
    assert os.wait()[1] == 0
    assert not h.wait_lost(1.6)
    assert db.get_reservation(h.id).state == "reserved"
""",
    "AsyncClient": """
async def main():
    db = allocdb.AsyncClient(sys.argv[1])
    async with db, db.hold("a", holder="x", ttl=1.5) as h:
        if os.fork() == 0:
            assert h.lost
            await h.__aexit__(None, None, None)
            asyncio.run(db.create("c"))
            asyncio.run(db.close())
            os._exit(0)
        assert (await asyncio.to_thread(os.wait))[1] == 0
        assert not await h.wait_lost(1.6)
        assert (await db.get_reservation(h.id)).state == "reserved"
asyncio.run(main())
""",
}


@pytest.mark.parametrize("kind", PROGRAMS)
def test_a_child_that_leaves_a_hold_and_exits(proxy, admin, kind):
    admin.create("a")
    admin.create("b")
    route = proxy.route()
    program = "import allocdb, asyncio, os, sys\n" + PROGRAMS[kind]
    subprocess.run([sys.executable, "-c", program, route.path], check=True)
    assert [r.state for r in admin.list_reservations(holder="x")] == ["released"]
    assert len(route.connections) == 2


def test_an_async_client_made_before_a_fork(sidecar, loop):
    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    db = allocdb.AsyncClient(sidecar.path, timeout=PATIENCE)
    run(db.create("a"))
    in_child(lambda: (asyncio.run(db.create("b")), asyncio.run(db.close())))
    assert run(db.get_resource("b")).name == "b"
    run(db.close())


def test_clients_and_errors_cross_to_spawned_workers(admin):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(allocdb.Client.create, (admin, "a"))
        with pytest.raises(allocdb.Refused) as caught:
            pool.apply(allocdb.Client.create, (admin, "a"))
    assert caught.value.code == "already_exists"
