"""The way of a write: who shares a commit, and who waits for whom."""

import asyncio
import errno
import random
import shutil
import threading
from contextlib import asynccontextmanager
from functools import partial

import pytest

import sketchcore
from app.errors import DiskFullError, UnknownNameError
from app.ledger.group_commit import _THREADS
from app.ledger.log import Count
from app.ledger.receipts import IdempotencyKey
from app.ledger.writes import Action
from app.service.server import running
from app.service.sketches.asking import Question
from app.service.sketches.counting import KeyWrite
from app.service.sketches.questions import Merged
from app.service.sketches.subset import WHOLE
from app.settings import Settings
from app.storage import open_storage
from app.storage.records import Change
from app.storage.sqlite import journal
from app.telemetry.metrics import Metrics
from sketchcore.core.keys import Batch
from tests.support.checks import eventually, sketch_of


class Disk:
    """Records the commits that carry writes, and can hold them up."""

    def __init__(self, storage):
        self.commits, self.is_stalled, self.moves = [], threading.Event(), threading.Event()
        self.moves.set()
        self._begin, storage.begin_commit = storage.begin_commit, self._watched_begin
        self._commit, storage.commit = storage.commit, self._watched_commit

    def _watched_begin(self, change):
        if rest := self._begin(change):
            self.commits.append([change])
            return partial(self._held, rest)
        return None

    def _watched_commit(self, changes):
        if not any(change.entries or change.snapshots for change in changes):
            return self._commit(changes)
        self.commits.append(changes)
        return self._held(partial(self._commit, changes))

    def _held(self, call):
        if not self.moves.is_set():
            self.is_stalled.set()
            self.moves.wait(60)
        return call()

    async def stall(self, write):
        self.moves.clear()
        under_way = asyncio.ensure_future(write)
        assert await asyncio.to_thread(self.is_stalled.wait, 60)
        return under_way


@pytest.fixture(params=["sqlite", "postgres"])
def serve(request, tmp_path):
    where = {"data_dir": tmp_path}
    if request.param == "postgres":
        where = {"database_url": request.getfixturevalue("database_url")}

    @asynccontextmanager
    async def server_with(names, limits=None, **spec):
        settings = Settings(**where, **(limits or {}))
        async with running(settings, open_storage(settings), Metrics()) as server:
            for name in names:
                await server.sketches.create(name, {"kind": "count_min", **spec})
            disk = Disk(server.ledger.storage)
            try:
                async with asyncio.timeout(90):
                    yield server, disk
            finally:
                disk.moves.set()

    return server_with


def in_a_loop(test):
    def run(serve):
        asyncio.run(test(serve))

    run.__name__ = test.__name__
    return run


def insert(server, name, keys, weights=None, key=None):
    idempotency_key = key and IdempotencyKey(key, repr(keys).encode())
    return server.counting.count(KeyWrite(name, Batch.of(list(keys), weights)), idempotency_key)


async def total(server, subject):
    ask = server.questions.ask(
        subject, WHOLE, Question(lambda s: (s.total(),), lambda t: {"total": t.estimate}), 1
    )
    return (await ask)["total"]


async def stored(server, name):
    server.ledger.cache.put(name, None)
    return await server.questions.export(name, WHOLE, None)


@in_a_loop
async def test_writes_to_many_names_share_one_commit_and_one_kernel_call_each(serve):
    async with serve("abc") as (server, disk):
        applied = []
        with pytest.MonkeyPatch.context() as patch:
            apply = Count.apply
            patch.setattr(Count, "apply", lambda op, s: (applied.append(op), apply(op, s))[1])
            writes = [insert(server, name, key) for key in "xyz" for name in "abc"]
            assert await asyncio.gather(*writes) == [{"applied": 1}] * 9
        assert (len(disk.commits), len(applied)) == (1, 3)
        assert await stored(server, "b") == sketch_of(list("xyz")).to_bytes()


