"""Old lines go into a window at their own time, and never as of now unless the user says so."""

import io
import itertools
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from app.cli.ingest import follower
from app.cli.ingest.sketch import SketchSink
from app.cli.remote import CommandClient
from benchmarks.release import LATEST
from sketchcore.client import Client, UnavailableError
from sketchcore.core.answers import Span
from tests.app.cli import test_follow
from tests.app.cli.test_follow import LOG, append, total, wait_for
from tests.support.release import release

follow = test_follow.follow
HOUR, DAY = 3600, 86_400
SPEC = {"kind": "count_min", "window": {"buckets": 24, "bucket_seconds": HOUR}}
_NUMBERS = itertools.count()
# Each format's header and line, as a pattern for strftime, and the column of its key.
LOGS = {
    "access": ("", '192.0.2.1 - - [%d/%b/%Y:%H:%M:%S +0000] "GET /a HTTP/1.1" 200 5', "path"),
    "syslog": ("", "%b %d %H:%M:%S host sshd: hello", "5"),
    "w3c": ("#Fields: date time cs-uri-stem\n", "%Y-%m-%d %H:%M:%S /a", "cs-uri-stem"),
    "logfmt": ("", "level=info ts=%Y-%m-%dT%H:%M:%SZ path=/a", "path"),
    "jsonl": ("", '{"path": "/a", "timestamp": "%Y-%m-%dT%H:%M:%SZ"}', "path"),
    "csv": ("path,time\n", "/a,%Y-%m-%dT%H:%M:%SZ", "path"),
}


def log_of(form, *ages):
    header, line, _ = LOGS[form]
    return header + "".join(time.strftime(f"{line}\n", time.gmtime(time.time() - s)) for s in ages)


@pytest.fixture(params=["sketch", "stream"])
def window(request, sketchd, shared_server):
    """A new window: a sketch, or the view of a stream that has no `time`."""
    name, is_stream = f"backlog-{next(_NUMBERS)}", request.param == "stream"
    with Client(shared_server.url) as client:
        if is_stream:
            client.create_stream(name, {"views": {"v": {"field": "key", "spec": SPEC}}})
        else:
            client.create(name, SPEC)
    sketch, target = (
        (f"{name}:v", f"--stream {name} --field key=") if is_stream else (name, f"{name} -c ")
    )
    return SimpleNamespace(
        sketch=sketch,
        of=lambda column: target + column,
        totals=lambda: (total(sketchd, f"{sketch} --last 2h"), total(sketchd, sketch)),
    )


def follow_later(monkeypatch, seconds):
    """Only the follower's own clock moves."""
    fake = SimpleNamespace(**vars(time) | {"time": lambda: time.time() + seconds})
    monkeypatch.setattr(follower, "time", fake)


@pytest.mark.parametrize("form", LOGS)
def test_a_log_goes_in_at_its_own_time(sketchd, follow, window, form):
    append(log_of(form, 20 * DAY, 5 * HOUR, 5 * HOUR, 0))
    options = window.of(LOGS[form][2]) + " --timezone UTC" * (form == "syslog")
    assert "outside" in follow(options).err
    assert window.totals() == (1, 3)
    assert sketchd(f"ingest {options} {LOG} --json") == {"applied": 3, "skipped": 1}
    assert window.totals() == (2, 6)


def test_a_piped_log_goes_in_at_its_own_time(sketchd, window, monkeypatch):
    text = log_of("access", *[5 * HOUR] * 20_000, 0)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    sketchd(f"ingest {window.of('path')}")
    os.mkfifo("pipe")
    (writer := threading.Thread(target=Path("pipe").write_text, args=[text])).start()
    sketchd(f"ingest {window.of('path')} pipe")
    writer.join()
    assert window.totals() == (2, 40_002)


def test_at_now_outranks_a_logs_own_time(sketchd, follow, window):
    append(log_of("access", 20 * DAY, 5 * HOUR))
    follow(f"{window.of('path')} --at now")
    sketchd(f"ingest {window.of('path')} {LOG} --at now")
    assert window.totals() == (4, 4)


