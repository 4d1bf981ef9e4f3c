"""The `sketchd` command, and `python -m sketchd`."""

import gc
import os
import sys

from sketchd import app_name, installation

# On a small file, nearly all their time is start-up.
_COUNTING = {"top", "distinct", "quantiles", "total", "sum", "mean", "rank"}


def main() -> None:
    if problem := installation.problem():
        sys.exit(f"sketchd: {problem}")
    app_name.claim()
    is_counting = not _COUNTING.isdisjoint(sys.argv[1:2])
    if is_counting:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin as they start
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # found by a slow search
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own takes fresh pages
        gc.set_threshold(200_000)  # imports make many objects and no garbage
        bytes(2**24)  # once it has freed this much, glibc keeps blocks' memory for the next ones
    from app import cli

    try:
        cli.main()
    finally:
        if is_counting:
            gc.freeze()  # spares the collections at exit


if __name__ == "__main__":
    main()
