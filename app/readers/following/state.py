"""The file in which a follower keeps its place, and the lines that it is sending."""

import fcntl
import hashlib
import json
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from app.readers.following.files import Place, Range
from app.readers.following.homes import History
from app.readers.following.log import Progress
from app.readers.following.names import Names
from app.readers.following.rotated import unpacked
from app.readers.following.upgrade import upgraded
from app.readers.options import FileError

_MARK = "sketchd-follow-2"
_FIRST_MARK = "sketchd-follow-1"
_MOST_BYTES = 2**27


@dataclass
class Pending:
    """Lines that have been taken from the log. They are kept whole, since it may be truncated."""

    lines: Range
    key: str = field(default_factory=lambda: f"follow-{secrets.token_hex(12)}")
    sent_at: float | None = None  # the first try that may have reached the server


@dataclass
class State:
    log: str  # the first of the names
    destination: str
    url: str
    progress: Progress | None = None
    pending: list[Pending] = field(default_factory=list)
    caught_up_at: float = 0.0  # every line that is still to be sent was written after this
    more_names: list[str] = field(default_factory=list)


@contextmanager
def claimed(
    names: Sequence[str],
    destination: str,
    url: str,
    path: Path | None,
    note: Callable[[str], None],
) -> Iterator[tuple[State, Path]]:
    """The state of earlier runs, or else a new one, and its file, which is locked meanwhile."""
    given = Names(names)
    first, *more = map(os.path.abspath, names)
    fresh = State(first, destination, url, more_names=more)
    if not any(os.path.getsize(each) for each in given.files()):
        fresh.caught_up_at = time.time()
    place = path or _earlier_path(given, fresh) or default_path(first, destination)
    if given.covers(os.path.abspath(place)):
        raise FileError(f"{place} would itself be followed; give --state another place")
    if more and not given.patterns:
        note("only these files are followed; to follow later ones too, put a pattern in quotes")
    with locked(place):
        if (saved := load(place)) is None:
            yield fresh, place
            return
        if saved.destination != destination or not _shares_files(saved, given):
            raise FileError(
                f"{place} keeps the place of {saved.log} for {saved.destination}; "
                "give each follower a --state of its own"
            )
        if saved.url != url and path is None:
            raise FileError(
                f"this log was followed to {saved.url}. If {url} is the same server, give "
                f"--state {place}; for another, give a new --state"
            )
        if saved.url != url:
            note(f"the lines so far went to {saved.url}, and are not sent again")
        yield replace(saved, log=first, more_names=more, url=url), place


def _shares_files(state: State, given: Names) -> bool:
    """A shell expands a pattern to other names each day, and those are still the same log."""
    histories = state.progress.histories if state.progress else {}
    known = {each.name for each in histories.values()}
    names = [state.log, *state.more_names]
    earlier = Names(names, known)
    return any(map(given.covers, {*names, *known})) or any(
        earlier.covers(each) or unpacked(os.path.realpath(each)) in histories
        for each in given.files()
    )


def _earlier_path(given: Names, fresh: State) -> Path | None:
    """The state that has some of these files. With a new one, their lines would count again."""
    own, found = default_path(fresh.log, fresh.destination), []
    for path in sorted(own.parent.glob("follow-*.json")):
        with suppress(FileError, OSError):  # another follower's may be damaged
            state = load(path)
            if state and state.destination == fresh.destination and _shares_files(state, given):
                found.append(path)
    if own in found and given.is_one_file:
        return own
    if len(found) > 1:
        raise FileError(
            f"some of these files were followed apart, with {found[0]} and {found[1]}, and would "
            "count again; go on with a command for each, or give a new --state to count them all"
        )
    return found[0] if found else None


def default_path(log: str, destination: str) -> Path:
    """Not by the server's address, since another spelling of it would then start over."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    digest = hashlib.sha256(os.fsencode(f"{log}\0{destination}")).hexdigest()[:16]
    name = re.sub(r"[^\w.-]", "_", os.path.basename(log), flags=re.ASCII)[:64]
    return Path(home, "sketchd", f"follow-{name}-{digest}.json")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """On a file of its own, since the state is replaced at each save."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(f"{path}.lock", os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}; give --state another place") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileError(
                f"another follower is using {path}; a second would count each line again"
            ) from None
        yield
    finally:
        os.close(descriptor)


def load(path: Path) -> State | None:
    try:
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES)
    except FileNotFoundError:
        return None
    if not text:  # as mktemp leaves it; a save is never empty
        return None
    try:
        return _state_of(json.loads(text, object_hook=_decode))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise FileError(
            f"{path} is damaged, or is no state of --follow. "
            "With a new --state, the log is counted from its first line"
        ) from None


def save(path: Path, state: State) -> None:
    """Whole or not at all, and on disk before it returns."""
    text = json.dumps({"format": _MARK, **asdict(state)}, default=_encode)
    draft = f"{path}.new"
    with open(os.open(draft, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _state_of(fields: dict[str, Any]) -> State:
    mark, saved = fields.pop("format"), fields.pop("progress")
    if mark == _FIRST_MARK:
        progress = upgraded(fields["log"], saved)
        fields.setdefault("caught_up_at", saved["since_ns"] / 10**9)
    elif mark == _MARK:
        places = [Place(**each) for each in saved["places"]]
        histories = {home: History(**each) for home, each in saved["histories"].items()}
        progress = Progress(places, histories, saved["since_ns"])
    else:
        raise ValueError
    if not all(each.home in progress.histories for each in progress.places):
        raise ValueError
    pending = [Pending(**each | {"lines": Range(**each["lines"])}) for each in fields["pending"]]
    fields.update(progress=progress, pending=pending)
    return State(**fields)


def _encode(data: bytes) -> dict[str, str]:
    return {"bytes": data.decode("latin-1")}


def _decode(fields: dict[str, Any]) -> Any:
    return fields["bytes"].encode("latin-1") if fields.keys() == {"bytes"} else fields
