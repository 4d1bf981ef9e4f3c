"""The labelled shapes that the laws, the golden files and the fuzzers run over."""

import zlib

import sketchcore
from sketchcore.core.keys import encode_key
from sketchcore.groups.grouped import HasGroups
from tests.support.kinds import SHAPES, stream

_TWO = {"labels": ["page", "land"]}
_WINDOW = {"window": {"bucket_seconds": 10, "buckets": 3}}
_TIERS = {"window": {"tiers": ["3x10s", "2x1h", "2x1d", "2x1mo"], "timezone": "Europe/Paris"}}
NOW = 1_000_005

# Each kind's default keeps lists here, and its tiny shape turns some of them into sketches.
LABELLED = {
    name: spec | _TWO for name, spec in SHAPES.items() if name in sketchcore.KINDS or "tiny" in name
} | {
    "bloom_growing": {"kind": "bloom", "bits": 16, "hashes": 3, "grow": True} | _TWO,
    "count_min_tracked": SHAPES["count_min_tracked"] | {"labels": ["page"]},
    "count_min_overflow": {"kind": "count_min", "width": 16, "depth": 2, "max_groups": 4} | _TWO,
    "space_saving_overflow": {"kind": "space_saving", "capacity": 9, "max_groups": 4} | _TWO,
    "hyperloglog_datasketches": SHAPES["hyperloglog_datasketches"] | _TWO,
    "hyperloglog_window": SHAPES["hyperloglog_tiny"] | {"labels": ["page"]} | _WINDOW,
    "tdigest_window_overflow": SHAPES["tdigest_tiny"] | {"max_groups": 4} | _TWO | _WINDOW,
    "ddsketch_window_overflow": {"kind": "ddsketch", "max_groups": 4} | _TWO | _WINDOW,
    "count_min_tiers": SHAPES["count_min_tiny"] | _TWO | _TIERS,
}


def on_time(sketch):
    """A window's clock is stopped at NOW, or at its newest bucket if that is another."""
    if isinstance(sketch, sketchcore.Windowed):
        sketch.clock = lambda: sketch.newest_bucket * sketch.bucket_seconds or NOW
    return sketch


def labels_for(sketch, keys):
    """What to pass beside these keys: uneven groups, or nothing if the sketch has no labels."""
    if not isinstance(sketch, HasGroups):
        return {}
    values = [*[b"/"] * 4, b"", b"\xff", "Å".encode(), b"/a/longer/page"]
    codes = [zlib.crc32(encode_key(key)) for key in keys]
    first, *others = sketch.labels
    columns = {first: [values[code % 8] for code in codes]}
    return {"labels": columns | {name: [code >> 8 & 1 for code in codes] for name in others}}


def filled(spec, *seeds):
    sketch = on_time(sketchcore.create(spec))
    for seed in seeds:
        keys, weights = stream(seed, 150, like=spec)
        at = {"at": NOW - 10 * (seed % 2)} if "window" in spec else {}
        if at:
            sketch.clock = lambda: NOW
        sketch.insert(keys, weights, **labels_for(sketch, keys), **at)
    return sketch
