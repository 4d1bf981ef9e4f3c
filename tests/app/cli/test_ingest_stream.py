import io
import json
import os
import re
import sys
import threading
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from app.cli.ingest import chunks
from app.cli.ingest.stream import body_of
from app.cli.remote import CommandClient
from app.readers.following.log import Log
from app.readers.table import Rows
from sketchcore.client import Client
from tests.app.cli import test_follow
from tests.app.cli.test_follow import LOG, append, total

follow = test_follow.follow
WINDOW = {"window": {"buckets": 24, "bucket_seconds": 3600}}


def view(field, kind="count_min", spec=(), **more):
    return {"field": field, "spec": {"kind": kind, **dict(spec)}, **more}


@pytest.fixture
def client(shared_server):
    with Client(shared_server.url) as made:
        yield made


@pytest.fixture
def stream(client, request):
    name = re.sub(r"\W", "-", request.node.name)[-60:].strip("-_")

    def create(time=None, **views):
        client.create_stream(name, {"views": views} | ({"time": time} if time else {}))
        return name

    return create


def test_a_stream_is_created_shown_grown_and_dropped(sketchd, monkeypatch):
    Path("d.json").write_text(json.dumps({"views": {"a": view("x")}}), encoding="utf-16")
    assert "kept:a" in sketchd("create-stream kept d.json").out
    shown = sketchd("show-stream kept --json")
    shown["views"]["b"] = view("y", "kmv", where={"x": 1})
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(json.dumps(shown).encode())))
    sketchd("create-stream kept")
    Path("x.csv").write_text("x\n2\n")
    sketchd("ingest --stream kept x.csv")
    assert sketchd("show-stream kept --json")["never_seen"] == ["y"]
    assert "never seen" in sketchd("show-stream kept").err
    assert sketchd("list-streams kept").out == "kept\t-\ta, b\n"
    sketchd("drop-view kept a")
    assert sketchd("show-stream kept").out.startswith('kept:b\ty\t-\t{"x": 1}\tkmv')
    sketchd("drop-stream kept")
    assert "no stream" in sketchd("show-stream kept", 3).err
    Path("d.json").write_text('{"views": {"a": {"field": "x"}}}')
    assert "spec" in sketchd("create-stream kept d.json", 2).err


def access_log():
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(time.time() - 7200))
    rows = (("/a", 200, 10), ("/b", 304, "-"), ("/a", 200, 7))
    return "".join(f'192.0.2.1 - - [{stamp}] "GET {p} HTTP/1.1" {s} {n}\n' for p, s, n in rows)


def table():
    stamp = time.strftime("%d.%m.%Y_%H:%M", time.gmtime(time.time() - 7200))
    rows = ("/a;200;1.234,0", ";200;5", "/b;304;", "/c;200;7")
    return "Report;;;\n\nts;Path;status;bytes\n" + "".join(f"{stamp};{row}\n" for row in rows)


def logfmt():
    stamp = time.strftime("%b %d %H:%M:%S", time.gmtime(time.time() - 7200))
    return f"{stamp} path=/a status=200 bytes=3\n{stamp} path=/b status=200 bytes=-\n"


@pytest.mark.parametrize(
    ("text", "options", "time_column"),
    [
        (access_log, "", "time"),
        (table, "--timezone +01:00 --time-format %d.%m.%Y_%H:%M", "ts"),
        (logfmt, "--timezone UTC", None),
    ],
)
def test_each_view_is_the_sketch_that_an_ingest_makes(
    sketchd, client, stream, text, options, time_column
):
    Path("in").write_text(text())
    window = WINDOW if time_column else {}
    views = {
        "-c path": view("path", spec=window),
        "-c path --weight-column bytes": view("path", spec=window, weight="bytes"),
        "-c bytes": view("bytes", "ddsketch", window | {"labels": ["path"]}),
        "-c path --where status=200": view("path", "kmv", window, where={"status": 200}),
    }
    name = stream(
        "ts", own=view("path", spec=WINDOW), **{f"v{n}": v for n, v in enumerate(views.values())}
    )
    sketchd(f"ingest --stream {name} in {options}")
    for number, (columns, each) in enumerate(views.items()):
        client.create(alone := f"{name}.{number}", each["spec"])
        timing = f"{options} --time-column {time_column}" if time_column else ""
        sketchd(f"ingest {alone} in {columns} --skip-bad-rows {timing}")
        sketchd(f"export {alone} ./a.sketch")
        sketchd(f"export {name}:v{number} ./b.sketch")
        assert Path("a.sketch").read_bytes() == Path("b.sketch").read_bytes(), columns
    assert total(sketchd, f"{name}:own --last 1h") == 0 < total(sketchd, f"{name}:own")


