"""Has release 06f449b write a host's and a site's data, and leaves both as a kill does.

`python -m tests.golden.released_data` packs them, with a backup, as release-06f449b/data.tar.xz.
"""

import base64
import hashlib
import json
import os
import signal
import tarfile
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import httpx

from benchmarks.release import Release
from tests.support.checks import eventually

GOLDEN = Path(__file__).parent / "release-06f449b"
SITE = "north"
WINDOW = {"bucket_seconds": 3600, "buckets": 48}
_SMALL = {"heavy_hitters": {"phi": 0.2, "max_key_bytes": 16}, "bloom": {"capacity": 500}}
_LAST_KEY = "271828182845"


def connect(url):
    return httpx.Client(base_url=url, timeout=90, verify=False, trust_env=False)


def ask(http, path, method="GET", **options):
    reply = http.request(method, f"/v1/sketches{path}", **options)
    assert reply.is_success, f"{method} {path}: {reply.text}"
    return reply


def digest(http, name, **parameters):
    return hashlib.sha256(ask(http, f"/{name}/export", params=parameters).content).hexdigest()


def state_of(http):
    """What a server holds, as far as it can be seen from outside."""
    state = {}
    for sketch in ask(http, "", params={"limit": 1000}).json()["sketches"]:
        name = sketch["name"]
        sites = ask(http, f"/{name}/sites").json()["sites"]
        state[name] = {
            "spec": sketch["spec"],
            "created_at": sketch["created_at"],
            "export": digest(http, name),
            "shares": {
                each["site"]: [
                    each["epoch"],
                    each["version"],
                    digest(http, name, site=each["site"]),
                ]
                for each in sites
            },
        }
    return state


def repeat(http, receipt):
    headers = {"Idempotency-Key": receipt["key"], "Content-Type": "application/json"}
    return ask(http, receipt["path"], "POST", content=receipt["body"], headers=headers).json()


def _with_receipt(http, path, key, **document):
    receipt = {"path": path, "key": key, "body": json.dumps(document)}
    return receipt | {"reply": repeat(http, receipt)}


def _specs(http):
    kinds = [each["kind"] for each in http.get("/v1/kinds").json()["kinds"]]
    specs = {kind: {"kind": kind, **_SMALL.get(kind, {})} for kind in kinds}
    specs["tracked"] = {"kind": "count_min", "width": 64, "depth": 3, "track": 12}
    specs["expiring"] = {"kind": "hyperloglog", "ttl_seconds": 30 * 86_400}
    for name in ("tracked", "hyperloglog", "space_saving", "ddsketch"):
        specs[f"window:{name}"] = specs[name] | {"window": WINDOW}
    return specs


def _fill(http, name, spec):
    """Every operation that is stored. The keys are numbers' text, which every kind takes."""
    path = f"/{name}"
    supports = ask(http, path, "PUT", json=spec).json()["supports"]
    ask(http, f"{path}/insert", "POST", content="404")
    ask(http, f"{path}/reset", "POST")
    ask(http, f"{path}/insert", "POST", content="\n".join(str(n * n % 97) for n in range(300)))
    if "window" in spec:
        ask(http, f"{path}/insert", "POST", content="5", params={"at": time.time() - 5 * 3600})
    data = ask(http, f"{path}/export").content
    ask(http, f"{path}/merge", "POST", content=data)
    for site, epoch in (("pushed", "first"), ("pushed", "second"), ("retired", "first")):
        ask(http, f"{path}/sites/{site}?epoch={epoch}&version=3", "PUT", content=data)
    ask(http, f"{path}/sites/retired", "DELETE")
    if "quantiles" in supports:
        ask(http, f"{path}/insert", "POST", json={"values": [0.25, -3e5]})
    else:
        odd = {"items_base64": [base64.b64encode(b"\xff\n").decode()], "weights": [2**40]}
        ask(http, f"{path}/insert", "POST", json=odd)
    if spec["kind"] in ("count_min", "count_sketch", "ams", "sparse_recovery", "ddsketch"):
        ask(http, f"{path}/delete", "POST", json={"items": ["1"]})
    return _with_receipt(http, f"{path}/insert", "early", items=["7", "8"], weights=[2, 3])


def _write_last(http, names):
    """Small writes, which on SQLite stay in the journal."""
    return [_with_receipt(http, f"/{name}/insert", "last", items=[_LAST_KEY]) for name in names]


def _require_journal_in_use(directory):
    holders = [each.name for each in directory.iterdir() if _LAST_KEY.encode() in each.read_bytes()]
    assert "sketchd.db-recent" in holders, holders


def site_options(host_url):
    return "--upstream", host_url, "--site-id", SITE, "--push-interval", "0.1"


def has_arrived(host, site_digests):
    """Whether the host's shares of the site are these."""

    def share(name):
        reply = host.get(f"/v1/sketches/{name}/export", params={"site": SITE})
        return hashlib.sha256(reply.content).hexdigest()

    return all(share(name) == expected for name, expected in site_digests.items())


def write(release, folder, host_env=None, site_env=None):
    """Makes `host`, `site` and `backup.db` in the folder, and returns what they must hold."""
    with ExitStack() as stack:

        def start(server):
            stack.callback(server.kill)
            return stack.enter_context(connect(server.start().url))

        host_server = release.server(folder / "host", env=host_env)
        host = start(host_server)
        specs = _specs(host)
        receipts = [_fill(host, name, spec) for name, spec in specs.items()]
        ask(host, "/dropped", "PUT", json={"kind": "kmv"})
        ask(host, "/dropped", "DELETE")

        site_server = release.server(folder / "site", *site_options(host_server.url), env=site_env)
        site = start(site_server)
        eventually(lambda: len(ask(site, "").json()["sketches"]) == len(specs), 90)
        for name in specs:
            ask(site, f"/{name}/insert", "POST", content="11\n12\n11")
        pushed = {name: digest(site, name) for name in specs}
        eventually(lambda: has_arrived(host, pushed), 90)
        site_server.kill()

        (folder / "backup.db").write_bytes(host.get("/v1/backup").raise_for_status().content)
        expected = {"backup": {"state": state_of(host), "receipts": receipts}}
        last = _write_last(host, specs)
        expected["host"] = {"state": state_of(host), "receipts": receipts + last}
        # Frozen until it is killed, so that nothing else can take its port and hear from the site.
        os.kill(host_server.pid, signal.SIGSTOP)

        # With its host away, the site counts what it will have to push after the upgrade.
        site_server.port = 0
        site = start(site_server)
        last = _write_last(site, specs)
        expected["site"] = {"state": state_of(site), "receipts": last}
    for name, env in (("host", host_env), ("site", site_env)):
        if env is None:
            _require_journal_in_use(folder / name)
    return expected | {"written_at": time.time()}


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


if __name__ == "__main__":
    GOLDEN.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "expected.json").write_text(json.dumps(write(Release(), folder)))
        with tarfile.open(GOLDEN / "data.tar.xz", "x:xz") as archive:
            for name in ("host", "site", "backup.db", "expected.json"):
                archive.add(folder / name, name, filter=_anonymous)
