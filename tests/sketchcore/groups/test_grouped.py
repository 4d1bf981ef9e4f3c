"""A grouped sketch must answer as a plain sketch of each group's rows would."""

import pickle

import numpy as np
import pytest

import sketchcore
from sketchcore import Grouped, Windowed
from tests.support.kinds import SHAPES

PLAIN = {
    name: spec for name, spec in SHAPES.items() if "labels" not in spec and "window" not in spec
}

_QUICK = ("count_min_tiny", "hyperloglog_small", "ddsketch", "space_saving")


def mostly_long(names):
    """A shape for each form of entry is quick. The others run with the long tests."""
    return [pytest.param(name, marks=() if name in _QUICK else pytest.mark.long) for name in names]


class Rows:
    """A few large groups and many small ones."""

    def __init__(self, spec, count=3000, seed=0):
        chance = np.random.default_rng(seed)
        self.spec = spec
        self.keys = chance.zipf(1.2, count) % 5000
        self.weights = chance.integers(1, 4, count)
        self.page = np.array([f"/{n}" for n in chance.zipf(1.6, count) % 60])
        self.land = chance.choice(["NO", "", "Å"], count, p=[0.8, 0.1, 0.1])

    def grouped(self, which=slice(None), **more):
        sketch = sketchcore.create(self.spec | {"labels": ["page", "land"]} | more)
        self.put(sketch.insert, which)
        return sketch

    def put(self, change, which=slice(None), **more):
        labels = {"page": self.page[which], "land": self.land[which]}
        change(self.keys[which], self.weights[which], labels=labels, **more)

    def plain(self, which=slice(None)):
        sketch = sketchcore.create(self.spec)
        sketch.insert(self.keys[which], self.weights[which])
        return sketch

    def of(self, page=None, land=None):
        return ((self.page == page) | (page is None)) & ((self.land == land) | (land is None))


@pytest.fixture(params=mostly_long(PLAIN))
def rows(request):
    return Rows(PLAIN[request.param])


@pytest.fixture(
    params=mostly_long(
        name for name, spec in PLAIN.items() if sketchcore.create(spec).shape.merges_exactly()
    )
)
def exact(request):
    return Rows(PLAIN[request.param])


def questions_of(sketch):
    arguments = {"query": ([1, 2, 77],), "contains": ([1, 4999],), "quantiles": ([0.29, 0, 1],)}
    arguments |= {"rank": ([2, 77.5],)}
    names = ("total", "distinct", "f2", "top", "recover", "sum", "mean", *arguments)
    return [(name, arguments.get(name, ())) for name in names if name in sketch.supports]


def test_where_gives_the_bytes_of_a_plain_sketch_of_those_rows(exact):
    grouped = exact.grouped()
    for page, land in [("/1", "NO"), ("/7", ""), ("/1", None), (None, "Å"), ("/none", None)]:
        where = {k: v for k, v in {"page": page, "land": land}.items() if v is not None}
        assert grouped.where(**where).to_bytes() == exact.plain(exact.of(page, land)).to_bytes()
    either = exact.of("/1", "NO") | exact.of("/9", "NO")
    assert grouped.where(page=["/1", "/9", "/no"], land="NO") == exact.plain(either)
    assert grouped.where() == exact.plain()


def test_the_answer_for_everything_is_the_plain_one_and_follows_writes(exact):
    grouped = exact.grouped(slice(1000))
    for end in (1000, 3000):
        for name, arguments in questions_of(grouped):
            assert getattr(grouped, name)(*arguments) == getattr(exact.plain(slice(end)), name)(
                *arguments
            )
        exact.put(grouped.insert, slice(1000, None))


