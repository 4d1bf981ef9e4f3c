"""The sketches of the fault test, and what each must hold after a given list of writes."""

from collections import Counter
from typing import NamedTuple

import sketchcore

_SMALL = {
    "count_min": {"width": 128, "depth": 3},
    "count_sketch": {"width": 128, "depth": 3},
    "ams": {"width": 64, "depth": 3},
    "space_saving": {"capacity": 24},
    "misra_gries": {"capacity": 24},
    "heavy_hitters": {"phi": 0.2, "max_key_bytes": 16, "width": 8, "depth": 3, "count_width": 32},
    "sparse_recovery": {"capacity": 8, "max_key_bytes": 16},
    "flajolet_martin": {"copies": 32, "groups": 3},
    "ddsketch": {"epsilon": 0.02},
    "bloom": {"capacity": 2000},
    "kmv": {"k": 512},
    "net_distinct": {"rows": 64},
    "bjkst": {"capacity": 256, "copies": 3},
    # The only check that is left to chance: a false alarm in a billion.
    "morris": {"copies": 512, "groups": 31, "confidence": 1 - 1e-9},
}
SPECS = {kind: {"kind": kind, **_SMALL.get(kind, {})} for kind in sketchcore.KINDS}
SPECS |= {f"{kind}_tracked": SPECS[kind] | {"track": 12} for kind in ("count_min", "count_sketch")}
SPECS["inserts_only"] = SPECS["count_min"]
# Each batch marks the one in its first write and the other in its last.
BATCH_ENDS = ("batches_begun", "batches_ended")
SPECS |= {name: {"kind": "count_min"} for name in BATCH_ENDS}

# Only the run through a tree has these, with one of three buckets for each write.
_WINDOW = {"bucket_seconds": 3600, "buckets": 12}
GROUPED = {
    f"{kind}_grouped": SPECS[kind] | {"labels": ["page", "country"], "window": _WINDOW}
    for kind in ("count_min", "hyperloglog")
}
# These have so many buckets that every server closes them, and late writes open them again.
_TIERS = {"tiers": ["400x1m", "30x1h", "90x1d", "6x1mo"], "timezone": "Europe/Paris"}
TIERED = {
    f"{kind}_tiered": SPECS[kind] | {"labels": ["page", "country"], "window": _TIERS}
    for kind in ("count_min", "hyperloglog")
}
GROUPED |= TIERED
STREAM = "events"
VIEWS = {
    kind: {"field": "key", "weight": "weight", "spec": SPECS[kind]}
    for kind in ("count_min", "space_saving")
}
VIEW_SPECS = {f"{STREAM}:{name}": view["spec"] for name, view in VIEWS.items()}
ALL_SPECS = SPECS | GROUPED | VIEW_SPECS
# The host resets these again and again. Each is large enough to show every write's own key.
_LARGE = {"kind": "space_saving", "capacity": 4096}
RESET_SPECS = {
    "reset_linear": {"kind": "count_min", "width": 4096, "depth": 8},
    "reset_summary": _LARGE,
    "reset_set": {"kind": "bloom", "capacity": 4096, "error_rate": 1e-9},
    "reset_grouped": _LARGE | {"labels": ["page", "country"], "window": _WINDOW},
}
TREE_SPECS = ALL_SPECS | RESET_SPECS

_PHI = 0.1


class Write(NamedTuple):
    name: str
    verb: str  # insert or delete
    items: list
    weights: list
    labels: dict | None = None
    at: int | None = None

    def body(self):
        fields = {"items": self.items, "weights": self.weights}
        return fields | ({"labels": self.labels} if self.labels else {})


def sketch_of(name, writes):
    sketch = sketchcore.create(ALL_SPECS[name])
    for write in writes:
        more = {"labels": write.labels, "at": write.at} if write.labels else {}
        getattr(sketch, write.verb)(write.items, write.weights, **more)
    return sketch


def wrong_groups(name, ask, writes):
    """How the answers that `ask(question, by)` gets over HTTP differ from one sketch's."""
    whole = sketch_of(name, writes)
    question = "total" if whole.linear else "distinct"
    expected = {
        tuple(row.labels.values()): (row.answer.estimate, row.answer.lower, row.answer.upper)
        for row in getattr(whole.by(), question)()
    }
    found = {
        tuple(row["labels"].values()): (row["estimate"], row["lower"], row["upper"])
        for row in ask(question, whole.labels)["groups"]
    }
    if wrong := [key for key in found | expected if found.get(key) != expected.get(key)]:
        key = wrong[0]
        yield f"{len(wrong)} groups differ: {key} has {found.get(key)}, not {expected.get(key)}"


def broken_promises(name, data, writes):
    """Each way in which the sketch bytes `data` are wrong for `writes`."""
    found, whole = sketchcore.from_bytes(data), sketch_of(name, writes)
    counts = Counter()
    for write in writes:
        for item, weight in zip(write.items, write.weights, strict=True):
            counts[item] += weight if write.verb == "insert" else -weight

    if whole.shape.merges_exactly():
        if data != whole.to_bytes():
            yield "its bytes are not those of one sketch of all the writes"
    elif whole.linear:
        yield from _tracked_table(found, whole, counts)
    elif "query" in whole.shape.questions():
        yield from _summary(found, counts)
    if "total" in whole.shape.questions():
        total = found.total()
        is_exact = total.lower == total.upper or whole.kind == "morris"
        if not (is_exact and total.confidence and total.lower <= counts.total() <= total.upper):
            yield f"its total is {total}, and {counts.total()} was written"


def _tracked_table(found, whole, counts):
    """Only the list of keys depends on how the writes were split; the table does not."""
    keys = list(counts)
    if list(found.query(keys)) != list(whole.query(keys)):
        yield "its estimates are not those of one sketch of all the writes"
    top = found.top(phi=_PHI)
    if any(row.estimate != whole.query(row.item).estimate for row in top):
        yield "a listed estimate is not that of one sketch of all the writes"
    if counts.most_common(1)[0][0] not in {row.item for row in found.top()}:
        yield "the largest key is not listed"
    if found.kind == "count_min" and top.complete:
        yield from _unlisted(top, counts, _PHI * counts.total())


def _summary(found, counts):
    widest = found.shape.promise().epsilon * counts.total()
    for (key, count), row in zip(counts.items(), found.query(list(counts)), strict=True):
        if not row.lower <= count <= row.upper or row.upper - row.lower > widest:
            yield f"{key} has the count {count}, and the answer {row}"
            break
    yield from _unlisted(found.top(len(counts)), counts, widest)


def _unlisted(top, counts, threshold):
    listed = {row.item for row in top}
    for key, count in counts.items():
        if count > threshold and key not in listed:
            yield f"{key} is not listed, though its count of {count} is above {threshold:.0f}"
