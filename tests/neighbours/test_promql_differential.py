"""The same events go to us and, as raw series, to Prometheus, and both are asked the same queries.

Prometheus holds a counter for each key in each group, and a native histogram for each group of
latencies. Every range begins and ends on one of its samples, so it has nothing to extrapolate, and
its answer is the truth. No allowance is then needed, except for the width of a histogram's buckets.
"""

import math
import re
import shutil
import time
from collections import defaultdict
from typing import NamedTuple

import httpx
import numpy as np
import pytest

from app.cli.process import ServerProcess
from benchmarks import metrics_stores

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not shutil.which("prometheus"), reason="prometheus is not installed"),
]
SCRAPE_SECONDS = 20
# The events fill the 80 minutes before this, which hold one whole hour of the coarser tier.
END = (int(time.time()) - 900) // 3600 * 3600 + 600
START = END - 4800
PATHS = ["/", "/a.b", "/aXb", '/"q"\\', "/é\n", "", "/rare", "/early", "/broken"]
BY_BOTH = ["region", "path"]
HOURLY = {"tiers": ["2x1m", "24x1h"]}  # The minutes have forgotten every event.
# Each sketch's field, labels and spec. For a name such as `hits_table`, Prometheus is asked `hits`.
VIEWS = {
    "hits": ("status", BY_BOTH, {"kind": "space_saving"}),
    "hits_table": ("status", BY_BOTH, {"kind": "count_min", "track": 16}),
    "bytes": ("status", BY_BOTH, {"kind": "space_saving"}),
    "pages": ("page", ["region"], {"kind": "space_saving"}),
    "pages_small": ("page", ["region"], {"kind": "space_saving", "capacity": 40}),
    "pages_gries": ("page", ["region"], {"kind": "misra_gries", "capacity": 40}),
    "pages_table": ("page", ["region"], {"kind": "count_min", "width": 64, "track": 20}),
    "hits_hourly": ("status", BY_BOTH, {"kind": "space_saving", "window": HOURLY}),
    "users_hourly": ("user", ["region"], {"kind": "kmv", "window": HOURLY}),
    "latency_hourly": ("ms", BY_BOTH, {"kind": "ddsketch", "window": HOURLY}),
    "hits_full": ("status", BY_BOTH, {"kind": "space_saving", "max_groups": 10}),
    "users_full": ("user", ["region"], {"kind": "kmv", "max_groups": 2}),
    "latency_full": ("ms", BY_BOTH, {"kind": "ddsketch", "max_groups": 10}),
    "plain": ("page", [], {"kind": "space_saving"}),
    "users": ("user", ["region"], {"kind": "kmv"}),
    "users_small": (
        "user",
        ["region"],
        {"kind": "hyperloglog", "precision": 8, "confidence": 0.9999},
    ),
    "latency": ("ms", BY_BOTH, {"kind": "ddsketch"}),
}


