"""The grammar of a path into nested data, such as `user.id`, `items[0].id` or `items.id`.

A path that starts with a dot, such as `.id`, starts at a document's outer object.

A name may itself hold dots or brackets, so only the data can tell where it ends. A path is followed
from its `rest`: what is left of it, beginning with a dot or a bracket, and empty at its end.
"""

import re
from collections.abc import Iterator, Sequence

from app.readers.names import places_of
from app.readers.options import FileError

MOST_ARRAYS = 8  # that one path passes through
_LONGEST = 1000
_INDEX = re.compile(r"(?:\.?\[(?:([0-9]{1,9})|\*?)\]|\.([0-9]{1,9}))(?=[.\[]|\Z)")


def whole(path: str) -> str:
    """The rest before any step is taken. The empty path is the record itself."""
    if len(path) > _LONGEST or path.count(".") + path.count("[") > 32:
        raise FileError(f"a path has at most {_LONGEST:,} characters and 32 steps: {path!r:.60}")
    return path and f".{path}"


def name_steps(rest: str) -> list[tuple[str, str]]:
    """Each name that may come next, the longest first, with the rest after it."""
    if not rest.startswith("."):
        return []
    cuts = [at for at in range(len(rest), 1, -1) if rest[at : at + 1] in ".["]
    steps = [(rest[1:cut], rest[cut:]) for cut in cuts]
    return steps + name_steps(rest[1:]) if rest.startswith("..") else steps  # as in `.id`


def array_step(rest: str) -> tuple[int | None, str]:
    """At an array: the element to take, from 0, or None for all; and the rest after it."""
    if not (step := _INDEX.match(rest)):
        return None, rest
    index = step[1] or step[2]
    return int(index) if index else None, rest[step.end() :]


def steps_among(
    rest: str, names: Sequence[str], is_exact: bool = False
) -> Iterator[tuple[int, str]]:
    """Where the next name may be in `names`, and the rest. Exact spellings come first."""
    steps = sorted(name_steps(rest), key=lambda step: step[0] not in names)
    for name, tail in steps:
        places = [] if is_exact and name not in names else places_of(name, names)
        if len(places) > 1:
            alike = " and ".join(repr(names[place]) for place in places[:10])
            raise FileError(f"{name!r} could be any of the columns {alike:.400}")
        yield from ((place, tail) for place in places)
