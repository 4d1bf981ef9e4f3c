"""Digests that the last release stored, which are ddsketches, and its sites and hosts."""

from contextlib import contextmanager

import pytest

from app.cli.process import ServerProcess
from benchmarks.release import LATEST
from tests.app.redis.test_digest import fill, floats, held, spec_of
from tests.support.checks import eventually
from tests.support.release import release
from tests.support.replicas import call, site_options
from tests.support.resp import Wire, served

pytestmark = pytest.mark.long

PORT = ("--redis-port", "0")
QUESTIONS = [
    f"TDIGEST.{verb} wide {arguments}".split()
    for verb, arguments in {
        **dict.fromkeys(["MIN", "MAX"], ""),
        **dict.fromkeys(["CDF", "RANK", "REVRANK", "BYRANK", "BYREVRANK"], "0 17 500 5000"),
        **dict.fromkeys(["QUANTILE", "TRIMMED_MEAN"], "0.1 0.9"),
    }.items()
]


def test_stored_keys_take_every_command_and_merge_with_new_ones(tmp_path):
    wide, data = [number / 3 for number in range(3000)], tmp_path / "data"
    with release(LATEST).server(data, *PORT) as old, Wire(old.redis_port) as ask:
        fill(ask, "wide", wide)
        for key in "abc":
            fill(ask, key, [1.234, 2, 2, 30], "COMPRESSION", 200)
        ask("EXPIRE", "b", 10_000)
        answers = ask.pipeline(QUESTIONS)
        old.kill()
    with served(data_dir=data) as server, Wire(server.port) as ask:
        assert ask.pipeline(QUESTIONS) == answers
        assert ask("TDIGEST.CREATE", "a") == "ERR T-Digest: key already exists"
        fill(ask, "new", [99.5, 99.6])
        lines = "ADD a 4,MERGE b 1 new,MERGE new 1 a,RESET c,MERGE c 1 a,MERGE copy 1 wide"
        assert ask.pipeline([f"TDIGEST.{each}".split() for each in lines.split(",")]) == [b"OK"] * 6
    with served(data_dir=data) as server, Wire(server.port) as ask:
        assert held(ask, "a") == held(ask, "c") == [1.234, 2, 2, 4, 30]
        assert held(ask, "b") == [1.234, 2, 2, 30, 99.5, 99.6]
        assert held(ask, "new") == [1.234, 2, 2, 4, 30, 99.5, 99.6]
        assert 0 < ask("TTL", "b") <= 10_000
        kinds = [spec_of(server, name)["kind"] for name in ("a", "b", "new", "copy")]
        assert kinds == ["ddsketch", "tdigest", "tdigest", "tdigest"]
        assert floats(ask("TDIGEST.QUANTILE", "copy", 0.5)) == [pytest.approx(500, rel=0.011)]
        (median,) = server.http.get("/v1/sketches/copy/quantiles?q=0.5").json()["results"]
        assert 480 < median["lower"] <= wide[1499] <= median["upper"] < 520


@contextmanager
def connected(server):
    with server, Wire(server.redis_port) as ask:
        yield ask


def comes_to_total(server, name, total):
    eventually(lambda: call(server, "GET", "/total", name).json().get("estimate") == total, 60)


def test_an_old_host_gets_a_new_sites_digest_once_it_is_upgraded(tmp_path):
    host = release(LATEST).server(tmp_path / "host", *PORT)
    with connected(host) as above:
        fill(above, "old", [1])
        site = ServerProcess(tmp_path / "site", *PORT, *site_options(host))
        with connected(site) as below:
            fill(below, "new", [99.5, 99.6])
            host.stop()
            upgraded = ServerProcess(host.data_dir)
            upgraded.port = host.port
            with upgraded:
                comes_to_total(upgraded, "new", 2)
                eventually(lambda: below("TDIGEST.ADD", "old", 2) == b"OK", 60)
                comes_to_total(upgraded, "old", 2)


def test_an_old_site_goes_on_beside_a_digest_that_it_does_not_know(tmp_path):
    host = ServerProcess(tmp_path / "host", *PORT)
    with connected(host) as above:
        fill(above, "new", [99.5])
        site = release(LATEST).server(tmp_path / "site", *PORT, *site_options(host))
        with connected(site) as below:
            fill(below, "old", [1, 2])
            comes_to_total(host, "old", 2)
            assert above("TDIGEST.MERGE", "new", 1, "old") == b"OK"
            assert held(above, "new") == [1, 2, 99.5]
