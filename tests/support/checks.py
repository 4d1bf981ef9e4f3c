import time
from contextlib import suppress

import sketchcore


def sketch_of(items, weights=None, **spec):
    sketch = sketchcore.create({"kind": "count_min"} | spec)
    sketch.insert(items, weights)
    return sketch


def assert_problem(response, status, code, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert (body["status"], body["code"]) == (status, code)
    for word in words:
        assert word in body["detail"]


def files_holding(directory, text):
    """A running server may rename a file during the search, which then starts again."""
    while True:
        with suppress(FileNotFoundError):
            files = [each for each in directory.iterdir() if each.is_file()]
            return [each for each in files if text.encode() in each.read_bytes()]
        assert directory.exists()


def eventually(condition, seconds=30):
    """Wait for a truthy result, and return it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def fall_silent(http, site, seconds, server=""):
    """Check in as a region does whose stalest site was last heard from so long ago."""
    report = {"server_id": site, "lag_seconds": seconds, "scope": {}}
    http.post(f"{server}/v1/sites/{site}/check-in", json=report).raise_for_status()
