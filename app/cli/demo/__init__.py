"""`sketchd demo`: a host and three sites as real processes, whose result is checked.

With --stay they keep counting, and also take a stream of made-up web requests for the dashboard.
"""

import itertools
import re
import signal
import sys
import sysconfig
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
from rich.console import Console
from rich.table import Table

import sketchcore
from app.cli.demo.shop import DEFINITION, HISTORY_DAYS, STREAM, Batch, Shop
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.process import ServerProcess
from app.errors import StartupError
from app.readers.archives import DAMAGE, members
from app.readers.options import FileError
from app.readers.text import TextError, to_utf8
from sketchcore.core.base import AnySketch

_SITES = ("north", "south", "west")
_SKETCH = "/v1/sketches/words"
_RESET_SKETCH = "/v1/sketches/words-since-reset"
_STREAM = f"/v1/streams/{STREAM}"
_BATCH = 100_000
_WORD = re.compile(r"[^\W\d_]{1,200}")
_MORE_SKETCHES = {
    "common-words": {"kind": "space_saving", "capacity": 100},
    "skew": {"kind": "ams"},
    "vocabulary": {"kind": "kmv"},
    "word-count": {"kind": "morris"},
}
_TRICKLE = (500, 300, 200)  # words a round, at each site
_ROUND_SECONDS = 0.5

console = Console(highlight=False, soft_wrap=True)


def run_demo(files: list[Path], stay: bool) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the servers are stopped too
    if hasattr(signal, "SIGHUP"):  # They outlive their terminal, since to them it means reload.
        signal.signal(signal.SIGHUP, lambda *_: sys.exit(1))
    texts = map(_text_of, files) if files else _standard_library()
    words = [sys.intern(word) for text in texts for word in _WORD.findall(text.lower())]
    if not words:
        raise CommandError("the files hold no words", BAD_USAGE)
    source = f"{len(files)} file(s)" if files else "Python's standard library"
    console.print(f"Read {len(words):,} words from {source}.")

    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sketchd-demo-")))
        http = stack.enter_context(httpx.Client(timeout=60, trust_env=False))
        try:
            host, sites = _start(stack, root, http)
            _count_and_check(http, host, sites, words)
            _reset_and_check(http, host, sites, words)
            if stay:
                with suppress(KeyboardInterrupt):
                    _keep_counting(http, host, sites, words)
        except (StartupError, httpx.HTTPError) as error:
            raise CommandError(str(error)) from None


def _standard_library() -> Iterator[str]:
    root = Path(sysconfig.get_path("stdlib"))
    skipped = {"site-packages", "dist-packages", "test", "idle_test"}
    for path in sorted(root.rglob("*.py")):
        if skipped.isdisjoint(path.relative_to(root).parts):
            yield path.read_text("utf-8", "replace")  # a few modules declare another encoding


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return "\n".join(to_utf8(each.stream.read()).decode() for each in members("", file))
    except TextError as error:
        problem = f"{error.problem}; save it as UTF-8"
    except (OSError, FileError, *DAMAGE) as error:
        problem = str(error)
    raise CommandError(f"cannot read {path}: {problem}", BAD_USAGE)


def _start(stack: ExitStack, root: Path, http: httpx.Client) -> tuple[str, list[str]]:
    host = stack.enter_context(ServerProcess(root / "host"))
    spec = (
        http.put(host.url + _SKETCH, json={"kind": "count_min"}).raise_for_status().json()["spec"]
    )
    kernel = http.get(f"{host.url}/healthz").json()["kernel"]
    console.print(f"Host at {host.url} ({kernel} kernel): {spec['depth']} x {spec['width']} table.")
    options = ("--upstream", host.url, "--push-interval", "1")
    sites = [ServerProcess(root / name, *options, "--site-id", name).launch() for name in _SITES]
    for site in sites:
        stack.callback(site.stop)
    for name, site in zip(_SITES, sites, strict=True):
        console.print(f"Site {name} at {site.wait_until_ready().url}.")
    return host.url, [site.url for site in sites]