@in_a_loop
async def test_one_callers_mistake_fails_only_that_caller(serve):
    async with serve("a") as (server, _):
        await insert(server, "a", "x", [2**63 - 4])
        writes = [insert(server, "a", keys) for keys in ("p", "qqq", "rs")]
        outcomes = await asyncio.gather(*writes, insert(server, "no", "x"), return_exceptions=True)
        assert [type(each) for each in outcomes] == [
            dict,
            sketchcore.CountOverflowError,
            dict,
            UnknownNameError,
        ]
        expected = sketch_of(list("xprs"), [2**63 - 4, 1, 1, 1])
        assert await stored(server, "a") == expected.to_bytes()


@in_a_loop
async def test_repeats_in_one_commit_count_once(serve):
    async with serve("a") as (server, _):
        await asyncio.gather(*(insert(server, "a", key, key=key) for key in "xyxzy"))
        await asyncio.gather(*(insert(server, "a", key, key=key) for key in "zw"))
        assert await stored(server, "a") == sketch_of(list("xyzw")).to_bytes()


@in_a_loop
async def test_a_write_that_breaks_half_way_leaves_no_trace_on_its_commit(serve):
    def breaks(transaction):
        transaction.edit("a").apply(Count(Batch.of(["half"])))
        raise RuntimeError("a bug")

    async def broken():
        await server.ledger.write(Action(["a"], breaks))

    async with serve("ab") as (server, _):
        writes = [insert(server, "a", "x"), broken(), insert(server, "b", "y")]
        outcomes = await asyncio.gather(*writes, return_exceptions=True)
        assert [type(each) for each in outcomes] == [dict, RuntimeError, dict]
        assert [await total(server, name) for name in "ab"] == [1, 1]
        assert await stored(server, "a") == sketch_of("x").to_bytes()


@in_a_loop
async def test_a_stalled_disk_holds_up_only_the_sketch_that_is_being_written(serve):
    async with serve("abc") as (server, disk):
        await insert(server, "b", "x")
        await insert(server, "c", "xy")
        server.ledger.cache.put("c", None)
        write = await disk.stall(insert(server, "a", "x"))
        read = asyncio.ensure_future(total(server, "a"))
        assert [await total(server, name) for name in "bc"] == [1, 2]
        assert not (write.done() or read.done())
        disk.moves.set()
        assert (await write, await read) == ({"applied": 1}, 1)


@in_a_loop
async def test_a_query_does_not_wait_for_its_sketchs_snapshot(serve):
    keys = [f"{number:060}" for number in range(10_000)]
    async with serve("a", width=20_000) as (server, disk):
        await insert(server, "a", "x")
        write = await disk.stall(insert(server, "a", keys))
        assert disk.commits[-1][0].snapshots
        later = asyncio.ensure_future(insert(server, "a", "y"))
        assert [await total(server, "a") for _ in range(3)] == [1, 1, 1]
        disk.moves.set()
        await asyncio.gather(write, later)
        assert await total(server, "a") == 10_002
        assert await stored(server, "a") == sketch_of([*keys, *"xy"], width=20_000).to_bytes()


@in_a_loop
async def test_small_writes_to_a_large_sketch_still_get_its_log_trimmed(serve):
    async with serve("ab", width=60_000) as (server, _):
        for _ in range(75):
            writes = [KeyWrite(name, Batch.of(["k" * 8000] * 10)) for name in "ab"]
            await server.counting.count_all(writes)
        entries = server.ledger.storage.load("a").entries
        assert sum(len(entry) for _, entry in entries) <= 60_000 * 5 * 8 + 90_000
        assert await total(server, "a") == 750


