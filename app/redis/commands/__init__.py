"""The commands, a family to a file. Importing a file puts its commands in the table."""

from app.redis.commands import (
    ask,
    bloom,
    connection,
    count_min,
    digest,
    expiry,
    hyperloglog,
    keys,
    listing,
    server,
    top_k,
)

__all__ = [
    "ask",
    "bloom",
    "connection",
    "count_min",
    "digest",
    "expiry",
    "hyperloglog",
    "keys",
    "listing",
    "server",
    "top_k",
]
