import hashlib
import json
import shutil
import subprocess
import sys
import threading

import httpx
import pytest

from tests.support.checks import sketch_of
from tests.support.paths import ROOT

HITS = "/v1/sketches/hits"
RELEASED = sorted((ROOT / "tests" / "golden").glob("data-v*"))


def sketchd(*arguments):
    command = [sys.executable, "-m", "app", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.long
def test_a_backup_of_a_busy_server_restores_to_one_moment(spawn, make_api, tmp_path):
    server = spawn("live", "--token", "t")
    stop, acknowledged = threading.Event(), []
    with httpx.Client(base_url=server.url, headers={"Authorization": "Bearer t"}) as http:
        http.put(HITS, json={"kind": "count_min"})

        def write():
            while not stop.wait(0.002) and len(acknowledged) < 50_000:
                acknowledged.append(http.post(f"{HITS}/insert", content="a\nb\n" * 500).is_success)

        writer = threading.Thread(target=write)
        writer.start()
        try:
            for way in (("--data-dir", server.data_dir), ("--url", server.url, "--token", "t")):
                at_least = len(acknowledged)
                assert sketchd("backup", tmp_path / "copy", *way).returncode == 0
                restored = tmp_path / f"restored{way[0]}"
                assert sketchd("restore", tmp_path / "copy", "--data-dir", restored).returncode == 0
                api = make_api(data_dir=restored)
                count = api.get(f"{HITS}/total").json()["estimate"] // 1000
                assert at_least <= count <= len(acknowledged) + 1
                assert (
                    api.get(f"{HITS}/export").content
                    == sketch_of(["a", "b"], 500 * count).to_bytes()
                )
        finally:
            stop.set()
            writer.join()
    assert all(acknowledged)


@pytest.mark.long
def test_restore_refuses_a_cut_backup_and_a_directory_with_data(tmp_path):
    whole = shutil.copytree(RELEASED[-1], tmp_path / "data")
    assert sketchd("backup", tmp_path / "copy", "--data-dir", whole).returncode == 0
    occupied = sketchd("restore", tmp_path / "copy", "--data-dir", whole)
    assert (occupied.returncode, "already holds data" in occupied.stderr) == (1, True)
    (tmp_path / "cut").write_bytes((tmp_path / "copy").read_bytes()[:-8192])
    cut = sketchd("restore", tmp_path / "cut", "--data-dir", tmp_path / "new")
    assert (cut.returncode, "not a whole sketchd backup" in cut.stderr) == (1, True)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.name)
def test_a_released_data_directory_opens_whole(make_api, tmp_path, released):
    api = make_api(data_dir=shutil.copytree(released, tmp_path / "data"))
    names = [sketch["name"] for sketch in api.get("/v1/sketches").json()["sketches"]]
    digests = {
        n: hashlib.sha256(api.get(f"/v1/sketches/{n}/export").content).hexdigest() for n in names
    }
    assert digests == json.loads((released / "exports.json").read_text())
    assert [site["site"] for site in api.get("/v1/sketches/count_min/sites").json()["sites"]] == [
        "a"
    ]
