"""Operation ids, and the acknowledgements that let the sidecar forget them."""

import itertools
import os
import struct

_RANGE = struct.Struct("<Q8sH")
_MAX_RANGES = 255
_MAX_IDS = 4096

NONE = b"\0"


class Operations:
    """Draws ids, and gathers those that are settled until a write can carry them.

    Losing an acknowledgement, or sending one twice, is harmless.
    """

    def __init__(self) -> None:
        # Starting in the lower half means that the counter never wraps.
        self.serials = itertools.count(int.from_bytes(os.urandom(8), "little") >> 1)
        self.suffix = os.urandom(8)
        self.settled: list[int] = []
        self.carried: dict[int, list[int]] = {}

    def take(self, request: int, room: int) -> bytes:
        """Encode as many as fit in `room` bytes beyond the count, for a request to carry."""
        if len(self.settled) == 1 and room >= _RANGE.size:  # as between single calls
            self.carried[request], self.settled = self.settled, []
            return b"\1" + _RANGE.pack(self.carried[request][0], self.suffix, 1)
        limit = min(_MAX_RANGES, room // _RANGE.size)
        serials = sorted(self.settled[:_MAX_IDS])
        ranges: list[bytes] = []
        start = 0
        while start < len(serials) and len(ranges) < limit:
            end = start + 1
            while end < len(serials) and serials[end] == serials[end - 1] + 1:
                end += 1
            ranges.append(_RANGE.pack(serials[start], self.suffix, end - start))
            start = end
        self.carried[request] = serials[:start]
        self.settled[:_MAX_IDS] = serials[start:]
        return bytes([len(ranges)]) + b"".join(ranges)

    def put_back(self, request: int) -> None:
        self.settled += self.carried.pop(request, ())
