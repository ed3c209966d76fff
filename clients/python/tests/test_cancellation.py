"""KeyboardInterrupt and task cancellation, at every point."""

import asyncio
import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading

import pytest
from proxy import first, swallow
from support import LONG, PATIENCE, each, eventually, is_free, keepers

import allocdb

PACKAGE = os.path.dirname(allocdb.__file__)


def interrupted(point, action):
    """Run an action with a KeyboardInterrupt at the package's nth chance of one; say if it came.

    CPython runs signal handlers as a function starts and as a call into C returns.
    """
    chances = itertools.count()

    def profile(frame, event, _):
        ours = frame.f_code.co_filename.startswith(PACKAGE)
        # A generator's frame is also entered to finalize it, where exceptions are discarded.
        starting = event == "call" and not frame.f_code.co_flags & 0x20
        if ours and (starting or event == "c_return") and next(chances) == point:
            raise KeyboardInterrupt

    try:
        sys.setprofile(profile)
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


@pytest.mark.parametrize("connected", [True, False])
def test_interrupt_at_every_point_of_a_reserve(sidecar, admin, connected):
    for point in itertools.count():
        name = f"r{point}"
        admin.create(name)
        with allocdb.Client(sidecar.path, timeout=PATIENCE) as db:
            if connected:
                db.create(f"acknowledged-{point}")
            if not interrupted(point, lambda name=name: db.reserve(name, holder="x", ttl=LONG)):
                break
            assert db.get_resource(name).name == name
        assert admin.get_resource(name).version in (0, 2)
    assert point > 50


def test_a_second_interrupt_does_not_stop_the_clean_up(proxy, admin):
    def again(*_):
        raise KeyboardInterrupt

    admin.create("a")
    main = threading.get_ident()
    route = proxy.route(
        on_reply=first("reserve", lambda *_: signal.pthread_kill(main, signal.SIGUSR1))
    )
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with allocdb.Client(route.path, timeout=PATIENCE) as db:
            db._own.change = again  # the first thing that each handler calls
            with pytest.raises(KeyboardInterrupt):
                db.reserve("a", holder="x", ttl=LONG)
            del db._own.change
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert admin.get_resource("a").version == 2


def test_interrupts_do_not_disturb_other_threads(sidecar, admin, threads):
    running = True

    def bystander(name):
        db.create(name)
        cycles = 0
        while running:
            db.release(db.reserve(name, holder="x", ttl=LONG).id, holder="x")
            cycles += 1
        return db.get_resource(name).version == 2 * cycles

    names = [f"r{point}" for point in range(250)]
    each(admin, "create", ({"name": name} for name in names))
    with allocdb.Client(sidecar.path, timeout=PATIENCE) as db:
        others = [threads.submit(bystander, f"b{n}") for n in range(2)]
        try:
            hit = [
                name
                for point, name in enumerate(names)
                if interrupted(point, lambda name=name: db.reserve(name, holder="x", ttl=LONG))
            ]
        finally:
            running = False
        assert all(other.result() for other in others)
    assert len(hit) > 40
    assert {admin.get_resource(name).version for name in hit} == {0, 2}


@pytest.mark.parametrize("method", ["hold", "lock"])
def test_interrupt_at_every_point_of_a_hold(sidecar, admin, method):
    def work():
        with getattr(db, method)(f"r{point}", holder="x", ttl=3):
            pass

    with allocdb.Client(sidecar.path, timeout=PATIENCE) as db:
        for point in itertools.count():
            db.create(f"r{point}")
            eventually(lambda: not db._own.session.chores)
            if not interrupted(point, work):
                break
        eventually(lambda: not keepers())
    assert (point > 100, allocdb._lock._inside) == (True, {})
    assert {r.state for r in admin.list_reservations()} == {"released"}


