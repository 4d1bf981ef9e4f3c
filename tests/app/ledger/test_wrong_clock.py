"""The system's clock jumps ahead and comes back, under a server that has things to expire."""

import time
from types import SimpleNamespace

import httpx
import pytest

from app.ledger import clock
from tests.support.checks import eventually
from tests.support.resp import Wire

DAY = 86_400
YEAR = 365 * DAY
WINDOW = {"kind": "count_min", "window": {"bucket_seconds": DAY, "buckets": 30}}
_SITECUSTOMIZE = """
import pathlib, time
real, error = time.time, pathlib.Path(__file__).with_name("error")
time.time = lambda: real() + float(error.read_text())
time.time_ns = lambda: int(time.time() * 1e9)
"""


class WrongClock:
    """Sets the clock of the processes that have `env`."""

    def __init__(self, folder):
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE)
        self._folder, self.env = folder, {"PYTHONPATH": str(folder)}
        self.set(0)

    def set(self, error):
        (draft := self._folder / "draft").write_text(str(error))
        draft.replace(self._folder / "error")


@pytest.fixture
def wrong(tmp_path):
    return WrongClock(tmp_path / "clock")


def call(server, method, path, **request):
    reply = httpx.request(method, f"{server.url}/v1/sketches/{path}", timeout=60, **request)
    assert reply.is_success, reply.text
    return reply.json()


def total(server, name):
    return call(server, "GET", f"{name}/total")["estimate"]


def fill_a_month(server, name, **labels):
    for day in range(29):
        at = {"at": time.time() - day * DAY} | labels
        call(server, "POST", f"{name}/insert", params=at, content="a")


@pytest.mark.long
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("storage", ["sqlite", "postgres"])
def test_nothing_is_lost_to_a_year_that_did_not_pass(spawn, wrong, request, storage, restarts):
    url = ["--database-url", request.getfixturevalue("database_url")] * (storage == "postgres")
    server = spawn("data", "--redis-port", "0", *url, env=wrong.env)
    for name, spec in {"month": WINDOW, "new": WINDOW, "ttl": {"ttl_seconds": 600}}.items():
        call(server, "PUT", name, json={"kind": "count_min"} | spec)
    fill_a_month(server, "month")
    once = {"content": "a", "headers": {"Idempotency-Key": "once"}}
    call(server, "POST", "ttl/insert", **once)
    with Wire(server.redis_port) as redis:
        assert redis.pipeline([("PFADD", "day", "a"), ("EXPIRE", "day", DAY)]) == [1, 1]

    def set_clock(error):
        if restarts:
            server.kill()
        wrong.set(error)
        if restarts:
            server.start()

    set_clock(YEAR)
    # So many keys that the window is stored whole, which trims the log of the month's writes.
    call(server, "POST", "month/insert", content="late\n" * 500_000)
    call(server, "POST", "new/insert", content="late")
    with Wire(server.redis_port) as redis:
        assert redis("PFADD", "day", "b") == 1
    time.sleep(2.5)  # for expiry to run
    set_clock(0)

    assert (total(server, "month"), total(server, "new")) == (500_029, 1)
    fill_a_month(server, "month")
    fill_a_month(server, "new")
    call(server, "POST", "ttl/insert", **once)
    server.kill()
    server.start()
    assert [total(server, name) for name in ("month", "new", "ttl")] == [500_058, 30, 1]
    series = call(server, "GET", "month/series", params={"item": "a"})
    assert "warning" not in series and series["to"] <= time.time() + DAY
    assert {point["estimate"] for point in series["results"][2:-1]} == {2}
    with Wire(server.redis_port) as redis:
        assert redis("PFCOUNT", "day") == 2 and 0 < redis("TTL", "day") <= DAY


@pytest.mark.long
@pytest.mark.parametrize("labels", [{}, {"label": "page:/"}], ids=["plain", "labels"])
@pytest.mark.parametrize("whose", ["host", "site"])
def test_a_host_gets_every_count_whichever_clock_was_wrong(spawn, wrong, whose, labels):
    host = spawn("host", env=wrong.env if whose == "host" else None)
    call(host, "PUT", "month", json=WINDOW | ({"labels": ["page"]} if labels else {}))
    link = ("--upstream", host.url, "--site-id", "north", "--push-interval", "0.1")
    site = spawn("site", *link, env=wrong.env if whose == "site" else None)
    eventually(lambda: httpx.get(f"{site.url}/v1/sketches/month").is_success)
    fill_a_month(site, "month", **labels)
    eventually(lambda: total(host, "month") == 29)

    wrong.set(YEAR)
    for server in (host, site):
        call(server, "POST", "month/insert", params=labels, content="late")
    time.sleep(1)  # for the site to try a push
    wrong.set(0)
    eventually(lambda: total(host, "month") == 31)
    call(site, "POST", "month/insert", params=labels, content="true")
    eventually(lambda: total(host, "month") == 32)


def test_a_jump_is_believed_once_it_has_lasted_an_hour(monkeypatch):
    machine = SimpleNamespace(passed=0, error=0)
    monkeypatch.setattr(time, "time", lambda: YEAR + machine.passed + machine.error)
    monkeypatch.setattr(time, "clock_gettime", lambda _: machine.passed)
    steady = clock.Clock(str(YEAR))

    def error_after(seconds, error):
        machine.passed, machine.error = machine.passed + seconds, error
        steady.tick()
        return steady.now() - YEAR - machine.passed

    assert [error_after(60, error) for error in (DAY, 0, -DAY, 0, DAY)] == [0, 0, -DAY, 0, 0]
    assert (error_after(3500, DAY), error_after(100, DAY)) == (0, DAY)
