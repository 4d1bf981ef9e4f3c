"""Keeps the views of one stream within memory, since a write to the stream holds them all.

Each view has max_sketch_bytes to itself, but a stream may have 64. So groups also overflow as the
views together near their limit, and a write that would still take them past it is refused.
"""

from app.ledger.edit import Edit
from app.ledger.log import Mutation
from app.ledger.named import NamedSketch
from app.ledger.shares import SizeLimit
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction, require_stream_memory


class RoomForViews:
    """The write must name all the stream's sketches, and have created those that it changes."""

    def __init__(self, transaction: Transaction, stream: Stream) -> None:
        self._settings = transaction.resources.settings
        found = {name: transaction.peek(name) for name in stream.sketch_names}
        self._sizes = {name: named.nbytes for name, named in found.items() if named}
        self._total = sum(self._sizes.values())
        require_stream_memory(self._total, self._settings)

    @property
    def largest_view_bytes(self) -> int:
        return max(self._sizes.values())

    def apply(self, edit: Edit, mutation: Mutation) -> None:
        named, limit = edit.existing(), self._limit_on_groups(edit.existing())
        try:
            edit.apply(mutation, limit)
        finally:
            if limit:  # A revision goes by the limit that the sketch was last given.
                named.own.limited_to(*named.size_limit)
        size = named.nbytes
        self._total += size - self._sizes[edit.name]
        self._sizes[edit.name] = size
        require_stream_memory(self._total, self._settings)

    def _limit_on_groups(self, named: NamedSketch) -> SizeLimit | None:
        """None while the view's own limit comes first."""
        # The last quarter is left for growth that cannot overflow, such as a window's next bucket.
        spare = self._settings.most_stream_bytes * 3 // 4 - self._total
        growth = spare // 2  # Groups can take twice their size in memory.
        if growth >= self._settings.max_sketch_bytes or not named.has_groups:
            return None
        limit = named.size_limit
        size = max(map(limit.size_of, named.in_memory()))
        return limit._replace(bytes=min(max(size + growth, 0), limit.bytes))