@pytest.mark.parametrize("by", [("page",), ("land", "page")])
def test_by_gives_each_group_the_answer_that_where_gives_largest_first(rows, by):
    grouped = rows.grouped()
    for name, arguments in questions_of(grouped):
        if name in ("top", "query") and len(by) == 1 and not grouped.shape.merges_exactly():
            continue  # these depend on the order of a merge; their bounds are tested below
        if name == "contains" and len(by) == 1 and not grouped.shape.merges_exactly():
            # So do a growing filter's false positives. No key that a group has may be missed.
            for row in grouped.by(*by).contains(rows.keys):
                assert row.answer.present[rows.of(row.labels["page"])].all()
            continue
        found = getattr(grouped.by(*by), name)(*arguments)
        pairs = set(zip(*(getattr(rows, label).tolist() for label in by), strict=True))
        assert {tuple(row.labels.values()) for row in found} == pairs
        assert len(found) == found.group_count == len(pairs)
        for row in found[:6] + found[-6:]:
            assert row.answer == getattr(grouped.where(row.labels), name)(*arguments)
        if name in ("total", "distinct", "f2", "quantiles"):
            scores = [(r.answer[0] if name == "quantiles" else r.answer).estimate for r in found]
            assert scores == sorted(scores, reverse=True)
            assert found.to_dict()["estimate"][:: 3 if name == "quantiles" else 1] == scores
        assert list(getattr(grouped.by(*by, limit=4, offset=3), name)(*arguments)) == found[3:7]


def test_parts_merge_to_the_whole_in_any_order_and_survive_their_bytes(exact):
    whole, parts = exact.grouped(), [exact.grouped(slice(n, None, 3)) for n in range(3)]
    assert sketchcore.merge_all(parts) == sketchcore.merge_all(parts[::-1]) == whole
    assert exact.grouped(slice(None, None, -1)) == whole


def test_a_sketch_goes_on_from_its_bytes_as_from_memory(rows):
    """The server replays its log on a snapshot, with or without overflow."""
    for limit, more in [(2**30, {}), (2**30, {"max_groups": 20}), (6000, {})]:
        live = rows.grouped(slice(0), **more)
        live.size_limit = limit
        for start in range(0, 3000, 500):
            loaded = pickle.loads(pickle.dumps(live))
            loaded.size_limit = limit
            assert (loaded.size, loaded.group_count) == (live.size, live.group_count)
            for each in (live, loaded):
                rows.put(each.insert, slice(start, start + 500))
                each.merge(rows.grouped(slice(start, start + 100), **more))
                if each.linear:
                    rows.put(each.delete, slice(start, start + 200))
            assert loaded == live
            assert live.size <= limit


def test_a_group_whose_counts_are_all_deleted_leaves(rows):
    grouped = rows.grouped()
    if not grouped.linear:
        with pytest.raises(sketchcore.UnsupportedError):
            rows.put(grouped.delete)
        return
    before = {row.labels["page"] for row in grouped.by("page").total()}
    gone = rows.of("/1") | rows.of("/8")
    subtracted = grouped - rows.grouped(gone)
    rows.put(grouped.delete, gone)
    for each in (grouped, subtracted):
        assert {row.labels["page"] for row in each.by("page").total()} == before - {"/1", "/8"}
    rows.put(grouped.delete, ~gone)
    assert grouped == rows.grouped(slice(0))


def assert_bounds_hold(rows, selection, which):
    keys, weights = rows.keys[which], rows.weights[which]
    counts = np.bincount(keys, weights, 5000).astype(int)
    supports = selection.source.supports

    def holds(answer, truth):
        assert answer.lower <= truth <= answer.upper

    if "total" in supports:
        holds(selection.total(), counts.sum())
    if "distinct" in supports:
        holds(selection.distinct(), np.count_nonzero(counts))
    if "f2" in supports:
        holds(selection.f2(), (counts**2).sum())
    if "query" in supports:
        holds(selection.query(1), counts[1])
    if "top" in supports:
        for row in selection.top(3):
            holds(row, counts[int(row.item)])
    if "contains" in supports:
        assert all(selection.contains(keys))
    if "recover" in supports:
        assert all(counts[int(key)] == count for key, count in selection.recover().results)
    if "quantiles" in supports:
        values = np.sort(keys.repeat(weights))
        for row in selection.quantiles([0, 0.5, 0.75, 1]):
            holds(row, values[int(row.q * (len(values) - 1))])
        holds(selection.sum(), values.sum())
        holds(selection.mean(), values.mean())
        for row in selection.rank([1, 20, 4000]):
            holds(row, (values <= row.value).mean())


