import time
from pathlib import Path

import sketchcore
from sketchcore.client import Client


def test_a_token_comes_from_the_option_or_the_environment(sketchd, spawn, monkeypatch):
    server = spawn("guarded", "--token", "s3cret", env={"SKETCHD_TOKENS": "writer write"})
    monkeypatch.setenv("SKETCHD_URL", server.url)
    assert "--token" in sketchd("create locked", code=5).err
    sketchd("create locked --token wrong", code=5)
    sketchd("create locked --window 5x1h --token s3cret")
    Path("rows.csv").write_text(f"t,k\n{time.time()},a\n{time.time() - 86_400},b\n")
    timed = "ingest locked rows.csv -c k --time-column t --skip-bad-rows --json"
    assert sketchd(f"{timed} --token writer") == {"applied": 1, "skipped": 1}
    sketchd("total locked --token writer", code=5)
    monkeypatch.setenv("SKETCHD_TOKEN", "s3cret")
    assert sketchd("list").out.startswith("locked\t")


def test_sites_are_listed_and_asked_one_at_a_time(sketchd, shared_server):
    spec = sketchd("create shared space_saving --json")["spec"]
    with Client(shared_server.url) as client:
        for site, keys in {"north": ["a", "a"], "south": ["b"]}.items():
            share = sketchcore.create(spec)
            share.insert(keys)
            client.push("shared", site, share, epoch="e", version=1)
    rows = [line.split("\t")[:2] for line in sketchd("sites shared").out.splitlines()]
    assert rows == [["north", "2"], ["south", "1"]]
    assert sketchd("total shared").out == "3\t3\t3\n"
    assert sketchd("top --sketch shared --site south").out == "1\t1\t1\tb\n"
    sketchd("export shared north.sketch --site north")
    assert sketchd("total north.sketch").out == "2\t2\t2\n"
    sketchd("total shared --site west", code=3)
    assert "is a file" in sketchd("total north.sketch --site north", code=2).err
