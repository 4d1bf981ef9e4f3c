"""The expensive forms of the HTTP operations."""

import base64
import gzip
import json
import time
from functools import partial
from urllib.parse import quote, urlencode

import sketchcore
from app.readers.otlp import SPANS
from benchmarks.expensive import holdings
from benchmarks.expensive.calls import Call, request
from benchmarks.expensive.forms import (
    OPERATOR,
    TOKEN,
    Form,
    Forms,
    Plan,
    Sizes,
    dropping,
    http,
    on_scratch,
)
from sketchcore.conditions import MAX_PATTERN_INSTRUCTIONS, MAX_TESTS
from sketchcore.streams.definition import MAX_DERIVED
from sketchcore.streams.positions import MAX_MOVES, MAX_POSITIONS
from sketchcore.windows.operands import MOST_OPERANDS

FORMS = Forms()

_SKETCH, _STREAM = "/v1/sketches/{name}", "/v1/streams/{name}"
_MOST_ROWS = 1_000_000
_KEYS_IN_A_URL = 3000


def _repeated(parameter: str, values: list[str] | list[int] | list[float]) -> str:
    return "&".join(f"{parameter}={value}" for value in values)


def _by_group(sizes: Sizes, rows: int = 1) -> str:
    """As many groups as the tenant has, or as a reply may hold at so many rows each."""
    most = min(holdings.group_count(sizes.settings), _MOST_ROWS // rows)
    # To find the largest, it asks every group, however low the limit is.
    return f"by=p&limit={sizes.part(most)}&order={'largest' if sizes.shrink == 1 else 'labels'}"


# Questions. Each is put to one sketch, and to its merge with its twin.

_SHARES = _repeated("q", [n / 1000 for n in range(1000)])
_VALUES = _repeated("value", list(range(0, 10**6, 1000)))
_ITEMS = _repeated("item", list(range(_KEYS_IN_A_URL)))
# The question, its sketch, its parameters, and the rows of its answer for one group.
_BY_GROUP = [
    ("query", "x:signed", _ITEMS, _KEYS_IN_A_URL),
    ("contains", "x:members", _ITEMS, _KEYS_IN_A_URL),
    ("series", "x:history", "q=0.5", holdings.BUCKETS),
    ("total", "x:signed", "", 1),
    ("top", "x:signed", "k=100", 100),
    ("distinct", "x:distinct", "", 1),
    ("f2", "x:signed", "", 1),
    ("recover", "x:sparse", "", 10),
    ("quantiles", "x:digests", _SHARES, 1000),
    ("sum", "x:digests", "", 1),
    ("mean", "x:history", "", 1),
    ("rank", "x:digests", _VALUES, 1000),
]


def _for_each_group(path: str, rows: int, sizes: Sizes) -> Call:
    return http("GET", f"{path}&{_by_group(sizes, rows)}")


for _question, _name, _parameters, _rows in _BY_GROUP:
    for _subject, _path in (
        (f"GET {_SKETCH}/{_question}", f"sketches/{_name}/{_question}?{_parameters}"),
        (f"GET /v1/merged/{_question}", f"merged/{_question}?prefix={_name}&{_parameters}"),
    ):
        FORMS.append(Form(_subject, "for each group", partial(_for_each_group, _path, _rows)))


@FORMS.of(f"GET {_SKETCH}/series")
def _rolling_spans(sizes: Sizes) -> Call:
    shares = _repeated("q", [n / 1000 for n in range(sizes.part(1000))])
    return http("GET", f"sketches/x:history/series?step=1h&rolling={sizes.part(360)}h&{shares}")


@FORMS.of(f"GET {_SKETCH}/total")
def _the_most_and_largest_patterns(sizes: Sizes) -> Call:
    """Each is met by every value, so that none spares the next, and is near the size limit."""
    digits = "(?:[0-9]?){1000}" * (MAX_PATTERN_INSTRUCTIONS // 2000 - 1)
    patterns = [f"p~{digits}$|x{n}" for n in range(sizes.part(MAX_TESTS))]
    return http("GET", f"sketches/x:signed/total?{_repeated('where', list(map(quote, patterns)))}")


@FORMS.of(f"GET {_SKETCH}/series")
def _conditions_in_every_bucket(sizes: Sizes) -> Call:
    where = _repeated("where", [quote(f"p>-{n + 1}") for n in range(MAX_TESTS)])
    return http("GET", f"sketches/x:history/series?q=0.5&{where}")


@FORMS.of(f"GET {_SKETCH}/series")
def _rolling_spans_for_each_group(sizes: Sizes) -> Call:
    rolling = f"step=1h&rolling={sizes.part(holdings.BUCKETS // 2)}h&q=0.5"
    return _for_each_group(f"sketches/x:history/series?{rolling}", holdings.BUCKETS, sizes)


def _as_a_table(media_type: str, sizes: Sizes) -> Call:
    path = f"sketches/x:signed/query?{_ITEMS}&{_by_group(sizes, _KEYS_IN_A_URL)}"
    return http("GET", path, Accept=media_type)


for _name, _type in {"CSV": "text/csv", "Arrow": "application/vnd.apache.arrow.stream"}.items():
    FORMS.append(
        Form(f"GET {_SKETCH}/query", f"the most rows as {_name}", partial(_as_a_table, _type))
    )


@FORMS.of(f"GET {_SKETCH}/top")
def _every_key(sizes: Sizes) -> Call:
    return http("GET", f"sketches/x:summary/top?k={sizes.sketch // 128}")


@FORMS.of(f"GET {_SKETCH}/recover")
def _a_full_table(sizes: Sizes) -> Call:
    return http("GET", "sketches/x:recoverable/recover")


@FORMS.of("GET /v1/merged/total")
def _many_sketches(sizes: Sizes) -> Call:
    return http("GET", "merged/total?prefix=x:many:")


@FORMS.of(f"POST {_SKETCH}/query")
def _the_most_keys_for_each_group(sizes: Sizes) -> Call:
    groups = _by_group(sizes, sizes.settings.max_query_keys)
    return http("POST", f"sketches/x:signed/query?{groups}", sizes.lines(sizes.query_keys))


@FORMS.of(f"POST {_SKETCH}/contains")
def _the_longest_keys(sizes: Sizes) -> Call:
    width = (sizes.settings.max_body_bytes // sizes.settings.max_query_keys - 4) // 2 * 2
    return http("POST", "sketches/x:filter/contains", sizes.lines(sizes.query_keys, width))


@FORMS.of("POST /v1/compare")
def _the_largest_samples(sizes: Sizes) -> Call:
    return http("POST", "compare", {"left": "x:sample", "right": "x:sample", "measure": "jaccard"})


@FORMS.of("POST /v1/sets")
def _the_most_operands(sizes: Sizes) -> Call:
    return http("POST", "sets", {"union": ["x:sample"] * sizes.part(MOST_OPERANDS)})


@FORMS.of(f"GET {_SKETCH}/total")
def _the_change_of_each_group(sizes: Sizes) -> Call:
    span = f"last={holdings.BUCKETS // 3 * 3600}&against={holdings.BUCKETS // 3}h"
    return http("GET", f"sketches/x:history/total?{span}&{_by_group(sizes)}")


@FORMS.of(f"GET {_SKETCH}/export")
def _the_largest_sketch(sizes: Sizes) -> Call:
    return http("GET", "sketches/x:filter/export")


@FORMS.of("GET /v1/merged/export")
def _whole_windows(sizes: Sizes) -> Call:
    return http("GET", "merged/export?prefix=x:history")


def _promql(method: str, route: str, **parameters: object) -> Call:
    path, form = f"/prometheus/api/v1/{route}", urlencode(parameters)
    if method == "GET":
        return request(TOKEN, method, f"{path}?{form}")
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    return request(TOKEN, method, path, form.encode(), None, **headers)


def _the_most_selectors(method: str, sizes: Sizes) -> Call:
    one = "histogram_quantile(0.5, rate(x:history[{}h]))"
    hours = sizes.part(holdings.BUCKETS - 32)
    query = "+".join(one.format(hours + more) for more in range(sizes.part(32)))
    return _promql(method, "query", query=query)


def _the_most_steps(method: str, sizes: Sizes) -> Call:
    end, seconds = int(time.time()), 3600 * sizes.part(holdings.BUCKETS)
    query = "topk(10, histogram_count(rate(x:history[1d])))"
    step = seconds // sizes.part(11_000) + 1
    return _promql(method, "query_range", query=query, start=end - seconds, end=end, step=step)


for _method in ("GET", "POST"):
    FORMS.append(
        Form(
            f"{_method} /prometheus/api/v1/query",
            "the most selectors",
            partial(_the_most_selectors, _method),
        )
    )
    FORMS.append(
        Form(
            f"{_method} /prometheus/api/v1/query_range",
            "the most steps",
            partial(_the_most_steps, _method),
        )
    )


def _every_menu_entry(method: str, route: str, sizes: Sizes) -> Call:
    selector = '{__name__=~"x:.+", p=~".+"}'
    start = int(time.time()) - 3600 * sizes.part(holdings.BUCKETS)
    return _promql(method, route, **{"match[]": selector}, start=start, limit=sizes.part(100_000))


for _route in (
    *("labels", "label/{label}/values", "series", "metadata"),
    *("status/buildinfo", "rules", "query_exemplars"),
):
    for _method in ("GET", "POST"):
        _make = partial(_every_menu_entry, _method, _route.format(label="p"))
        FORMS.append(Form(f"{_method} /prometheus/api/v1/{_route}", "of all that is stored", _make))


# Writes to sketches.


def _on_new(sizes: Sizes, spec: holdings.Spec, verb: str, body: object, **headers: str) -> Plan:
    path = f"sketches/{sizes.scratch}"
    return on_scratch(
        path, http("POST", f"{path}/{verb}", body, **headers), http("PUT", path, spec)
    )


@FORMS.of(f"POST {_SKETCH}/insert")
def _the_most_keys_packed(sizes: Sizes) -> Plan:
    body = gzip.compress(b"a\n" * sizes.part(sizes.settings.max_keys), 1)
    return _on_new(sizes, holdings.largest_table(sizes), "insert", body)


@FORMS.of(f"POST {_SKETCH}/insert")
def _the_most_different_keys(sizes: Sizes) -> Plan:
    spec = {"kind": "count_min", "track": max(1, sizes.sketch // 512)}
    return _on_new(sizes, spec, "insert", sizes.lines(sizes.keys))


@FORMS.of(f"POST {_SKETCH}/insert")
def _a_group_for_each_key(sizes: Sizes) -> Plan:
    rows = list(range(sizes.json_values // 2))
    spec = {"kind": "majority", "labels": ["p"]}
    return _on_new(sizes, spec, "insert", {"items": rows, "labels": {"p": rows}})


@FORMS.of(f"POST {_SKETCH}/delete")
def _the_most_work(sizes: Sizes) -> Plan:
    spec = {"kind": "ams", "variant": "classic", "width": 2000, "depth": 5}
    keys = min(sizes.keys, sizes.work // sketchcore.create(spec).work_per_key)
    return _on_new(sizes, spec, "delete", sizes.lines(keys))


@FORMS.of("POST /v1/batch")
def _the_most_writes(sizes: Sizes) -> Call:
    names = holdings.name_count(sizes.settings)
    items = sizes.words(max(1, sizes.json_values // sizes.writes - 6))
    writes = [{"name": f"x:many:{n % names}", "items": items} for n in range(sizes.writes)]
    return http("POST", "batch", {"writes": writes})


@FORMS.of("POST /v1/batch")
def _the_most_memory(sizes: Sizes) -> Plan:
    count = sizes.part(2 * sizes.settings.max_memory_bytes // sizes.settings.max_sketch_bytes)
    names = [f"{sizes.scratch}:{n}" for n in range(count)]
    writes = [{"name": name, "items": sizes.words(sizes.json_values // 64)} for name in names]
    table = holdings.largest_table(Sizes(sizes.settings, 0))
    drops = [dropping(f"sketches/{name}") for name in names]
    return Plan(http("POST", "batch", {"create": table, "writes": writes}), after=drops)


@FORMS.of(f"PUT {_SKETCH}")
def _the_largest_import(sizes: Sizes) -> Plan:
    path = f"sketches/{sizes.scratch}"
    return on_scratch(path, http("PUT", path, holdings.full_filter(sizes, sizes.sketch)))


@FORMS.of(f"POST {_SKETCH}/merge")
def _the_most_sources(sizes: Sizes) -> Plan:
    sources = [{"name": "x:signed"}] * sizes.part(1000)
    spec = holdings.LABELLED["x:signed"] | {"labels": ["p"]}
    return _on_new(sizes, spec, "merge", {"sources": sources})


def _on_history(sizes: Sizes, method: str, rest: str = "", body: object = b"") -> Plan:
    path = f"sketches/{sizes.scratch}"
    costly = http(method, f"{path}{rest}", body)
    return on_scratch(path, costly, *holdings.history(sizes, sizes.scratch))


@FORMS.of(f"POST {_SKETCH}/reset")
def _groups_in_every_bucket(sizes: Sizes) -> Plan:
    groups = _repeated("where", [f"p:{n}" for n in range(0, 1388, 2)])
    return _on_history(sizes, "POST", f"/reset?{groups}")


@FORMS.of(f"PATCH {_SKETCH}")
def _more_tiers(sizes: Sizes) -> Plan:
    return _on_history(sizes, "PATCH", "", {"window": {"tiers": ["720x1h", "400x1d", "36x1mo"]}})


@FORMS.of(f"DELETE {_SKETCH}")
def _a_full_window(sizes: Sizes) -> Plan:
    return _on_history(sizes, "DELETE")


@FORMS.of("POST /v1/plan")
def _the_tightest_promise(sizes: Sizes) -> Call:
    return http("POST", "plan", {"kind": "count_sketch", "epsilon": 0.001, "delta": 1e-15})


# Streams.


def _on_busy_stream(sizes: Sizes, method: str, rest: str = "", body: object = b"") -> Plan:
    path = f"streams/{sizes.scratch}"
    costly = http(method, f"{path}{rest}", body)
    return on_scratch(path, costly, *holdings.busy_stream(sizes, sizes.scratch))


@FORMS.of(f"PUT {_STREAM}")
def _the_largest_views(sizes: Sizes) -> Plan:
    view = {"field": "k", "spec": holdings.largest_table(sizes)}
    path = f"streams/{sizes.scratch}"
    return on_scratch(path, http("PUT", path, {"views": {f"v{n}": view for n in range(64)}}))


@FORMS.of(f"POST {_STREAM}/events")
def _empty_events_for_the_most_fields(sizes: Sizes) -> Call:
    body = gzip.compress(b"{}\n" * (sizes.body // 64))
    return http("POST", "streams/x:wide0/events?on_error=skip", body)


@FORMS.of(f"POST {_STREAM}/events")
def _a_group_for_each_event(sizes: Sizes) -> Plan:
    rows = sizes.keys // 16
    body = b"k,p\n" + b"".join(b"%d,%d\n" % (row, row) for row in range(rows))
    return _on_busy_stream(sizes, "POST", "/events", body)


def _moves(first: int, count: int) -> str:
    """The most moves of this length about fill a URL."""
    return "&".join(f"position={n:0>60},,{n:0>50}" for n in range(first, first + count))


def _on_most_positions(sizes: Sizes, method: str, rest: str, body: bytes = b"") -> Plan:
    """The stream has room for the positions of one more write."""
    path, step = f"streams/{sizes.scratch}", sizes.part(MAX_MOVES)
    create = http("PUT", path, {"views": {"v": {"field": "k", "spec": {"kind": "kmv"}}}})
    fills = [
        http("POST", f"{path}/events?{_moves(first, step)}")
        for first in range(0, step * (MAX_POSITIONS // MAX_MOVES - 1), step)
    ]
    return on_scratch(path, http(method, f"{path}{rest}", body), create, *fills)


@FORMS.of(f"POST {_STREAM}/events")
def _the_most_positions_and_skipped_lines(sizes: Sizes) -> Plan:
    rest = f"/events?on_error=skip&{_moves(MAX_POSITIONS, sizes.part(MAX_MOVES))}"
    return _on_most_positions(sizes, "POST", rest, b'{"k":1}\n{"k":{}}\n' * sizes.part(2000))


@FORMS.of(f"GET {_STREAM}/positions")
def _the_most_positions(sizes: Sizes) -> Plan:
    return _on_most_positions(sizes, "GET", "/positions")


@FORMS.of(f"PUT {_STREAM}/positions")
def _a_new_source_among_the_most(sizes: Sizes) -> Plan:
    return _on_most_positions(sizes, "PUT", "/positions?source=new&place=1")


@FORMS.of(f"DELETE {_STREAM}/positions")
def _one_source_among_the_most(sizes: Sizes) -> Plan:
    return _on_most_positions(sizes, "DELETE", f"/positions?source={0:0>60}")


def _otlp(signal: str, media_type: str, body: bytes) -> Call:
    path = f"streams/x:wide0/otlp/v1/{signal}"
    return http("POST", path, gzip.compress(body), Content_Type=media_type)


@FORMS.of(f"POST {_STREAM}/otlp/v1/traces")
def _empty_spans_for_the_most_fields(sizes: Sizes) -> Call:
    """Each takes two bytes here, and over a hundred once parsed. The id makes it no resend."""
    spans = [{"span_id": sizes.random.randbytes(8)}, *[{}] * (sizes.body // 64)]
    message = SPANS.message_class("Request")(resource_spans=[{"scope_spans": [{"spans": spans}]}])
    return _otlp("traces", "application/x-protobuf", message.SerializeToString())


@FORMS.of(f"POST {_STREAM}/otlp/v1/logs")
def _records_that_repeat_their_resource(sizes: Sizes) -> Call:
    attribute = {"key": "a0", "value": {"stringValue": sizes.words(1, 200)[0]}}
    scopes: list[object] = [{"logRecords": [{}] * min(sizes.json_values // 4, sizes.body // 256)}]
    document = {"resourceLogs": [{"resource": {"attributes": [attribute]}, "scopeLogs": scopes}]}
    return _otlp("logs", "application/json", json.dumps(document).encode())


def _on_shaped_stream(sizes: Sizes, replace: list[list[str]], rest: str, body: bytes) -> Plan:
    derive = {f"d{n}": {"from": "k", "replace": replace} for n in range(MAX_DERIVED)}
    views = {name: {"field": name, "spec": {"kind": "kmv"}} for name in derive}
    path = f"streams/{sizes.scratch}"
    costly = http("POST", f"{path}/events?{rest}", body)
    return on_scratch(path, costly, http("PUT", path, {"derive": derive, "views": views}))


@FORMS.of(f"POST {_STREAM}/events")
def _the_most_searching(sizes: Sizes) -> Plan:
    """Each match of this pattern is found only after a search to the end of the value."""
    rows = b"".join(b"%d%b\n" % (row, b"a" * 490) for row in range(sizes.body // 2**15))
    return _on_shaped_stream(sizes, [["a*b|a", "a"]] * 2, "on_error=skip", b"k\n" + rows)


@FORMS.of(f"POST {_STREAM}/events")
def _the_most_growth_in_a_dry_run(sizes: Sizes) -> Plan:
    rows = b"".join(b"%d\n" % row for row in range(sizes.keys // 16))
    return _on_shaped_stream(sizes, [["^|$", "x" * 256]] * 2, "dry_run=true", b"k\n" + rows)


@FORMS.of(f"POST {_STREAM}/merge")
def _the_largest_view(sizes: Sizes) -> Plan:
    size, path = sizes.body * 2 // 3, f"streams/{sizes.scratch}"
    views = {"v": {"field": "k", "spec": holdings.largest_filter(size)}}
    body = {"views": {"v": base64.b64encode(holdings.full_filter(sizes, size)).decode()}}
    return on_scratch(
        path, http("POST", f"{path}/merge", body), http("PUT", path, {"views": views})
    )


@FORMS.of(f"GET {_STREAM}/metrics")
def _the_most_groups(sizes: Sizes) -> Call:
    shares = _repeated("q", [n / 10 for n in range(10)])
    return http("GET", f"streams/x:busy/metrics?limit={sizes.part(1000)}&{shares}")


@FORMS.of(f"POST {_STREAM}/reset")
def _many_groups_in_every_view(sizes: Sizes) -> Plan:
    groups = _repeated("where", [f"p:{n}" for n in range(sizes.part(4000))])
    return _on_busy_stream(sizes, "POST", f"/reset?{groups}")


@FORMS.of(f"PATCH {_STREAM}/views/{{view}}")
def _all_groups_into_one(sizes: Sizes) -> Plan:
    return _on_busy_stream(sizes, "PATCH", "/views/tdigest", {"labels": []})


@FORMS.of(f"DELETE {_STREAM}/views/{{view}}")
def _a_full_view(sizes: Sizes) -> Plan:
    return _on_busy_stream(sizes, "DELETE", "/views/tdigest")


@FORMS.of(f"DELETE {_STREAM}")
def _full_views(sizes: Sizes) -> Plan:
    return _on_busy_stream(sizes, "DELETE")


# Sites.


def _largest_push(sizes: Sizes) -> tuple[Call, Call]:
    create = http("PUT", f"sketches/{sizes.scratch}", holdings.largest_filter(sizes.sketch))
    return create, holdings.push(sizes.scratch, "large", holdings.full_filter(sizes, sizes.sketch))


@FORMS.of(f"PUT {_SKETCH}/sites/{{site}}")
def _the_largest_share(sizes: Sizes) -> Plan:
    create, push = _largest_push(sizes)
    return on_scratch(f"sketches/{sizes.scratch}", push, create)


@FORMS.of(f"DELETE {_SKETCH}/sites/{{site}}")
def _a_site_with_the_largest_share(sizes: Sizes) -> Plan:
    path = f"sketches/{sizes.scratch}"
    return on_scratch(path, http("DELETE", f"{path}/sites/large"), *_largest_push(sizes))


@FORMS.of("DELETE /v1/sites/{site}")
def _a_site_in_many_sketches(sizes: Sizes) -> Plan:
    names, share = holdings.family("x:many:", sizes.settings), holdings.small_share()
    epoch = f"e{time.time_ns()}"  # since retiring a site closes its epochs
    pushes = [holdings.push(name, "everywhere", share, epoch) for name in names]
    return Plan(http("DELETE", "sites/everywhere"), pushes)


@FORMS.of("POST /v1/sites/{site}/check-in")
def _the_most_names(sizes: Sizes) -> Call:
    names = [f"x:many:{n}" for n in range(sizes.part(holdings.name_count(sizes.settings)))]
    report = {
        "server_id": "a-site",
        "sketches": [{"name": name, "spec": holdings.SMALL} for name in names],
        "scope": {"names": names[:10_000], "span": {"after": "", "until": "~"}},
    }
    return http("POST", "sites/site0/check-in", report)


# Operations whose cost depends only on what is stored.


def _fixed(call: Call, sizes: Sizes) -> Call:
    return call


for _subject, _call in {
    "GET /v1/sketches": http("GET", "sketches?limit=1000"),
    f"GET {_SKETCH}": http("GET", "sketches/x:history"),
    f"GET {_SKETCH}/sites": http("GET", "sketches/x:pushed/sites?measure=total"),
    "GET /v1/streams": http("GET", "streams?limit=1000"),
    f"GET {_STREAM}": http("GET", "streams/x:wide0"),
    "GET /v1/sites": http("GET", "sites?limit=1000"),
    "GET /v1/kinds": http("GET", "kinds"),
    "GET /v1/backup": request(OPERATOR, "GET", "/v1/backup"),
    "GET /v1/upstream": request(OPERATOR, "GET", "/v1/upstream", harmless="is not a site"),
    "GET /assets/{file}": request(OPERATOR, "GET", "/assets/swagger-ui-bundle.js"),
    "GET /assets/{folder}/{file}": request(OPERATOR, "GET", "/assets/streams/streams.css"),
    **{
        f"GET {path}": request(OPERATOR, "GET", path)
        for path in ("/", "/docs", "/healthz", "/readyz", "/metrics")
    },
}.items():
    FORMS.append(Form(_subject, "of all that is stored", partial(_fixed, _call)))
