"""Client for the AllocDB sidecar, which hands out scarce things and locks.

`Client` blocks and `AsyncClient` is for asyncio. They have the same calls.
"""

from ._async_client import AsyncClient
from ._batch import Batch
from ._claims import Amount, AnyOf, Shared
from ._client import Client
from ._errors import (
    AlreadyLocked,
    Cancelled,
    Error,
    HoldLost,
    OutcomeUnknown,
    ProtocolError,
    Refused,
    Unavailable,
)
from ._hold import AsyncHold, Hold
from ._models import Claim, Event, Obstacle, Pool, Receipt, Reservation, Resource, Snapshot
from ._names import Cause, ClaimKind, Code, ReservationState, ResourceState
from ._version import __version__ as __version__

__all__ = [
    "AlreadyLocked",
    "Amount",
    "AnyOf",
    "AsyncClient",
    "AsyncHold",
    "Batch",
    "Cancelled",
    "Cause",
    "Claim",
    "ClaimKind",
    "Client",
    "Code",
    "Error",
    "Event",
    "Hold",
    "HoldLost",
    "Obstacle",
    "OutcomeUnknown",
    "Pool",
    "ProtocolError",
    "Receipt",
    "Refused",
    "Reservation",
    "ReservationState",
    "Resource",
    "ResourceState",
    "Shared",
    "Snapshot",
    "Unavailable",
]
