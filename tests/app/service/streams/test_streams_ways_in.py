"""An event means the same whichever way it comes in."""

import json
import random
import re
import time
import uuid
from decimal import Decimal

import httpx
import pandas
import polars
import pyarrow
import pytest

from app.cli import main
from app.cli.process import ServerProcess
from sketchcore import InputError
from sketchcore.client import Client
from tests.app.service.streams.test_streams import arrow

TOP = {"kind": "space_saving"}
PAGES = {"field": "path", "spec": TOP}
LATENCY = {"field": "ms", "spec": {"kind": "ddsketch"}}
TEXT_WAYS = ["one by one", "lines", "array", "ingest"]  # these can send any bytes
ALL_WAYS = [*TEXT_WAYS, "send_events", "buffer"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        ServerProcess(tmp_path_factory.mktemp("ways") / "data") as server,
        Client(server.url) as made,
    ):
        yield made


class Web:
    """A new stream. Each way of sending to it returns how many events were bad."""

    def __init__(self, client, directory, views, **more):
        self.client, self.directory = client, directory
        self.name = client.create_stream(uuid.uuid4().hex, {"views": views, **more}).name

    def post(self, body, content_type=None):
        """Without skipping, so that good events must pass as they are."""
        try:
            return self.client.send_events(self.name, body, content_type=content_type).skipped
        except InputError as refusal:
            assert "on_error=skip" in str(refusal) and "--" not in str(refusal)
        sent = self.client.send_events(self.name, body, on_error="skip", content_type=content_type)
        assert sent.skipped
        return sent.skipped

    def ingest(self, data, file_name):
        (path := self.directory / file_name).write_bytes(data)
        command = ["ingest", "--stream", self.name, str(path), "--url", self.client.url]
        with pytest.raises(SystemExit) as ended:
            main([*command, "--skip-bad-rows"])
        assert ended.value.code == 0

    def buffer(self, events):
        bad = 0
        with self.client.buffered_stream(self.name) as buffer:
            for event in events:
                try:
                    buffer.insert(event)
                except InputError:
                    bad += 1
        return bad

    def total(self, view):
        return self.client.total(f"{self.name}:{view}").estimate

    def keys(self, view="pages"):
        found = httpx.get(f"{self.client.url}/v1/sketches/{self.name}:{view}/top?k=100").json()
        return {row["item"]: row["estimate"] for row in found["results"]}

    def labels(self, view, label):
        found = httpx.get(f"{self.client.url}/v1/sketches/{self.name}:{view}/total?by={label}")
        return {each["labels"][label]: each["estimate"] for each in found.json()["groups"]}


@pytest.fixture
def make(client, tmp_path):
    return lambda views, **more: Web(client, tmp_path, views, **more)


@pytest.fixture
def send(capsys):
    def sent(web, way, events):
        texts = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in events]
        if way == "one by one":
            return sum(map(web.post, texts))
        if way == "lines":  # the blank ones make it too large for the reader of a few events
            return web.post(b"\n".join(texts) + b"\n" * 300)
        if way == "array":
            return web.post(b"[%b]" % b",".join(texts))
        if way == "ingest":
            web.ingest(b"\n".join(texts) + b"\n", "events.jsonl")
            return sum(map(int, re.findall(r"skipped (\d+) bad row", capsys.readouterr().err)))
        dicts = [json.loads(each, parse_float=Decimal) for each in texts]
        return web.post(dicts) if way == "send_events" else web.buffer(dicts)

    return sent


@pytest.mark.parametrize("way", ALL_WAYS)
def test_an_event_with_none_of_the_fields_is_bad(make, send, way):
    web = make({"pages": PAGES, "users": {"field": "user.id", "spec": TOP}}, time="ts")
    good = [{"path": "/a"}, {"path": None}, {"user": None}, {"user": {"id": 1}}]
    bad = [{}, {"url": "/a"}, {"records": good}, {"ts": 1e9, "log": "GET /a"}, {"user": {"a": 1}}]
    assert send(web, way, good + bad) == len(bad)
    assert (web.keys(), web.keys("users")) == ({"/a": 1}, {"1": 1})


