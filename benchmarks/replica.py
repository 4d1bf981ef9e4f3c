"""One replica on PostgreSQL beside a server on SQLite."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, Comparison, interleave
from benchmarks.postgres_server import PostgresServer
from benchmarks.serving import batches_of, inserter


def beside_sqlite(words: list[str]) -> list[Comparison]:
    batches = batches_of(words, 10_000, 300)
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(PostgresServer()).new_database()
        replica = stack.enter_context(ServerProcess(root / "replica", "--database-url", url))
        alone = stack.enter_context(ServerProcess(root / "alone"))
        ours, theirs = interleave(ROUNDS, *(inserter(s.port, batches) for s in (replica, alone)))
    return [Comparison("HTTP insert, 10,000 lines, on PostgreSQL", "on SQLite", ours, theirs, 0.4)]
