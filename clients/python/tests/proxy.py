"""A proxy that shows each frame to a test, which may pass, change, hold or answer it."""

import contextlib
import heapq
import itertools
import selectors
import socket
import struct
import threading
import time

from allocdb import _wire as wire


class Request:
    def __init__(self, frame):
        self.frame = frame
        self.id = int.from_bytes(frame[4:8], "little")
        self.kind = wire.KINDS[frame[8]]
        self.operation, self.first_slot, self.acks = None, None, []
        if frame[8] < wire.HELLO:
            self.operation, self.first_slot, ranges = struct.unpack_from("<16sQB", frame, 9)
            for first, rest, count in struct.iter_unpack("<Q8sH", frame[34 : 34 + 18 * ranges]):
                self.acks += [struct.pack("<Q8s", first + n, rest) for n in range(count)]


def framed(request_id, body):
    return struct.pack("<II", 4 + len(body), request_id) + body


def failure(request_id, code, message=b"injected"):
    return framed(request_id, struct.pack("<BH", wire.CODES.index(code), len(message)) + message)


class Route:
    """One socket of the proxy. A hook that returns True has dealt with its frame itself."""

    def __init__(self, path, on_request, on_reply):
        self.path = path
        self.on_request = on_request or (lambda connection, request: False)
        self.on_reply = on_reply or (lambda connection, request, frame: False)
        self.requests = []
        self.replies = []  # of (request, frame)
        self.connections = []

    def seen(self, kind):
        return [request for request in self.requests if request.kind == kind]

    def acknowledged(self):
        return {operation for request in self.requests for operation in request.acks}


class Connection:
    def __init__(self, proxy, route, client, server):
        self.proxy, self.route, self.client, self.server = proxy, route, client, server
        self.linger = False  # keep the sidecar's side open after the client's has closed
        self.muted = False
        self._partial = {client: b"", server: b""}
        self._asked = {}

    def to_server(self, data):
        with contextlib.suppress(OSError):
            self.server.sendall(data)

    def to_client(self, data):
        with contextlib.suppress(OSError):
            self.client.sendall(data)

    def cut(self):
        self.proxy.forget(self.client)
        if not self.linger:
            self.proxy.forget(self.server)

    def read(self, side):
        try:
            data = side.recv(1 << 16)
        except OSError:
            data = b""
        if not data:
            self.proxy.forget(side)
            self.cut()
            return
        data = self._partial[side] + data
        while len(data) >= 8 and len(data) >= (size := 4 + int.from_bytes(data[:4], "little")):
            frame, data = data[:size], data[size:]
            if side.fileno() >= 0:
                (self._request if side is self.client else self._reply)(frame)
        self._partial[side] = data

    def _request(self, frame):
        request = Request(frame)
        self._asked[request.id] = request
        self.route.requests.append(request)
        if not self.muted and not self.route.on_request(self, request):
            self.to_server(frame)

    def _reply(self, frame):
        request = self._asked.get(int.from_bytes(frame[4:8], "little"))
        self.route.replies.append((request, frame))
        if not self.muted and not (request and self.route.on_reply(self, request, frame)):
            self.to_client(frame)


class Proxy:
    """All hooks run in its one thread."""

    def __init__(self, upstream, folder):
        self._upstream, self._folder = upstream, folder
        self._selector = selectors.DefaultSelector()
        self._numbers = itertools.count()
        self._timers = []
        self._lock = threading.RLock()
        self._running = True
        self._error = None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def route(self, on_request=None, on_reply=None):
        route = Route(f"{self._folder}/{next(self._numbers)}", on_request, on_reply)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(route.path)
        listener.listen()
        with self._lock:
            self._selector.register(
                listener, selectors.EVENT_READ, lambda s: self._accept(s, route)
            )
        return route

    def later(self, seconds, action):
        with self._lock:
            heapq.heappush(self._timers, (time.monotonic() + seconds, next(self._numbers), action))

    def forget(self, sock):
        with self._lock:
            if sock.fileno() >= 0:
                self._selector.unregister(sock)
                sock.close()

    def clear(self):
        with self._lock:
            for key in list(self._selector.get_map().values()):
                self.forget(key.fileobj)

    def _accept(self, listener, route):
        client, server = listener.accept()[0], socket.socket(socket.AF_UNIX)
        try:
            server.connect(self._upstream)
        except OSError:
            client.close()
            server.close()
            return
        connection = Connection(self, route, client, server)
        route.connections.append(connection)
        for side in (client, server):
            self._selector.register(side, selectors.EVENT_READ, connection.read)

    def _run(self):
        try:
            while self._running:
                ready = self._selector.select(0.002)
                with self._lock:
                    for key, _ in ready:
                        if key.fileobj.fileno() >= 0:
                            key.data(key.fileobj)
                    while self._timers and self._timers[0][0] <= time.monotonic():
                        heapq.heappop(self._timers)[2]()
        except BaseException as error:
            self._error = error
        self.clear()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._running = False
        self._thread.join()
        self._selector.close()
        if self._error:
            raise self._error


def first(kind, action, times=1):
    """Make a hook, for requests or replies, that takes over the first frames of a kind."""
    count = itertools.count()

    def hook(connection, request, *frame):
        if request.kind != kind or next(count) >= times:
            return False
        action(connection, request, *frame)
        return True

    return hook


def cut(connection, *_):
    connection.cut()


def swallow(*_):
    pass


def answer(code):
    return lambda connection, request, *_: connection.to_client(failure(request.id, code))
