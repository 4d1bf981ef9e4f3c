"""Starts a path into nested data, and matches its names loosely.

The grammar of a path, and the meaning of its `rest`, are in `sketchcore.streams.fields`.
"""

from collections.abc import Iterator, Sequence

from app.readers.names import places_of
from app.readers.options import FileError
from sketchcore.streams.fields import name_steps

_LONGEST = 1000


def whole(path: str) -> str:
    """Gives the rest of a path before any step is taken. The empty path is the record itself."""
    if len(path) > _LONGEST or path.count(".") + path.count("[") > 32:
        raise FileError(f"a path has at most {_LONGEST:,} characters and 32 steps: {path!r:.60}")
    return path and f".{path}"


def steps_among(
    rest: str, names: Sequence[str], is_exact: bool = False
) -> Iterator[tuple[int, str]]:
    """Gives each place in `names` of the path's next name, and the rest. Exact names come first."""
    steps = sorted(name_steps(rest), key=lambda step: step[0] not in names)
    for name, tail in steps:
        places = [] if is_exact and name not in names else places_of(name, names)
        if len(places) > 1:
            alike = " and ".join(repr(names[place]) for place in places[:10])
            raise FileError(f"{name!r} could be any of the columns {alike:.400}")
        yield from ((place, tail) for place in places)