@in_a_loop
async def test_a_crowd_of_reads_and_writes_all_finish_and_see_whole_batches(serve):
    names, chance = "abcdef", random.Random(1)

    async def move():
        """Takes one from one sketch and gives it to another, so the sum stays 0."""
        giver, taker = chance.sample(names, 2)
        keys = Batch.of(["k" * 8000] * chance.choice([1, 1, 40]))
        await server.counting.count_all([KeyWrite(giver, keys, True), KeyWrite(taker, keys)])

    async def look():
        assert await total(server, Merged(tuple(names))) == 0
        await server.questions.export(chance.choice(names), WHOLE, None)

    async def caller(act):
        for _ in range(15):
            await act()

    async with serve(names, {"max_memory_bytes": 2**26}, width=15_000) as (server, _):
        await asyncio.gather(*map(caller, [move, look] * 4))
        in_memory = [await server.questions.export(name, WHOLE, None) for name in names]
        assert [await stored(server, name) for name in names] == in_memory


@in_a_loop
async def test_a_batch_must_fit_in_memory_but_a_merged_read_need_not(serve):
    names = [f"s{number}" for number in range(10)]
    async with serve(names, {"max_memory_bytes": 400_000}) as (server, _):
        with pytest.raises(sketchcore.TooLargeError, match="max_memory_bytes"):
            await server.counting.count_all([KeyWrite(name, Batch.of("x")) for name in names])
        await asyncio.gather(*(insert(server, name, "x") for name in names))
        assert await total(server, Merged(prefix="s")) == 10
        assert server.ledger.cache.nbytes <= 400_000


@in_a_loop
async def test_creates_that_race_stay_within_max_sketches(serve):
    async with serve("", {"max_sketches": 5}) as (server, _):
        sketch = sketch_of("x")
        creates = [server.sketches.create(f"c{n}", {"kind": "kmv"}) for n in range(3)]
        imports = [server.sketches.import_(f"i{n}", sketch.copy(), None) for n in range(6)]
        outcomes = await asyncio.gather(*creates, *imports, return_exceptions=True)
        created = sum(type(each) is dict for each in outcomes)
        assert 3 <= created <= 5
        assert server.ledger.storage.count() == len(server.ledger.storage.listings()) == created


class Sync:
    """Stands in for the journal's sync. Its next call waits to be let go, and may then fail."""

    def __init__(self, monkeypatch):
        self.threads, self.is_stalled, self.moves = [], threading.Event(), threading.Event()
        self.fails, self._sync = False, journal.sync_data
        monkeypatch.setattr(journal, "sync_data", self)

    def __call__(self, descriptor):
        self.threads.append(threading.current_thread().name)
        if len(self.threads) == 1:
            self.is_stalled.set()
            self.moves.wait(60)
            if self.fails:
                raise OSError(errno.EIO, "the disk failed")
        self._sync(descriptor)


@asynccontextmanager
async def journalled(directory, names=""):
    settings = Settings(data_dir=directory)
    async with asyncio.timeout(90), running(settings, open_storage(settings), Metrics()) as server:
        for name in names:
            await server.sketches.create(name, {"kind": "count_min"})
        yield server


async def totals_after_a_crash(directory, names):
    async with journalled(shutil.copytree(directory, directory.with_name("crashed"))) as server:
        return [await total(server, name) for name in names]


@pytest.mark.parametrize("large_writes", [0, _THREADS + 4])
@pytest.mark.parametrize("fails", [False, True], ids=["slow", "slow-then-failing"])
def test_a_light_commits_sync_holds_up_only_writes(tmp_path, monkeypatch, fails, large_writes):
    """The large writes take every thread, and wait there for the light commit's lock."""
    large = [f"large{number}" for number in range(large_writes)]
    names = ["a", "b", "idle", "unloaded", *large]

    async def run():
        async with journalled(tmp_path / "live", names) as server:
            server.ledger.cache.put("unloaded", None)
            sync = Sync(monkeypatch)
            sync.fails = fails
            try:
                waiting = [asyncio.ensure_future(insert(server, "a", "x"))]
                assert await asyncio.to_thread(sync.is_stalled.wait, 60)
                assert sync.threads == ["syncer"]
                later = [insert(server, name, ["k" * 8000] * 40) for name in large]
                later += [insert(server, "b", "xy"), total(server, "a")]
                waiting += map(asyncio.ensure_future, later)
                commits = server.ledger.storage._commits
                while not (
                    commits._records._waiting and (commits._transactions.lock.locked() or not large)
                ):
                    await asyncio.sleep(0.005)
                assert [await total(server, name) for name in ("idle", "unloaded")] == [0, 0]
                assert not any(each.done() for each in waiting)
            finally:
                sync.moves.set()
            *replies, seen = await asyncio.gather(*waiting)
            assert ([each["applied"] for each in replies], seen) == ([1, *[40] * len(large), 2], 1)
            await insert(server, "a", "y")
            totals = [2, 2, 0, 0, *[40] * len(large)]
            assert [await total(server, name) for name in names] == totals
            assert await totals_after_a_crash(tmp_path / "live", names) == totals

    asyncio.run(run())


