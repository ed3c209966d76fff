"""The golden vectors, which the Go side checks too."""

import json
import random
import struct

import pytest
from support import ROOT

from allocdb import Amount, AnyOf, Claim, Shared, _arguments, _commands, _lock, _pages, _replies
from allocdb import _wire as wire
from allocdb._call import Call
from allocdb._commands import Command
from allocdb._errors import OutcomeUnknown, Refused
from allocdb._models import Event, Obstacle, Pool, Receipt, Reservation, Resource, Snapshot
from allocdb._session import Session

OLD, NEW, CLAIMS = (
    json.loads((ROOT / "wire/testdata" / name).read_text(encoding="utf-8"))
    for name in ("vectors.json", "vectors-2.json", "vectors-claims.json")
)
# The client has one hello, which offers both protocols.
REQUESTS = [vector for vector in OLD["requests"] if vector["kind"] != "hello"] + NEW["requests"]
VECTORS = CLAIMS | {
    "requests": REQUESTS + CLAIMS["requests"],
    "replies": OLD["replies"] + NEW["replies"] + CLAIMS["replies"],
}
HELLO = next(vector for vector in VECTORS["replies"] if vector["kind"] == "hello")


def cases(group):
    return pytest.mark.parametrize("vector", VECTORS[group], ids=lambda vector: vector["name"])


def greeted():
    session = Session(timeout=10)
    session._request = HELLO["request_id"] - 1
    session.connected(1)
    session.output = b""
    session.feed(bytes.fromhex(HELLO["hex"]), 1)
    return session


def sent(session, call, request_id, protocol=2):
    session.has_users = protocol == 2  # whatever the vector's hello chose
    if call.command.kind == wire.ENTER:
        call.command.user = call.command.user or 1
    session._request = request_id - 1
    session.submit([call], 1)
    session.encode(1)
    return session.output


@pytest.mark.parametrize("group", ["codes", "states", "causes", "kinds"])
def test_names(group):
    names = getattr(wire, group.upper())
    ours = {name: n for n, name in enumerate(names) if name != f"{group[:-1]}_{n}"}
    internal = range(32, 64) if group == "kinds" else ()
    assert ours == {name: n for name, n in VECTORS[group].items() if n not in internal}


def test_keys():
    keys = {each["key"]: each["operation"] for each in VECTORS["keys"]}
    assert {key: _arguments.operation_id(key).hex() for key in keys} == keys


def paged_call(kind, fields):
    filter = {name: value for name, value in fields["filter"].items() if value}
    if "resource" in fields:
        return _pages.list_reservations(resource=fields["resource"]).next_call()
    if kind == "watch":
        position = fields["from"]
        after = Event("", None, "", "", 0, None, None, None, position["lsn"], position["index"] - 1)
        return _pages.watch(after=after, **filter).next_call()
    pages = getattr(_pages, kind)(required_lsn=fields["required_lsn"], **filter)
    call = pages.next_call()
    call.result = _replies.Page([], fields["cursor"], 0, 0)
    pages.take(call)
    call = pages.next_call()
    # The client never limits a page, so the vector's limit is put in its place.
    head = call.command.head
    assert head[16:18] == b"\0\0"
    call.command.head = head[:16] + struct.pack("<H", fields["limit"]) + head[18:]
    return call


def wanted(kind, name, amount):
    forms = {"amount": Amount(name, amount), "shared": Shared(name), "any": AnyOf(name, amount)}
    return forms.get(kind, name)


