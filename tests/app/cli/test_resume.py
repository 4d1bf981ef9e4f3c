"""`--resume` finishes a run, and refuses any id with which something could count twice."""

import io
import itertools
import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from app.cli import resume
from app.cli.ingest import chunks
from app.cli.process import ServerProcess
from app.cli.remote import CommandClient
from benchmarks.release import LATEST
from sketchcore.client import Client
from tests.support.release import release

HOUR = 3600
NOW = int(time.time())
ROWS = "t,k,w\n" + "".join(f"{NOW - HOUR},k{n},1\n" for n in range(6))
SPEC = {"kind": "count_min", "window": {"buckets": 24, "bucket_seconds": HOUR}}
_NUMBERS = itertools.count()
# Each way's command, and the client's method that sends its requests.
WAYS = {
    "file": ("ingest {} in -c k --weight-column w --time-column t", "insert"),
    "stdin": ("ingest {} -c k --weight-column w --time-column t", "insert"),
    "stream": ("ingest --stream {} in", "send_events"),
    "batch": ("batch in", "batch_as_written"),
}


def create(url, way, name):
    with Client(url) as client:
        if way != "stream":
            return client.create(name, SPEC).name
        views = {"v": {"field": "k", "weight": "w", "spec": SPEC}}
        client.create_stream(name, {"time": "t", "views": views})
        return f"{name}:v"


def run_later(monkeypatch, clock):
    """Only the command's own clock moves."""
    fake = SimpleNamespace(time=lambda: time.time() + clock())
    monkeypatch.setattr(resume, "time", fake, raising=False)


@pytest.fixture(params=WAYS)
def stopped(request, sketchd, shared_server, monkeypatch):
    """A run of six keys, two a request, whose second reply is lost. A batch has one request."""
    monkeypatch.setattr(chunks, "MOST_TIMED_KEYS", (2, 2**26))
    monkeypatch.setattr(chunks, "MOST_EVENTS", (2, 2**21))
    way, name = request.param, f"stopped-{next(_NUMBERS)}"
    (command, method), sketch = WAYS[way], create(shared_server.url, way, name)
    batch = {"writes": [{"name": name, "items": [f"k{n}" for n in range(6)]}]}
    text = json.dumps(batch) if way == "batch" else ROWS

    def run(options, code, text=text, name=name):
        Path("in").write_text(text)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return sketchd(f"{command.format(name)} {options}", code).err

    def total():
        with Client(shared_server.url) as client:
            return client.total(sketch).estimate

    send = getattr(CommandClient, method)

    def losing_a_reply(*arguments, **more):
        reply = send(*arguments, **more)
        if total() >= 4:
            lost = KeyboardInterrupt()
            lost.outcome_unknown = True
            raise lost
        return reply

    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, method, losing_a_reply)
        resume = run("", 130).split()[-1]
    return SimpleNamespace(
        way=way, name=name, text=text, run=run, total=total, id=resume, sent=total()
    )


def test_a_cut_mistyped_or_made_up_id_is_refused_and_the_true_one_counts_once(stopped):
    whole = stopped.id
    mistyped = [f"{whole[:n]}{'01'[whole[n] == '0']}{whole[n + 1 :]}" for n in (7, -1)]
    for wrong in (whole[:-1], whole[1:], *mistyped, "17", ""):
        assert "cut short or mistyped" in stopped.run(f"--resume={wrong}", 2)
    assert stopped.total() == stopped.sent
    for _ in range(2):
        stopped.run(f"--resume {whole}", 0)
        assert stopped.total() == 6


def test_an_id_that_the_server_may_have_forgotten_is_refused(stopped, monkeypatch):
    for hours, cause in ((72, "too old"), (24, "too old"), (-1, "ahead")):
        run_later(monkeypatch, lambda hours=hours: hours * HOUR)
        assert cause in stopped.run(f"--resume {stopped.id}", 2)
    assert stopped.total() == stopped.sent


@pytest.mark.parametrize("stopped", ["file", "stream"], indirect=True)
def test_a_resumed_run_keeps_the_age_of_the_first(stopped, monkeypatch):
    run_later(monkeypatch, lambda: 22 * HOUR)
    later = stopped.run(f"--resume {stopped.id}", 2, f"{ROWS}{NOW},k,x\n").split()[-1]
    run_later(monkeypatch, lambda: 25 * HOUR)
    assert "too old" in stopped.run(f"--resume {later}", 2)
    # The id is still good as this run starts, and is not by its first request.
    hours = itertools.chain([22], itertools.repeat(25))
    run_later(monkeypatch, lambda: next(hours) * HOUR)
    said = stopped.run(f"--resume {later}", 2, f"{ROWS}{NOW},k,1\n")
    assert "too late for --resume" in said and stopped.total() == 6


def test_an_id_is_refused_with_changed_input(stopped):
    changes = [("k0", "x0"), ("k3", "x3")]
    if stopped.way != "batch":
        moved = (f"{NOW - HOUR},k2", f"{NOW - 3 * HOUR},k2")
        changes += [("k0,1", "k0,2"), moved, (ROWS[ROWS.index("k2") :], "k2,1\n")]
    for old, new in changes:
        stopped.run(f"--resume {stopped.id}", 2, stopped.text.replace(old, new))
        assert stopped.total() == stopped.sent


@pytest.fixture(scope="module")
def other_server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("other") / "data") as server:
        yield server


def test_an_id_is_refused_at_another_target(stopped, sketchd, shared_server, other_server):
    resume, elsewhere = f"--resume {stopped.id}", f"--url {other_server.url}"
    sketch = create(other_server.url, stopped.way, stopped.name)
    assert "with another" in stopped.run(f"{resume} {elsewhere}", 2)
    assert sketchd(f"total {sketch} {elsewhere} --json")["estimate"] == 0
    if stopped.way != "batch":
        sketch = create(shared_server.url, stopped.way, twin := f"{stopped.name}-twin")
        assert "with another" in stopped.run(resume, 2, name=twin)
        assert sketchd(f"total {sketch} --json")["estimate"] == 0
    if stopped.way == "file":
        assert "--delete" in stopped.run(f"{resume} --delete", 2)


@pytest.mark.long
def test_an_id_that_the_last_release_printed_is_refused(sketchd, shared_server):
    Path("rows.csv").write_text("k,w\n" + "a,1\n" * 50_010 + "a,x\n")
    sketchd("create inherited")
    command = f"ingest inherited rows.csv -c k --weight-column w --url {shared_server.url}"
    with pytest.raises(RuntimeError, match="--resume") as failed:
        release(LATEST).python("-m", "sketchd", *command.split())
    resume = f"--skip-bad-rows --resume {str(failed.value).split()[-1]}"
    assert "earlier release" in sketchd(f"{command} {resume}", 2).err
    assert sketchd("total inherited --json")["estimate"] == 50_000