def test_a_table_with_none_of_the_fields_is_refused(make, client):
    web, events = make({"pages": PAGES}, time="ts"), [{"url": "/a", "ts": 1}] * 2
    for table in (arrow(events), pandas.DataFrame(events), polars.DataFrame(events)):
        with pytest.raises(InputError, match=r"none of the fields.*'path'"):
            client.send_events(web.name, table)
        [reason] = client.send_events(web.name, table, on_error="skip").reasons
        assert (reason.cause, reason.count) == ("no_fields", 2)
    reply = httpx.post(f"{client.url}/v1/streams/{web.name}/events", content="url,ts\n/a,1\n")
    assert reply.status_code == 400 and "'path'" in reply.text


def windowed(field, seconds, buckets):
    window = {"bucket_seconds": seconds, "buckets": buckets}
    return {"field": field, "spec": TOP | {"window": window, "labels": ["path"]}}


@pytest.mark.parametrize("way", [*ALL_WAYS, "csv", "arrow"])
def test_a_late_event_counts_in_each_view_that_keeps_its_time(make, send, way):
    views = {"minutes": windowed("path", 60, 5), "days": windowed("path", 86_400, 30)}
    web, now = make(views | {"ever": {"field": "user", "spec": TOP}}, time="ts"), int(time.time())
    ages = [(0, "a"), (3600, "a"), (3600, None), (10**7, "a"), (10**7, None), (-(10**6), "a")]
    events = [{"path": "/a", "user": user, "ts": now - age} for age, user in ages]
    if way == "csv":
        bad = web.post(pandas.DataFrame(events).to_csv(index=False))
    else:
        bad = web.post(arrow(events)) if way == "arrow" else send(web, way, events)
    assert (bad, [web.total(view) for view in ("minutes", "days", "ever")]) == (2, [1, 3, 3])


@pytest.mark.parametrize("way", [*ALL_WAYS, "csv", "arrow"])
def test_a_dash_is_no_number(make, send, way):
    web = make({"pages": PAGES, "latency": LATENCY, "bytes": PAGES | {"weight": "size"}})
    events = [{"path": "-", "ms": each, "size": each} for each in ("-", " - ", " ", "2", "-x")]
    if way == "csv":
        bad = web.post(pandas.DataFrame(events).to_csv(index=False))
    else:
        bad = web.post(arrow(events)) if way == "arrow" else send(web, way, events)
    assert (bad, web.keys(), web.total("latency"), web.total("bytes")) == (1, {"-": 4}, 1, 2)


@pytest.mark.parametrize("way", ["one by one", "lines", "send_events", "buffer", "ingest"])
def test_a_delete_in_a_window_needs_a_time(make, send, way):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 3600, "buckets": 3}}
    views = {"pages": {"field": "path", "weight": "n", "spec": spec}}
    events = [{"path": "/a", "n": n, "ts": int(time.time())} for n in (5, -2)]
    timeless, timed = make(views), make(views, time="ts")
    if way == "ingest":  # which would take a time that the file has
        events = [{"path": "/a", "n": n} for n in (5, -2)]
    else:
        assert (send(timed, way, events), timed.total("pages")) == (0, 3)
    assert (send(timeless, way, events), timeless.total("pages")) == (1, 5)


DAMAGE = [b"\xff", b"\xe2\x82", b"\0", b"\x1b[0m", b"\t", b"\r", b"\\xe9", b"\\\xff", b"\\ud800"]


@pytest.mark.parametrize("way", TEXT_WAYS)
def test_damage_spoils_an_event_only_in_a_field_that_is_read(make, send, way):
    web = make({"pages": PAGES, "users": {"field": "user.id", "spec": TOP}})
    forms = [b'{"agent": "a%bz", "path": "/\xc3\xa9"}', b'{"user": {"id": "\\"", "x%bz": 1}}']
    assert send(web, way, [form % each for form in forms for each in DAMAGE]) == 0
    assert (web.keys(), web.keys("users")) == ({"/é": len(DAMAGE)}, {'"': len(DAMAGE)})
    forms = [b'{"path": "a%bz"}', b'{"path": "/a", "user": {"id": ["b", "%bz"]}}']
    spoilt = [form % each for form in forms for each in DAMAGE]
    assert send(web, way, ['{"path": "/é"}'.encode(), *spoilt]) == len(spoilt)
    assert (web.keys(), web.total("users")) == ({"/é": len(DAMAGE) + 1}, len(DAMAGE))


@pytest.mark.parametrize("copies", [1, 100])
def test_damage_in_a_table_spoils_only_the_cells_that_are_read(make, copies):
    web = make({"pages": PAGES})
    rows = b'/a,\xff\n/a,"\xfe\n\xfd"\n/a,\0\x1b\n\xff,x\n' * copies
    assert web.post(b"path,caf\xe9\n" + rows) == copies
    assert web.post(b"path,x\n/\xe9,\x81\n\x81,x\n", "text/csv; charset=windows-1252") == 1
    assert web.post("path,x\n/a,\udc00\n".encode("utf-16", "surrogatepass")) == 0
    assert web.keys() == {"/a": 3 * copies + 1, "/é": 1}