def _send(http: httpx.Client, url: str, words: list[str]) -> tuple[int, int]:
    """Returns the bytes sent, and what they would be under gzip."""
    plain = packed = 0
    for start in range(0, len(words), _BATCH):
        body = "\n".join(words[start : start + _BATCH]).encode() + b"\n"
        http.post(url, content=body, headers={"Content-Type": "text/plain"}).raise_for_status()
        plain += len(body)
        packed += len(zlib.compress(body))
    return plain, packed


def _count_and_check(http: httpx.Client, host: str, sites: list[str], words: list[str]) -> None:
    third = -(-len(words) // 3)
    deleted = words[: len(words) // 10]
    sent = [
        _send(http, f"{site}{_SKETCH}/insert", words[index * third : (index + 1) * third])
        for index, site in enumerate(sites)
    ]
    sent.append(_send(http, f"{sites[-1]}{_SKETCH}/delete", deleted))
    console.print(
        f"Each site counted a third. Then {_SITES[-1]} deleted {len(deleted):,} words "
        f"that {_SITES[0]} had counted."
    )

    net = words[len(deleted) :]
    expected = sketchcore.create(http.get(host + _SKETCH).json()["spec"])
    expected.insert(net)
    _wait_until_equal(http, host + _SKETCH, expected, "all the rows")
    console.print(
        "\n[bold green]The host's table equals one sketch of all the rows, byte for byte"
        f"[/] ({len(expected.to_bytes()):,} bytes).\n"
    )

    _show_estimates(http, host, Counter(net))
    links = [http.get(f"{site}/v1/upstream").json() for site in sites]
    pushed, pushes = (sum(link[field] for link in links) for field in ("pushed_bytes", "pushes"))
    plain, packed = map(sum, zip(*sent, strict=True))
    console.print(f"\nThe sites pushed {pushed:,} bytes in {pushes} pushes.")
    console.print(
        f"Forwarding the rows would have cost {plain:,} bytes ({plain / pushed:.1f} times as "
        f"much), or {packed:,} compressed."
    )


def _wait_for(condition: Callable[[], bool], failure: str) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise CommandError(failure)
        time.sleep(0.1)


def _wait_until_equal(http: httpx.Client, url: str, expected: AnySketch, what: str) -> None:
    _wait_for(
        lambda: http.get(f"{url}/export").content == expected.to_bytes(),
        f"the host's sketch differs from one sketch of {what}",
    )


def _reset_and_check(http: httpx.Client, host: str, sites: list[str], words: list[str]) -> None:
    """This uses a distinct counter, since that cannot subtract what the host had before."""
    spec = {"kind": "hyperloglog"}

    def count(some: list[str], what: str) -> float:
        for index, site in enumerate(sites):
            _send(http, f"{site}{_RESET_SKETCH}/insert", some[index :: len(sites)])
        expected = sketchcore.create(spec)
        expected.insert(some)
        _wait_until_equal(http, host + _RESET_SKETCH, expected, what)
        return expected.distinct().estimate

    for server in (host, *sites):
        http.put(server + _RESET_SKETCH, json=spec).raise_for_status()
    earlier = words[:_BATCH]
    senders = min(len(sites), len(earlier))
    before = count(earlier, "the words before the reset")
    # What a site has yet to push at a reset counts as later, so each must have pushed.
    _wait_for(
        lambda: len(http.get(f"{host}{_RESET_SKETCH}/sites").json()["sites"]) == senders,
        "a site has not pushed",
    )
    http.post(f"{host}{_RESET_SKETCH}/reset").raise_for_status()
    after = count(earlier[: len(earlier) // 200 + 1], "the words since the reset")
    console.print(
        f"\nThe host reset a count of {before:,.0f} distinct words, and the sites counted on at "
        f"once. [bold green]It holds just the {after:,.0f} that came after the reset.[/]"
    )


def _keep_counting(http: httpx.Client, host: str, sites: list[str], words: list[str]) -> None:
    for server, (name, spec) in itertools.product([host, *sites], _MORE_SKETCHES.items()):
        http.put(f"{server}/v1/sketches/{name}", json=spec).raise_for_status()
    paths = [_SKETCH, *(f"/v1/sketches/{name}" for name in _MORE_SKETCHES)]
    shop = Shop()
    _fill_and_check(http, host, sites, shop)
    console.print(f"\nThe sites keep counting. Watch at {host}/ and stop with Ctrl-C.")
    console.print(f"They also count the shop's requests. Dashboard: {host}/#/streams/{STREAM}")
    stream = itertools.cycle(words)
    while True:
        for site, size in zip(sites, _TRICKLE, strict=True):
            batch = list(itertools.islice(stream, size))
            for path in paths:
                with _unless_refused():
                    _send(http, f"{site}{path}/insert", batch)
        with _unless_refused():
            _send_events(http, sites, shop.latest())
        time.sleep(_ROUND_SECONDS)


@contextmanager
def _unless_refused() -> Iterator[None]:
    """Whoever watches may drop a sketch or the stream, or make another of its name."""
    try:
        yield
    except httpx.HTTPStatusError as error:
        if not error.response.is_client_error:
            raise


def _send_events(http: httpx.Client, sites: list[str], batches: Iterable[Batch]) -> int:
    """Returns the number of requests that the events stand for."""
    requests = 0
    for batch in batches:
        url = f"{sites[_SITES.index(batch.region)]}{_STREAM}/events"
        http.post(url, content=batch.csv, headers={"Content-Type": "text/csv"}).raise_for_status()
        requests += batch.requests
    return requests


def _fill_and_check(http: httpx.Client, host: str, sites: list[str], shop: Shop) -> None:
    console.print(
        f"\nSending the sites a weighted sample of a made-up shop's last {HISTORY_DAYS} days."
    )
    http.put(host + _STREAM, json=DEFINITION).raise_for_status()
    _wait_for(
        lambda: all(http.get(site + _STREAM).is_success for site in sites),
        "a site has not taken the stream from its host",
    )
    requests = _send_events(http, sites, shop.history())

    def has_arrived() -> bool:
        if any(http.get(f"{site}/v1/upstream").json()["waiting"] for site in sites):
            return False
        total = http.get(f"{host}/v1/sketches/{STREAM}:pages/total").raise_for_status()
        return bool(total.json()["estimate"] == requests)

    _wait_for(has_arrived, "the host's count of requests differs from what the sites were sent")
    console.print(
        f"[bold green]The host counts all the {requests:,} requests that it stands for.[/]\n"
        "Look for a sale 38 days ago, a new page 6 days ago, an outage 3 days ago, and a view "
        "that is filling up."
    )


def _show_estimates(http: httpx.Client, host: str, exact: Counter[str]) -> None:
    ranked = [word for word, _ in exact.most_common()]
    items = [ranked[rank] for rank in (0, 1, 2, 9, 29, 99, 299, 999, 9999) if rank < len(ranked)]
    answer = http.post(f"{host}{_SKETCH}/query", json={"items": items}).json()
    table = Table("word", box=None, header_style="bold")
    for heading in ("exact", "estimate", "lower", "upper", "within"):
        table.add_column(heading, justify="right")
    for row in answer["results"]:
        truth = exact[row["item"]]
        figures = (truth, row["estimate"], row["lower"], row["upper"])
        within = "yes" if row["lower"] <= truth <= row["upper"] else "no"
        table.add_row(row["item"], *(f"{figure:,}" for figure in figures), within)
    console.print(table)
    console.print(f"Each pair of bounds holds with chance {answer['confidence']:.1%}.")
