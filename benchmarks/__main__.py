"""`make bench`."""

import argparse
import shlex
from collections.abc import Callable
from pathlib import Path

import sketchcore
from benchmarks import (
    buffered,
    check_ins,
    client_calls,
    growth,
    history,
    kafka,
    labels,
    library,
    many_sites,
    middleware,
    million,
    otlp,
    promql,
    redis_port,
    regressions,
    replica,
    serving,
    small_sketches,
    streams,
    tenants,
    top_command,
    windows,
)
from benchmarks.harness import Comparison, print_comparisons
from benchmarks.words import read_words


def main() -> None:
    # A part either prints its own table or gives comparisons.
    parts: dict[str, Callable[[list[str]], list[Comparison] | None]] = {
        "library": library.beside_datasketches,
        "threads": library.two_threads,
        "server": lambda words: serving.beside_redis(words, shlex.split(options.redis_options)),
        "streams": lambda words: streams.beside_redis(words, shlex.split(options.redis_options)),
        "kafka": kafka.beside_posting,
        "otlp": otlp.beside_decoding,
        "redis": lambda words: redis_port.beside_redis(words, shlex.split(options.redis_options)),
        "small": small_sketches.beside_redis,
        "release": regressions.run,
        "replica": replica.beside_sqlite,
        "client": client_calls.beside_httpx,
        "buffered": buffered.beside_redis_py,
        "middleware": middleware.run,
        "kinds": library.every_kind,
        "latency": growth.query_latency,
        "tenants": tenants.run,
        "footprint": growth.footprints,
        "windows": windows.run,
        "history": history.beside_clickhouse,
        "rolling": history.rolling,
        "promql": promql.beside_victoria_metrics,
        "year": history.a_year,
        "sites": many_sites.run,
        "million": million.run,
        "check-ins": check_ins.run,
        "labels": labels.run,
        "labels-growth": labels.growth,
        "top": top_command.run,
    }
    parser = argparse.ArgumentParser(description="Measure sketchd beside its peers.")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--words", type=Path, help="a text file; by default Debian's dict-gcide")
    parser.add_argument("--redis-options", default="", help="such as '--loadmodule redisbloom.so'")
    options = parser.parse_args()

    words = read_words(options.words)
    print(f"{len(words):,} words, {sketchcore.kernel_name()} kernel")
    for name in options.only:
        if comparisons := parts[name](words):
            print_comparisons(name.capitalize(), comparisons)


if __name__ == "__main__":
    main()
