"""One member of a consumer group, on one topic. No other module calls librdkafka."""

import logging
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import confluent_kafka as kafka
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient

from app.cli.failure import BAD_USAGE, DENIED, FAILED, NOT_FOUND, UNAVAILABLE, CommandError
from app.cli.ingest.kafka.settings import KafkaSettings
from app.cli.output import note

_MOST_RECORDS, _MOST_BYTES = 50_000, 2**23  # in a batch
_AT_ONCE = 2000  # records
_GATHERING_SECONDS = 0.1  # how long a batch waits to fill
_CALL_SECONDS = 5
_NOTE_SECONDS = 60
_NO_ID = "A" * 22  # what brokers before Kafka 2.8 give as a topic's id
_DENIALS = (
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
)
# After any other error in a fetch, librdkafka may go on past records that it could not read.
_PASSING = (
    KafkaError._MAX_POLL_EXCEEDED,
    KafkaError._TRANSPORT,
    KafkaError._TIMED_OUT,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
)


class BrokerError(CommandError):
    """A call to the brokers failed. It ends a run that is starting, and any other tries again."""


class Batch(NamedTuple):
    records: list[Message]
    ends: dict[int, int]  # by partition, the offset to read next, which may lie past a gap

    @classmethod
    def of(cls, records: list[Message]) -> "Batch":
        last = dict(zip(map(Message.partition, records), records, strict=True))
        return cls(records, {each: _offset(record) + 1 for each, record in last.items()})  # type: ignore[misc]

    def only(self, partitions: Set[int]) -> "Batch":
        records = [each for each in self.records if each.partition() in partitions]
        return Batch(records, {each: end for each, end in self.ends.items() if each in partitions})

    def by_partitions(self, most: int) -> Iterator["Batch"]:
        partitions = list(self.ends)
        for start in range(0, len(partitions), most):
            yield self.only(set(partitions[start : start + most]))

    def values(self) -> list[bytes | None]:
        return list(map(Message.value, self.records))

    def milliseconds(self) -> list[int]:
        """Each record's timestamp, which is negative if it has none."""
        return [each[1] for each in map(Message.timestamp, self.records)]

    def name_of(self, index: int) -> str:
        record = self.records[index]
        return f"{record.topic()}, partition {record.partition()}, offset {record.offset()}"


class Commit(NamedTuple):
    """What Kafka keeps for the group, about one partition."""

    offset: int
    mark: str