def test_an_interrupted_batch_releases_its_grants(sidecar, admin, proxy):
    batch = allocdb.Batch()
    for number in range(1500):
        batch.reserve(str(number), holder="x", ttl=LONG)
    each(admin, "create", ({"name": str(number), "pool": "p"} for number in range(1500)))
    count, main = itertools.count(), threading.get_ident()

    def interrupt(connection, request, frame):
        if request.kind == "reserve" and next(count) == 1200:
            signal.pthread_kill(main, signal.SIGUSR1)
            return True
        return False

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with allocdb.Client(proxy.route(on_reply=interrupt).path, timeout=PATIENCE) as db:
            with pytest.raises(KeyboardInterrupt):
                db.batch(batch)
            eventually(lambda: admin.get_pool("p").held == 0)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_ctrl_c_ends_a_program_that_never_closes_its_client(proxy, admin):
    admin.create("a")
    route = proxy.route(on_reply=first("reserve", swallow))
    program = f"""
import allocdb, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
allocdb.Client({route.path!r}, timeout=60).reserve("a", holder="x", ttl=600)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        eventually(lambda: not is_free(admin, "a"))
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1].endswith(b"KeyboardInterrupt\n")
    assert is_free(admin, "a")


async def until(condition):
    await asyncio.to_thread(eventually, condition)


async def cancel(task):
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    return task.cancelled()


@pytest.mark.parametrize("again", [False, True], ids=["once", "repeatedly"])
@pytest.mark.parametrize("form", ["reserve", "hold"])
def test_cancel_at_every_turn_of_the_loop(sidecar, admin, form, again):
    async def work(db, name):
        if form == "hold":
            async with db.hold(name, holder="x", ttl=LONG):
                await asyncio.sleep(0)
            return
        r = await db.reserve(name, holder="x", ttl=LONG)
        try:
            await asyncio.sleep(0)
        finally:
            await db.release(r.id, holder="x")

    async def main():
        for turns in itertools.count():
            name = f"r{turns}"
            async with allocdb.AsyncClient(sidecar.path, timeout=PATIENCE) as db:
                await db.create(name)
                task = asyncio.create_task(work(db, name))
                for _ in range(turns):
                    await asyncio.sleep(0)
                    admin.create("pace", key="pace")  # by its reply, the task's has come too
                if task.done():
                    return turns
                task.cancel()
                while not task.done():
                    await asyncio.sleep(0)
                    if again:
                        task.cancel()
                assert task.cancelled()
                assert (await db.get_resource(name)).name == name
            assert admin.get_resource(name).version in (0, 2)
        return 0

    assert asyncio.run(main()) > 4


def test_cancelling_a_wait_leaves_the_queue(sidecar, admin):
    async def main():
        async with allocdb.AsyncClient(sidecar.path, timeout=PATIENCE) as db:
            for key in (None, "k"):
                task = asyncio.create_task(db.reserve("a", holder="y", ttl=9, wait=LONG, key=key))
                await until(lambda: admin.get_resource("a").waiters)
                assert await cancel(task)
                await until(lambda: not admin.get_resource("a").waiters)

    admin.create("a")
    admin.reserve("a", holder="x", ttl=LONG)
    asyncio.run(main())


def test_a_cancelled_call_with_a_key_keeps_its_grant(proxy, admin):
    async def main():
        route = proxy.route(on_reply=first("reserve", swallow))
        async with allocdb.AsyncClient(route.path, timeout=PATIENCE) as db:
            task = asyncio.create_task(db.reserve("a", holder="x", ttl=LONG, wait=1, key="k"))
            await until(lambda: not is_free(admin, "a"))
            assert await cancel(task)

    admin.create("a")
    asyncio.run(main())
    assert admin.reserve("a", holder="x", ttl=LONG, wait=1, key="k").state == "reserved"


def test_a_watch_goes_on_after_a_cancellation(sidecar):
    async def main():
        async with allocdb.AsyncClient(sidecar.path, timeout=PATIENCE) as db:
            watch = db.watch()
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(anext(watch), 0.05)
            await db.status()
            await db.create("a")
            return await anext(watch)

    assert asyncio.run(main()).name == "a"


def test_a_signal_handler_can_close_the_client_that_it_interrupts(sidecar, proxy):
    main = threading.get_ident()

    def interrupt(connection, request):
        eventually(lambda: db._own._poller and not db._own._inside)
        signal.pthread_kill(main, signal.SIGUSR1)

    db = allocdb.Client(proxy.route(on_request=first("status", interrupt)).path, timeout=PATIENCE)
    before = signal.signal(signal.SIGUSR1, lambda *_: db.close())
    try:
        with pytest.raises(allocdb.Unavailable, match="closed"):
            db.status()
    finally:
        signal.signal(signal.SIGUSR1, before)
