import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import sketchcore
from app.errors import StartupError
from tests.support.checks import eventually, sketch_of

HITS = "/v1/sketches/hits"


def test_every_kind_of_change_survives_a_kill(spawn):
    server = spawn("data")
    other = sketch_of(["m"]).to_bytes()
    changes = [
        ("POST", "insert", {"content": "a\nb\r\na"}),
        ("POST", "insert", {"json": {"items": ["", "c\n", 5], "weights": [2**53 + 1, -2, 3]}}),
        ("POST", "delete", {"content": "b"}),
        ("POST", "delete", {"json": {"items": ["a"]}}),
        ("POST", "insert", {"content": "long batch\n" * 10_000}),
        ("POST", "merge", {"content": other}),
        ("POST", "merge", {"json": {"sources": [{"name": "n0", "weight": -3}, {"name": "n1"}]}}),
        ("PUT", "sites/a?epoch=e&version=1", {"content": other}),
        ("DELETE", "sites/a", {}),
        ("PUT", "sites/a?epoch=e&version=2", {"content": sketch_of(["m", "n"]).to_bytes()}),
        ("POST", "reset", {}),
    ]
    with httpx.Client(base_url=f"{server.url}/v1/sketches") as http:
        # Sketch n takes the first n changes, so that one kill covers the state after each.
        for count in range(len(changes) + 1):
            http.put(f"/n{count}", content=other).raise_for_status()
            for method, route, body in changes[:count]:
                http.request(method, f"/n{count}/{route}", **body).raise_for_status()
        http.put("/dropped", content=other).raise_for_status()
        http.delete("/dropped").raise_for_status()

        def everything():
            names = [
                sketch["name"] for sketch in http.get(str(http.base_url)[:-1]).json()["sketches"]
            ]
            return {name: http.get(f"/{name}/export").content for name in names}

        before = everything()
        server.kill()
        server.start()
        assert len(before) == len(changes) + 1
        assert everything() == before


@pytest.mark.long
def test_a_kill_under_load_keeps_every_acknowledged_write_whole(spawn):
    server = spawn("data")
    httpx.put(server.url + HITS, json={"kind": "count_min"}).raise_for_status()
    # Each writer's batches have their own size, some logged and some large enough to snapshot.
    batches = [
        [f"{w}-{i % 3}" for i in range(3 * size)] for w, size in enumerate([1, 7, 900, 5000])
    ]
    sent = [0] * len(batches)
    chance = random.Random(1)

    def write(writer):
        with httpx.Client() as http:
            for _ in range(100_000):
                try:
                    response = http.post(
                        f"{server.url}{HITS}/insert", content="\n".join(batches[writer])
                    )
                except httpx.TransportError:
                    return
                response.raise_for_status()
                sent[writer] += 1

    for _ in range(4):
        at_start = list(sent)
        with ThreadPoolExecutor() as pool:
            writers = [pool.submit(write, writer) for writer in range(len(batches))]
            eventually(lambda: all(map(int.__gt__, sent, at_start)))  # noqa: B023
            time.sleep(chance.uniform(0, 0.3))
            server.kill()
        for writer in writers:
            writer.result()
        server.start()
        found = sketchcore.from_bytes(httpx.get(f"{server.url}{HITS}/export").content)
        expected = sketch_of([])
        for writer, batch in enumerate(batches):
            kept = found.query(batch[0]).estimate // (len(batch) // 3)
            assert kept in (sent[writer], sent[writer] + 1)
            sent[writer] = kept
            expected.insert(batch, kept)
        assert found == expected


@pytest.mark.long
def test_a_second_server_on_one_directory_is_refused(spawn):
    first = spawn("data")
    command = [sys.executable, "-m", "app", "serve", "--port", "0", "--data-dir", first.data_dir]
    second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert second.returncode == 1
    assert "another sketchd is using the data directory" in second.stderr
    assert "Traceback" not in second.stderr
    assert httpx.get(f"{first.url}/healthz").json()["status"] == "ok"


def test_a_site_needs_its_id(spawn):
    with pytest.raises(StartupError, match="--site-id"):
        spawn("site", "--upstream", "http://127.0.0.1:1")


@pytest.mark.long
def test_a_site_takes_its_specs_from_the_host_and_pushes_at_shutdown(spawn):
    host = spawn("host")
    spec = httpx.put(host.url + HITS, json={"kind": "count_min", "seed": 7}).json()["spec"]
    site = spawn("site", "--upstream", host.url, "--site-id", "a", "--push-interval", "3600")
    assert eventually(lambda: httpx.get(site.url + HITS).json().get("spec")) == spec
    httpx.post(f"{site.url}{HITS}/insert", content="x\ny").raise_for_status()
    assert site.stop() == 0
    assert httpx.get(f"{host.url}{HITS}/export").content == sketch_of(["x", "y"], seed=7).to_bytes()
