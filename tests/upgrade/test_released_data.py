"""What releases wrote opens whole: a checked-in copy from 06f449b, and what each writes live."""

import json
import tarfile
from contextlib import ExitStack

import pytest

from app.cli import main
from benchmarks.release import COMMIT, LATEST
from tests.golden.released_data import (
    GOLDEN,
    SITE,
    ask,
    connect,
    digest,
    has_arrived,
    repeat,
    site_options,
    state_of,
    write,
)
from tests.support.checks import eventually
from tests.support.cluster import Node
from tests.support.logs import logged_errors
from tests.support.release import release

DATABASES = ["sqlite", pytest.param("postgres", marks=pytest.mark.long)]


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def golden(tmp_path, go_back_to):
    with tarfile.open(GOLDEN / "data.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    go_back_to(expected["written_at"])
    return expected


@pytest.fixture
def start(golden, tmp_path, stack):
    """Starts a server in this process, whose clock is that of the golden data."""

    def start(name, **settings):
        node = Node(tmp_path / name, **settings)
        stack.callback(node.stop)
        return node.start()

    return start


def assert_whole(http, expected):
    assert state_of(http) == expected["state"]
    for receipt in expected["receipts"]:
        assert repeat(http, receipt) == receipt["reply"]
    for name, sketch in expected["state"].items():
        assert digest(http, name) == sketch["export"], f"a repeat was counted again in {name}"


def write_more(http, expected):
    """Returns the state after a new write to each sketch."""
    writes = [{"name": name, "items": ["31"], "weights": [10**6]} for name in expected["state"]]
    http.post("/v1/batch", json={"writes": writes}).raise_for_status()
    state = state_of(http)
    assert state["count_min"]["export"] != expected["state"]["count_min"]["export"]
    return expected | {"state": state}


def assert_site_catches_up(host, site, expected):
    """The host gets what the site had not pushed, and what it had pushed does not count twice."""
    unpushed = {name: sketch["export"] for name, sketch in expected["state"].items()}
    eventually(lambda: has_arrived(host, unpushed), 90)
    # A copied site opens a new epoch, in which Morris draws afresh: the counts stay, not the bytes.
    morris = [ask(site, "/morris/total"), ask(host, "/morris/total", params={"site": SITE})]
    assert morris[0].json()["estimate"] == morris[1].json()["estimate"]
    redrawn = expected["state"]["morris"] | {"export": digest(site, "morris")}
    assert_whole(site, expected | {"state": expected["state"] | {"morris": redrawn}})
    assert ask(host, "/count_min/total", params={"site": SITE}).json()["estimate"] == 4
    status = site.get("/v1/upstream").json()
    assert not status["problems"] and not status["set_aside"]


def restore(backup, data_dir, database_url=None):
    where = ["--database-url", database_url] if database_url else ["--data-dir", str(data_dir)]
    with pytest.raises(SystemExit) as ended:
        main(["restore", str(backup), *where])
    assert ended.value.code == 0


def test_a_killed_data_directory_opens_whole_and_goes_on(golden, start):
    host = start("host")
    assert_whole(host.http, golden["host"])
    later = write_more(host.http, golden["host"])
    host.stop()
    assert_whole(host.start().http, later)


def test_the_golden_directory_needs_its_journal(golden, start, tmp_path):
    (tmp_path / "host" / "sketchd.db-recent").unlink()
    host = start("host", accept_lost_writes=True)
    assert digest(host.http, "count_min") != golden["host"]["state"]["count_min"]["export"]


def test_a_site_pushes_what_it_had_not(golden, start):
    host = start("host")
    site = start("site", upstream=host.url, site_id=SITE, push_interval=0.1)
    assert_site_catches_up(host.http, site.http, golden["site"])


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize("made_by", ["the release", "today's code"])
def test_a_backup_restores_whole(golden, start, tmp_path, request, database, made_by):
    url = request.getfixturevalue("database_url") if database == "postgres" else None
    backup, expected = tmp_path / "backup.db", golden["backup"]
    if made_by == "today's code":  # of the killed directory, before any upgrade
        backup, expected = tmp_path / "later.db", golden["host"]
        with pytest.raises(SystemExit):
            main(["backup", str(backup), "--data-dir", str(tmp_path / "host")])
    restore(backup, tmp_path / "restored", url)
    assert_whole(start("restored", database_url=url).http, expected)


@pytest.mark.long
@pytest.mark.parametrize("database", ["sqlite", "postgres"])
@pytest.mark.parametrize("commit", [COMMIT, LATEST])
def test_a_host_and_its_site_are_upgraded_in_place(
    spawn, stack, tmp_path, postgres, commit, database
):
    host_env = site_env = None
    if database == "postgres":
        host_env, site_env = ({"SKETCHD_DATABASE_URL": postgres.new_database()} for _ in range(2))
    expected = write(release(commit), tmp_path, host_env, site_env)

    host_server = spawn("host", env=host_env)
    host = stack.enter_context(connect(host_server.url))
    assert_whole(host, expected["host"])
    later = write_more(host, expected["host"])
    host_server.kill()
    host_server.start()
    assert_whole(host, later)

    site_server = spawn("site", *site_options(host_server.url), env=site_env)
    assert_site_catches_up(host, stack.enter_context(connect(site_server.url)), expected["site"])
    for name, sketch in state_of(host).items():
        assert sketch["shares"][SITE][0] == later["state"][name]["shares"][SITE][0], "a new epoch"
    for server in (host_server, site_server):
        assert logged_errors(server.log()) == []

    for name, url in (("directory", None), ("database", postgres.new_database())):
        restore(tmp_path / "backup.db", tmp_path / name, url)
        restored = spawn(name, env=url and {"SKETCHD_DATABASE_URL": url})
        assert_whole(stack.enter_context(connect(restored.url)), expected["backup"])
