"""What idle sketches cost a site's check-in, and its full comparison after a restart."""

import selectors
import socket
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import sketchcore
from app.cli.process import ServerProcess
from app.ledger.log import exact_total
from app.ledger.shares import checksum_of
from app.sites.messages import HeldEpoch, HostSketch
from app.sites.site.offers import Remote
from app.storage.records import Change, Listing, Share, Snapshot
from app.storage.sqlite.storage import SQLiteStorage
from benchmarks.harness import check, print_table
from benchmarks.wire import Wire

_SITE = "north"
_ROUTE = f"/{_SITE}"
_A_COMMIT = 20_000
_IDLE_CHECK_INS = 200
_PAGE_BYTES = 2000  # a check-in of more is about some sketches
_PATIENCE_SECONDS = 1800


def _build(root: Path, count: int, words: list[str]) -> None:
    """A host and a site that are in step: each sketch has five keys, pushed at version 1."""
    sketch = sketchcore.create({"kind": "hyperloglog"})
    spec, empty = sketch.spec, sketch.to_bytes()
    sketch.insert(words[:5])
    data, total, now = sketch.to_bytes(), exact_total(sketch), time.time()
    checksum = checksum_of(data)
    with (
        closing(SQLiteStorage(root / "host")) as host,
        closing(SQLiteStorage(root / "site")) as site,
    ):
        for start in range(0, count, _A_COMMIT):
            above, below = Change(), Change()
            for number in range(start, min(start + _A_COMMIT, count)):
                name, theirs, ours = f"user:{number:07}", f"a{number:015x}", f"b{number:015x}"
                share = Share(_SITE, ours, 1, now, total, checksum=checksum, data=data)
                above.created.append(Listing(theirs, name, spec, now, {"owner": host.server_id}, 0))
                above.snapshots.append((theirs, Snapshot(1, 0, empty)))
                above.shares.append((theirs, share))
                held = HeldEpoch(
                    epoch=ours, version=1, state="open", relay=False, checksum=checksum
                )
                seen = HostSketch(id=theirs, name=name, spec=spec, holdings=[held])
                remote = Remote(_SITE, site.server_id, _ROUTE, seen)
                link = {
                    "owner": site.server_id,
                    "host_sketch_id": theirs,
                    "route": _ROUTE,
                    "offered": 1,
                    "offered_checksum": checksum,
                    "acknowledged": 1,
                    "settled": remote.digest(1),
                }
                below.created.append(Listing(ours, name, spec, now, link, 0))
                below.snapshots.append((ours, Snapshot(1, 1, data)))
            host.commit([above])
            site.commit([below])


class _Tap:
    """Passes a site's connections on to its host, and notes each check-in's time and bytes."""

    def __init__(self, port: int) -> None:
        self._host_port = port
        self._listening = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listening.getsockname()[1]}"
        self.sizes: list[int] = []  # both ways, with headers
        self.times: list[float] = []
        self._is_open = True
        self._thread = threading.Thread(target=self._relay)
        self._thread.start()

    def _relay(self) -> None:
        with ExitStack() as stack, selectors.DefaultSelector() as selector:
            selector.register(stack.enter_context(self._listening), selectors.EVENT_READ)
            while self._is_open:
                for key, _ in selector.select(0.1):
                    if key.data is None:
                        site = stack.enter_context(self._listening.accept()[0])
                        host = stack.enter_context(Wire(self._host_port)).socket
                        site.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        selector.register(site, selectors.EVENT_READ, (site, host))
                        selector.register(host, selectors.EVENT_READ, (host, site))
                    elif not self._pass_on(*key.data):
                        selector.unregister(key.fileobj)

    def _pass_on(self, source: socket.socket, target: socket.socket) -> bool:
        with suppress(OSError):
            if data := source.recv(2**20):
                if data.startswith(b"POST "):
                    self.times.append(time.perf_counter())
                    self.sizes.append(0)
                self.sizes[-1] += len(data)
                target.sendall(data)
                return True
            target.shutdown(socket.SHUT_WR)
        return False

    def wait_until_idle(self, check_ins: int) -> None:
        """Until so many more check-ins in a row have been about no sketch."""
        first, deadline = len(self.sizes), time.monotonic() + _PATIENCE_SECONDS
        while len(self.sizes) < first + check_ins or max(self.sizes[-check_ins:]) > _PAGE_BYTES:
            check(time.monotonic() < deadline, "the site comes to rest")
            time.sleep(0.01)

    def close(self) -> None:
        self._is_open = False
        self._thread.join()


def _cpu_seconds(server: ServerProcess) -> float:
    threads = Path(f"/proc/{server.pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in threads) / 1e9


def _measure(count: int, words: list[str]) -> list[str]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        _build(root, count, words)
        host = stack.enter_context(ServerProcess(root / "host"))
        tap = stack.enter_context(closing(_Tap(host.port)))
        options = ("--upstream", tap.url, "--site-id", _SITE, "--push-interval", "0.02")
        site = stack.enter_context(ServerProcess(root / "site", *options))
        tap.wait_until_idle(10)
        pages = [index for index, size in enumerate(tap.sizes) if size > _PAGE_BYTES]
        comparing, compared_bytes = tap.times[pages[-1] + 1] - tap.times[0], sum(tap.sizes)

        first, before = len(tap.sizes), [_cpu_seconds(each) for each in (site, host)]
        tap.wait_until_idle(_IDLE_CHECK_INS)
        idle = len(tap.sizes) - first
        site_cpu, host_cpu = (
            1000 * (_cpu_seconds(each) - began) / idle
            for each, began in zip((site, host), before, strict=True)
        )
        with Wire(site.port) as wire:
            status = wire.ask("GET", "/v1/upstream")
        check(not any(status[key] for key in ("pushes", "error", "problems")), "it was in step")
        figures = (count, tap.sizes[-2], site_cpu, host_cpu, comparing, compared_bytes / count)
    return list(map(format, figures, (",", ",", ".2f", ".2f", ".2f", ".0f")))


def run(words: list[str], counts: Sequence[int] = (1000, 100_000, 1_000_000)) -> None:
    headings = [
        "Idle sketches",
        "Idle check-in, bytes",
        "Site's CPU, ms",
        "Host's CPU, ms",
        "In step after a restart, s",
        "Compared, bytes each",
    ]
    rows = [_measure(count, words) for count in counts]
    print_table("A site's check-ins", headings, rows)
