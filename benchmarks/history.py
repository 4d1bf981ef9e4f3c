"""History beside ClickHouse, which holds the raw rows, and the memory of a year of it.

Each event is a visit: a user, a page, a country and a latency. One stream counts them in a
`hyperloglog` and a `ddsketch` by page and country.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.ipc

from app.cli.process import ServerProcess
from benchmarks.dashboard import HEADINGS, draw_a_year
from benchmarks.harness import Comparison, Rates, check, interleave, print_table, rate_of
from benchmarks.wire import Wire, encode_request, keyed, resident_megabytes

DAY = 86_400
_DAYS = 90
_COUNTRIES = 20
_USERS = 1_000_000
_EVENTS_A_REQUEST = 100_000
_ROUNDS = 3
_SETTLING_SECONDS = 5
_PAGE = "/10"
_ALL_TIERS = ["180x1m", "168x1h", "400x1d", "36x1mo"]
_TABLE = """CREATE TABLE visits (
    ts DateTime('UTC'), page LowCardinality(String), country LowCardinality(String), user String,
    ms Float64) ENGINE = MergeTree PARTITION BY toYYYYMM(ts) ORDER BY (page, ts)"""


class Shape(NamedTuple):
    groups: int
    events_a_day: int
    # The targets: the most disk as a share of the peer's, and the least speed by page.
    disk_share: float
    by_page: float


FEW_GROUPS = Shape(4000, 2_000_000, 1 / 5, 3)
MANY_GROUPS = Shape(100_000, 500_000, 1 / 2, 1)


class _Visits:
    """Pages and countries are drawn in proportion to 1/n, and users evenly."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._chance = shape, np.random.default_rng(1)
        counts = {"page": shape.groups // _COUNTRIES, "country": _COUNTRIES, "user": _USERS}
        forms = {"page": "/{}", "country": "C{}", "user": "user-{}"}
        self._texts = {
            field: pyarrow.array(map(forms[field].format, range(count)))
            for field, count in counts.items()
        }

    def _skewed(self, field: str, count: int) -> Any:
        texts = self._texts[field]
        reached = (1 / np.arange(1, len(texts) + 1)).cumsum()
        return texts.take(reached.searchsorted(self._chance.uniform(0, reached[-1], count)))

    def requests(self, days: range) -> Iterator[bytes]:
        """Arrow bodies in order of time. A day is given as so many days before today."""
        today, count = time.time() // DAY * DAY, _EVENTS_A_REQUEST
        seconds = DAY * count // self._shape.events_a_day
        for day in days:
            for start in range(0, DAY, seconds):
                times = today - day * DAY + start + np.arange(count) * seconds // count
                columns = {
                    "ts": times.astype(np.int64),
                    "page": self._skewed("page", count),
                    "country": self._skewed("country", count),
                    "user": self._texts["user"].take(self._chance.integers(0, _USERS, count)),
                    "ms": self._chance.lognormal(3, 1, count).round(1),
                }
                table, sink = pyarrow.table(columns), pyarrow.BufferOutputStream()
                with pyarrow.ipc.new_stream(sink, table.schema) as writer:
                    writer.write_table(table)
                yield sink.getvalue().to_pybytes()


def _create(wire: Wire, tiers: list[str]) -> None:
    shared = {"labels": ["page", "country"], "window": {"tiers": tiers}}
    views = {
        "visitors": {"field": "user", "spec": {"kind": "hyperloglog", **shared}},
        "latency": {"field": "ms", "spec": {"kind": "ddsketch", **shared}},
    }
    wire.ask("PUT", "/v1/streams/web", {"time": "ts", "views": views})


def _post(wire: Wire, body: bytes) -> float:
    """The seconds that a durable write of the events takes."""
    form = "application/vnd.apache.arrow.stream"
    request = keyed(encode_request("POST", "/v1/streams/web/events", body, Content_Type=form))
    began = time.perf_counter()
    check(b"warning" not in wire.send(request), "a view overflowed")
    return time.perf_counter() - began


def _disk_bytes(folder: Path) -> int:
    return sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())


def _settled_bytes(folder: Path) -> int:
    """A server gives its free pages back once it has had no write for a few seconds."""
    before, size = None, _disk_bytes(folder)
    while size != before:
        time.sleep(_SETTLING_SECONDS)
        before, size = size, _disk_bytes(folder)
    return size