@pytest.mark.parametrize("way", ["post", "buffer"])
def test_python_values_that_are_not_text_matter_only_if_they_are_read(make, way):
    web, odd = make({"pages": PAGES}), [b"\xff", "\udcff", ["\ud800"]]
    events = [{"path": "/a", "raw": each, "\udcff": 1} for each in odd]
    assert getattr(web, way)(events + [{"path": each} for each in odd]) == len(odd)
    assert web.keys() == {"/a": len(odd)}


SPELLINGS = {
    "42": ["42", "42.0", "4.2e1", "420E-1", "0.042e+3", '"42"'],
    "0": ["0", "-0", "-0.0", "0e99"],
    "-1.5": ["-1.5", "-1.50", "-15e-1"],
    "0.000001": ["0.000001", "1e-6"],
    "1.5e-7": ["0.00000015", "1.5e-07"],
    "9007199254740993": ["9007199254740993", "9007199254740993.0", "9.007199254740993e15"],
    "9007199254740992": ["9007199254740992"],
    "1" + "0" * 21: ["1e21", "1" + "0" * 21],
    "1e+100": ["1e100", "1" + "0" * 100],
    "1e+400": ["1e400", "10.0e399"],
    "42.0": ['"42.0"'],
    "1e2": ['"1e2"'],
    "true": ["true"],
}


@pytest.mark.parametrize("way", ALL_WAYS)
def test_a_number_is_one_key_however_it_is_spelt(make, send, way):
    chosen = PAGES | {"where": {"path": [42, 0]}}
    web = make({"pages": PAGES | {"spec": TOP | {"labels": ["id"]}}, "chosen": chosen})
    texts = [each for spellings in SPELLINGS.values() for each in spellings]
    assert send(web, way, [f'{{"path": {n}, "id": {n}}}'.encode() for n in texts]) == 0
    expected = {key: len(spellings) for key, spellings in SPELLINGS.items()}
    assert web.keys() == web.labels("pages", "id") == expected
    assert web.keys("chosen") == {"42": 6, "0": 4, "42.0": 1}


def test_typed_columns_give_the_keys_that_json_does_and_csv_stays_as_written(make):
    floats = [42.0, -0.0, 1.5, 1e-7, 2.5e-5, 12345678901.5]
    columns = {
        "path": floats,
        "narrow": pyarrow.array([0.1] * 6, pyarrow.float32()),
        "exact": [Decimal("1.50"), Decimal("42.00")] * 3,
        "nested": [[each] for each in floats],
        "ms": [1.0, *[float("nan")] * 5],
    }
    table, keys = pyarrow.table(columns), ["42", "0", "1.5", "1e-7", "0.000025", "12345678901.5"]
    views = {name: {"field": name, "spec": TOP} for name in ("path", "narrow", "exact", "nested")}
    for form in (table, table.to_pandas(), polars.from_arrow(table)):
        web = make(views | {"latency": LATENCY})
        assert web.post(form) == web.buffer([form]) == 0
        assert web.keys("path") == web.keys("nested") == dict.fromkeys(keys, 2)
        assert (web.keys("narrow"), web.keys("exact")) == ({"0.1": 12}, {"1.5": 6, "42": 6})
        assert web.total("latency") == 2
    web = make({"pages": PAGES})
    assert web.post("path\n42\n42.0\n") == 0 and web.keys() == {"42": 1, "42.0": 1}


def test_keys_are_equal_just_when_their_numbers_are(make):
    draw, web = random.Random(1), make({"pages": {"field": "path", "spec": TOP}})
    mantissas = ["0", "1", "-1", "10", "1.0", "0.10", "100.00", "0.001"]
    texts = [f"{draw.choice(mantissas)}e{draw.choice([-7, -6, 0, 1, 32, 33])}" for _ in range(300)]
    texts += [format(Decimal(each), "f") for each in texts]
    assert web.post("".join(f'{{"path": {each}}}\n' for each in texts)) == 0
    values = list(map(Decimal, texts))
    assert sorted((Decimal(key), count) for key, count in web.keys().items()) == sorted(
        (each, values.count(each)) for each in set(values)
    )
