"""The Dask tasks of `sketchd ingest`.

A cluster may run a project with its own `app`, so whatever names ours travels pickled, and is
opened only where `app` is ours.
"""

import pickle
import subprocess
import sys
from dataclasses import dataclass

from sketchcore.core.base import AnySketch
from sketchd import app_name


@dataclass(frozen=True)
class Counted:
    sketch: AnySketch
    keys: int
    skipped: int
    notes: list[str]


class CountError(Exception):
    """Its argument is the pickled cause."""

    def cause(self) -> Exception:
        error: Exception = pickle.loads(self.args[0])
        return error


def count(pickled_call: bytes) -> Counted:
    outcome = _outcome(pickled_call) if app_name.is_ours() else _outcome_in_child(pickled_call)
    if isinstance(outcome, CountError):
        raise outcome
    return outcome


def combine(*parts: Counted) -> Counted:
    from sketchcore.dask import merged  # slow to import, and of no use to a child

    return Counted(
        merged(*(part.sketch for part in parts)),
        sum(part.keys for part in parts),
        sum(part.skipped for part in parts),
        [text for part in parts for text in part.notes],
    )


def _outcome(pickled_call: bytes) -> Counted | CountError:
    try:
        counted: Counted = pickle.loads(pickled_call)()
    except Exception as error:
        # Raised here it would carry its cause, which a scheduler could not unpickle.
        return CountError(pickle.dumps(error))
    return counted


def _outcome_in_child(pickled_call: bytes) -> Counted | CountError:
    command = [sys.executable, "-P", "-c", f"import {__name__} as tasks; tasks._be_the_child()"]
    done = subprocess.run(command, input=pickled_call, stdout=subprocess.PIPE, check=True)
    outcome: Counted | CountError = pickle.loads(done.stdout)
    return outcome


def _be_the_child() -> None:
    app_name.claim()
    pickle.dump(_outcome(sys.stdin.buffer.read()), sys.stdout.buffer)