class _ClickHouse:
    """chDB on one thread. It syncs each insert, as sketchd does."""

    def __init__(self, folder: Path) -> None:
        # Its library is large, so it is loaded only for this part.
        self._session = import_module("chdb.session").Session(str(folder / "clickhouse"))
        self._file = folder / "visits.arrow"
        self.rows("SET max_threads = 1, max_insert_threads = 1")
        self.rows(f"{_TABLE} SETTINGS fsync_after_insert = 1, fsync_part_directory = 1")

    def rows(self, sql: str) -> list[list[str]]:
        text = str(self._session.query(sql, "TabSeparated") or "")
        return [line.split("\t") for line in text.splitlines()]

    def insert(self, body: bytes) -> float:
        self._file.write_bytes(body)
        began = time.perf_counter()
        self.rows(f"INSERT INTO visits SELECT * FROM file('{self._file}', ArrowStream)")
        return time.perf_counter() - began

    def settled_bytes(self) -> int:
        """Its size once every month is merged into one part, which is its best."""
        self.rows("OPTIMIZE TABLE visits FINAL")
        return int(self.rows("SELECT sum(bytes_on_disk) FROM system.parts WHERE active")[0][0])

    def close(self) -> None:
        self._session.close()


class _Question(NamedTuple):
    work: str
    path: str
    sql: str
    target: float


def _questions(shape: Shape) -> list[_Question]:
    by_page = "SELECT page, {} AS x FROM visits GROUP BY page ORDER BY {} DESC LIMIT 10"
    daily = "SELECT toDate(ts) AS day, uniq(user) FROM visits {} GROUP BY day ORDER BY day"
    series = f"web:visitors/series?step=1d&from={time.time() // DAY * DAY - _DAYS * DAY:.0f}"
    return [
        _Question(
            "Top pages by visitors",
            "web:visitors/distinct?by=page&limit=10",
            by_page.format("uniq(user)", "x"),
            shape.by_page,
        ),
        _Question(
            "p99 by page",
            "web:latency/quantiles?q=0.99&by=page&order=total&limit=10",
            by_page.format("quantile(0.99)(ms)", "count()"),
            shape.by_page,
        ),
        _Question("Daily visitors of the site", series, daily.format(""), 10),
        _Question(
            "Daily visitors of one page",
            f"{series}&where=page:{_PAGE}",
            daily.format(f"WHERE page = '{_PAGE}'"),
            0.5,
        ),
    ]


def _require_alike(work: str, ours: Any, theirs: list[list[str]]) -> None:
    """Both sides estimate, and ClickHouse's quantile is of a sample, so they differ a little."""
    rows = ours.get("groups") or ours["results"][:_DAYS]
    found = [row["results"][0]["estimate"] if "results" in row else row["estimate"] for row in rows]
    ratios = np.array(found) / [float(row[1]) for row in theirs]
    check(np.abs(ratios - 1).max() < (0.2 if "p99" in work else 0.05), work)


def _beside_clickhouse(shape: Shape, disk: list[list[str]]) -> Iterator[Comparison]:
    name, events = f"{shape.groups:,} groups", _DAYS * shape.events_a_day
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(ServerProcess(root / "data", "--keep-alive-seconds", "3600"))
        wire = stack.enter_context(Wire(server.port))
        peer = stack.enter_context(closing(_ClickHouse(root)))
        _create(wire, _ALL_TIERS[2:])
        bodies = _Visits(shape).requests(range(_DAYS, 0, -1))
        seconds = np.sum([(_post(wire, body), peer.insert(body)) for body in bodies], axis=0)
        ours, theirs = (Rates([events / each]) for each in seconds.tolist())
        yield Comparison(f"Backfill, {name}", "ClickHouse", ours, theirs, 0.5)

        sizes = _settled_bytes(root / "data"), peer.settled_bytes()
        share = sizes[0] / sizes[1]
        target = f"{shape.disk_share:g}" + ", missed" * (share > shape.disk_share)
        disk.append([name, *(f"{each / 1e6:,.0f}" for each in sizes), f"{share:.2f}", target])
        for work, path, sql, least in _questions(shape):
            asks: list[Callable[[], Any]] = [
                partial(wire.ask, "GET", f"/v1/sketches/{path}"),
                partial(peer.rows, sql),
            ]
            _require_alike(work, *(ask() for ask in asks))
            ours, theirs = interleave(_ROUNDS, *(partial(rate_of, 1, ask) for ask in asks))
            yield Comparison(f"{work}, {name}", "ClickHouse", ours, theirs, least)