def call_for(kind, fields):
    if "filter" in fields:
        return paged_call(kind, fields)
    if kind in ("ping", "acknowledge"):
        return Call(Command(wire.KINDS.index(kind)))
    if kind == "backup":
        return Call(_commands.backup_piece(fields["cursor"]))
    if kind == "await":
        call = Call(_commands.reserve("a", holder="h", ttl=1))
        call.waiting_id = fields["id"]
        return call
    arguments = {k: v for k, v in fields.items() if k not in ("acks", "first_slot", "operation")}
    arguments |= {name: fields[name] / 100 for name in ("ttl", "wait") if name in fields}
    if kind == "reserve":
        arguments["resources"] = arguments.pop("names")
        del arguments["count"]
    user = arguments.pop("user", 0)
    arguments.pop("any_user", None)
    if "claims" in arguments:
        claims = [wanted(**claim) for claim in arguments.pop("claims")]
        assert arguments.pop("count") == len(claims)
    if kind == "lock":
        terms = _lock.terms(claims[0].name, shared=True, cancel=None, **arguments)
        command = _lock.attempt(terms, user, 0)
    elif kind == "reserve_claims":
        command = _commands.reserve(claims, **arguments)
    elif kind == "release_part":
        command = _commands.release(only=claims, **arguments)
    elif kind == "enter":
        command = _commands.adopt(**arguments, wait=0, cancel=None)
    else:
        command = getattr(_commands, kind)(**{k: v for k, v in arguments.items() if v != ""})
    command.user = user
    return Call(command)


@cases("requests")
def test_request(vector):
    fields = vector["fields"]
    if vector["kind"] == "hello":
        session = Session(timeout=10)
        session._request = vector["request_id"] - 1
        session.connected(1)
        assert session.output.hex() == vector["hex"]
        return
    session, call = greeted(), call_for(vector["kind"], fields)
    if "operation" in fields:
        call.operation, call.first_slot = bytes.fromhex(fields["operation"]), fields["first_slot"]
        for run in fields["acks"]:
            start, session.operations.suffix = struct.unpack("<Q8s", bytes.fromhex(run["first"]))
            session.operations.settled += range(start, start + run["count"])
    protocol = 1 if vector in OLD["requests"] else 2
    assert sent(session, call, vector["request_id"], protocol).hex() == vector["hex"]


def model(record, reply):
    """Return what a vector's record should decode to."""
    lsn, slot = reply["lsn"], reply["slot"]
    if "total" in record:
        return Pool(**record, lsn=lsn)
    record = {name: None if value == "" else value for name, value in record.items()}
    if "version" in record:
        held = int(record["state"] != "available")
        record |= record.pop("counts", {"used": held, "holders": held})
    if "cause" in record:
        record.pop("oldest", None)
        return Event(**record.pop("position"), **record)
    deadline, since = record.pop("deadline"), record.pop("since")
    times = {"expires_in": (deadline - slot) / 100 if deadline else None, "lsn": lsn}
    if "version" in record:
        record |= {name: record[name] or None for name in ("reservation_id", "token")}
        return Resource(**record, **times, age=(slot - since) / 100 if since else None)
    record |= {"resources": record.pop("names"), "holder": record["holder"] or ""}
    if claims := record.pop("claims", None):
        record["resources"] = [each["name"] for each in claims if each["kind"] != "any"]
        picked = [each["name"] for each in claims if each["kind"] == "picked"]
        record["claims"] = tuple(
            Claim(kind, None, name, amount, picked)
            if kind == "any"
            else Claim(kind, name, None, amount, [name] if record["token"] else [])
            for amount, kind, name in map(dict.values, claims)
            if kind != "picked"
        )
    age = (slot - since) / 100 if since else 0
    return Reservation(**record, **times, age=age, replayed=reply["replayed"])


def expected_answer(kind, fields):
    if "record" in fields:
        return model(fields["record"], fields)
    if "page" in fields:
        page, records = fields["page"], [model(record, fields) for record in fields["records"]]
        return _replies.Page(records, page["cursor"], page["next"]["lsn"], page["next"]["index"])
    if "chunk" in fields:
        data = bytes.fromhex(fields["chunk"]["data_hex"])
        snapshot = Snapshot(fields["lsn"], fields["chunk"]["total"])
        if kind == "status":
            return json.loads(data)
        return (snapshot, data) if kind == "backup" else snapshot
    return Receipt(fields["replayed"], fields["lsn"]) if "outcome" in fields else True


