"""librdkafka's mock cluster, in this process and on loopback, for the benchmarks and the tests.

Python's binding can start a mock cluster but not steer one, so this calls the library that the
binding has loaded. A partition keeps only its latest 5 MiB, after compression.
"""

import ctypes
from collections.abc import Iterable
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any, Self

from confluent_kafka import Consumer, Producer, TopicPartition, cimpl

_LIBRARY = ctypes.CDLL(cimpl.__file__)
_PRODUCER = 0


def _call(name: str, returns: Any, *arguments: Any) -> Any:
    function = getattr(_LIBRARY, f"rd_kafka_{name}")
    function.restype = returns
    return function(*arguments)


class MockCluster:
    def __init__(self, has_controller: bool = True) -> None:
        settings, error = c_void_p(_call("conf_new", c_void_p)), ctypes.create_string_buffer(512)
        _call("conf_set", c_int, settings, b"log_level", b"3", error, c_size_t(512))
        self._owner = c_void_p(_call("new", c_void_p, _PRODUCER, settings, error, c_size_t(512)))
        self._cluster = c_void_p(_call("mock_cluster_new", c_void_p, self._owner, 1))
        _call("mock_group_initial_rebalance_delay_ms", None, self._cluster, 0)
        if has_controller:  # Only then does the cluster tell a topic's id.
            _call("mock_set_controller_id", None, self._cluster, 1)
        self.address: str = _call("mock_cluster_bootstraps", c_char_p, self._cluster).decode()
        self._producers: dict[str, Producer] = {}

    def _steer(self, name: str, *arguments: Any) -> None:
        if code := _call(f"mock_{name}", c_int, self._cluster, *arguments):
            raise RuntimeError(f"the mock cluster's {name} failed with {code}")

    def url(self, topic: str) -> str:
        return f"kafka://{self.address}/{topic}"

    def create(self, topic: str, partitions: int = 1) -> None:
        self._steer("topic_create", topic.encode(), partitions, 1)

    def delete(self, topic: str) -> None:
        self._producers.pop(topic, None)
        self._steer("topic_delete", topic.encode())

    def expire(self, topic: str, partition: int, before: int) -> None:
        """Removes the records before an offset, as retention does."""
        self._steer("partition_delete_records", topic.encode(), partition, c_int64(before))

    def set_up(self, is_up: bool) -> None:
        self._steer("broker_set_up" if is_up else "broker_set_down", 1)

    def producer(self, settings: dict[str, Any] | None = None) -> Producer:
        usual = {"bootstrap.servers": self.address, "compression.type": "lz4", "log_level": 2}
        return Producer(usual | {"queue.buffering.max.messages": 10**7} | (settings or {}))

    def produce(
        self, topic: str, values: Iterable[bytes | None], partition: int = 0, **more: Any
    ) -> None:
        """Returns once the broker has them. `more` may have a `timestamp`, in milliseconds."""
        if topic not in self._producers:
            self._producers[topic] = self.producer({"enable.idempotence": True})
        producer = self._producers[topic]
        for value in values:
            producer.produce(topic, value, partition=partition, **more)
        if producer.flush(30):
            raise RuntimeError("the mock cluster did not take the records")

    def committed(self, group: str, topic: str, partitions: int = 1) -> list[int]:
        """The group's offsets as a lag tool sees them. One that is not set is negative."""
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": group})
        try:
            asked = [TopicPartition(topic, each) for each in range(partitions)]
            return [each.offset for each in consumer.committed(asked, 10)]
        finally:
            consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._producers.clear()
        _call("mock_cluster_destroy", None, self._cluster)
        _call("destroy", None, self._owner)