def seeded_events():
    chance, count = np.random.default_rng(29), 12_000
    times = np.sort(chance.triangular(START, END, END, count)).round(3)
    paths = chance.choice(PATHS, count, p=[0.4, 0.2, 0.1, 0.08, 0.08, 0.08, 0.005, 0.05, 0.005])
    columns = {
        "ts": times + 0.0005,  # so that none is at the very end of a range
        "region": chance.choice(["north", "south", "west"], count, p=[0.6, 0.3, 0.1]),
        "path": np.where((paths == "/early") & (times > END - 1800), "/", paths),
        "status": np.where(
            paths == "/broken",
            "503",
            chance.choice(["200", "404", "500"], count, p=[0.9, 0.07, 0.03]),
        ),
        "page": np.char.add("p", (chance.zipf(1.4, count) % 120).astype(str)),
        "user": np.char.add("u", (700 * chance.random(count) ** 2).astype(int).astype(str)),
        "size": chance.integers(1, 5000, count),
        "ms": (chance.lognormal(3, 0.5, count) * np.where(paths == "/a.b", 4, 1)).round(2),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def raw_series(events):
    scrapes = np.arange(START - 600, END + 1, SCRAPE_SECONDS)
    for view in [view for view in VIEWS if "_" not in view]:
        field, labels, _ = VIEWS[view]
        series = defaultdict(list)
        for event in events:
            key = {} if view == "latency" else {"key": event[field]}
            series[tuple(({label: event[label] for label in labels} | key).items())].append(event)
        for pairs, own in series.items():
            named, times = dict(pairs, __name__=f"web:{view}"), np.array([e["ts"] for e in own])
            if view == "latency":
                values = np.array([e["ms"] for e in own])
                yield metrics_stores.histogram(named, scrapes, times, values)
            else:
                totals = np.cumsum([0] + [e["size"] if view == "bytes" else 1 for e in own])
                yield metrics_stores.counter(named, scrapes, totals[times.searchsorted(scrapes)])


class Both(NamedTuple):
    ours: httpx.Client
    theirs: httpx.Client


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    events, views = seeded_events(), {}
    for view, (field, labels, spec) in VIEWS.items():
        spec = (
            {"window": {"tiers": ["240x1m", "24x1h"]}}
            | spec
            | ({"labels": labels} if labels else {})
        )
        views[view] = {"field": field, "spec": spec} | (
            {"weight": "size"} if view == "bytes" else {}
        )
    with (
        ServerProcess(tmp_path_factory.mktemp("promql") / "data") as server,
        httpx.Client(base_url=f"{server.url}/prometheus", timeout=60) as ours,
        metrics_stores.prometheus() as theirs,
    ):
        stream = f"{server.url}/v1/streams/web"
        ours.put(stream, json={"time": "ts", "views": views}).raise_for_status()
        ours.post(f"{stream}/events", json=events).raise_for_status()
        metrics_stores.write(theirs, raw_series(events))
        yield Both(ours, theirs)


def points(server, query, when):
    """The values by series and time, in the reply's order."""
    reply = server.post(
        f"/api/v1/query{'' if 'time' in when else '_range'}", data={"query": query} | when
    )
    assert reply.is_success, (query, reply.text)
    data = reply.json()["data"]
    result = (
        [{"metric": {}, "value": data["result"]}]
        if data["resultType"] == "scalar"
        else data["result"]
    )
    return {
        (data["resultType"], tuple(sorted(series["metric"].items())), moment): float(value)
        for series in result
        for moment, value in series.get("values") or [series["value"]]
    }


def with_bound(query, bound):
    def bounded(found):
        matchers = ", ".join(filter(None, [found[2], f'__bound__="{bound}"']))
        return f"{found[1]}{{{matchers}}}["

    return re.sub(r"(web:\w+)(?:\{(.*?)\})?\[", bounded, query)


def truth_of(both, query, when):
    """Prometheus 2.42 lacks `histogram_avg`, which later versions define as this quotient."""
    query = re.sub(r"^histogram_avg(.*)", r"histogram_sum\1 / histogram_count\1", query)
    return points(both.theirs, re.sub(r"(web:[a-z]+)_[a-z]+", r"\1", query), when)


def without_idle(found):
    """Prometheus still lists a series with no events in the range, as 0 or NaN. We need not."""
    return {place: value for place, value in found.items() if value and not math.isnan(value)}


ON_BUCKETS = [
    {"time": END},
    {"start": END - 2400, "end": END - 600, "step": "9m"},
]
OFF_BUCKETS = [{"time": END - 40}, {"start": END - 2020, "end": END - 20, "step": 500}]
HITS = "sum by (path) (increase(web:hits[5m]))"
USERS = "count by (region) (sum by (region, key) (increase(web:users[10m])) > 0)"
ERRORS = 'sum by (path) (increase(web:hits{key=~"5.."}[5m]))'
LATENCY = "sum by (path) (increase(web:latency[5m]))"
# These have exact answers, since the sketches have room for every key.
SUMS = [
    HITS,
    USERS,
    ERRORS,
    "sum(increase(web:hits[1m]))",
    "sum(increase(web:hits[70m]))",
    "sum by (region, path) (rate(web:hits[10m]))",
    "sum by (path) (rate(web:hits_table[4m0s]))",
    "sum by (region) (increase(web:bytes[5m]))",
    "sum by (absent) (increase(web:hits[5m]))",
    "sum without (key) (increase(web:hits[5m]))",
    "sum without (key, region) (rate(web:hits[5m]))",
    "sum without (region, path) (increase(web:hits[5m]))",
    "sum by (region, key) (increase(web:hits[5m]))",
    "sum(increase(web:plain[5m]))",
    'sum by (path) (increase(web:hits{region="west"}[5m]))',
    'sum by (path) (increase(web:hits{region!="north", path!=""}[5m]))',
    'sum by (region) (increase(web:hits{path=""}[5m]))',
    'sum by (path) (increase(web:hits{path=~"/a.b|/"}[5m]))',
    r'sum by (path) (increase(web:hits{path=~"(/a\\.b|rare|)"}[5m]))',
    'sum by (region) (increase(web:hits{region!~"n.*|est"}[5m]))',
    'sum by (region) (increase(web:hits{region=~"(?i)NORTH|south", region!="south"}[5m]))',
    r'sum by (region) (increase(web:hits{path="/\"q\"\\"}[5m]))',
    r'sum by (region) (increase(web:hits{path="/\u00e9\n", absent=""}[5m]))',
    'sum by (path) (increase(web:hits{key="404"}[5m]))',
    'sum by (path) (increase(web:hits{key!="200"}[5m]))',
    'sum by (path) (increase(web:hits{key!~"2..|3.."}[5m]))',
    'sum by (key) (increase(web:hits{key=~"404|500"}[5m]))',
    'sum by (region) (increase(web:hits_table{key="404"}[5m]))',
    'increase(web:hits{key="404", region="north"}[5m])',
    "sum by (path) (increase(web:hits[5m] offset 7m))",
    f"sum by (path) (increase(web:hits[5m] @ {END - 600}))",
    f"sum by (path) (increase(web:hits[5m] @ {END - 600} offset 2m))",
    "sum by (path) (increase(web:hits[5m] @ start()))",
    "sum by (path) (increase(web:hits[5m] @ end()))",
    "count(sum by (key) (increase(web:users[1h])) > 0)",
    'count(sum by (key) (rate(web:users{region!="north"}[5m])) > 0)',
    f"histogram_count({LATENCY})",
    "histogram_count(sum(rate(web:latency[10m])))",
    "topk(3, sum by (key) (increase(web:pages[30m])))",
    "topk(3, sum by (key) (rate(web:plain[30m])))",
    "topk by (region) (2, sum by (region, key) (increase(web:pages[30m])))",
    "topk(2, sum by (region, key) (increase(web:pages[30m])))",
    f"topk(2, {HITS})",
    f"sum({HITS})",
    f"{HITS} * 2 + {HITS} / 4",
    f"{HITS} > 100",
    f"100 <= {HITS}",
]
AROUND = [
    "1 + 2 * 3 ^ 2 % 5",
    "-7 % 3 - 1 / 0",
    f"{ERRORS} / {HITS}",
    f"{ERRORS} / {HITS} > 0.5",
    f"{HITS} / on () group_left sum(increase(web:hits[5m]))",
    f"sum by (path, region) (increase(web:hits[5m])) / ignoring (region) group_left {HITS}",
    f"{HITS} > bool 100",
    f"-{HITS}",
    f"{HITS} % 7",
    f"{HITS} ^ 0.5",
    f"max({HITS})",
    f"{USERS} / sum by (region) (increase(web:hits[10m]))",
]
# Here the series without events decide the answer, so no series may be missing.
ABOUT_IDLE = [
    f"{HITS} == 0",
    f"{HITS} < 10",
    f"{HITS} + 1",
    f"{HITS} < bool 10",
    f"bottomk(1, {HITS})",
    f"count({HITS})",
    f"avg({HITS})",
    f"min({HITS})",
    f"{HITS} - {ERRORS}",
    f"1 - {ERRORS} / {HITS} > 0",
    f"{HITS} - sum by (path) (increase(web:hits[5m] offset 40m))",
    f"{HITS} unless {ERRORS}",
    "count(sum by (key) (increase(web:users[5m])))",
    "count(increase(web:users[5m]) > 0)",
    "count(sum by (key) (increase(web:users[5m])) > 1)",
    "count(sum by (key) (increase(web:users[5m])) >= 0)",
    "count(sum by (key) (increase(web:users[5m])) > bool 0)",
    'count(sum by (key) (increase(web:users{key=~"u1.*"}[5m])) > 0)',
    "count by (region) (sum by (key) (increase(web:users[5m])) > 0)",
    "count(sum by (region, key) (increase(web:users[5m])) > 0)",
    "count(sum by (key) (increase(web:pages_small[5m])) > 0)",
    "count(sum by (key) (increase(web:pages_small[5m])) > 2)",
    "sum(sum by (key) (increase(web:pages_small[30m])))",
    "sum(sum by (key) (increase(web:pages_table[30m])) > 0)",
    "bottomk(1, sum by (key) (increase(web:pages_small[30m]))) > bool 3",
    "sum(increase(web:users[5m]))",
    'sum(increase(web:pages_small{key=~"p1.*"}[30m]))',
    "sum(web:hits)",
    "sum(irate(web:hits[5m]))",
    "max(increase(web:hits[5m]))",
    'sum(increase(web:hits{absent="a"}[5m]))',
    'sum(increase(web:latency{key="a"}[5m]))',
    "histogram_quantile(0.5, sum(increase(web:hits[5m])))",
]
# Each query, and how far apart its bounds may be on buckets, as a share of the greatest answer.
ESTIMATES = {
    "count(sum by (key) (increase(web:users_small[1h])) > 0)": 0.6,
    USERS.replace("users", "users_small"): 0.6,
    'sum(increase(web:pages_small{key="p30"}[30m]))': math.inf,
    'sum by (region) (increase(web:pages_gries{key="p2"}[30m]))': 0.2,
    'sum by (region) (rate(web:pages_table{key="p2"}[30m]))': 0.5,
    "topk(3, sum by (key) (increase(web:pages_small[30m])))": 0.1,
    "topk(3, sum by (key) (increase(web:pages_gries[30m])))": 0.1,
    "topk(2, sum by (key) (increase(web:pages_table[30m])))": 0.2,
    **{f"histogram_quantile({q}, {LATENCY})": 0.03 for q in (0, 0.1, 0.5, 0.99, 1)},
    'histogram_quantile(0.9, sum(rate(web:latency{region=~"north|west"}[20m])))': 0.03,
    # If q times the count were whole, Prometheus's rounding of the rate would choose the rank.
    "histogram_quantile(0.903, rate(web:latency[5m] offset 3m))": 0.03,
    # These thresholds are edges of Prometheus's buckets, so it does not interpolate.
    f"histogram_fraction(0, 32, {LATENCY})": 0.5,
    "histogram_fraction(16, 32, sum(rate(web:latency[10m])))": 0.1,
    "histogram_fraction(64, +Inf, sum(rate(web:latency[10m])))": 0.1,
    f"histogram_sum({LATENCY})": 0.03,
    "histogram_sum(sum without (path) (rate(web:latency[5m])))": 0.03,
    f"histogram_avg({LATENCY})": 0.03,
}


@pytest.mark.parametrize("query", SUMS + AROUND)
def test_exact_answers_are_the_same(both, query):
    for when in ON_BUCKETS:
        truth = without_idle(truth_of(both, query, when))
        assert truth
        bounded = [with_bound(query, bound) for bound in ("lower", "upper") if query in SUMS]
        for each in (query, *bounded):
            assert without_idle(points(both.ours, each, when)) == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("function", ["sort", "sort_desc"])
def test_sorting_gives_the_same_order(both, function):
    query = f"{function}(sum by (path) (increase(web:hits[1h])))"
    assert list(points(both.ours, query, ON_BUCKETS[0])) == list(
        truth_of(both, query, ON_BUCKETS[0])
    )


def assert_within_bounds(both, query, when):
    """Returns the greatest distance between the bounds, as a share of the greatest answer."""
    truth = truth_of(both, query, when)
    queries = (with_bound(query, "lower"), query, with_bound(query, "upper"))
    lower, estimate, upper = (points(both.ours, each, when) for each in queries)
    slack = 1 + (metrics_stores.HISTOGRAM_ERROR if "quantile" in query else 1e-9)
    assert without_idle(truth).keys() <= estimate.keys()
    assert without_idle(estimate).keys() <= truth.keys()
    for place, value in truth.items():
        if not math.isnan(value):
            least, most = lower.get(place, 0), upper.get(place, 0)
            assert least / slack <= value <= most * slack, place
            assert least / slack <= estimate.get(place, 0) <= most * slack, place
    widths = [upper[place] - lower.get(place, 0) for place in without_idle(truth)]
    return max(widths) / max(without_idle(truth).values())


@pytest.mark.parametrize("query", ESTIMATES)
def test_estimates_have_close_bounds_that_hold_the_truth(both, query):
    for when in ON_BUCKETS:
        assert assert_within_bounds(both, query, when) <= ESTIMATES[query]


@pytest.mark.parametrize("query", [q for q in (*SUMS, *ESTIMATES) if not re.search("100", q)])
def test_bounds_hold_for_ranges_that_cut_buckets(both, query):
    for when in OFF_BUCKETS:
        assert_within_bounds(both, query, when)


@pytest.mark.parametrize(
    "query",
    [
        "sum by (path) (increase(web:hits_hourly[75m]))",
        'sum by (region) (rate(web:hits_hourly{key!="200"}[5m]))',
        "count by (region) (sum by (region, key) (increase(web:users_hourly[75m])) > 0)",
        "histogram_quantile(0.903, sum by (region) (rate(web:latency_hourly[75m])))",
        "histogram_avg(sum by (region) (rate(web:latency_hourly[75m])))",
    ],
)
def test_bounds_hold_where_only_a_coarse_tier_is_kept(both, query):
    for moment in (END, END - 40):
        assert_within_bounds(both, query, {"time": moment})


@pytest.mark.parametrize(
    "query",
    [
        "sum(increase(web:hits_full[10m]))",
        'sum(increase(web:hits_full{region="west"}[10m]))',
        'sum(increase(web:hits_full{path=~"/a.+", key="200"}[10m]))',
        'count(sum by (key) (increase(web:users_full{region="south"}[10m])) > 0)',
        'histogram_quantile(0.903, sum(rate(web:latency_full{path="/a.b"}[10m])))',
        'histogram_avg(sum(rate(web:latency_full{path="/a.b"}[10m])))',
    ],
)
def test_bounds_hold_for_a_sketch_with_too_many_groups(both, query):
    for when in (*ON_BUCKETS, *OFF_BUCKETS):
        assert_within_bounds(both, query, when)


@pytest.mark.parametrize("span", ["20s", "1m", "1m40s", "5m"])
def test_an_estimate_is_not_biased_by_the_buckets_that_its_range_cuts(both, span):
    when = {"start": END - 1260, "end": END - 60, "step": SCRAPE_SECONDS}
    for function in ("rate", "increase"):
        query = f"sum({function}(web:hits[{span}]))"
        found, truth = points(both.ours, query, when), truth_of(both, query, when)
        assert sum(found.values()) == pytest.approx(sum(truth.values()), rel=0.02)


@pytest.mark.parametrize("query", ABOUT_IDLE)
def test_a_query_that_sketches_may_get_wrong_is_right_or_is_refused(both, query):
    reply = both.ours.get("/api/v1/query", params={"query": query, "time": END})
    if reply.is_error:
        assert (reply.status_code, reply.json()["status"]) in [(400, "error"), (422, "error")]
    else:
        truth = truth_of(both, query, {"time": END})
        assert points(both.ours, query, {"time": END}) == pytest.approx(truth, rel=1e-9)
