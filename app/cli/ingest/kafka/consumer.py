"""Counts a topic until it is told to stop, and keeps each partition at its stored position.

Every doubt has one remedy. After an assignment, a conflict, a lost reply or an outage, the records
at hand are dropped and the partitions paused. `_align` then asks the server what it has stored, and
seeks there. It also runs every few seconds, so that an idle consumer notices a restore.
"""

import gc
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from app.cli.failure import CommandError, handling_interrupts
from app.cli.ingest.kafka.marks import Mark, MarkCheck
from app.cli.ingest.kafka.sender import Sender
from app.cli.ingest.kafka.settings import KafkaSettings
from app.cli.ingest.kafka.topic import Batch, BrokerError, Commit, Topic
from app.cli.ingest.stream import StreamSink
from app.cli.ingest.uploader import Stop
from app.cli.output import note
from sketchcore.client import Move, PositionConflictError, ServerError, UnavailableError

_ALIGN_SECONDS = 2.0
_RETRY_SECONDS = 0.5
# Each record is a Python object, so by default the garbage collector scans a batch many times.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_PLACE = re.compile(r"([0-9]{1,18})(?:@(.+))?")
_REMEDY = "--skip-lost-records goes on"


class _Place(NamedTuple):
    offset: int  # of the next record to count
    topic_id: str  # empty if it is not known

    def __str__(self) -> str:
        return f"{self.offset}@{self.topic_id}".removesuffix("@")


def consume(settings: KafkaSettings, sink: StreamSink, skips_lost: bool) -> None:
    """Runs until SIGINT or SIGTERM."""
    stop = Stop()
    stop.is_patient = True
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with (
        handling_interrupts(stop.handle),
        closing(Topic(settings)) as topic,
        suppress(KeyboardInterrupt),
    ):
        topic.connect()
        _Consumer(topic, sink, skips_lost).run(stop)
    if sink.skipped:
        note(f"left out {sink.skipped:,} record{'s' * (sink.skipped > 1)} in all")


class _Consumer:
    store: str

    def __init__(self, topic: Topic, sink: StreamSink, skips_lost: bool) -> None:
        self._topic, self._sink, self._skips_lost = topic, sink, skips_lost
        self._sender, self._marks = Sender(sink, self), MarkCheck(topic.group)
        self._stored: dict[int, str | None] = {}  # the places that the server is believed to have
        self._topic_id, self._mark = "", ""
        self._has_joined = self._is_waiting = False
        self._align_at = self._retry_at = 0.0

    def run(self, stop: Stop) -> None:
        topic = self._topic
        while not stop.is_asked:
            try:
                self._step()
            except PositionConflictError:
                note(f"{topic.name}: the stored positions have changed; going on from them")
                topic.pause()
            except (UnavailableError, ServerError, BrokerError) as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise
                if not self._is_waiting:
                    note(f"{error}; trying again until it answers")
                topic.pause()
                seconds = min(getattr(error, "retry_after", None) or 0, 60)
                self._retry_at = time.monotonic() + max(seconds, _RETRY_SECONDS)
                self._is_waiting, self._align_at = True, 0.0

    def _step(self) -> None:
        topic, now = self._topic, time.monotonic()
        if now >= self._retry_at and (now >= self._align_at or topic.reading != topic.assigned):
            self._align()
        batch = topic.take()  # Even when all is paused, this keeps the member in its group.
        if any(move.believed != move.new for move in self._moves_to(batch.ends)):
            # Asked after the fetch, the id shows that these records are not from a newer topic.
            if topic.current_id() != self._topic_id:
                topic.pause()
                return
            self._sink.refresh()
            self._sender.send(batch)
        elif topic.reading != topic.assigned or time.monotonic() < self._retry_at:
            return
        if self._is_waiting and (topic.reading or not topic.assigned):
            note("it answers again")
            self._is_waiting = False

    def _align(self) -> None:
        topic, sink = self._topic, self._sink
        if not self._has_joined:
            sink.connect()
            self._sender.check_options()
        found = sink.server.positions(sink.name)
        if (topic_id := topic.current_id()) != self._topic_id:
            topic.pause()
        mark, commits = Mark(sink.name, found.origin, found.store), topic.commits()
        self._marks.require_one_destination(mark, commits)
        self.store, self._mark, self._topic_id = found.store, str(mark), topic_id
        if not self._has_joined:
            topic.join()
            note(f"counting {topic.name} in {sink.name}, as a member of the group {topic.group}")
            self._has_joined = True
        due = {}
        for partition in sorted(topic.assigned):
            stored = found.positions.get(self._source(partition))
            if partition not in topic.reading or stored != self._stored[partition]:
                topic.reading.discard(partition)
                self._stored[partition] = stored
                topic.seek(partition, self._start_of(partition))
            if place := self._place_of(partition):
                due[partition] = Commit(place.offset, self._mark)
        topic.commit({at: each for at, each in due.items() if each != commits.get(at)})
        self._align_at = time.monotonic() + _ALIGN_SECONDS

    def _start_of(self, partition: int) -> int | None:
        """The offset from which to read, or None for the earliest."""
        topic = self._topic
        if (place := self._place_of(partition)) is None:
            return None
        has_ids = bool(place.topic_id and self._topic_id)
        is_remade = has_ids and place.topic_id != self._topic_id
        if not is_remade and partition not in topic.out_of_range:
            return place.offset
        first, end = topic.extent(partition)
        if is_remade:
            start, problem = first, "the topic has been deleted and made again"
        elif place.offset < first:
            start = first
            problem = f"offsets {place.offset} to {first - 1} were deleted before they were counted"
        elif place.offset > end:
            # In the same topic, the records that remain have been counted.
            start = end if has_ids else first
            cause = "has lost its latest records" if has_ids else "seems to have been made again"
            problem = f"it ends at offset {end}, before the position {place.offset}, so it {cause}"
        else:
            return place.offset
        problem = f"{topic.name}, partition {partition}: {problem}"
        if not self._skips_lost:
            raise CommandError(f"{problem}; {_REMEDY} from offset {start}")
        self._sender.send(Batch([], {partition: start}))
        note(f"{problem}; going on from offset {start}")
        return start

    def _source(self, partition: int) -> str:
        """It does not name the group, so that a group with a new name counts nothing twice."""
        cluster = re.sub(r"[^\w.-]", "_", self._topic.cluster_id, flags=re.ASCII)[:100]
        return f"kafka/{cluster}/{self._topic.name}/{partition}"

    def _place_of(self, partition: int) -> _Place | None:
        if (text := self._stored[partition]) is None:
            return None
        if not (found := _PLACE.fullmatch(text)):
            raise CommandError(
                f"the position of {self._source(partition)} is {text!r}, which is not an offset; "
                "`sketchd positions` moves it"
            )
        return _Place(int(found[1]), found[2] or "")

    def _moves_to(self, ends: Mapping[int, int]) -> list[Move]:
        return [
            Move(self._source(each), self._stored[each], str(_Place(end, self._topic_id)))
            for each, end in ends.items()
        ]

    @contextmanager
    def moving_to(self, ends: Mapping[int, int]) -> Iterator[list[Move]]:
        with self._topic.gathering():
            yield self._moves_to(ends)
        self._stored |= {each: str(_Place(end, self._topic_id)) for each, end in ends.items()}
        self._topic.commit({each: Commit(end, self._mark) for each, end in ends.items()})
