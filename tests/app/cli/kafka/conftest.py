import itertools
import json
from contextlib import ExitStack

import pytest

from sketchcore.client import Client
from tests.support.kafka import ConsumerProcess, MockCluster, wait_until

_NUMBERS = itertools.count()


class Pipeline:
    """A new topic, and a stream that counts its records' pages. Both have the same name."""

    def __init__(self, cluster, server, stack, folder, partitions, definition):
        self.cluster, self.server, self._stack, self._folder = cluster, server, stack, folder
        self.name = f"k{next(_NUMBERS)}"
        self.url, self.client = cluster.url(self.name), stack.enter_context(Client(server.url))
        self.command = f"ingest --stream {self.name} {self.url} --group g{self.name}"
        self.definition = {"views": {"pages": {"field": "path", "spec": {"kind": "space_saving"}}}}
        self.definition |= definition
        cluster.create(self.name, partitions)
        self.client.create_stream(self.name, self.definition)

    def produce(self, *values, partition=0, **more):
        """Text stands for an event with that page."""
        values = [json.dumps({"path": v}).encode() if type(v) is str else v for v in values]
        self.cluster.produce(self.name, values, partition, **more)

    def start(self, *options, group=None, server=None):
        log, url = self._folder / f"consumer-{next(_NUMBERS)}.log", (server or self.server).url
        consumer = ConsumerProcess(log, url, self.name, self.url, group or self.name, *options)
        self.latest = self._stack.enter_context(consumer)
        return consumer

    def counts(self, view="pages", **span):
        top = self.client.top(f"{self.name}:{view}", **span)
        return {each.item: each.estimate for each in top.results}

    def offsets(self):
        places = self.client.positions(self.name).positions
        return [int(places[source].partition("@")[0]) for source in sorted(places)]

    def reaches(self, *offsets):
        wait_until(lambda: self.offsets() == list(offsets), explain=self.latest.log)

    def logs(self, text):
        wait_until(lambda: text in self.latest.log(), explain=self.latest.log)


@pytest.fixture(scope="session")
def cluster():
    with MockCluster() as started:
        yield started


@pytest.fixture
def pipeline(cluster, shared_server, tmp_path):
    with ExitStack() as stack:

        def make(partitions=1, server=shared_server, cluster=cluster, **definition):
            return Pipeline(cluster, server, stack, tmp_path, partitions, definition)

        yield make
