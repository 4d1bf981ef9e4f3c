"""Clients for a sketchd server, blocking and async, and buffered counting for hot paths."""

from sketchcore.client.buffered import AsyncBuffered, Buffered
from sketchcore.client.clients import AsyncClient, Client
from sketchcore.client.errors import (
    ClientError,
    ClosedError,
    ConflictError,
    ForbiddenError,
    NotFoundError,
    ServerError,
    UnauthorizedError,
    UnavailableError,
    UndeliveredError,
)
from sketchcore.client.events.buffered import AsyncBufferedStream, BufferedStream
from sketchcore.client.merged import AsyncMerged, Merged
from sketchcore.client.results import (
    AnswerWarning,
    BufferStats,
    Description,
    EventsApplied,
    Health,
    Increment,
    Kind,
    Pushed,
    Site,
    SkipReason,
    StreamDescription,
    StreamIncrement,
    Upstream,
    Usage,
    ViewsMerged,
)

__all__ = [
    "AnswerWarning",
    "AsyncBuffered",
    "AsyncBufferedStream",
    "AsyncClient",
    "AsyncMerged",
    "BufferStats",
    "Buffered",
    "BufferedStream",
    "Client",
    "ClientError",
    "ClosedError",
    "ConflictError",
    "Description",
    "EventsApplied",
    "ForbiddenError",
    "Health",
    "Increment",
    "Kind",
    "Merged",
    "NotFoundError",
    "Pushed",
    "ServerError",
    "Site",
    "SkipReason",
    "StreamDescription",
    "StreamIncrement",
    "UnauthorizedError",
    "UnavailableError",
    "UndeliveredError",
    "Upstream",
    "Usage",
    "ViewsMerged",
]