def test_at_now_outranks_a_streams_time(sketchd, shared_server):
    with Client(shared_server.url) as client:
        client.create_stream("as-now", {"time": "t", "views": {"v": {"field": "k", "spec": SPEC}}})
    append("t,k\n1600000000,a\n,b\n")
    sketchd(f"ingest --stream as-now {LOG} --at now")
    assert total(sketchd, "as-now:v --last 2h") == 2


def test_a_time_that_cannot_be_placed_is_asked_about(sketchd, window):
    for text, column, option in [
        (log_of("syslog", 0), "5", "--timezone"),
        ("k,date\na,01/02/2026 10:00\n", "k", "--time-format"),
        ("k,date,time\na,2026-01-02,10:00\n", "k", "--time-column"),
        (log_of("access", 20 * DAY), "path", "window"),
    ]:
        LOG.write_text(text)
        assert option in sketchd(f"ingest {window.of(column)} {LOG}", 2).err
    LOG.write_text("k,time\na,0.25\nb,46357\n")  # durations
    sketchd(f"ingest {window.of('k')} {LOG}")
    assert window.totals() == (2, 2)


def test_whole_lines_of_an_old_log_are_not_counted_as_of_now_unasked(sketchd, shared_server):
    sketchd("create whole-lines --window 24x1h")
    append(log_of("access", 20 * DAY))
    assert "--column" in sketchd(f"ingest whole-lines {LOG}", 2).err
    sketchd(f"ingest whole-lines {LOG} --at now")
    with Client(shared_server.url) as client:
        client.create_stream("whole", {"views": {"v": {"field": "line", "spec": SPEC}}})
    sketchd(f"ingest --stream whole {LOG}")
    assert total(sketchd, "whole-lines") == total(sketchd, "whole:v") == 1


def test_a_backlog_with_no_time_is_refused_until_it_is_called_now(follow, window):
    append("k,n\na,1\nb,2\n")
    for _ in range(2):
        assert "--at now" in follow(window.of("k"), 2).err
    assert window.totals() == (0, 0)
    follow(f"{window.of('k')} --at now")
    append("c,3\n")
    follow(window.of("k"))
    assert window.totals() == (3, 3)


def test_live_lines_need_no_flag_but_those_of_a_long_absence_do(follow, window, monkeypatch):
    append("k,n\n")
    follow(window.of("k"))
    follow_later(monkeypatch, 5 * HOUR)
    follow(window.of("k"))  # nothing was written meanwhile
    append("a,1\n")
    follow(window.of("k"))
    follow_later(monkeypatch, 10 * HOUR)
    append("b,2\n")
    assert "from line 3 on" in follow(window.of("k"), 2).err
    assert window.totals() == (1, 1)


def test_live_lines_need_no_zone(follow, window):
    follow(window.of("5"))
    append(log_of("syslog", 0))
    follow(window.of("5"))
    said = follow(f"{window.of('5')} --state fresh", 2).err
    assert "--timezone" in said and "before the first run" in said
    assert window.totals() == (1, 1)


def test_lines_that_waited_long_for_the_server_are_a_backlog(sketchd, follow, monkeypatch):
    def down(*arguments, **more):
        raise UnavailableError("no answer")

    sketchd("create awaited --window 24x1h")
    follow("awaited")
    append("a\n")
    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, "batch", down)
        assert "not confirmed" in follow("awaited").err
    follow_later(monkeypatch, 5 * HOUR)
    assert "--at now" in follow("awaited", 2).err
    follow("awaited --at now")
    assert total(sketchd, "awaited") == 1


@pytest.mark.parametrize("is_followed", [False, True])
def test_rows_that_the_window_passes_during_a_request_are_left_out(
    sketchd, follow, monkeypatch, is_followed
):
    name, span, lags = f"passing-{is_followed}", SketchSink._span, [3 * HOUR]

    def lagging(target):
        now = span(target)
        return Span(now.start - (lags.pop() if lags else 0), now.end)

    monkeypatch.setattr(SketchSink, "_span", lagging)
    sketchd(f"create {name} --window 24x1h")
    append(log_of("access", 0, 25 * HOUR, 5 * HOUR))
    options = f"{name} -c path --json"
    done = follow(options) if is_followed else sketchd(f"ingest {options} {LOG}")
    assert done == {"applied": 2, "skipped": 1}
    assert total(sketchd, name) == 2


