"""`make accuracy`."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.accuracy import report
from benchmarks.accuracy.peers import duels
from benchmarks.accuracy.study import CASES, failures, gather, run_word_seed, word_stream
from sketchcore import KINDS


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure every kind's error and coverage.")
    parser.add_argument("--words", type=Path, help="a text file; by default Debian's dict-gcide")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--length", type=int, default=50_000, help="keys in each stream")
    parser.add_argument("--kind", choices=KINDS, help="measure only this kind")
    parser.add_argument("--rows", default="", help="measure only rows whose sketch has this text")
    parser.add_argument("--cells", action="store_true", help="also print each stream and build")
    parser.add_argument("--no-peers", action="store_true", help="skip DataSketches and Redis")
    parser.add_argument("--plot", type=Path, help="write a PNG here")
    options = parser.parse_args()

    seeds = range(options.seeds)
    cases = [case for case in CASES if options.kind in (None, case.spec["kind"])]
    cases = [case for case in cases if options.rows in case.label]
    words = word_stream(options.words)
    with ProcessPoolExecutor() as pool:
        pending = None if options.no_peers else pool.submit(duels, words, seeds, options.kind)
        run = partial(run_word_seed, options.words, options.length, cases)
        results = gather(pool.map(run, seeds))
    report.print_summary(results)
    if options.cells:
        report.print_cells(results)
    beside = pending.result() if pending else []
    if beside:
        report.print_duels(beside)
    if options.plot:
        report.plot(results, options.plot)

    missed = failures(results) + [
        f"{duel.label}: {duel.measure} is over {duel.most} times the peer's, or it is larger"
        for duel in beside
        if duel.most
        and (duel.our_error > duel.most * duel.their_error or duel.our_bytes > duel.their_bytes)
    ]
    print("\n" + "\n".join(missed or [f"All {len(results)} cells met their promise."]))
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
