"""The requests that Grafana's Prometheus data source makes, as its source code makes them."""

import time

import pytest
from fastapi.testclient import TestClient

from app.http.application import Application
from app.settings import Settings
from sketchcore.kinds import KINDS
from tests.support.grafana import Grafana, one_value, several_values

NOW = round(time.time(), 3)
AWKWARD = ["/a.b", "/aXb", "/c+d|e", "it's", '"q"', "back\\slash", "(x)[y]{2}^$*?", "é 🙂"]
WINDOW = {"window": {"tiers": ["180x1m", "48x1h"]}}
NAMES = ["web:hits", "web:latency", "web:users"]


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    tokens = "root admin; viewer read prefix=web"
    settings = Settings(data_dir=tmp_path_factory.mktemp("grafana"), tokens=tokens)
    with TestClient(Application(settings), headers={"Authorization": "Bearer root"}) as client:
        views = {
            name: {"field": field, "spec": {"kind": kind, "labels": labels} | WINDOW}
            for name, field, kind, labels in [
                ("hits", "status", "space_saving", ["path", "geo.region"]),
                ("users", "user", "hyperloglog", ["path"]),
                ("latency", "ms", "ddsketch", ["path"]),
            ]
        }
        client.put("/v1/streams/web", json={"time": "ts", "views": views}).raise_for_status()
        usual = {"ts": NOW - 200, "geo.region": "north", "status": 200, "user": "a", "ms": 10}
        events = [usual | {"path": path, "user": path} for path in AWKWARD]
        events += [usual | {"ts": NOW - 7200, "path": "/old", "geo.region": "south", "status": 500}]
        events += [usual | {"ts": NOW - 1000, "path": "", "ms": 900}]
        client.post("/v1/streams/web/events", json=events).raise_for_status()
        client.put("/v1/sketches/web-timeless", json={"kind": "kmv"}).raise_for_status()
        for kind in KINDS:
            spec = {"kind": kind, "labels": ["secret"], "window": {"tiers": ["9x1h"]}}
            client.put(f"/v1/sketches/other-{kind}", json=spec).raise_for_status()
            path = f"/v1/sketches/other-{kind}/insert"
            client.post(path, json={"items": [7], "labels": {"secret": [kind]}}).raise_for_status()
        client.headers["Authorization"] = "Bearer viewer"
        yield client


@pytest.fixture(params=["GET", "POST"])
def grafana(request, http):
    return Grafana(http, NOW - 3600, NOW, request.param)


def test_saving_and_opening_the_data_source(grafana):
    health = grafana.data("query", {"query": "1+1", "time": "4"})
    assert health == {"resultType": "scalar", "result": [4, "2"]}
    assert grafana.data("status/buildinfo").keys() == {"application", "version"}
    assert grafana.data("rules") == {"groups": []}
    in_milliseconds = {"start": int(1000 * grafana.start), "end": int(1000 * grafana.end)}
    assert grafana.data("query_exemplars", {"query": "test"} | in_milliseconds) == []
    types = {name: each["type"] for name, [each] in grafana.data("metadata", {"limit": 9}).items()}
    assert types == dict(zip(NAMES, ["counter", "histogram", "counter"], strict=True))


def test_the_query_builders_menus(grafana):
    assert grafana.menu("label/__name__/values") == NAMES
    assert grafana.menu("labels") == ["__name__", "geo.region", "key", "path"]
    assert grafana.menu("labels", '{__name__="web:latency"}') == ["__name__", "path"]
    assert grafana.menu("labels", "web:latency", "web:users") == ["__name__", "key", "path"]
    assert grafana.menu("labels", 'web:hits{path="/none"}') == []
    assert grafana.menu("label/__name__/values", '{__name__=~".*ate.*"}') == ["web:latency"]
    assert grafana.menu("label/__name__/values", '{"geo.region"="north"}') == ["web:hits"]
    assert grafana.menu("label/path/values", '{__name__="web:hits",path=~"/a.*"}') == AWKWARD[:2]
    assert grafana.menu("label/U__geo_2e_region/values", "{}") == ["north"]
    assert grafana.menu("label/job/values") == []


def test_menus_made_from_series_as_for_an_old_prometheus(grafana):
    every = grafana.menu("series", '{__name__!=""}')
    assert len(every) == 3 * (len(AWKWARD) + 1)
    assert {"__name__": "web:users"} in every
    assert grafana.menu("series", '{__name__="web:hits",path="/aXb",key!=""}') == [
        {"__name__": "web:hits", "geo.region": "north", "key": "200", "path": "/aXb"}
    ]