def test_whole_lines_of_a_container_go_in_at_its_time(sketchd, follow):
    sketchd("create contained --window 24x1h")
    stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 5 * HOUR))
    append(f"{stamp} stdout P half-\n{stamp} stdout F half\n")
    sketchd(f"ingest contained {LOG}")
    assert (total(sketchd, "contained --last 2h"), total(sketchd, "contained")) == (0, 1)
    assert sketchd("query contained half-half --json")["results"][0]["estimate"] == 1
    assert "--year" in follow("contained --year 2020", 2).err


def test_each_followed_file_has_its_own_time_or_none(follow, window):
    options = f"{window.of('path')} timeless.csv"
    follow(options)
    append(log_of("access", 5 * HOUR))
    append("path,n\n/a,1\n", "timeless.csv")
    follow(options)
    assert window.totals() == (1, 2)


def test_a_delete_in_a_window_needs_a_time(sketchd, follow):
    sketchd("create undone --window 24x1h")
    Path("keys.csv").write_text("k,w\na,-1\n")
    for options in ("--delete", "--delete --at now", "--weight-column w"):
        assert (
            "--at TIME or --time-column" in sketchd(f"ingest undone keys.csv -c k {options}", 2).err
        )
    append(log_of("access", 5 * HOUR))
    sketchd(f"ingest undone {LOG} {LOG} -c path")
    follow("undone -c path --delete")
    assert (total(sketchd, "undone --last 2h"), total(sketchd, "undone")) == (0, 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("window", "form"), [("stream", "access"), ("sketch", "timeless")], indirect=["window"]
)
def test_the_last_releases_state_goes_on(sketchd, follow, window, shared_server, form):
    is_timed = form == "access"
    append(log_of("access", 0, 0) if is_timed else "path,n\n/a,1\n/a,2\n")
    options = f"{window.of('path')} --state state"
    command = [sys.executable, "-P", "-m", "sketchd", "ingest", *options.split(), str(LOG), "-f"]
    with subprocess.Popen(command, env=os.environ | release(LATEST).env) as old:
        try:
            wait_for(lambda: total(sketchd, window.sketch) == 2)
        finally:
            old.terminate()
    assert "caught_up_at" not in json.loads(Path("state").read_text())
    append(log_of("access", 5 * HOUR) if is_timed else "/a,3\n")
    follow(options)
    assert window.totals() == (3 - is_timed, 3)


# The release's follower, which is stopped before it reads the reply to its first rows.
_LOSING_A_REPLY = """
import sys
from app.cli import main
from app.cli.remote import Server

def losing(send):
    def call(*arguments, **more):
        reply = send(*arguments, **more)
        if more.get("idempotency_key"):
            raise KeyboardInterrupt
        return reply
    return call

Server.batch, Server.send_events = losing(Server.batch), losing(Server.send_events)
main(sys.argv[1:])
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("spec", "options"),
    [
        ({"kind": "count_min"}, "--format lines"),
        (
            SPEC | {"labels": ["a", "b"]},
            "-c path --time-column time --label a=x --by 1",
        ),
        (SPEC, "--stream"),
    ],
    ids=["lines", "timed", "stream"],
)
def test_the_last_releases_pending_request_is_known_as_a_repeat(
    sketchd, follow, shared_server, spec, options
):
    sketch = name = f"pending-{next(_NUMBERS)}"
    with Client(shared_server.url) as client:
        if options == "--stream":
            sketch = f"{name}:v"
            client.create_stream(
                name, {"time": "time", "views": {"v": {"field": "path", "spec": spec}}}
            )
        else:
            client.create(name, spec)
    append(log_of("csv", 0, 5 * HOUR, 0))
    options = f"{options} {name} --state state --json"
    command = [sys.executable, "-P", "-c", _LOSING_A_REPLY, "ingest", *options.split(), LOG, "-f"]
    subprocess.run(command, env=os.environ | release(LATEST).env, check=True, timeout=60)
    assert json.loads(Path("state").read_text())["pending"][0]["sent_at"]
    sent = total(sketchd, sketch)
    # Only the very same request gets the first reply, which has the number that went in.
    assert follow(options) == {"applied": sent}
    assert total(sketchd, sketch) == sent == 3 + ("lines" in options)
