"""The progress of a run over files, which `--resume` goes on from.

A resumed run passes over as much of its input as went in, and checks that it is the same. It then
repeats the request that was in doubt, with the same rows and the same key.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, Cutter
from app.cli.ingest.sink import Sink, is_key_reused
from app.cli.resume import IngestRun, Reached
from sketchcore import SketchError


class _DiffersError(CommandError):
    def __init__(self) -> None:
        super().__init__(
            "the input differs from what that run sent, or is read by other options or views, so "
            "--resume cannot go on; nothing was counted twice",
            BAD_USAGE,
        )


class Checkpoint:
    def __init__(self, run: IngestRun, sink: Sink) -> None:
        self.run, self._sink, self._start = run, sink, run.start
        self.is_live = False  # whether the input is a pipe whose rows are sent as they come
        self._reached = Reached(run.start.applied)
        self._checksums: dict[str, int] = {}
        sink.applied = run.start.applied

    @property
    def is_sending(self) -> bool:
        return self._reached.next_size > 0

    @property
    def _is_behind(self) -> bool:
        """Whether the run that is resumed came further than this one has."""
        return self._reached.size < self._start.size + self._start.next_size

    def cut(self, cutter: Cutter) -> Iterator[Chunk]:
        """Skip what an earlier run sent, repeat its last request, and then cut as usual."""
        start = self._start
        if (size := min(start.size - self._reached.size, cutter.size)) > 0:
            checksum = self._checksum_with(cutter.take(size))
            self._reached = Reached(start.applied, self._reached.size + size, checksum)
            if self._reached.size == start.size and checksum != start.checksum:
                raise _DiffersError
        if self._reached.size == start.size and start.next_size:
            if cutter.size < start.next_size:
                return
            yield cutter.take(start.next_size)
        yield from cutter.full_requests()

    def record(self, request: Chunk, send: Callable[[str], None]) -> None:
        """The key says where the request starts, so the server refuses other rows from there."""
        before, start = self._reached, self._start
        size, checksum = len(request), self._checksum_with(request)
        if self._is_behind and (size, checksum) != (start.next_size, start.next_checksum):
            raise _DiffersError
        self.run.before_request()
        self._reached = replace(before, next_size=size, next_checksum=checksum)
        try:
            send(f"{self.run.name}.{before.size}")
        except SketchError as error:
            if is_key_reused(error):
                raise _DiffersError from None
            raise
        self._reached = Reached(self._sink.applied, before.size + size, checksum)

    def finish(self) -> None:
        """Call it at the end of the input, which must not come before the earlier run's end."""
        if self._is_behind:
            raise _DiffersError

    def account(self, error: BaseException, problem: str) -> str:
        if isinstance(error, _DiffersError):
            return problem
        reached, sink = self._reached, self._sink
        applied = sink.applied + getattr(error, "applied", 0)
        is_interrupted = isinstance(error, KeyboardInterrupt) and self.is_sending
        is_unknown = getattr(error, "outcome_unknown", is_interrupted)
        # The user may mend the rows of a refused request, so the id does not pin them. If a part
        # of the request went in, its idempotency keys still keep that from counting twice.
        is_mendable = getattr(error, "status", None) in (413, 422) and not self.is_live
        if self._is_behind:
            reached, is_unknown = self._start, self._start.next_size > 0
        elif not is_unknown and (applied == reached.applied or is_mendable):
            reached = replace(reached, next_size=0, next_checksum=0)
        went_in = f"{sink.noun}s {sink.verb}"
        if applied:
            rest = "perhaps the next batch" if is_unknown else "no others"
            outcome = f"{'The first ' * sink.is_in_order}{applied:,} {went_in}, and {rest}"
        elif is_unknown:
            outcome = f"It is not known whether any {went_in}"
        else:
            return f"{problem}. No {went_in}, so this run changed nothing."
        return f"{problem}. {outcome}. {self.run.how_to_finish(reached)}"

    def _checksum_with(self, chunk: Chunk) -> int:
        """Take in the next chunk, and return the checksum of all the input up to its end."""
        for column, data in chunk.contents().items():
            self._checksums[column] = zlib.crc32(data, self._checksums.get(column, 0))
        return zlib.crc32(ascii(self._checksums).encode())
