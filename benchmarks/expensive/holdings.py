"""What the expensive tenant stores first, so that its questions have much to go through."""

import time
from collections.abc import Iterator
from typing import Any

import sketchcore
from app.settings import Settings
from benchmarks.expensive.calls import Call, command, pipeline
from benchmarks.expensive.forms import Sizes, http

Spec = dict[str, Any]

BUCKETS = 720
WINDOW = {"bucket_seconds": 3600, "buckets": BUCKETS}
SMALL = {"kind": "count_min", "width": 64, "depth": 2}
# Each of these has a twin, with ":twin" after its name, for merged questions.
LABELLED: dict[str, Spec] = {
    "x:signed": {"kind": "count_sketch", "width": 8192, "depth": 7, "track": 100},
    "x:distinct": {"kind": "bjkst"},
    "x:members": {"kind": "bloom"},
    "x:sparse": {"kind": "sparse_recovery"},
    "x:digests": {"kind": "tdigest"},
}


def group_count(settings: Settings) -> int:
    return settings.max_sketch_bytes // 1024


def name_count(settings: Settings) -> int:
    """How many sketches there are under `x:many:`. The other families have a tenth as many."""
    return settings.max_batch_writes // 2


def family(prefix: str, settings: Settings) -> list[str]:
    return [f"{prefix}{number}" for number in range(name_count(settings) // 10)]


def largest_table(sizes: Sizes, depth: int = 4) -> Spec:
    return {"kind": "count_min", "width": max(2, sizes.sketch // 8 // depth), "depth": depth}


def largest_filter(size: int) -> Spec:
    return {"kind": "bloom", "bits": 8 * size, "hashes": 16}


def longest_list(sizes: Sizes) -> int:
    """For TOPK.RESERVE, whose table grows with the list until it has 11 MB."""
    return max(1, sizes.sketch // 6000, (sizes.sketch - 11 * 10**6) // 256)


def full_filter(sizes: Sizes, size: int) -> bytes:
    """A filter's bits are random, so its bytes are as large as a sketch's can be."""
    sketch = sketchcore.create(largest_filter(size))
    sketch.insert_lines(sizes.lines(size // 8))
    return sketch.to_bytes()


def rows_in_groups(sizes: Sizes, name: str, groups: int, field: str = "items") -> Call:
    rows = min(3 * groups, sizes.json_values // 2)
    labels = {"p": [row % groups for row in range(rows)]}
    return http("POST", f"sketches/{name}/insert", {field: sizes.numbers(rows), "labels": labels})


def history(sizes: Sizes, name: str) -> Iterator[Call]:
    """A window that has groups in many buckets, and at the default limits in all."""
    yield http("PUT", f"sketches/{name}", {"kind": "ddsketch", "labels": ["p"], "window": WINDOW})
    groups, now = sizes.part(1388), time.time()
    rows = min(groups, max(1, sizes.json_values // BUCKETS // 4))
    writes = [
        {
            "name": name,
            "at": now - 3600 * age,
            "values": sizes.numbers(rows),
            "labels": {"p": [(age * rows + row) % groups for row in range(rows)]},
        }
        for age in range(min(BUCKETS - 2, 1 + sizes.writes // 32))
    ]
    yield http("POST", "batch", {"writes": writes})


def wide_stream(views: int = 64) -> Spec:
    """As many views as a stream may have, which read 256 different fields."""
    return {
        "views": {
            f"v{n}": {
                "field": f"f{n}",
                "spec": {"kind": "space_saving", "labels": [f"a{n}", f"b{n}", f"c{n}"]},
            }
            for n in range(views)
        }
    }


def busy_stream(sizes: Sizes, name: str) -> Iterator[Call]:
    """A stream whose views have many groups."""
    kinds = ("count_sketch", "space_saving", "tdigest", "bjkst")
    views = {kind: {"field": "k", "spec": {"kind": kind, "labels": ["p"]}} for kind in kinds}
    yield http("PUT", f"streams/{name}", {"views": views})
    numbers = sizes.numbers(sizes.part(group_count(sizes.settings)))
    rows = "".join(f"{number},{group}\n" for group, number in enumerate(numbers))
    yield http("POST", f"streams/{name}/events", f"k,p\n{rows}".encode())


def push(name: str, site: str, data: bytes, epoch: str = "e") -> Call:
    return http("PUT", f"sketches/{name}/sites/{site}?epoch={epoch}&version=1", data)


def small_share() -> bytes:
    sketch = sketchcore.create(SMALL)
    sketch.insert(["a"])
    return sketch.to_bytes()


def stock(sizes: Sizes) -> Iterator[Call]:
    settings = sizes.settings
    for name, spec in LABELLED.items():
        for each in (name, f"{name}:twin"):
            yield http("PUT", f"sketches/{each}", spec | {"labels": ["p"]})
            field = "values" if spec["kind"] == "tdigest" else "items"
            yield rows_in_groups(sizes, each, group_count(settings), field)
    yield from history(sizes, "x:history")
    yield from history(sizes, "x:history:twin")
    large = {
        "x:table": largest_table(sizes),
        "x:filter": largest_filter(sizes.sketch),
        "x:summary": {"kind": "space_saving", "capacity": sizes.sketch // 128},
        "x:sample": {"kind": "kmv", "k": sizes.sketch // 32},
    }
    for name, spec in large.items():
        yield http("PUT", f"sketches/{name}", spec)
        for _ in range(2):
            yield http("POST", f"sketches/{name}/insert", sizes.lines(sizes.keys // 2))
    capacity = sizes.sketch // 512
    spec = {"kind": "sparse_recovery", "capacity": capacity, "max_key_bytes": 8}
    yield http("PUT", "sketches/x:recoverable", spec)
    yield http("POST", "sketches/x:recoverable/insert", sizes.lines(capacity))
    writes = [{"name": f"x:many:{n}", "items": [n]} for n in range(name_count(settings))]
    yield http("POST", "batch", {"create": SMALL, "writes": writes})

    yield from busy_stream(sizes, "x:busy")
    for number in range(max(1, settings.max_streams // 8)):
        yield http("PUT", f"streams/x:wide{number}", wide_stream())
    yield http("PUT", "sketches/x:pushed", SMALL)
    for number in range(settings.max_sites // 4):
        yield push("x:pushed", f"site{number}", small_share())

    yield command("BF.RESERVE", "x:bf", 0.01, sizes.body // 2)
    yield command("TOPK.RESERVE", "x:topk", longest_list(sizes))
    yield command("TDIGEST.CREATE", "x:td", "COMPRESSION", 10_000)
    for _ in range(4):
        yield command("BF.MADD", "x:bf", *sizes.words(sizes.query_keys))
        yield command("TOPK.ADD", "x:topk", *sizes.words(sizes.query_keys))
        yield command("TDIGEST.ADD", "x:td", *sizes.numbers(sizes.query_keys))
    for name in family("x:hll:", settings):
        yield command("PFADD", name, *sizes.words(3000))
    yield pipeline(command("TDIGEST.CREATE", name) for name in family("x:td:", settings))
    for name in family("x:td:", settings):
        yield command("TDIGEST.ADD", name, *sizes.numbers(1000))
