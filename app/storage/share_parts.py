"""A grouped sketch's share is kept in parts, so that an increment rewrites nothing large.

A part's `place` says what it is: `_WHOLE` is the share as it was last stored whole, `_BASELINE` is
what must be subtracted from it, and a positive place is an increment that led to that version. A
part's `room` is how many more bytes of increments the share may take before it is stored whole.

An increment that has been added to the whole is spent, and may stay a while at `-1 - place`. Spent
or not, a sketch's increments are its trail, from which a relay or a replica learns what is new.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from app.storage.records import Share, ShareIncrement

_SPENT, _BASELINE, _WHOLE = -2, -1, 0
_LEAST_ROOM = 2**16

SHARE_COLUMNS = Share._fields[: Share._fields.index("parts")]
TABLE = "share_parts"
SCHEMA = """
CREATE TABLE IF NOT EXISTS share_parts (
    sketch_id {text} NOT NULL, site {text} NOT NULL, epoch {text} NOT NULL, place BIGINT NOT NULL,
    taken_at BIGINT NOT NULL, room BIGINT NOT NULL, data {blob} NOT NULL,
    PRIMARY KEY (sketch_id, site, epoch, place));
CREATE INDEX IF NOT EXISTS share_parts_by_age ON share_parts (sketch_id, taken_at)"""

_OF_SHARE = "WHERE sketch_id = ? AND site = ? AND epoch = ?"
READ = f"SELECT place, data FROM share_parts {_OF_SHARE} AND place > {_SPENT} ORDER BY place"
ROOM = f"SELECT room FROM share_parts {_OF_SHARE} ORDER BY place DESC LIMIT 1"
SINCE = "SELECT data FROM share_parts WHERE sketch_id = ? AND taken_at > ? ORDER BY taken_at"
_ADD = "INSERT INTO share_parts VALUES (?, ?, ?, ?, ?, ?, ?)"
_MOVE_ON = (
    "UPDATE shares SET version = ?, pushed_at = ?, total = ?, checksum = ?, state = 'counted' "
    + _OF_SHARE
)

Statement = tuple[str, Iterable[Sequence[Any]]]  # to be run once for each row of parameters


def row_of(share: Share) -> Sequence[Any]:
    """The share's row in the table `shares`. If it is kept in parts, the row has no bytes."""
    held = share if share.parts is None else share._replace(data=None, baseline=None)
    return held[: len(SHARE_COLUMNS)]


def replacing(sketch_id: str, share: Share) -> Iterator[Statement]:
    """The statements that store a share whole. With a `gain` the trail is kept, or else erased."""
    key = (sketch_id, share.site, share.epoch)
    if share.gain:
        yield f"UPDATE share_parts SET place = -1 - place {_OF_SHARE} AND place > 0", [key]
        taken_at, gain = share.gain
        yield _ADD, [(*key, -1 - share.version, taken_at, 0, gain)]
    else:
        yield f"DELETE FROM share_parts WHERE sketch_id = ? AND place <= {_SPENT}", [key[:1]]
    yield f"DELETE FROM share_parts {_OF_SHARE} AND place > {_SPENT}", [key]
    for place, data in ((_BASELINE, share.baseline), (_WHOLE, share.data)):
        if data:
            yield _ADD, [(*key, place, 0, max(len(data), share.room, _LEAST_ROOM), data)]


def adding(sketch_id: str, increment: ShareIncrement) -> Iterator[Statement]:
    """The statements that add one increment to a share."""
    share, taken_at, room, data = increment
    key = (sketch_id, share.site, share.epoch)
    yield _ADD, [(*key, share.version, taken_at, room, data)]
    yield _MOVE_ON, [(share.version, share.pushed_at, share.total, share.checksum, *key)]


def with_parts(share: Share, rows: Iterable[tuple[int, bytes]]) -> Share:
    if not (parts := dict(rows)):
        return share
    data, baseline = parts.pop(_WHOLE, None), parts.pop(_BASELINE, None)
    return share._replace(data=data, baseline=baseline, parts=tuple(parts.values()))