RECORDS = [
    {"user": {"id": 7}, "tags": ["a", "b"], "ms": 1.5},
    {"user": {"id": 7}, "tags": [], "ms": None},
    {"user": None, "tags": ["a"], "ms": 3.0},
]


@pytest.mark.parametrize("file", ["e.jsonl", "e.json", "e.parquet"])
def test_nested_fields_and_lists(sketchd, stream, file):
    Path("e.jsonl").write_text("".join(json.dumps(each) + "\n" for each in RECORDS))
    Path("e.json").write_text(json.dumps({"count": 3, "Records": RECORDS}, indent=1))
    pyarrow.parquet.write_table(pa.Table.from_pylist(RECORDS), "e.parquet")
    views = {
        "u": view("user.id"),
        "t": view("tags"),
        "f": view("tags[0]"),
        "m": view("ms", "ddsketch"),
    }
    name = stream(**views, other=view("nothing"))
    done = sketchd(f"ingest --stream {name} {file}")
    assert done.out == f"Counted 3 events in {name}.\n"
    assert "'nothing', so the view 'other' counts nothing" in done.err
    assert [total(sketchd, f"{name}:{each}") for each in views] == [2, 3, 2, 2]
    assert sketchd(f"query {name}:u 7").out.startswith("2\t")


def test_options_choose_rows_and_supply_fields(sketchd, stream):
    name = stream("ts", who=view("client", spec=WINDOW | {"labels": ["site"]}))
    Path("t.csv").write_text("ip,n\n192.0.2.1,1\n192.0.2.2,5\n192.0.2.3,9\n")
    ingest = f"ingest --stream {name} t.csv"
    assert "none of the fields" in sketchd(ingest, 2).err
    assert "line 2: it has no 'ts'" in sketchd(f"{ingest} --field client=ip", 2).err
    assert "no field 'ip'" in sketchd(f"{ingest} --field ip=client", 2).err
    assert "does not go with --stream" in sketchd(f"{ingest} -c ip", 2).err
    ingest += f" --field client=ip --at {int(time.time())}"
    assert "no column 'm'" in sketchd(f"{ingest} --where m=1", 2).err
    sketchd(f"{ingest} --label site=x --where n>2 --mask 24")
    assert sketchd(f"query {name}:who 192.0.2.0/24 --where site=x").out.startswith("2\t")
    assert total(sketchd, f"{name}:who") == 2


def test_a_cell_is_bad_only_where_a_view_needs_it(sketchd, stream):
    name = stream(keys=view("k"), n=view("n", "ddsketch", where={"k": "timed"}))
    Path("t.csv").write_text("k,n\nother,x\ntimed,1\ntimed,x\n")
    assert "t.csv: line 4" in sketchd(f"ingest --stream {name} t.csv", 2).err
    done = sketchd(f"ingest --stream {name} t.csv --skip-bad-rows --json")
    assert done == {"applied": 2, "skipped": 1}
    assert total(sketchd, f"{name}:keys") == 2


def test_a_key_that_is_also_a_number_must_be_plain(sketchd, stream):
    name = stream(keys=view("n"), n=view("n", "ddsketch"))
    Path("t.csv").write_text("k;n\na;12\nb;1,5\n")
    assert "line 3: the stream takes 'n' both" in sketchd(f"ingest --stream {name} t.csv", 2).err


