"""The distributions sketchd and sketchcore both install `sketchcore/`, and pip does not mind."""

from importlib.util import find_spec
from pathlib import Path

_SITE = Path(__file__).parent.parent
_REMEDY = "run `pip uninstall sketchd sketchcore`, then install only sketchd, which includes it"


def problem() -> str | None:
    """What the other distribution has done to this one's library, if anything."""
    library = find_spec("sketchcore")
    if library is None or library.origin is None:
        return f"the sketchcore package is missing, as after uninstalling sketchcore; {_REMEDY}"
    ours, theirs = _installed_version("sketchd"), _installed_version("sketchcore")
    if ours and theirs and ours != theirs:
        return f"sketchcore {theirs} is installed over the files of sketchd {ours}; {_REMEDY}"
    return None


def _installed_version(distribution: str) -> str | None:
    # Importing importlib.metadata would slow every command.
    found = next(_SITE.glob(f"{distribution}-*.dist-info"), None)
    return found.stem.partition("-")[2] if found else None