def test_variables_follow_the_time_range_and_each_other(grafana, http):
    assert grafana.label_values("label_values(web:users, path)") == sorted(AWKWARD)
    day = Grafana(http, NOW - 86_400, NOW)
    assert day.label_values("label_values(web:hits, key)") == ["200", "500"]
    assert day.label_values('label_values(web:hits{key=~"5.."}, path)') == ["/old"]
    assert Grafana(http, 1, 4).menu("label/path/values") == []
    assert "/old" in grafana.data("label/path/values")


@pytest.mark.parametrize("chosen", [AWKWARD[:1], AWKWARD[2:], AWKWARD[4:5]])
def test_the_values_of_a_variable_stay_text(grafana, chosen):
    grafana.variables |= {"many": several_values(chosen), "one": one_value(chosen[-1])}
    for matcher, paths in [('path=~"$many"', chosen), ('path="$one"', chosen[-1:])]:
        assert grafana.menu("label/path/values", f"web:hits{{{matcher}}}") == sorted(paths)
        found = grafana.instant(f"sum by (path) (increase(web:hits{{{matcher}}}[$__range]))")
        assert {each["metric"]["path"]: each["value"][1] for each in found} == dict.fromkeys(
            paths, "1"
        )


@pytest.mark.parametrize("hours", [0.25, 6, 24, 720])
def test_graphs_at_grafanas_default_steps(http, hours):
    grafana = Grafana(http, NOW - 3600 * hours, NOW + 3600)
    for span in ("$__rate_interval", "$__interval"):
        [found] = grafana.range(f'sum by ("geo.region") (rate(web:hits{{path="/aXb"}}[{span}]))')
        assert found["metric"] == {"geo.region": "north"}
        events = grafana.step * sum(float(value) for _, value in found["values"])
        assert 0.5 < events < 2


@pytest.mark.parametrize(("seconds", "users", "p99"), [(777, 8, 10), (1234.5, 9, 900)])
def test_distinct_users_and_a_true_p99_of_any_range_take_one_request(http, seconds, users, p99):
    grafana = Grafana(http, NOW - seconds, NOW)
    [found] = grafana.instant("count(sum by (key) (increase(web:users[$__range])) > 0)")
    assert float(found["value"][1]) == users
    [found] = grafana.instant("histogram_quantile(0.99, sum(increase(web:latency[$__range])))")
    assert float(found["value"][1]) == pytest.approx(p99, rel=0.01)


def test_menus_show_only_what_the_token_may_read(grafana, http):
    assert grafana.menu("label/secret/values") == []
    assert grafana.menu("series", '{"other-kmv"}') == grafana.menu("labels", '{"other-kmv"}') == []
    assert grafana.data("metadata", {"metric": "other-kmv"}) == {}
    reply = http.get("/prometheus/api/v1/label/secret/values", auth=("grafana", "root"))
    assert reply.json()["data"] == sorted(KINDS)
    reply = http.get("/prometheus/api/v1/label/key/values", auth=("grafana", "root"))
    assert reply.json()["data"] == ["200", "500", "7"]


def test_a_menu_that_is_cut_short_says_so(grafana):
    for path in ("labels", "label/path/values", "series"):
        reply = grafana.send(path, {"match[]": "web:hits", "limit": 2, "unknown": 1}).json()
        assert (len(reply["data"]), reply["warnings"]) == (2, ["results truncated due to limit"])
    assert "warnings" not in grafana.send("label/__name__/values", {"limit": 3}).json()


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({}, "match[]"),
        ({"match[]": "rate(web:hits[5m])"}, "give a selector"),
        ({"match[]": "web:hits{"}, "parse error"),
        ({"match[]": 'web:hits{path=~"(.*"}'}, "path"),
        ({"match[]": ["web:hits"] * 33}, "at most 32"),
        ({"match[]": "web:hits", "limit": "-1"}, "limit"),
        ({"match[]": "web:hits", "start": "noon"}, "start"),
    ],
)
def test_bad_parameters_are_named(grafana, parameters, words):
    reply = grafana.send("series", parameters)
    assert reply.is_client_error and reply.json()["status"] == "error"
    assert words in reply.json()["error"]
