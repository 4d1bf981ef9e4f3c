"""A window's closed buckets, which lie compressed in storage and are read on demand.

They are written in the commit of the snapshot that names them, and never change. A bucket that a
write opens again is stored under a new key when it next closes.
"""

import secrets
from collections.abc import Sequence

import zstandard

from app.errors import DamagedError
from app.storage.interface import Storage
from app.storage.records import BucketPart, Change


class StoredBuckets:
    """The `BucketStore` of one named window."""

    def __init__(self, storage: Storage, name: str, sketch_id: str) -> None:
        self._storage, self._name, self._sketch_id = storage, name, sketch_id
        self._unsaved: list[BucketPart] = []

    def __deepcopy__(self, memo: dict[int, object]) -> "StoredBuckets":
        return self

    def read(self, key: int, part: int) -> bytes:
        packed = self._storage.bucket_part(self._sketch_id, key, part)
        try:
            if packed is not None:
                return zstandard.decompress(packed)
            problem = "is missing"
        except zstandard.ZstdError:
            problem = "fails its checksum"
        raise DamagedError(
            f"a stored bucket of the sketch {self._name!r} {problem}; "
            "restore a backup, or drop the sketch"
        )

    def write(self, parts: Sequence[bytes]) -> int:
        key, compressor = secrets.randbits(62), zstandard.ZstdCompressor(write_checksum=True)
        self._unsaved += [
            BucketPart(self._sketch_id, key, part, compressor.compress(data))
            for part, data in enumerate(parts)
        ]
        return key

    def save(self, change: Change, unused: set[int]) -> None:
        """Add what was written to the change, with the removal of the `unused` keys."""
        change.bucket_parts += self._unsaved
        change.removed_buckets += [(self._sketch_id, key) for key in unused]
        self._unsaved = []
