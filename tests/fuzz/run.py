"""Runs the fuzzers, in the sanitized process that `python -m tests.fuzz` starts."""

import faulthandler
import os
import random
import secrets
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import app.kernels
from sketchcore import kernels
from tests.fuzz import commands, decoder, foreign, kernel, otlp, promql, records, shaping, specs

FUZZERS = {
    "commands": commands,
    "decoder": decoder,
    "foreign": foreign,
    "kernel": kernel,
    "otlp": otlp,
    "promql": promql,
    "records": records,
    "shaping": shaping,
    "specs": specs,
}
HANG_SECONDS = 30


class Round:
    """What a fuzzer works with. All of it follows from the seed, so a round can be run alone."""

    def __init__(self, name, seed, outcomes, case_file):
        self.chance = random.Random(f"{name} {seed}")
        self.outcomes = outcomes
        self._repeat = f"python -m tests.fuzz --only {name} --seed {seed} --rounds 1"
        self._case_file = case_file
        # Sketches draw their hash secrets and random states from here.
        secrets.randbits, secrets.token_bytes = self.chance.getrandbits, self.chance.randbytes

    def begin(self, case):
        """Name the case for the report of a failure, and end the process if it hangs."""
        text = f"{case:.700}\non {kernels.active.instructions()}. To repeat: {self._repeat}"
        os.pwrite(self._case_file, text.encode().ljust(1024), 0)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)


def main(last_case, first_seed, rounds, only):
    natives = kernels.active, app.kernels.active
    for native in natives:
        assert Path(last_case).parent in Path(native.__file__).parents, "not the sanitized build"
    warnings.simplefilter("error", RuntimeWarning)  # NumPy's overflows and NaNs
    sets = [name for name in ("baseline", "avx2", "avx512") if native.use_instructions(name)]
    seeds = range(int(first_seed), int(first_seed) + int(rounds))
    print(f"seeds {seeds[0]} to {seeds[-1]}, rotating through {', '.join(sets)}", flush=True)
    case_file = os.open(last_case, os.O_WRONLY)
    for name in [only] if only else FUZZERS:
        outcomes, started = Counter(), time.monotonic()
        for seed in seeds:
            for native in natives:
                native.use_instructions(sets[seed % len(sets)])
            FUZZERS[name].fuzz(Round(name, seed, outcomes, case_file))
        faulthandler.cancel_dump_traceback_later()
        assert set(outcomes) == FUZZERS[name].OUTCOMES, f"{name} reached only {set(outcomes)}"
        counts = ", ".join(f"{count:,} {what}" for what, count in sorted(outcomes.items()))
        print(f"{name}: {counts} in {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
