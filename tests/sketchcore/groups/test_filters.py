"""Groups that are chosen by conditions, beside a count of the rows that meet them."""

import numpy as np
import pytest

import sketchcore
from sketchcore import Condition, InputError, TooLargeError
from sketchcore.core.work import watched_by
from sketchcore.groups import window as grouped_window
from tests.support.history import DAY, NOW, MemoryStore, window_of

SPEC = {"kind": "count_min", "width": 16, "depth": 1, "labels": ["path", "status"]}
CASES = [
    (["status>=500"], lambda path, status: status >= 500),
    (["status>200", "status<503"], lambda path, status: 200 < status < 503),
    (["path~^/1", "status!=200"], lambda path, status: path[1] == "1" and status != 200),
    (["path!=/1", "path!=/2", "path!~3"], lambda p, status: p not in ("/1", "/2") and "3" not in p),
    (
        ["path:/1", "path=/2", "path!=/2", "status<500"],
        lambda p, code: p == "/1" and code < 500,
    ),
    (["path~nowhere"], lambda path, status: False),
]


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(grouped_window, "_PART_BYTES", 256)


def filled(max_groups=1000):
    """Four days, of which three are closed, and their rows. Two sites counted half of each."""
    chance, rows = np.random.default_rng(3), []
    sites = [window_of(SPEC | {"max_groups": max_groups}, window={"tiers": ["9x1d"]}) for _ in "ab"]
    for age in range(4):
        for site in sites:
            paths = [f"/{each}" for each in chance.zipf(1.5, 150) % 25]
            statuses = chance.choice([200, 404, 500, 503], 150).tolist()
            site.insert(["k"] * 150, labels={"path": paths, "status": statuses}, at=NOW - age * DAY)
            rows += zip([age] * 150, paths, statuses, strict=True)
    sites[0].merge(sites[1])
    sites[0].close_buckets(MemoryStore(), 0)
    return sites[0], rows


@pytest.mark.parametrize("max_groups", [1000, 20])
def test_answers_hold_the_truth_and_are_exact_without_an_overflow(max_groups):
    sketch, rows = filled(max_groups)
    assert sketch.has_closed_buckets and sketch.has_overflowed == (max_groups == 20)
    for where, meets in CASES:
        chosen, met = sketch.where(where), [row for row in rows if meets(*row[1:])]
        found = [(chosen.total(), len(met))]
        for age, point in enumerate(chosen.series()[:-5:-1]):
            found.append((point.answer, sum(row[0] == age for row in met)))
        for at, name in enumerate(sketch.labels, 1):
            for group in chosen.by(name).total():
                if (value := group.labels[name]) is not None:
                    found.append((group.answer, sum(str(row[at]) == value for row in met)))
        for answer, truth in found:
            assert answer.lower <= truth <= answer.upper
            assert sketch.has_overflowed or answer.lower == answer.upper
        if not sketch.has_overflowed:
            pairs = sorted({(path, str(status)) for _, path, status in met})
            assert list(zip(*chosen.label_values().values(), strict=True)) == pairs


def test_the_overflow_group_may_meet_any_condition_but_not_a_list_of_whole_groups():
    sketch = sketchcore.Grouped(sketchcore.CountMin(), labels=["path"], max_groups=1)
    sketch.insert(["k"] * 3, labels={"path": ["/a", "/a2", "/b"]})
    answer = sketch.where("path~^/a").total()
    assert (answer.lower, answer.upper) == (1, 3) and answer.warning
    with pytest.raises(TooLargeError, match="could lack rows"):
        sketch.where("path!=/b").sketch()
    for chosen in (
        sketch.where("path~^/a").where(path=["/a", "/b"]),
        sketch.where(path=["/a", "/b"]).where("path~^/a"),
    ):
        assert chosen.total().upper == 1 and chosen.warning is None


def test_each_value_is_tested_once(monkeypatch):
    sketch, rows = filled()
    tested = []
    monkeypatch.setattr(Condition, "predicate", lambda _: lambda value: not tested.append(value))
    chosen = sketch.where("path~.")
    assert sum(point.answer.estimate for point in chosen.series()) == len(rows)
    assert sorted(tested) == sorted({path.encode() for _, path, _ in rows})


def test_a_question_stops_between_values_and_can_be_asked_again():
    sketch = sketchcore.Grouped(sketchcore.CountMin(), labels=["n"])
    sketch.insert(["k"] * 5000, labels={"n": np.arange(5000)})
    chosen, stops = sketch.where("n~7$"), list(range(1000))
    with pytest.raises(IndexError), watched_by(lambda _: stops.pop()):
        chosen.total()
    assert chosen.total().estimate == 500


def test_a_selection_sees_later_groups_and_narrows_again():
    sketch = sketchcore.Grouped(sketchcore.CountMin(), labels=["n"])
    chosen = sketch.where(Condition("n", ">", 1.5))
    assert chosen.total().estimate == 0
    sketch.insert(["k"] * 4, labels={"n": [1, 2, 3, "many"]})
    assert (chosen.total().estimate, chosen.where("n<3").total().estimate) == (2, 1)
    with pytest.raises(InputError, match="no label 'm'; this sketch has n"):
        sketch.where("m~a:b")


def test_label_values_keep_to_the_span_and_the_limit():
    sketch, rows = filled()
    start = sketch.series()[-2].start
    paths = sorted({path for age, path, status in rows if age == 1 and status == 404})
    chosen = sketch.where(status=404).over(start=start, end=start + DAY)
    assert chosen.label_values("path") == {"path": paths}
    assert chosen.label_values("path", limit=3) == {"path": paths[:3]}
