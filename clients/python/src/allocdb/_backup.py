"""Copying a snapshot into a file."""

import contextlib
import os
import tempfile
from collections.abc import Callable

from . import _commands
from ._commands import Command
from ._errors import ProtocolError, Refused, Unavailable
from ._models import Snapshot

Fetch = Callable[[Command[tuple[Snapshot, bytes]]], tuple[Snapshot, bytes]]

_CUT = "backup was not done: the connection was lost during the copy; try again"


def save(fetch: Fetch, path: str | os.PathLike[str]) -> Snapshot:
    """Leave the whole snapshot durably at `path`, or leave `path` as it was."""
    folder = os.path.dirname(os.path.abspath(path))
    descriptor, partial = tempfile.mkstemp(prefix=".allocdb-backup-", dir=folder)
    try:
        with open(descriptor, "wb") as file:
            snapshot = _copy(fetch, file.write)
            file.flush()
            os.fsync(descriptor)
        os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
        raise
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    return snapshot


def _copy(fetch: Fetch, write: Callable[[bytes], object]) -> Snapshot:
    snapshot, data = fetch(_commands.backup_piece(0))
    offset = 0
    while True:
        offset += len(data)
        if not data or offset > snapshot.size:
            raise ProtocolError("protocol error: a backup's pieces do not add up to its size")
        write(data)
        if offset == snapshot.size:
            return snapshot
        try:
            source, data = fetch(_commands.backup_piece(offset))
        except Refused as error:
            if error.code != "invalid_request":
                raise
            # The sidecar knows a backup by its connection, and this is a new one.
            raise Unavailable(_CUT) from error
        if source != snapshot:
            raise Unavailable(_CUT)