class Topic:
    """A partition is paused from when it is assigned until `seek`, and `take` leaves it out."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.name, self.group, self._settings = settings.topic, settings.group, settings
        self.assigned: set[int] = set()
        self.reading: set[int] = set()  # those of them that have had a `seek`
        self.out_of_range: set[int] = set()  # those whose offset the broker does not have
        self._gathered: list[Message] = []
        self._gathered_bytes = self._partitions = 0
        self._idle_since: dict[int, float] = {}  # for partitions that could not yet seek
        self._failure: CommandError | None = None
        self._told_at: dict[str, float] = {}
        log = logging.Logger("librdkafka")
        log.addHandler(handler := logging.Handler())
        handler.emit = self._log  # type: ignore[method-assign]
        config: dict[str, Any] = {**settings.for_librdkafka, "logger": log}
        try:
            self._consumer = kafka.Consumer(config | {"error_cb": self._on_error})
            self._admin = AdminClient(config | {"log_level": 0})
        except KafkaException as error:
            raise CommandError(
                f"Kafka's settings: {self._text(error.args[0])}", BAD_USAGE
            ) from None
        except (TypeError, ValueError) as error:  # as for a setting that must be a function
            raise CommandError(f"Kafka's settings: {error}", BAD_USAGE) from None

    def connect(self) -> None:
        with self._calling():
            cluster = self._consumer.list_topics(self.name, _CALL_SECONDS)
            if error := cluster.topics[self.name].error:
                raise KafkaException(error)
        self.cluster_id: str = cluster.cluster_id or ""
        self._partitions = len(cluster.topics[self.name].partitions)
        self._has_ids = cluster.controller_id in cluster.brokers  # Only a controller is asked.

    def join(self) -> None:
        self._consumer.subscribe([self.name], on_assign=self._on_assign, on_revoke=self._on_revoke)

    def close(self) -> None:
        """Waits for the commits under way, and leaves the group."""
        self._consumer.close()

    def current_id(self) -> str:
        """What tells this topic from an earlier one of its name. It is empty if nothing does."""
        if not self._has_ids:
            return ""
        with self._calling():
            asked = kafka.TopicCollection([self.name])
            found = self._admin.describe_topics(asked, request_timeout=_CALL_SECONDS)
            described = found[self.name].result()
        self._admin.poll(0)  # Its log lines would otherwise pile up.
        self._partitions = len(described.partitions)
        return "" if str(described.topic_id) == _NO_ID else str(described.topic_id)

    def take(self) -> Batch:
        """The next records. If a fetch fails, these are the ones before that, and all is paused."""
        if self._failure:
            raise self._failure
        self._gather(_GATHERING_SECONDS)
        records, self._gathered, self._gathered_bytes = self._gathered, [], 0
        ends: dict[int, int] = {}
        failed = None
        if any(map(Message.error, records)):
            records, failed = _before_any_failure(records, ends)
        for partition, end in Batch.of(records).ends.items():
            ends[partition] = max(end, ends.get(partition, 0))
        batch = Batch(records, ends)
        if not self.reading.issuperset(ends):  # The group has been rebalanced meanwhile.
            batch = batch.only(self.reading)
        if failed is not None:
            self._on_failed_fetch(failed)
        return batch

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Takes records for the next batch in a thread, while the caller waits for the server."""
        with ThreadPoolExecutor(1) as pool:
            gathered = pool.submit(self._gather, 0)
            yield
        gathered.result()

    def _gather(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while len(self._gathered) < _MOST_RECORDS and self._gathered_bytes < _MOST_BYTES:
            left = max(deadline - time.monotonic(), 0)
            # Only one record is waited for, so that a batch holds no more than was prefetched.
            with self._calling():
                taken = self._consumer.consume(_AT_ONCE, 0) or self._consumer.consume(1, left)
            self._gathered += taken
            self._gathered_bytes += sum(map(len, taken))
            if len(taken) < _AT_ONCE and not left:
                return

    def seek(self, partition: int, offset: int | None) -> None:
        """Reads from this offset, or from the earliest. It may need another try just at first."""
        start = kafka.OFFSET_BEGINNING if offset is None else offset
        self._gathered = [each for each in self._gathered if each.partition() != partition]
        with self._calling():
            # The seek must come last, since it is what discards the records fetched before.
            self._consumer.resume([TopicPartition(self.name, partition)])
            try:
                self._consumer.seek(TopicPartition(self.name, partition, start))
            except KafkaException as error:
                if error.args[0].code() not in (KafkaError._STATE, KafkaError._OUTDATED):
                    raise
                self._restart_if_stopped(partition)
                return
        self.reading.add(partition)
        self.out_of_range.discard(partition)
        self._idle_since.pop(partition, None)

    def _restart_if_stopped(self, partition: int) -> None:
        """librdkafka stops a partition that is out of range, until it is assigned again."""
        idle = time.monotonic() - self._idle_since.setdefault(partition, time.monotonic())
        if partition in self.out_of_range or idle > _CALL_SECONDS:
            self.out_of_range.discard(partition)
            self._idle_since.clear()
            self._consumer.unsubscribe()
            self.join()

    def pause(self) -> None:
        """Stops every partition until its next `seek`. `take` then only keeps this member alive."""
        self.reading.clear()
        self._consumer.pause(self._listed(self.assigned))

    def extent(self, partition: int) -> tuple[int, int]:
        """The earliest offset that the partition keeps, and the one after its latest."""
        with self._calling():
            asked = TopicPartition(self.name, partition)
            return self._consumer.get_watermark_offsets(asked, _CALL_SECONDS)

    def commits(self) -> dict[int, Commit]:
        """For all the topic's partitions, whichever member has them."""
        asked = self._listed({*range(self._partitions), *self.assigned})
        with self._calling():
            found = self._consumer.committed(asked, _CALL_SECONDS)
        return {each.partition: Commit(each.offset, each.metadata or "") for each in found}

    def commit(self, commits: Mapping[int, Commit]) -> None:
        """This does not wait, and may fail unseen, as in a rebalance. `commits` shows if it did."""
        if offsets := [TopicPartition(self.name, at, *each) for at, each in commits.items()]:
            with suppress(KafkaException):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def _listed(self, partitions: Iterable[int]) -> list[TopicPartition]:
        return [TopicPartition(self.name, each, kafka.OFFSET_BEGINNING) for each in partitions]

    def _on_assign(self, consumer: kafka.Consumer, partitions: list[TopicPartition]) -> None:
        numbers = {each.partition for each in partitions}
        assign = consumer.incremental_assign if self._settings.is_cooperative else consumer.assign
        assign(self._listed(numbers))
        consumer.pause(self._listed(numbers))
        self.assigned |= numbers
        self._idle_since.clear()
        note(f"{self.name}: has partitions {', '.join(map(str, sorted(self.assigned))) or 'none'}")

    def _on_revoke(self, _: kafka.Consumer, partitions: list[TopicPartition]) -> None:
        for each in (self.assigned, self.reading, self.out_of_range):
            each.difference_update(partition.partition for partition in partitions)

    def _on_failed_fetch(self, failed: Message) -> None:
        self.pause()
        error, partition = failed.error(), failed.partition()
        assert error
        if error.code() == KafkaError._AUTO_OFFSET_RESET and partition is not None:
            self.out_of_range.add(partition)
        elif error.code() in _PASSING:
            self._tell(self._text(error))
        else:
            where = self.name + f", partition {partition}" * (partition in self.assigned)
            code = DENIED if error.code() in _DENIALS else FAILED
            self._failure = CommandError(f"{where}: {self._text(error)}", code)

    def _on_error(self, error: KafkaError) -> None:
        """librdkafka mends what it can, and logs it."""
        if error.fatal() or error.code() in _DENIALS:
            code = FAILED if error.fatal() else DENIED
            self._failure = CommandError(f"Kafka: {self._text(error)}", code)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as failure:
            error, brokers = failure.args[0], self._settings.brokers
            if not self._partitions:  # It has not connected yet.
                self._consumer.poll(0)  # This runs `_on_error` and `_log`, which know the cause.
            if self._failure or error.code() in _DENIALS:
                raise self._failure or CommandError(f"Kafka: {self._text(error)}", DENIED) from None
            if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise BrokerError(f"{brokers} has no topic {self.name!r}", NOT_FOUND) from None
            raise BrokerError(f"Kafka at {brokers}: {self._text(error)}", UNAVAILABLE) from None

    def _text(self, error: KafkaError) -> str:
        return self._settings.without_secrets(error.str())

    def _log(self, record: logging.LogRecord) -> None:
        if record.levelno != logging.INFO:  # as when a broker closes an idle connection
            self._tell(self._settings.without_secrets(record.getMessage()))

    def _tell(self, text: str) -> None:
        """An outage repeats its few messages many times a second."""
        gist, now = re.sub(r"\d+| identical error.*|\(after.*", "", text), time.monotonic()
        if now - self._told_at.get(gist, -math.inf) > _NOTE_SECONDS:
            self._told_at = {k: at for k, at in self._told_at.items() if now - at < _NOTE_SECONDS}
            self._told_at[gist] = now
            note(f"Kafka: {text}")


def _offset(message: Message) -> int:
    return message.offset() or 0


def _before_any_failure(
    messages: list[Message], ends: dict[int, int]
) -> tuple[list[Message], Message | None]:
    """The records up to the first failure, and that. Notes in `ends` where partitions ended."""
    records = []
    for message in messages:
        if (error := message.error()) is None:
            records.append(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            ends[message.partition() or 0] = _offset(message)
        else:
            return records, message
    return records, None
