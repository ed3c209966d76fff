"""The protocol's rules, without I/O: bytes and the time come in, bytes and results go out.

An interrupt can stop any method between two statements. So the truth is in `calls` and in each
call's own fields, which change in an order that is safe to stop in. All else belongs to one
connection, and `disconnected` rebuilds it from them.
"""

import math
import os
import struct
from dataclasses import replace
from typing import Any

from . import _acks, _commands, _explain, _lookup, _replies
from . import _wire as wire
from ._call import Call
from ._commands import Command
from ._errors import Error
from ._models import Reservation
from ._names import Code
from ._replies import Welcome

_HEADER = struct.Struct("<II").unpack_from
_QUERY = struct.Struct("<IIB").pack
_WRITE = struct.Struct("<IIB16sQ").pack
_WRITE_SIZE = 26  # of a body without acknowledgements or arguments
_GRANTS = wire.RESERVES | {wire.EXTEND, wire.TRANSFER, wire.ENTER}
_PAGED = (wire.LIST_RESOURCES, wire.LIST_RESERVATIONS, wire.LIST_POOLS, wire.WATCH)

GRAIN = 0.005
"""Timers are looked at no more often than this, since a look visits every call."""


def _backoff(failures: int, longest: float = 0.2) -> float:
    return min(longest, GRAIN * 2.0 ** min(failures, 8))


