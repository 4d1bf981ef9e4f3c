"""Streams' definitions as storage holds them. Their counts are in ordinary sketches."""

import json
from functools import lru_cache
from typing import NamedTuple

from app.ledger.positions import Positions
from app.ledger.push_state import new_id
from app.storage.interface import Storage
from app.storage.records import Change
from sketchcore.streams.definition import StreamSpec, sketch_name

# A stream's *place* is the name of the setting that holds its definition. A write lists the place
# among its names, so that the definition cannot change under it. No sketch's name has a slash.
_PREFIX = "stream/"
ALL_STREAMS = "streams/"  # this setting gets a new random value whenever any stream changes


class Stream(NamedTuple):
    name: str
    spec: StreamSpec  # with each view's spec resolved
    created_at: float
    host: str | None = None  # the id of the host that it was taken from
    creator: str | None = None  # the token whose quota it counts against

    @property
    def sketch_names(self) -> list[str]:
        return [sketch_name(self.name, view) for view in self.spec.views]


def place_of(name: str) -> str:
    return _PREFIX + name


def seen_place_of(name: str) -> str:
    """The setting that lists the fields which the stream's events have had."""
    return f"seen/{name}"


@lru_cache(maxsize=1024)
def _decoded(place: str, text: str) -> Stream:
    spec, *facts = map(json.loads(text).get, Stream._fields[1:])
    return Stream(place.removeprefix(_PREFIX), StreamSpec.model_validate(spec), *facts)


def find(storage: Storage, name: str) -> Stream | None:
    text = storage.setting(place_of(name))
    return None if text is None else _decoded(place_of(name), text)


def listed(storage: Storage, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Stream]:
    """The streams whose names start with `prefix`, in the order of their names."""
    rows = storage.settings(place_of(prefix), place_of(after), limit)
    return [_decoded(*row) for row in rows]


class Definitions:
    """Reads and changes definitions, and caches them in `known`.

    Only a write that holds the stream's place may call a method, which keeps the cache true. Where
    replicas share the storage, another may have changed a stream, so `known` is only a guess.
    """

    def __init__(self, storage: Storage) -> None:
        self.known: dict[str, Stream] = {}
        self._storage = storage

    def read(self, name: str) -> Stream | None:
        if stream := find(self._storage, name):
            self.known[name] = stream
        else:
            self.known.pop(name, None)
        return stream

    def is_current(self, stream: Stream) -> bool:
        """On SQLite this asks only the cache, so it is False for a stream that is not cached."""
        return stream == (self.read if self._storage.is_shared else self.known.get)(stream.name)

    def put(self, change: Change, stream: Stream) -> None:
        name, spec, created_at, host, creator = stream
        fields = {
            "spec": spec.as_dict(),
            "created_at": created_at,
            "host": host,
            "creator": creator,
        }
        change.settings.append((place_of(name), json.dumps(fields)))
        self._changed(change, name)

    def remove(self, change: Change, name: str) -> None:
        change.removed_settings += place_of(name), seen_place_of(name)
        positions = Positions(self._storage, name, change)
        positions.forget(list(positions.places()))
        self._changed(change, name)

    def _changed(self, change: Change, name: str) -> None:
        self.known.pop(name, None)
        if all(place != ALL_STREAMS for place, _ in change.settings):
            change.settings.append((ALL_STREAMS, new_id()))