def test_the_servers_refusal_names_the_line_and_the_run_resumes(sketchd, stream, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_EVENTS", (2, 2**21))
    name, now = stream("t", keys=view("k", spec=WINDOW), all=view("k")), int(time.time())
    Path("t.csv").write_text(f"t,k\n{now},a\n\n{now},b\n{now},c\n{now + 10**6},d\n{now},e\n")
    said = sketchd(ingest := f"ingest --stream {name} t.csv", 2).err
    assert "t.csv: line 6, field 't'" in said and "on_error" not in said
    assert "The first 2 events went in" in said
    ingest += f" --skip-bad-rows --resume {said.split()[-1]}"
    for _ in range(2):
        assert "skipped 1 bad row; the first is line 6" in sketchd(ingest).err
        assert total(sketchd, f"{name}:keys") == total(sketchd, f"{name}:all") == 4
    Path("t.csv").write_text(f"t,k\n{now},z\n")
    assert "differs" in sketchd(ingest, 2).err


@pytest.mark.parametrize(
    "texts",
    [
        ('{"k": "a", "n": 1}\n', '{"k": ["b"]}\n', '{"k": "c", "n": "x"}\n{"k": "d"}\n'),
        ('k,n\n"a",1\nb,\n', "", "c,x\nd,\n"),
    ],
    ids=["json", "csv"],
)
def test_a_pipe_is_sent_as_it_comes_and_resumes(sketchd, client, stream, texts):
    name = stream(keys=view("k"), n=view("n", "ddsketch"), other=view("absent"))
    os.mkfifo("pipe")
    late = []

    def write(*texts):
        with open("pipe", "w", buffering=1) as pipe:
            for sent, text in enumerate(texts):
                deadline = time.monotonic() + 30
                while client.total(f"{name}:keys").estimate < sent and time.monotonic() < deadline:
                    time.sleep(0.02)
                late.extend([sent] * (time.monotonic() > deadline))
                pipe.write(text)

    def ingest(options, code, *texts):
        (writer := threading.Thread(target=write, args=texts)).start()
        said = sketchd(f"ingest --stream {name} pipe {options}", code).err
        writer.join()
        return said

    said = ingest("", 2, *texts)
    assert "'x'" in said and "The first 2 events" in said and not late
    resume = f"--skip-bad-rows --resume {said.split()[-1]}"
    assert "differs" in ingest(resume, 2, "".join(texts).replace('"a"', '"z"'))
    ingest(resume, 0, "".join(texts))
    assert total(sketchd, f"{name}:keys") == 3


def test_a_body_does_not_depend_on_how_the_rows_arrived():
    def body(*cuts):
        cutter = chunks.Cutter()
        cells = pa.array([b"x", b"a", None, b"bb", b"a", b"c"])
        for start, stop in cuts:
            rows = Rows(pa.array(range(start, stop)).to_numpy(), {"k": cells[start:stop]})
            cutter.add(chunks.EventChunk(rows))
        cutter.take(1)
        return body_of(cutter.take(4).rows)

    assert body((0, 6)) == body((0, 2), (2, 3), (3, 5))


@pytest.mark.parametrize("is_applied", [False, True])
def test_followed_lines_in_doubt_count_once_though_a_view_is_added(
    sketchd, stream, follow, monkeypatch, is_applied
):
    name, send = stream(keys=view("k")), CommandClient.send_events
    append("k,n\na,1\nb,2\n")

    def dying(server, name, body, **more):
        if is_applied or body == b"[]":
            reply = send(server, name, body, **more)
        if body == b"[]":
            return reply
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, "send_events", dying)
        assert "not confirmed" in follow(f"--stream {name}").err
    stream(n=view("n", "ddsketch"))
    append("c,3\n")
    follow(f"--stream {name}")
    assert total(sketchd, f"{name}:keys") == 3
    assert total(sketchd, f"{name}:n") == (1 if is_applied else 3)


def test_a_running_follower_reads_the_fields_of_a_new_view(sketchd, stream, follow, monkeypatch):
    name, send = stream(keys=view("k")), CommandClient.send_events
    append('{"k": "a", "n": 1}\n')

    def growing(server, name, body, **more):
        reply = send(server, name, body, **more)
        if list(reply.views.values()) == [1]:
            stream(n=view("n", "ddsketch"))
            append('{"k": "b", "n": 2}\n')
        return reply

    take = Log.take  # it looks once more before it is caught up, and stops
    monkeypatch.setattr(Log, "take", lambda log: take(log) or take(log))
    monkeypatch.setattr(CommandClient, "send_events", growing)
    follow(f"--stream {name}")
    assert (total(sketchd, f"{name}:keys"), total(sketchd, f"{name}:n")) == (2, 1)


def test_a_follower_leaves_out_a_line_that_is_too_old_and_stops_at_a_bad_one(
    sketchd, stream, follow
):
    name, now = stream("t", keys=view("k", spec=WINDOW)), int(time.time())
    append("x,y\n1,2\n")
    assert "none of the fields" in follow(f"--stream {name} --state other", 2).err
    LOG.write_text(f"t,k\n{now},a\n")
    follow(f"--stream {name}")
    append(f"{now},b\n{now - 10**6},c\n")
    assert "1 old row; the first is line 4" in follow(f"--stream {name}").err
    append(f"{now - 10**6},d\n{now + 10**6},e\n{now},f\n")
    assert "app.log: line 6" in follow(f"--stream {name}", 2).err
    assert total(sketchd, f"{name}:keys") == 2
