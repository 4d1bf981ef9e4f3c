"""A window's closed buckets, which lie compressed in storage and are read on demand.

A closed bucket never changes. One that a write opens is stored under a new key when it next closes.
The window's snapshot, shares and tails may all name the same bucket. Each is then a **holder** of
it, and the bucket is removed in the commit in which its last holder lets go.

A new bucket waits for its commit in a spool, which moves from memory to a nameless file as it
grows. So one commit can rewrite a whole history, as an erasure does.
"""

import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from itertools import count, takewhile
from tempfile import SpooledTemporaryFile

import zstandard

from app.errors import DamagedError, DiskFullError, OverloadedError
from app.settings import Settings
from app.storage.interface import Storage
from app.storage.records import BucketHold, BucketPart, Change

SNAPSHOT = ""  # the holder of the buckets that a server has counted itself
_SPOOL_MEMORY = 2**24
_BLOCK_BYTES = 2**13


class BucketGoneError(OverloadedError):
    """A bucket or a share was asked for after a write had replaced it."""


def _compressed(parts: Sequence[bytes]) -> list[bytes]:
    """A part is a few columns of small numbers, whose short repeats are only chance.

    So zstd looks for long repeats alone, and often starts a block, which gets a code of its own.
    """
    options = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, write_checksum=True)
    compressor, frames = zstandard.ZstdCompressor(compression_params=options), []
    for part in parts:
        stream, blocks = compressor.compressobj(len(part)), []
        for start in range(0, len(part), _BLOCK_BYTES):
            blocks.append(stream.compress(part[start : start + _BLOCK_BYTES]))
            blocks.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
        frames.append(b"".join([*blocks, stream.flush()]))
    return frames


class _PerThread(threading.local):
    def __init__(self) -> None:
        # Making one takes as long as reading a small part, and threads cannot share one.
        self.decompressor = zstandard.ZstdDecompressor()


_per_thread = _PerThread()


def _decompressed(frame: bytes) -> bytes:
    return _per_thread.decompressor.decompress(frame)


class _Spool:
    """The compressed parts of buckets that storage does not have."""

    def __init__(self, sketch_id: str, settings: Settings) -> None:
        self._sketch_id = sketch_id
        # The system's folder for temporary files may be small, or in memory.
        folder = str(settings.data_dir) if settings.data_dir.is_dir() else None
        self._file = SpooledTemporaryFile(_SPOOL_MEMORY, dir=folder)  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()  # for the file's position
        self.places: dict[int, list[tuple[int, int]]] = {}  # each part's offset and size, by key

    def __del__(self) -> None:
        self._file.close()

    def add(self, key: int, parts: Sequence[bytes]) -> None:
        places = []
        try:
            with self._lock:
                self._file.seek(self._size)
                for part in parts:
                    places.append((self._size, self._file.write(part)))
                    self._size += len(part)
                self._file.flush()
        except OSError as error:
            raise DiskFullError(
                f"closed buckets cannot be written ({error.strerror}), so the write was not made"
            ) from None
        self.places[key] = places

    def read(self, key: int, part: int) -> bytes:
        offset, size = self.places[key][part]
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def __iter__(self) -> Iterator[BucketPart]:
        for key, places in self.places.items():
            for part in range(len(places)):
                yield BucketPart(self._sketch_id, key, part, self.read(key, part))


class StoredBuckets:
    """The `BucketStore` of one named window."""

    def __init__(self, storage: Storage, settings: Settings, name: str, sketch_id: str) -> None:
        self._storage, self._settings = storage, settings
        self._name, self.sketch_id = name, sketch_id
        self._spool: _Spool | None = None  # of new buckets
        self._for_readers: list[_Spool] = []  # of removed ones, for each read that may need them

    def __deepcopy__(self, memo: dict[int, object]) -> "StoredBuckets":
        return self

    def read(self, key: int, part: int) -> bytes:
        if (spool := self._spool) and key in spool.places:
            return _decompressed(spool.read(key, part))
        packed = self._storage.bucket_part(self.sketch_id, key, part)
        for kept in list(self._for_readers) if packed is None else ():
            if key in kept.places:
                return _decompressed(kept.read(key, part))
        if packed is None and not self._storage.is_bucket_held(self.sketch_id, key):
            raise BucketGoneError(f"{self._name!r} changed while it was being read; retry")
        try:
            if packed is not None:
                return _decompressed(packed)
            problem = "is missing"
        except zstandard.ZstdError:
            problem = "fails its checksum"
        raise DamagedError(
            f"a stored bucket of the sketch {self._name!r} {problem}; "
            "restore a backup, or drop the sketch"
        )

    def write(self, parts: Sequence[bytes]) -> int:
        key = secrets.randbits(62)
        self._spool = self._spool or _Spool(self.sketch_id, self._settings)
        self._spool.add(key, _compressed(parts))
        return key

    @contextmanager
    def keeping_removed(self) -> Iterator[None]:
        """Within it, buckets stay readable after a commit has removed them."""
        self._for_readers.append(spool := _Spool(self.sketch_id, self._settings))
        try:
            yield
        finally:
            self._for_readers.remove(spool)

    def _keep_for_readers(self, key: int) -> None:
        parts = (self._storage.bucket_part(self.sketch_id, key, part) for part in count())
        stored = list(filter(None, takewhile(bool, parts)))
        for spool in list(self._for_readers):
            spool.add(key, stored)

    def save(self, change: Change, holds: Mapping[str, Set[int]]) -> bool:
        """Give each of those holders just those keys, and store the new buckets among them.

        Returns whether any holder's keys have changed.
        """
        spool, self._spool = self._spool, None
        if not holds:
            return False
        new, ended = list[BucketHold](), list[BucketHold]()
        for holder, keys in holds.items():
            before = self._storage.held_buckets(self.sketch_id, holder)
            new += [BucketHold(self.sketch_id, holder, key) for key in keys - before]
            ended += [BucketHold(self.sketch_id, holder, key) for key in before - keys]
        if spool and (kept := spool.places.keys() & {hold.bucket_key for hold in new}):
            spool.places = {key: places for key, places in spool.places.items() if key in kept}
            change.bucket_parts.append(spool)
        for hold in ended if self._for_readers else ():
            self._keep_for_readers(hold.bucket_key)
        change.new_holds += new
        change.ended_holds += ended
        return bool(new or ended)