@pytest.mark.parametrize("is_slow", [False, True], ids=["at-once", "slow"])
def test_a_light_commit_that_sqlite_cannot_take_either_is_refused(tmp_path, monkeypatch, is_slow):
    async def run():
        async with journalled(tmp_path / "live", "a") as server:
            await insert(server, "a", "x")
            database = server.ledger.storage._writer
            database.execute("PRAGMA max_page_count = 1")
            # So that the loop waits for the sync, or else does not, however busy the machine is.
            monkeypatch.setattr("app.ledger.group_commit._QUICK_SECONDS", 0 if is_slow else 60)
            await insert(server, "a", "y")
            sync = Sync(monkeypatch)
            sync.fails = True
            if not is_slow:
                sync.moves.set()
            write = asyncio.ensure_future(insert(server, "a", ["k" * 8000] * 3))
            assert await asyncio.to_thread(sync.is_stalled.wait, 60)
            sync.moves.set()
            with pytest.raises(DiskFullError):
                await write
            assert sync.threads[0] == "syncer"
            assert await total(server, "a") == 2
            assert await totals_after_a_crash(tmp_path / "live", "a") == [2]
            database.execute("PRAGMA max_page_count = 1000000")
            await insert(server, "a", "z")
            assert await stored(server, "a") == sketch_of(list("xyz")).to_bytes()

    asyncio.run(run())


def test_fresh_keys_share_a_light_commit_and_only_a_repeat_is_looked_up(tmp_path, monkeypatch):
    async def run():
        async with journalled(tmp_path, "a") as server:
            storage, looked_up, applied = server.ledger.storage, [], []
            find, apply = storage.receipts, Count.apply
            monkeypatch.setattr(storage, "receipts", lambda k: (looked_up.extend(k), find(k))[1])
            monkeypatch.setattr(
                Count, "apply", lambda *a: (applied.append(threading.get_ident()), apply(*a))[1]
            )
            await asyncio.gather(*(insert(server, "a", key, key=key) for key in "xyz"))
            assert (applied, looked_up) == ([threading.get_ident()], [])
            for _ in range(2):  # from the journal, and then from SQLite with the sketch evicted
                assert await insert(server, "a", "y", key="y") == {"applied": 1}
                await server.ledger.commit(Change(expire_before=0))
                assert await stored(server, "a") == sketch_of(list("xyz")).to_bytes()
                server.ledger.cache.put("a", None)
            assert looked_up == [("a", "y")] * 2

    asyncio.run(run())


def test_the_index_of_receipts_counts_towards_the_memory_limit(tmp_path, monkeypatch):
    async def run():
        settings = Settings(data_dir=tmp_path, max_memory_bytes=230_000)
        async with running(settings, open_storage(settings), Metrics()) as server:
            for name in "ab":
                await server.sketches.create(name, {"kind": "count_min"})
            assert len(server.ledger.cache) == 2
            await asyncio.gather(*(insert(server, "a", "x", key=str(n)) for n in range(500)))
            await server.ledger.commit(Change(expire_before=0))
            await asyncio.to_thread(eventually, lambda: len(server.ledger.cache) == 1)

    monkeypatch.setattr("app.service.server._TICK_SECONDS", 0.01)
    asyncio.run(run())