@pytest.mark.parametrize("how", ["max_groups", "size", "sites"])
@pytest.mark.parametrize("kind", mostly_long(sketchcore.KINDS))
def test_past_a_limit_everything_stays_right_and_bounds_stay_true(kind, how):
    # Sure enough that no bound here fails but once in a hundred thousand runs.
    fields = sketchcore.KINDS[kind].spec_type.model_fields
    rows = Rows({"kind": kind} | ({"confidence": 1 - 1e-8} if "confidence" in fields else {}))
    if how == "sites":
        grouped = sketchcore.merge_all(
            rows.grouped(slice(n, None, 3), max_groups=25) for n in range(3)
        )
    else:
        grouped = rows.grouped(slice(0), max_groups=25 if how == "max_groups" else None)
        grouped.size_limit = 1500 if how == "size" else 2**30
        for start in range(0, 3000, 100):
            rows.put(grouped.insert, slice(start, start + 100))
    assert grouped.has_overflowed
    assert grouped.size <= 1500 if how == "size" else grouped.group_count == 25
    if grouped.shape.merges_exactly():
        assert grouped.where() == rows.plain()
    assert_bounds_hold(rows, grouped.where(), slice(None))
    for page, land in [("/1", "NO"), ("/2", ""), ("/1", None), ("/40", None), ("/21", "NO")]:
        where = {k: v for k, v in {"page": page, "land": land}.items() if v is not None}
        assert_bounds_hold(rows, grouped.where(where), rows.of(page, land))
    name, arguments = questions_of(grouped)[0]
    assert "overflow" in getattr(grouped.by("page"), name)(*arguments).warning


def test_a_group_from_before_the_overflow_keeps_its_tight_bounds():
    sketch = Grouped(sketchcore.KMV(), ["page"], max_groups=2)
    sketch.insert(range(100), labels={"page": ["a", "b", *map(str, range(98))]})
    known, unknown = sketch.where(page="a").distinct(), sketch.where(page="7").distinct()
    assert [(e.estimate, e.lower, e.upper) for e in (known, unknown)] == [(1, 1, 1), (0, 0, 98)]
    assert "none of them" in known.warning and "wider" in unknown.warning
    assert sketch.distinct().estimate == 100


def test_bounds_allow_for_deletes_that_another_site_sent_to_its_overflow():
    here, there = (Grouped(sketchcore.CountMin(), ["page"], max_groups=1) for _ in range(2))
    here.insert("k", 5, labels={"page": "a"})
    there.insert("k", labels={"page": "b"})
    there.delete("k", 3, labels={"page": "a"})
    answer = (here + there).where(page="a").query("k")
    assert answer.lower <= 2 <= answer.upper


def test_exploding_labels_do_not_grow_memory():
    sketch = Grouped(sketchcore.SpaceSaving(capacity=10), ["id"], max_groups=100)
    for start in range(0, 200_000, 10_000):
        ids = np.arange(start, start + 10_000)
        sketch.insert(ids, labels={"id": ids})
    assert sketch.nbytes < 1_000_000
    assert (sketch.total().estimate, sketch.group_count) == (200_000, 100)


def test_labels_that_come_and_go_leave_nothing_behind():
    sketch = Grouped(sketchcore.CountMin(), ["id", "part"])
    sketch.insert("stays", labels={"id": "x", "part": ""})
    for start in range(0, 200_000, 5000):
        ids = np.arange(start, start + 5000)
        for change in (sketch.insert, sketch.delete):
            change(ids, labels={"id": ids, "part": "p"})
    assert sketch.nbytes < 1_000_000
    assert sketch.by().total().to_dict()["id"] == ["x"]