class Session:
    """Takes each call to its result, over as many connections as that needs."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.calls: dict[Call[Any], None] = {}
        self.operations = _acks.Operations()
        self.timer = math.inf
        """When `tick` is next needed."""
        self.connect_at = 0.0
        self.has_users = True
        """Whether the sidecar that last said hello speaks protocol 2, with its users and claims."""
        self._drops = 0
        self._trouble: tuple[str, Code | None] = ("the sidecar did not answer", None)
        self._forget_connection()

    def _forget_connection(self) -> None:
        self.open = False
        """While False, the owner must have no connection."""
        self.welcome: Welcome | None = None
        self.output = b""
        self._input = b""
        self.queue: list[Call[Any]] = []
        self._flying: dict[int, Call[Any]] = {}
        self._request = 0
        self._greeting: Call[Any] | None = None  # the hello or ping that all else waits for
        self._slot = 0
        self._slot_life = 0.0  # how long a slot that was seen can serve as a first slot
        self._slot_time = self._heard = -math.inf

    def submit(self, calls: list[Call[Any]], now: float) -> None:
        deadline = now + self.timeout
        for call in calls:
            call.started, call.deadline = now, call.deadline or deadline
            self.calls[call] = None
            if call.command.cancel is not None:
                self.timer = now
        self.queue += calls
        if calls[0].deadline < self.timer:
            self.timer = calls[0].deadline

    def finish(self, call: Call[Any], result: object) -> None:
        if call.result is None:
            call.result = result
        for listener in call.listeners:
            listener()
        self.calls.pop(call, None)

    def connected(self, now: float) -> None:
        self.open = True
        self._greet(_commands.hello(), now)

    def disconnected(self, reason: str, now: float, code: Code | None = None) -> None:
        """Note that a connection ended or could not be made. Its calls will go on the next."""
        unwelcome = self.welcome is None
        self._forget_connection()
        self._trouble = (reason, code)
        for request in list(self.operations.carried):
            self.operations.put_back(request)
        for call in list(self.calls):
            call.unsure |= call.flying
            call.flying = False
            if not call.turned_away:
                call.retry_at = 0.0
            kind = call.command.kind
            if call.result is not None or kind == wire.ACKNOWLEDGE:
                self.finish(call, True)
            elif unwelcome and kind == wire.HEALTH:
                self.finish(call, False)
        self.queue = [call for call in self.calls if not call.retry_at]
        self.connect_at = now + _backoff(self._drops - 1) if self._drops else now
        self._drops += 1
        self.timer = now

    def tick(self, now: float) -> None:
        """Act on the timers. Feed what has arrived first, or it may be taken for silence."""
        self.timer = timer = math.inf
        if any(c.deadline <= now and c.last_sent >= self._heard for c in self._flying.values()):
            self.disconnected("the sidecar did not answer", now)
        for call in list(self.calls):
            if call.deadline <= now:
                self.finish(call, self._timed_out(call))
                continue
            if 0 < call.retry_at <= now:
                call.retry_at = 0.0
                self.queue.append(call)
            timer = min(timer, call.deadline, call.retry_at or math.inf)
        self.queue = [call for call in self.queue if call.result is None]
        if self._greeting is not None and self.calls:
            timer = min(timer, self._greeting.deadline)
        self.timer = max(min(self.timer, timer), now + GRAIN)

    def _timed_out(self, call: Call[Any]) -> object:
        reason, code = ("the sidecar did not answer", None) if self.welcome else self._trouble
        if call.last_failure is not None:
            reason, code = call.last_failure
        return call.unserved(f"{reason} (the timeout is {self.timeout:g} s)", code)

    def _greet(self, command: Command[Any], now: float) -> None:
        self._greeting = call = Call(command)
        call.last_sent, call.deadline = now, now + self.timeout
        self.timer = min(self.timer, call.deadline)
        request = self._next_request()
        self._flying[request] = call
        self.output += _QUERY(5 + len(command.head), request, command.kind) + command.head

    def _next_request(self) -> int:
        request = self._request % wire.MAX_U32 + 1
        while request in self._flying:
            request = request % wire.MAX_U32 + 1
        self._request = request
        return request

    def encode(self, now: float) -> None:
        """Move queued calls to `output`, unless the peer has yet to take what is there."""
        welcome = self.welcome
        if not self.queue or self.output or self._greeting is not None or welcome is None:
            return
        if now - self._slot_time > self._slot_life:
            self._greet(Command(wire.PING), now)
            return
        queue, self.queue = self.queue, []
        frames = []
        for call in queue:
            if call.result is None:
                frames.append(self._attempt(call, welcome, now))
        self.output = b"".join(frames)

    def _attempt(self, call: Call[Any], welcome: Welcome, now: float) -> bytes:
        command = call.command
        kind = command.kind
        if call.store is not None and call.store != welcome.store:
            if kind in _PAGED:
                self.finish(call, _explain.another_store(command))
            else:
                self.finish(call, call.given_up(_explain.ANOTHER_STORE, "store_changed"))
            return b""
        if command.needs and not self.has_users:
            self._rejected(call, _explain.too_old(command))
            return b""
        if kind == wire.LOCK and call.operation is None:
            command.wait = min(command.wait, welcome.max_wait * welcome.slot_nanos)
            if command.any_ttl:
                command.ttl = min(command.ttl or 0, welcome.max_ttl * welcome.slot_nanos)
        if call.lookup is not None:
            command = call.lookup.read
            kind = command.kind
        elif call.turned_away and not (call.unsure or call.waited):
            call.first_slot = self._slot  # nothing has run, and a wait can outlast the window
            if command.key is None:  # a key's command can't change
                left = call.deadline - self.timeout - now
                wait = max(1, min(command.wait, int(left * 1e9)))
                call.command = command = replace(command, wait=wait)
        request = self._next_request()
        arguments = command.arguments(welcome.slot_nanos)
        if call.waiting_id:
            frame = _QUERY(13, request, wire.AWAIT) + call.waiting_id.to_bytes(8, "little")
        elif kind >= wire.HELLO:
            frame = _QUERY(5 + len(arguments), request, kind) + arguments
            if not call.first_sent:
                call.deadline += command.wait / 1e9
        else:
            # An extend without the field is protocol 1's, which a partial release rules out.
            if self.has_users and (command.user or kind == wire.EXTEND):
                arguments += command.user.to_bytes(8, "little")
            elif kind == wire.ENTER:
                self._rejected(call, _explain.needs_users(command, "adopting"))
                return b""
            room = welcome.max_command_bytes - _WRITE_SIZE - len(arguments)
            if room < 0:
                self._too_large(call, welcome)
                return b""
            operations = self.operations
            if call.operation is None:
                call.store, call.first_slot = welcome.store, self._slot
                if command.key is None:
                    call.serial = serial = next(operations.serials)
                    call.operation = serial.to_bytes(8, "little") + operations.suffix
                else:
                    call.operation = command.key
            elif self._slot < call.first_slot:  # a restart lost slots that were never logged
                call.first_slot = self._slot
                if call.ticket is not None:
                    call.ticket.first_slot = self._slot
            acks = operations.take(request, room) if operations.settled else _acks.NONE
            rest = acks + arguments
            frame = _WRITE(29 + len(rest), request, kind, call.operation, call.first_slot) + rest
        call.first_sent = call.first_sent or now
        call.last_sent = now
        call.flying = True
        self._flying[request] = call
        return frame

    def _too_large(self, call: Call[Any], welcome: Welcome) -> None:
        command = call.command
        many = isinstance(command.subject, list) and len(command.subject) > welcome.max_bundle_size
        code: Code = "bundle_too_large" if many else "command_too_large"
        self._rejected(call, _explain.refusal(command, code, welcome))

    def feed(self, data: bytes, now: float) -> None:
        """Take bytes from the connection. If `open` is False afterwards, close it."""
        data = self._input + data
        at, size = 0, len(data)
        try:
            while size - at >= 8:
                length, request = _HEADER(data, at)
                if not 4 < length <= 4 + wire.MAX_BODY:
                    raise ValueError(f"a reply claims a length of {length} bytes")
                if request and request not in self._flying:
                    raise ValueError(f"a reply answers request {request}, which is not in flight")
                end = at + 4 + length
                if end > size:
                    break
                self._heard = now
                self._reply(request, data[at + 8 : end], now)
                if not self.open:
                    return
                at = end
        except _replies.MALFORMED as error:
            detail = error if type(error) is ValueError else "a reply is malformed"
            reason = f"protocol error: {detail} (is this an AllocDB socket?)"
            for call in list(self.calls):
                self.finish(call, call.given_up(reason, nonsense=True))
            self.disconnected(reason, now)
        else:
            self._input = data[at:]

    def _reply(self, request: int, body: bytes, now: float) -> None:
        if body[0] >= wire.FIRST_FAILURE:
            self._failure(request, body[0], _replies.failure(body), now)
            return
        if not request:
            raise ValueError("a result has no request id")
        call = self._flying.pop(request)
        code, _, lsn, slot = _replies.head(body)
        if slot > self._slot:
            self._slot = slot
        welcome = self.welcome
        if call is self._greeting or welcome is None:
            if code != wire.OK:
                raise ValueError(f"a greeting was answered {wire.CODES[code]}")
            self._greeting, self._slot_time = None, now
            if welcome is None:
                self.welcomed(_replies.welcome(body))
            return
        # The reply may have lain unread, so only the request's time bounds the slot's age.
        if call.last_sent > self._slot_time:
            self._slot_time = call.last_sent
        self._drops = 0
        if request in self.operations.carried:
            del self.operations.carried[request]
        if call.result is not None:
            return
        command = call.command
        if call.lookup is not None:
            kind, nanos = call.lookup.read.kind, welcome.slot_nanos
            found = _replies.answer(kind, body, lsn, slot, nanos) if code == wire.OK else None
            self._settle(call, call.lookup.conclude(found))
        elif command.kind >= wire.HELLO:
            if code == wire.OK:
                call.store = welcome.store
                result = _replies.answer(command.kind, body, lsn, slot, welcome.slot_nanos)
            else:
                result = _explain.refusal(command, wire.CODES[code], welcome)
            self.finish(call, result)
        elif code == wire.OK:
            result = _replies.written(command.kind, body, lsn, slot, welcome.slot_nanos)
            if command.kind in _GRANTS and isinstance(result, Reservation):
                result = self.granted(call, result, now)
            elif command.kind == wire.RELEASE_PART and isinstance(result, Reservation):
                self.reduced(call, result)
            self._settle(call, result)
        else:
            self._not_done(call, body, welcome, now)

    def welcomed(self, welcome: Welcome) -> None:
        self._slot_life = welcome.seconds(welcome.retry_window) / 4
        self.has_users = welcome.version >= wire.USERS_VERSION
        self.welcome = welcome

    def granted(self, call: Call[Any], reservation: Reservation, now: float) -> object:
        """Return the result of a reserve, extend or transfer that was answered `ok`."""
        command = call.command
        command.complete(reservation)
        if reservation.holder == command.holder and reservation.state in ("reserved", "confirmed"):
            return reservation
        return _explain.no_longer_held(command, reservation)

    def reduced(self, call: Call[Any], reservation: Reservation) -> None:
        """Take note of what a partial release has left."""

    def _settle(self, call: Call[Any], result: object) -> None:
        # The result comes first: a call that is not over could be sent again, and a retry
        # of an acknowledged operation would run a second time.
        self.finish(call, result)
        if call.serial is not None and not call.unsure:
            self.operations.settled.append(call.serial)

    def _not_done(self, call: Call[Any], body: bytes, welcome: Welcome, now: float) -> None:
        number, flags, lsn, slot = _replies.head(body)
        code, command = wire.CODES[number], call.command
        reservation = _replies.outcome(body, lsn, slot, welcome.slot_nanos)
        if number == wire.WAITING:
            if reservation is None or call.waiting_id or command.kind not in wire.RESERVES:
                raise ValueError("a request that cannot wait was answered waiting")
            self.queued(call, reservation, now)
        elif call.waiting_id and code in ("reservation_retired", "reservation_not_found"):
            call.waiting_id = 0  # the write's stored result tells how the wait ended
            self._retry_later(call, now)
        elif code == "retry_window_passed":
            if call.serial is None or call.unsure or call.waited:
                call.unsure = True
                self.finish(call, call.given_up("the sidecar's retry window has passed", code))
            else:  # every attempt is known to have done nothing, so the next is as good as a first
                self._retry_later(call, now)
                call.first_slot = slot
        else:
            index = _replies.outcome_index(body)
            obstacle = _replies.obstacle(body, lsn, slot, welcome.slot_nanos)
            error = _explain.refusal(
                command, code, welcome, index, obstacle, replayed=bool(flags & 1)
            )
            error.reservation = reservation
            if code == "operation_table_full":  # not stored, so it speaks for this attempt alone
                self._rejected(call, error)
            elif (lookup := _lookup.needed(command, error, index)) is not None:
                call.lookup, call.flying = lookup, False
                self.queue.append(call)
            else:
                self._settle(call, error)

    def queued(self, call: Call[Any], reservation: Reservation, now: float) -> None:
        """Go on from a reserve that was answered `waiting`."""
        if not call.waited:
            call.deadline = now + self.timeout + call.command.wait_seconds
        call.waited, call.waiting_id = True, reservation.id
        call.flying, call.last_failure = False, None
        self.queue.append(call)

    def _failure(self, request: int, number: int, message: str, now: float) -> None:
        code = wire.CODES[number]
        reason = f"{code}: {message}"
        call = self._flying.pop(request, None)
        if call is None or call is self._greeting:
            if not wire.is_transient(number) and self.welcome is None:
                for each in list(self.calls):
                    self._rejected(each, _explain.refused(each.command, code, message))
            elif code == "overloaded":
                for each in list(self.calls):
                    if self._queues(each) and not each.retry_at:
                        each.unsure |= each.flying
                        self._turn_away(each, reason, now)
            self.disconnected(reason, now, code)
            return
        self.operations.put_back(request)
        if call.result is not None:
            return
        if call.command.kind == wire.ACKNOWLEDGE and code != "overloaded":
            self.finish(call, True)
        elif call.command.kind == wire.HEALTH:
            self.finish(call, False)
        elif not wire.is_transient(number):
            self._rejected(call, _explain.refused(call.command, code, message))
        elif code == "overloaded" and self._queues(call):
            self._turn_away(call, reason, now)
        else:
            call.unsure |= number >= wire.FIRST_INDEFINITE
            call.last_failure = (reason, code)
            self._retry_later(call, now)

    @staticmethod
    def _queues(call: Call[Any]) -> bool:
        command = call.command
        return command.kind in wire.RESERVES and command.wait > 0 and not call.orphan

    def _turn_away(self, call: Call[Any], reason: str, now: float) -> None:
        """Have a call that the sidecar has no room to queue ask again, until its wait is over."""
        if not call.turned_away and not call.waited:
            call.deadline = call.started + call.command.wait_seconds + self.timeout
        call.turned_away, call.flying = True, False
        call.last_failure = (reason, "overloaded")
        # The timeout that is left over is for learning what became of an attempt.
        last_chance = max(call.deadline - self.timeout, call.started + self.timeout)
        if now >= last_chance and not (call.waited or call.unsure):
            self.finish(call, call.given_up(f"{reason} (for the whole wait)", "overloaded"))
            return
        # A crowd must not come back in step. One with a place in the queue loses it after 5 s.
        spread = 0.5 + os.urandom(1)[0] / 512
        call.retry_at = now + _backoff(call.failures, 0.25 if call.waited else 1.0) * spread
        if now < last_chance < call.retry_at:
            call.retry_at = last_chance
        call.failures += 1
        self.timer = min(self.timer, call.retry_at)

    def _rejected(self, call: Call[Any], error: Error) -> None:
        """End a call whose latest attempt did nothing, which says nothing of earlier ones."""
        if call.lookup is not None:
            error = call.given_up(str(error), error.code)
        elif call.operation is not None and (call.unsure or call.waited):
            error = call.given_up(f"an attempt went unanswered, and then: {error}", error.code)
        self.finish(call, error)

    def _retry_later(self, call: Call[Any], now: float) -> None:
        call.flying = False
        call.retry_at = now + _backoff(call.failures)
        call.failures += 1
        self.timer = min(self.timer, call.retry_at)
