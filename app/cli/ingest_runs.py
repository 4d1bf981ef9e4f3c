"""The id that lets `sketchd ingest --resume` finish a run and count nothing twice.

A run over files cuts them alike each time, so its id is only the start of its idempotency keys.
A run over a pipe also cuts by the clock, so its id says how far it came.
"""

import re
import secrets
from dataclasses import astuple, dataclass

from app.cli.failure import BAD_USAGE, CommandError

# The ways send different requests, so one would count again what another had sent.
_CLUSTER = "dask-"
_TIMED = "timed-"
_FORMERLY_TIMED = "time-"  # a row that is now read otherwise could slip into a request of its own
_OF_A_PIPE = re.compile(r"(.*-pipe)((?:-[0-9a-f]{1,16}){4})")


@dataclass
class Reached:
    """Sizes are in bytes of plain lines, or else in keys."""

    applied: int = 0
    size: int = 0  # of the input that is done with
    checksum: int = 0  # of the same
    next_size: int = 0  # of the piece that was on its way


@dataclass(frozen=True)
class Run:
    name: str
    is_resumed: bool
    reached: Reached | None = None  # for a pipe: where this run starts

    def id_at(self, reached: Reached) -> str:
        if self.reached is None:
            return self.name
        # A resumed run never cuts by the clock, so the id that it was given stays good.
        numbers = astuple(self.reached if self.is_resumed else reached)
        return self.name + "".join(f"-{each:x}" for each in numbers)


def run_of(resume: str | None, *, on_cluster: bool, is_timed: bool, has_pipe: bool) -> Run:
    ways = ((_CLUSTER, "--scheduler", on_cluster), (_TIMED, "--time-column", is_timed))
    if not resume:
        name = "".join(prefix for prefix, _, is_given in ways if is_given) + secrets.token_hex(8)
        return Run(f"{name}-pipe", False, Reached()) if has_pipe else Run(name, False)
    if resume.startswith(_FORMERLY_TIMED):
        raise CommandError(
            f"--resume {resume} is the id of an earlier release, which read times otherwise, so "
            "rows could count twice; finish that run with that release. Nothing was sent",
            BAD_USAGE,
        )
    for prefix, option, is_given in ways:
        if resume.startswith(prefix) != is_given:
            raise CommandError(
                f"--resume {resume} is the id of a run {'without' if is_given else 'with'} "
                f"{option}; repeat the command as it was",
                BAD_USAGE,
            )
    if found := _OF_A_PIPE.fullmatch(resume):
        return Run(found[1], True, Reached(*(int(n, 16) for n in found[2].split("-")[1:])))
    if "-pipe" in resume:
        raise CommandError(f"--resume {resume} is only a part of an id; give it whole", BAD_USAGE)
    return Run(resume, True)