def test_a_refused_batch_changes_nothing():
    sketch = Grouped(sketchcore.HeavyHitters(max_key_bytes=4), ["page"])
    sketch.insert(["a", "b"], [2**62, -(2**61)], labels={"page": ["x", "y"]})
    before = sketch.to_bytes()
    for error, items, weights, labels in [
        (sketchcore.TooLargeError, ["a", "too long"], None, {"page": "z"}),
        (sketchcore.CountOverflowError, ["c", "a"], [1, 2**62], {"page": ["z", "x"]}),
        (sketchcore.CountOverflowError, ["a", "b"], [2**62, -1], {"page": "z"}),
        (sketchcore.TooLargeError, "a", None, {"page": "p" * 8193}),
        (sketchcore.InputError, ["a", "b"], None, {"page": ["z"]}),
        (sketchcore.InputError, ["a", "b"], None, {"page": ["z", None]}),
        (sketchcore.InputError, "a", None, {"page": "z", "land": "NO"}),
        (sketchcore.InputError, "a", None, None),
    ]:
        with pytest.raises(error):
            sketch.insert(items, weights, labels=labels)
        assert sketch.to_bytes() == before


def test_labels_are_bytes_and_sort_so():
    values = [
        b"",
        b"\0",
        b"\0\0",
        b"a" * 7,
        b"a" * 7 + b"\0",
        b"a" * 8,
        b"a" * 30 + b"b",
        b"a" * 30,
        b"\xff",
    ]
    sketch = Grouped(sketchcore.KMV(), ["v"])
    sketch.insert(["k"] * len(values), labels={"v": values[::-1]})
    listed = sketch.by("v", order="labels").distinct().to_dict()["v"]
    assert listed == [v if v == b"\xff" else v.decode() for v in sorted(values)]
    sketch.insert("other", labels={"v": 42})
    assert sketch.where(v="42").distinct().estimate == 1


def test_a_window_has_groups_in_each_bucket(rows):
    window, now = {"bucket_seconds": 10, "buckets": 3}, 1_000_005
    grouped = sketchcore.create(rows.spec | {"labels": ["page", "land"], "window": window})
    plain = sketchcore.create(rows.spec | {"window": window})
    assert grouped == Windowed(rows.grouped(slice(0)), **window) == Grouped(plain, ["page", "land"])
    grouped.clock = plain.clock = lambda: now
    for third, at in enumerate((now - 20, now - 10, now)):
        which = np.arange(3000) % 3 == third
        rows.put(grouped.insert, which, at=at)
        ours = which & rows.of("/1")
        plain.insert(rows.keys[ours], rows.weights[ours], at=at)
    copy = pickle.loads(pickle.dumps(grouped))
    assert copy == grouped == grouped.copy()
    if grouped.shape.merges_exactly():
        chosen = grouped.where(page="/1")
        assert (chosen, chosen.over(last=1)) == (plain, plain.over(last=1))
        assert grouped.over().sketch() == rows.plain()
        for name, arguments in questions_of(grouped):
            assert getattr(grouped, name)(*arguments) == getattr(rows.plain(), name)(*arguments)
            assert getattr(grouped.by("page"), name)(*arguments) == getattr(
                rows.grouped().by("page"), name
            )(*arguments)
        if "series" in grouped.supports:
            assert chosen.series() == plain.series()
            assert (
                grouped.by("page", order="labels", limit=1, offset=0).series()[0].answer
                == grouped.where(page=min(rows.page)).series()
            )
    now += 30
    name, arguments = questions_of(grouped)[0]
    assert not getattr(grouped.by("page"), name)(*arguments)


def test_one_buckets_explosion_leaves_room_for_the_next():
    sketch = Windowed(Grouped(sketchcore.HyperLogLog(), ["id"]), bucket_seconds=10, buckets=4)
    sketch.clock, sketch.size_limit = lambda: 1035, 40_000
    for at in (1005, 1015, 1025):
        sketch.insert(range(9000), labels={"id": range(9000)}, at=at)
    sketch.insert(range(50), labels={"id": range(50)})
    assert sketch.size <= 40_000 and sketch.has_overflowed
    latest = sketch.over(start=1030).by("id").distinct()
    assert (latest.group_count, latest.warning) == (50, None)
