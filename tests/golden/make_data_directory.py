"""Writes the data directory of a new schema version: `python -m tests.golden.make_data_directory`.

It holds every shape, each with a snapshot, a log of every operation, and sites' shares.
"""

import base64
import hashlib
import json
from pathlib import Path

from fastapi.testclient import TestClient

import sketchcore
from app.http.application import Application
from app.settings import Settings
from app.storage.sqlite.storage import SCHEMA_VERSION
from tests.support.kinds import SHAPES, fit, stream

directory = Path(__file__).parent / f"data-v{SCHEMA_VERSION}"
directory.mkdir()
digests = {}
with TestClient(Application(Settings(data_dir=directory))) as api:
    for label, spec in SHAPES.items():
        path = f"/v1/sketches/{label}"
        sketch = sketchcore.create(spec)
        sketch.insert(*stream(1, 40, spec))
        data = sketch.to_bytes()
        odd = {"items_base64": [base64.b64encode(fit(spec, b"\xff")).decode()], "weights": [2**40]}
        a, b = fit(spec, ["a", "b"])
        calls = [
            ("PUT", "", {"content": data}),
            ("POST", "/merge", {"content": data}),
            ("POST", "/insert", {"content": f"{a}\r\n \n{b}", "headers": {"Idempotency-Key": "k"}}),
            ("POST", "/insert", {"json": odd}),
            ("PUT", "/sites/a?epoch=e&version=1", {"content": data}),
            ("PUT", "/sites/b?epoch=e&version=1", {"content": data}),
            ("DELETE", "/sites/b", {}),
        ]
        if sketch.linear:
            calls += [
                ("POST", "/delete", {"content": a}),
                ("POST", "/delete", {"json": {"items": [b]}}),
            ]
        for method, route, options in calls:
            api.request(method, path + route, **options).raise_for_status()
        digests[label] = hashlib.sha256(api.get(f"{path}/export").content).hexdigest()
for transient in ("sketchd.lock", "sketchd.marker"):
    (directory / transient).unlink(missing_ok=True)
(directory / "exports.json").write_text(json.dumps(digests, indent=1) + "\n")
