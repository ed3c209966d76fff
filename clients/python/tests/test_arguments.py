"""Bad arguments are never misread, and the socket is found as the sidecar finds it."""

import enum
import os
import pickle
from datetime import timedelta
from pathlib import Path

import pytest

import allocdb
from allocdb import _commands

GOOD = {"resources": ["a"], "holder": "x", "ttl": 1}


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"resources": b"ab"}, TypeError, "list of names, not bytes"),
        ({"resources": 7}, TypeError, "list of names, not int"),
        ({"resources": [7]}, TypeError, "must be a str"),
        ({"resources": [["a"], ["b"]]}, TypeError, "must be a str"),
        ({"resources": []}, ValueError, "at least one"),
        ({"resources": ["a", "b", "a"]}, ValueError, "'a' repeats"),
        ({"resources": [""]}, ValueError, "is empty"),
        ({"resources": ["é" * 65]}, ValueError, "130 bytes, and must have 1 to 128"),
        ({"resources": ["a\n"]}, ValueError, r"'a\\n' contains a control"),
        ({"resources": ["a\x85"]}, ValueError, "control"),
        ({"resources": ["\ud800"]}, ValueError, "not valid Unicode"),
        ({"resources": map(str, range(70_000))}, ValueError, "65535"),
        ({"holder": None}, TypeError, "holder must be a str"),
        ({"ttl": "60"}, TypeError, "seconds or a timedelta"),
        ({"ttl": None}, TypeError, "seconds or a timedelta"),
        ({"wait": True}, TypeError, "not bool"),
        ({"ttl": float("nan")}, ValueError, "not a number"),
        ({"key": 7}, TypeError, "key must be a str"),
        ({"key": ""}, ValueError, "key is empty"),
    ],
)
def test_bad_reserve(change, kind, words):
    with pytest.raises(kind, match=words):
        allocdb.Client().reserve(**GOOD | change)


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (lambda db: db.confirm("7", holder="x"), TypeError),
        (lambda db: db.confirm(7.0, holder="x"), TypeError),
        (lambda db: db.revoke(True), TypeError),
        (lambda db: db.revoke(-1), ValueError),
        (lambda db: db.get_reservation(2**64), ValueError),
        (lambda db: db.create(["a", "b"]), TypeError),
        (lambda db: db.create("a", pool=""), ValueError),
        (lambda db: db.reserve_any("p", 0, holder="x", ttl=1), ValueError),
        (lambda db: db.reserve_any("p", 65537, holder="x", ttl=1), ValueError),
        (lambda db: db.hold(holder="x", ttl=1), TypeError),
        (lambda db: db.hold("a", pool="p", holder="x", ttl=1), TypeError),
        (lambda db: db.hold("a", count=2, holder="x", ttl=1), TypeError),
        (lambda db: db.list_resources(state="released"), ValueError),
        (lambda db: db.list_reservations(holder=""), ValueError),
        (lambda db: db.batch([]), TypeError),
        (lambda db: db.retry(allocdb.Unavailable("")), TypeError),
    ],
)
def test_bad_call(connect, call, kind):
    with pytest.raises(kind) as caught:
        call(connect())
    if kind is ValueError:
        assert isinstance(caught.value, allocdb.Refused)
        assert pickle.loads(pickle.dumps(caught.value)).code == "invalid_request"


def test_obvious_meanings():
    class Seat(str, enum.Enum):
        FIRST = "seat"

    def encoded(resources):
        return _commands.reserve(resources, holder="x", ttl=1).tail

    assert encoded("seat") == encoded(Seat.FIRST) == encoded(["seat"]) == b"\1\0\4seat"
    assert encoded(set("fedcba")) == encoded(iter("abcdef")) == encoded(tuple("abcdef"))
    assert encoded("\N{NO-BREAK SPACE}") == b"\1\0\2\xc2\xa0"


@pytest.mark.parametrize(
    ("ttl", "slots"),
    [
        (0.0005, 1),
        (1e-30, 1),
        (0.07, 7),
        (0.0701, 8),
        (timedelta(microseconds=10_001), 2),
        (2, 200),
    ],
)
def test_durations_round_up(ttl, slots):
    arguments = _commands.extend(1, holder="x", ttl=ttl).arguments(10_000_000)
    assert int.from_bytes(arguments[-4:], "little") == slots


@pytest.mark.parametrize(
    ("timeout", "kind"), [(0, ValueError), (-1, ValueError), (None, TypeError)]
)
def test_bad_timeout(timeout, kind):
    with pytest.raises(kind, match="timeout"):
        allocdb.Client(timeout=timeout)


def test_long_socket_path(connect):
    with pytest.raises(ValueError, match=r"120 bytes, and the limit is 10[37]"):
        connect("/" + "s" * 119)


def test_socket_search_order(monkeypatch, folder):
    def found(path=None):
        return allocdb.Client(path)._address.path

    monkeypatch.setenv("TMPDIR", folder)
    monkeypatch.setenv("ALLOCDB_SOCKET", f"{folder}/named")
    assert found(Path(folder, "given")) == f"{folder}/given"
    assert found() == found("") == f"{folder}/named"
    monkeypatch.setenv("ALLOCDB_SOCKET", "")
    assert found() == f"{folder}/allocdb.sock"
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    assert found() == f"{folder}/allocdb-{os.getuid()}/allocdb.sock"


def test_the_shared_default_folder_must_be_private(monkeypatch, folder, sidecar):
    monkeypatch.setenv("TMPDIR", folder)
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    monkeypatch.delenv("ALLOCDB_SOCKET")
    own = Path(folder, f"allocdb-{os.getuid()}")
    own.mkdir()
    (own / "allocdb.sock").symlink_to(sidecar.path)
    own.chmod(0o777)
    with allocdb.Client(timeout=0.05) as db, pytest.raises(allocdb.Unavailable, match="others"):
        db.status()
    own.chmod(0o700)
    with allocdb.Client() as db:
        assert db.health()
