"""Compare this client with redis-py's Lock, with every write synced on both sides.

    pip install -r benchmarks/requirements.txt
    ALLOCDB_BINARY=path/to/allocdb-sidecar python benchmarks/against_redis.py

Both servers run in temporary folders on the same disk, which TMPDIR chooses, behind Unix sockets.
A cycle takes a lock or a reservation and releases it. The exit code is 1 if a target is missed.
"""

import argparse
import contextlib
import functools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

import redis

import allocdb
from allocdb.testing import Sidecar

NAMES = [f"resource-{n}" for n in range(10_000)]
TTL = 60


@contextlib.contextmanager
def redis_server() -> Iterator[redis.Redis]:
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/socket"
        command = ["redis-server", "--port", "0", "--unixsocket", path, "--dir", folder]
        command += ["--save", "", "--appendonly", "yes", "--appendfsync", "always"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                client = redis.Redis(unix_socket_path=path)
                for _ in range(200):
                    with contextlib.suppress(redis.ConnectionError):
                        client.ping()
                        break
                    time.sleep(0.05)
                yield client
            finally:
                process.kill()


def redis_cycles(client: redis.Redis) -> int:
    for name in NAMES[:100]:
        lock = client.lock(name, timeout=TTL)
        if not lock.acquire(blocking=False):
            raise RuntimeError(f"Redis refused {name}")
        lock.release()
    return 100


def single_cycles(db: allocdb.Client) -> int:
    for name in NAMES[:100]:
        db.release(db.reserve([name], holder="bench", ttl=TTL).id, holder="bench")
    return 100


def lock_cycles(db: allocdb.Client) -> int:
    for number in range(100):
        with db.lock(f"user:{number}"):  # no resource has that name
            pass
    return 100


def run(db: allocdb.Client, batch: allocdb.Batch) -> list:
    results = db.batch(batch)
    for result in results:
        if isinstance(result, allocdb.Error):
            raise result
    return results


def batch_cycles(db: allocdb.Client) -> int:
    reserves, releases = allocdb.Batch(), allocdb.Batch()
    for name in NAMES:
        reserves.reserve([name], holder="bench", ttl=TTL)
    for reservation in run(db, reserves):
        releases.release(reservation.id, holder="bench")
    return len(run(db, releases))


def rate(work: Callable[[], int], seconds: float) -> float:
    cycles, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        cycles += work()
    return cycles / elapsed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=7, help="runs of each kind, alternating")
    parser.add_argument("--seconds", type=float, default=1, help="length of one run")
    options = parser.parse_args()
    if options.runs < 1 or not options.seconds > 0:
        parser.error("--runs and --seconds must be above 0")

    sidecar = Sidecar("--sync", "always", "--segment-size", "16MiB", "--history-window", "1s")
    with redis_server() as peer, sidecar, allocdb.Client(sidecar.path) as db:
        creates = allocdb.Batch()
        for name in NAMES:
            creates.create(name)
        run(db, creates)
        work = {
            "redis-py Lock": functools.partial(redis_cycles, peer),
            "allocdb, lock": functools.partial(lock_cycles, db),
            "allocdb, single calls": functools.partial(single_cycles, db),
            "allocdb, batch": functools.partial(batch_cycles, db),
        }
        rates: dict[str, list[float]] = {name: [] for name in work}
        for cycles in work.values():
            cycles()
        for number in range(options.runs):
            print(f"run {number + 1} of {options.runs}", file=sys.stderr)
            for name, cycles in work.items():
                rates[name].append(rate(cycles, options.seconds))

    print(f"{'cycles a second':24}{'median':>10}{'lowest':>10}{'highest':>10}")
    for name, values in rates.items():
        print(
            f"{name:24}{statistics.median(values):10,.0f}{min(values):10,.0f}{max(values):10,.0f}"
        )
    theirs, lock, single, batch = (statistics.median(values) for values in rates.values())
    print(f"lock / redis-py Lock: {lock / theirs:.2f} (target 1)")
    print(f"single calls / redis-py Lock: {single / theirs:.2f} (target 1)")
    print(f"batch / single calls: {batch / single:.1f} (target 10)")
    return 0 if min(lock, single) >= theirs and batch >= 10 * single else 1


if __name__ == "__main__":
    sys.exit(main())