def gained(result):
    """Return the attributes that `==` passes over."""
    names = ("claims", "evicted", "reduced", "capacity", "used", "holders", "lock")
    records = getattr(result, "records", [result])
    return [[getattr(record, name, None) for name in names] for record in records]


def test_hello_reply():
    fields = HELLO["fields"]["welcome"]
    assert greeted().welcome == _replies.Welcome(
        **fields | {"store": bytes.fromhex(fields["store"])}
    )


@pytest.mark.parametrize("step", [1, 1 << 20], ids=["byte by byte", "whole"])
@pytest.mark.parametrize(
    "vector", [v for v in VECTORS["replies"] if v is not HELLO], ids=lambda v: v["name"]
)
def test_reply(vector, step):
    kind, fields, frame = vector["kind"], vector["fields"], bytes.fromhex(vector["hex"])
    number = wire.RESERVE_ANY if kind == "await" else wire.KINDS.index(kind)
    session, call = greeted(), Call(Command(number, subject=["a", "b"], holder="order-7"))
    if kind in ("reserve_claims", "release_part"):
        call.command.claims = ("a", "b")
    call.waiting_id = 41 if kind == "await" else 0
    sent(session, call, vector["request_id"])
    for at in range(0, len(frame), step):
        assert call.result is None
        session.feed(frame[at : at + step], 1)
    assert session.open

    code, record = fields["code"], fields.get("outcome", {}).get("reservation")
    reservation = record and model(record, fields)
    if reservation and kind == "reserve":
        reservation.resources = ["a", "b"]
    if code == "waiting":
        assert (call.result, call.waiting_id) == (None, record["id"])
    elif code == "engine_halted":
        assert (call.result, call.unsure) == (None, True)
        session.tick(100)
        assert isinstance(call.result, OutcomeUnknown)
        assert fields["message"] in str(call.result)
    elif code != "ok":
        assert isinstance(call.result, Refused)
        assert (call.result.code, call.result.reservation) == (code, reservation)
        assert fields.get("message", code) in str(call.result)
        named = code in ("resource_busy", "amount_out_of_range", "resource_not_held")
        assert call.result.resource == ("b" if named else None)
        if obstacle := fields.get("outcome", {}).get("obstacle"):
            left = (obstacle["until"] - fields["slot"]) / 100 if obstacle["until"] else None
            obstacle = Obstacle(**obstacle, expires_in=left)
        assert call.result.obstacle == obstacle
    elif kind == "reserve" and reservation.state != "reserved":
        assert call.result.code == f"reservation_{reservation.state}"
        assert call.result.reservation == reservation
    else:
        expected = reservation or expected_answer(kind, fields)
        assert call.result == expected
        assert gained(call.result) == gained(expected)


@cases("replies")
def test_a_damaged_reply_never_escapes_as_another_exception(vector):
    frame, dice = bytes.fromhex(vector["hex"]), random.Random(1)
    kind = wire.RESERVE if vector["kind"] == "await" else wire.KINDS.index(vector["kind"])
    shortened = [struct.pack("<I", n - 4) + frame[4:n] for n in range(9, len(frame))]
    obstacle = vector["fields"].get("outcome", {}).get("obstacle")
    # What makes no whole obstacle counts as unknown bytes at the end.
    too_short = shortened[: -18 - len(obstacle["holder"])] if obstacle else shortened
    changed = [frame[:n] + dice.randbytes(1) + frame[n + 1 :] for n in range(8, len(frame))]
    for damaged in shortened + changed:
        session, call = greeted(), Call(Command(kind, subject=["a", "b"]))
        if kind == wire.HELLO:
            session.disconnected("", 1)
            session._request = vector["request_id"] - 1
            session.connected(1)
        sent(session, call, vector["request_id"])
        session.feed(damaged, 1)
        if damaged in too_short:
            assert "protocol error" in str(call.result)
        session.tick(100 + 2**32)
        assert call.result is not None
