"""The test cluster, and the clients across its failovers."""

import itertools
import os

import pytest
from support import LONG, PATIENCE, eventually, refusal

import allocdb
from allocdb.testing import Cluster


def test_exactly_once_across_failovers(allocdb_cluster, connect, threads):
    db, running = connect(allocdb_cluster.path), True

    def work(name):
        db.create(name, pool=name)
        for cycles in itertools.count(1):
            db.release(db.reserve_any(name, holder="x", ttl=LONG).id, holder="x")
            if not running:
                return db.get_resource(name).version == 2 * cycles
        return False

    db.create("held")
    with db.hold("held", holder="x", ttl=LONG) as hold:
        workers = [threads.submit(work, f"r{n}") for n in range(4)]
        try:
            for _ in range(2):
                lsn = db.status()["applied_lsn"]
                eventually(lambda lsn=lsn: db.status()["applied_lsn"] > lsn + 50)
                allocdb_cluster.kill_leader()
                allocdb_cluster.revive()
        finally:
            running = False
        assert all(worker.result() for worker in workers)
        assert (hold.lost, db.get_resource("held").token) == (False, hold.token)


@pytest.mark.allocdb("--max-resources=1")
def test_the_fixture_takes_every_client_and_can_lose_its_majority(allocdb_cluster, allocdb_client):
    allocdb_client.create("a")
    assert os.environ["ALLOCDB_SOCKET"] == allocdb_cluster.path
    allocdb_cluster.kill_leader()
    allocdb_cluster.kill_leader()
    with pytest.raises(RuntimeError, match="revive"):
        allocdb_cluster.kill_leader()
    with allocdb.Client(timeout=1) as hasty, pytest.raises(allocdb.Unavailable):
        hasty.get_resource("a")
    allocdb_cluster.revive()
    with allocdb.Client(timeout=PATIENCE) as db:
        assert refusal(db.create, "b").code == "resource_table_full"


def test_the_test_cluster_says_why_it_cannot_start_and_leaves_nothing():
    cluster = Cluster("--sync=never")
    with pytest.raises(allocdb.Unavailable, match="member needs always or full"), cluster:
        pass
    assert not os.path.exists(os.path.dirname(cluster.path))


def test_a_lock_and_its_waiter_outlast_a_failover(allocdb_cluster, threads):
    def wait_for_it():
        with db.lock("a") as held:
            return held.token

    with allocdb.Client(allocdb_cluster.path, PATIENCE) as db:
        with db.lock("a", ttl=LONG) as held:
            waiting = threads.submit(wait_for_it)
            eventually(lambda: db.get_resource("a").waiters)
            allocdb_cluster.kill_leader()
            assert (db.get_resource("a").token, waiting.done()) == (held.token, False)
        assert waiting.result() > held.token


def test_a_lock_follows_a_change_of_the_limits(allocdb_cluster, connect):
    db = connect(allocdb_cluster.path)
    with db.lock("a"):
        pass
    for wait, flags in (0, "--max-ttl=20s --history-window=1s"), (None, "--max-wait=1m"):
        socket = f"--socket={allocdb_cluster.path}"
        allocdb_cluster._site.run("cluster", "set-limits", socket, *flags.split())
        with db.lock("a", wait=wait) as held:
            assert db.get_reservation(held.id).expires_in <= 20
