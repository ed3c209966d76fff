import asyncio
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from proxy import Proxy
from support import PATIENCE, Awaited

import allocdb


@pytest.fixture
def folder():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory(prefix="adb") as path:
        yield path


@pytest.fixture(autouse=True)
def no_default_socket(monkeypatch, folder):
    monkeypatch.delenv("ALLOCDB_SOCKET", raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", folder)


@pytest.fixture(autouse=True)
def no_naps(monkeypatch):
    """Make a missed wake-up hang, where in use it would cost a second and go unnoticed."""
    monkeypatch.setattr("allocdb._threaded.LONGEST_NAP", 1000)
    monkeypatch.setattr("allocdb._looped.LONGEST_NAP", 1000)


@pytest.fixture
def sidecar(allocdb_sidecar):
    return allocdb_sidecar


@pytest.fixture
def admin(sidecar):
    """A client that no fault is aimed at, to arrange and inspect the state."""
    with allocdb.Client(sidecar.path, timeout=PATIENCE) as client:
        yield client


@pytest.fixture(scope="session")
def loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(params=["Client", "AsyncClient"])
def connect(request, loop):
    """Makes clients of each kind in turn, and closes them."""
    clients, escaped = [], []
    loop.set_exception_handler(lambda _, context: escaped.append(context))

    def connect(path=None, timeout=PATIENCE):
        client = getattr(allocdb, request.param)(path, timeout=timeout)
        clients.append(client if request.param == "Client" else Awaited(client, loop))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()
    assert not escaped


@pytest.fixture
def db(sidecar, connect):
    client = connect(sidecar.path)
    yield client
    client.close()


@pytest.fixture
def proxy(sidecar, folder):
    with Proxy(sidecar.path, folder) as proxy:
        yield proxy


@pytest.fixture(scope="session")
def threads():
    with ThreadPoolExecutor(130) as pool:
        yield pool
