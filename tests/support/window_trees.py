"""Hosts, regions and sites whose windows close their buckets early, and an oracle for them."""

import time
from itertools import count
from typing import NamedTuple

import sketchcore
from app.storage.backup import (
    back_up_database,
    back_up_directory,
    restore_database,
    restore_directory,
)
from tests.support.buckets import assert_buckets_are_held
from tests.support.checks import eventually
from tests.support.cluster import Node
from tests.support.replicas import succeeded

DAY = 86_400
TODAY = time.time() // DAY * DAY
LIMIT = 2**15  # for a bucket. A window keeps a quarter of it open, and a page takes half.
WINDOW = {"window": {"tiers": ["48x1h", "400x1d", "15x1mo"]}}
PAGES = {"labels": ["page"]}
LINEAR = {"kind": "count_min", "width": 256, "depth": 2}
SET_LIKE = {"kind": "hyperloglog", "precision": 11}
INEXACT = {"kind": "space_saving", "capacity": 64}
SPECS = {
    "linear": LINEAR | WINDOW,
    "linear-by-page": LINEAR | WINDOW | PAGES,
    "set": SET_LIKE | WINDOW,
    "set-by-page": SET_LIKE | WINDOW | PAGES,
    "inexact": INEXACT | WINDOW,
    "inexact-by-page": INEXACT | WINDOW | PAGES,
}
DAYS = range(10, 4, -1)


class Rows(NamedTuple):
    """Keys that no other rows have, on each of these days before today."""

    key: str
    days: range

    def inserts(self, spec):
        for day in self.days:
            items = [f"{self.key}-{n % 3}" for n in range(5 + day % 3)]
            pages = {"labels": {"page": [f"/{n % 4}" for n in range(len(items))]}}
            yield {"items": items, "at": TODAY - day * DAY} | (pages if "labels" in spec else {})


def oracle(spec, written):
    sketch = sketchcore.create(spec)
    for insert in (each for rows in written for each in rows.inserts(spec)):
        sketch.insert(**insert)
    return sketch


def contents(sketch):
    """Its bytes, or for a kind that does not merge exactly, the counts that it has room for."""
    if sketch.shape.merges_exactly():
        return sketch.to_bytes()
    return [
        {
            index: (sorted((row.item, row.estimate) for row in bucket.top(64)), bucket.group_count)
            for index, bucket in sketch.stored_buckets(tier).items()
        }
        for tier in range(len(sketch.rings))
    ]


def exported(node, name):
    reply = node.http.get(f"/v1/sketches/{name}/export")
    assert reply.status_code in (200, 404), reply.text
    return contents(sketchcore.from_bytes(reply.content)) if reply.is_success else None


def storage_of(node):
    return node.application.server.ledger.storage


class Tree:
    """Servers that all count the sketches of `specs`."""

    def __init__(self, folder, stack, new_database):
        self.specs, self.folder = SPECS, folder
        self._stack, self._new_database = stack, new_database
        self.is_on_postgres = bool(new_database)
        self._nodes, self._numbers = [], count()

    def start(self, name, above=None, **settings):
        link = {"upstream": above.url, "site_id": name} if above else {}
        settings = {"max_sketch_bytes": LIMIT, **link, **self._empty_place(), **settings}
        self._nodes.append(node := Node(self.folder / name, push_interval=0.05, **settings))
        self._stack.callback(node.start().stop)
        return node

    def _empty_place(self):
        return {"database_url": self._new_database()} if self._new_database else {}

    def chain(self, *names):
        """Servers that each push to the one before, which has the sketches."""
        nodes = [self.start(names[0])]
        self.create(nodes[0])
        for name in names[1:]:
            nodes.append(self.start(name, nodes[-1]))
        return nodes

    def create(self, node, **changes):
        for name, spec in self.specs.items():
            succeeded(node.http.put(f"/v1/sketches/{name}", json=spec | changes))

    def call(self, node, method, route=""):
        for name in self.specs:
            succeeded(node.http.request(method, f"/v1/sketches/{name}{route}"))

    def write(self, node, days=DAYS):
        rows, specs = Rows(f"k{next(self._numbers)}", days), self.specs.items()
        for name in self.specs:
            eventually(lambda name=name: node.http.get(f"/v1/sketches/{name}").is_success)
        writes = [{"name": name} | each for name, spec in specs for each in rows.inserts(spec)]
        succeeded(node.http.post("/v1/batch", json={"writes": writes}))
        return rows

    def expect(self, node, *written):
        """Wait until the server holds just these rows."""
        for name, spec in self.specs.items():
            wanted = contents(sketch := oracle(spec, written))
            deadline = time.monotonic() + 20
            while exported(node, name) != wanted:
                assert time.monotonic() < deadline, (name, [n.status() for n in self._sites()])
                time.sleep(0.1)
            if "labels" in spec:
                question = "total" if "total" in sketch.questions else "distinct"
                groups = node.http.get(f"/v1/sketches/{name}/{question}?by=page").json()["groups"]
                assert {row["labels"]["page"]: row["estimate"] for row in groups} == {
                    page: getattr(sketch.where(page=page), question)().estimate
                    for page in ("/0", "/1", "/2", "/3")
                    if written
                }
        for each in self._live():
            assert_buckets_are_held(storage_of(each))

    def expect_aside(self, node, *written, **changes):
        names = {each.partition(":")[0]: each for each in storage_of(node).set_aside()}
        assert {name: exported(node, aside) for name, aside in names.items()} == {
            name: contents(oracle(spec | changes, written))
            for name, spec in self.specs.items()
            if written
        }

    def _live(self):
        return [each for each in self._nodes if each._thread]

    def _sites(self):
        return [each for each in self._live() if "upstream" in each.settings]

    def wipe(self, node):
        node.stop()
        node.directory = self.folder / f"disk-{next(self._numbers)}"
        node.settings |= self._empty_place()
        return node

    def back_up(self, node):
        backup = self.folder / f"backup-{next(self._numbers)}.db"
        if url := node.settings.get("database_url"):
            back_up_database(url, backup)
        else:
            back_up_directory(node.directory, backup)
        return backup

    def restore(self, node, backup):
        if url := self.wipe(node).settings.get("database_url"):
            restore_database(backup, url)
        else:
            restore_directory(backup, node.directory)
        return node.start()

    def restart(self):
        """Sites stop first, so each makes its last push."""
        for node in reversed(live := self._live()):
            node.stop()
        for node in live:
            node.start()
