"""Quantiles for each bucket of a window, in the library and over HTTP."""

import time

import pytest

import sketchcore
from tests.support.checks import assert_problem

HOUR = 3600
START = int(time.time()) // HOUR * HOUR - 4 * HOUR
SPAN = {"from": START, "to": START + 3 * HOUR}
TIMES = {"start": START, "end": START + 3 * HOUR}
SPEC = {"kind": "ddsketch", "window": {"bucket_seconds": HOUR, "buckets": 24}}
# The middle bucket is empty. /slow has the higher median, and /spiky the most values and the top.
WRITES = [(0, "/spiky", [1, 2, 3, 900]), (0, "/slow", [50]), (2, "/slow", [60, 70])]


def filled(**more):
    sketch = sketchcore.create(SPEC | more)
    for hour, path, values in WRITES:
        labels = {"labels": {"path": path}} if more else {}
        sketch.insert(values, at=START + hour * HOUR, **labels)
    return sketch


@pytest.mark.parametrize("more", [{}, {"labels": ["path"]}])
def test_each_point_is_that_buckets_quantiles(more):
    sketch = filled(**more)
    for asked in [sketch, *([sketch.where(path="/slow")] if more else [])]:
        points = asked.series(q=iter([0.5, 1]), **TIMES)
        assert [bool(point.answer.total) for point in points] == [True, False, True]
        for start, end, answer in points:
            assert answer == asked.over(start=start, end=end).quantiles([0.5, 1])


def test_groups_are_ranked_by_the_first_q():
    sketch = filled(labels=["path"])
    assert sketch.by("path").series(q=[1, 0.5], **TIMES).values == {"path": ["/spiky", "/slow"]}
    groups = sketch.by("path").series(q=[0.5, 1], **TIMES)
    assert groups.values == {"path": ["/slow", "/spiky"]}
    for labels, points in groups:
        assert points == sketch.where(labels).series(q=[0.5, 1], **TIMES)
    assert groups.to_dict()["q"] == [0.5, 1] * 6


def test_bounds_hold_for_a_group_that_overflowed_in_a_bucket():
    sketch = filled(labels=["path"], max_groups=1)
    by_path = {labels["path"]: each for labels, each in sketch.by("path").series(q=0.5, **TIMES)}
    for points in (by_path["/slow"], sketch.where(path="/slow").series(q=0.5, **TIMES)):
        assert points[0].answer.warning
        assert points[0].answer[0].lower <= 50 <= points[0].answer[0].upper


def test_over_http_a_bucket_has_what_quantiles_answers(api):
    for name in ("ms:a", "ms:b"):
        api.put(f"/v1/sketches/{name}", content=filled(labels=["path"]).to_bytes())
    for path, asked in [
        ("/v1/sketches/ms:a", {}),
        ("/v1/sketches/ms:a", {"where": "path:/slow"}),
        ("/v1/merged", {"prefix": "ms:"}),
    ]:
        for q in ([0.5], [0.5, 1]):
            buckets = api.get(f"{path}/series", params=asked | SPAN | {"q": q}).json()["results"]
            assert [bucket["from"] for bucket in buckets] == [START + i * HOUR for i in range(3)]
            for bucket in buckets:
                span = {"from": bucket["from"], "to": bucket["to"], "q": q}
                expected = api.get(f"{path}/quantiles", params=asked | span).json()
                if len(q) == 1:
                    row = expected["results"][0]
                    expected |= {side: row[side] for side in ("estimate", "lower", "upper")}
                assert bucket == expected
    reply = api.get("/v1/merged/series?", params=SPAN | {"prefix": "ms:", "q": 1, "by": "path"})
    spiky, _ = reply.json()["groups"]
    assert [each["estimate"] and round(each["estimate"], -2) for each in spiky["results"]] == [
        900,
        None,
        None,
    ]


def test_what_cannot_be_answered_is_refused(api):
    long = SPEC | {"epsilon": 0.5, "window": {"bucket_seconds": 1, "buckets": 2000}}
    api.put("/v1/sketches/ms", json=long).raise_for_status()
    api.put("/v1/sketches/keys", json=SPEC | {"kind": "count_min"})
    assert_problem(api.get("/v1/sketches/keys/series?q=0.5"), 400, "unsupported", "quantiles")
    for query in ("q=0.5&item=a", "q=0.5&measure=total", "q=99"):
        assert api.get(f"/v1/sketches/ms/series?{query}").status_code == 422
    refused = api.get("/v1/sketches/ms/series", params={"q": [0.5] * 501})
    assert_problem(refused, 413, "too_large", "1,000,000")
    with pytest.raises(sketchcore.InputError, match="at least one q"):
        filled().series(q=[])