def beside_clickhouse(words: list[str]) -> list[Comparison]:
    disk: list[list[str]] = []
    found = [
        each for shape in (MANY_GROUPS, FEW_GROUPS) for each in _beside_clickhouse(shape, disk)
    ]
    print_table(
        "History on disk", ["Shape", "sketchd, MB", "ClickHouse, MB", "Share", "Target"], disk
    )
    return found


def rolling(words: list[str]) -> list[Comparison]:
    """Rolling visitors for each of 90 days, in one request and in one request for each day."""
    found, today = [], int(time.time()) // DAY * DAY
    ends = range(today - (_DAYS - 1) * DAY, today + 1, DAY)
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        wire = stack.enter_context(Wire(stack.enter_context(ServerProcess(root / "data")).port))
        _create(wire, _ALL_TIERS[2:])
        for body in _Visits(FEW_GROUPS._replace(events_a_day=_EVENTS_A_REQUEST)).requests(
            range(_DAYS + 30, 0, -1)
        ):
            _post(wire, body)

        def at_once(days: int, of: str) -> list[int]:
            asked = f"step=1d&rolling={days}d&from={ends[0] - DAY}&to={today}{of}"
            points = wire.ask("GET", f"/v1/sketches/web:visitors/series?{asked}")["results"]
            return [each["estimate"] for each in points]

        def one_by_one(days: int, of: str) -> list[int]:
            spans = (f"from={end - days * DAY}&to={end}{of}" for end in ends)
            paths = (f"/v1/sketches/web:visitors/distinct?{each}" for each in spans)
            return [wire.ask("GET", path)["estimate"] for path in paths]

        for work, days, of in (
            ("Weekly visitors", 7, ""),
            ("Monthly visitors", 30, ""),
            ("Monthly visitors of one page", 30, f"&where=page:{_PAGE}"),
        ):
            asks = [partial(ask, days, of) for ask in (at_once, one_by_one)]
            check(asks[0]() == asks[1](), work)
            rates = interleave(_ROUNDS, *(partial(rate_of, 1, ask) for ask in asks))
            found.append(Comparison(f"{work}, for 90 days", "A request a day", rates[0], rates[1]))
    return found


def _restart_seconds(server: ServerProcess, at: int) -> float:
    """From a launch after SIGKILL until a question and a write of that time have been answered."""
    event = b'{"ts": %d, "page": "/", "country": "C0", "user": "u", "ms": 1}' % at
    server.kill()
    began = time.perf_counter()
    with Wire(server.start().port) as wire:
        wire.ask("GET", f"/v1/sketches/web:visitors/distinct?from={at - DAY}&to={at}")
        wire.send(keyed(encode_request("POST", "/v1/streams/web/events", event)))
    return time.perf_counter() - began


def a_year(words: list[str]) -> None:
    """400 days of the many groups, in all four tiers, at default settings.

    A restart loads the open month, whose size depends on the date. So each history ends on the last
    day of a month, when that is largest. The longest is also drawn as a dashboard.
    """
    visits, rows, last = _Visits(MANY_GROUPS), [], time.gmtime().tm_mday
    at = int(time.time()) - last * DAY
    for days in (0, 40, 400):
        with tempfile.TemporaryDirectory() as root, ServerProcess(Path(root, "data")) as server:
            with Wire(server.port) as wire:
                _create(wire, _ALL_TIERS)
                bodies = visits.requests(range(last + days - 1, last - 1, -1))
                seconds = sum(_post(wire, body) for body in bodies)
            most = resident_megabytes(server.pid, peak=True)
            restart = _restart_seconds(server, at)
            disk = _settled_bytes(server.data_dir) / 1e6
            if days > 365:
                print_table("A year's dashboard", HEADINGS, draw_a_year(server.url, "web"))
        rows.append([str(days), f"{seconds:.0f}", f"{most:.0f}", f"{disk:.0f}", f"{restart:.2f}"])
    print_table(
        "A year of history",
        ["Days", "Fill, s", "Peak resident, MB", "Disk, MB", "Restart, s"],
        rows,
    )
