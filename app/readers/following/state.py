"""The file in which a follower keeps its checkpoint, and the lines that it is sending."""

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

from app.readers.following.files import (
    UNREADABLE,
    Entry,
    Place,
    Range,
    digest,
    entries,
    is_start_of,
)
from app.readers.following.log import LogCheckpoint
from app.readers.following.paths import FollowedNames, History, neighbours, series, unpacked_path
from app.readers.options import FileError

_MARK = "sketchd-follow-2"
_FIRST_MARK = "sketchd-follow-1"
_MOST_BYTES = 2**27
_STORED_NAMES = {"live_path": "home"}  # the fields that the file calls something else


@dataclass
class Pending:
    """Lines that have been taken from the log. They are kept whole, since it may be truncated."""

    lines: Range
    key: str = field(default_factory=lambda: f"follow-{secrets.token_hex(12)}")
    sent_at: float | None = None  # the first try that may have reached the server


@dataclass
class State:
    """All that one follower saves. The names of these fields are those in its file."""

    log: str  # the first of the names
    destination: str
    url: str
    progress: LogCheckpoint | None = None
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
    """Gives the state of earlier runs, or else a new one, and its file, which stays locked."""
    given = FollowedNames(names)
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


def _shares_files(state: State, given: FollowedNames) -> bool:
    """Whether it is the same log, though a shell expands a pattern to other names each day."""
    histories = state.progress.histories if state.progress else {}
    known = {each.name for each in histories.values()}
    names = [state.log, *state.more_names]
    earlier = FollowedNames(names, known)
    return any(map(given.covers, {*names, *known})) or any(
        earlier.covers(each) or unpacked_path(os.path.realpath(each)) in histories
        for each in given.files()
    )


def _earlier_path(given: FollowedNames, fresh: State) -> Path | None:
    """Finds the state that has some of these files, whose lines a new state would count again."""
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
    """The server's address has no part in it, since another spelling would then start over."""
    live_path = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    digest = hashlib.sha256(os.fsencode(f"{log}\0{destination}")).hexdigest()[:16]
    name = re.sub(r"[^\w.-]", "_", os.path.basename(log), flags=re.ASCII)[:64]
    return Path(live_path, "sketchd", f"follow-{name}-{digest}.json")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Locks a file of its own beside the state, since the state's file is replaced at each save."""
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
    """Saves the state whole or not at all. It is on disk when this returns."""
    text = json.dumps({"format": _MARK, **asdict(state, dict_factory=_as_stored)}, default=_encode)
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
        progress = _upgraded(fields["log"], saved)
        fields.setdefault("caught_up_at", saved["since_ns"] / 10**9)
    elif mark == _MARK:
        places = [Place(each.pop(_STORED_NAMES["live_path"]), **each) for each in saved["places"]]
        histories = {live_path: History(**each) for live_path, each in saved["histories"].items()}
        progress = LogCheckpoint(places, histories, saved["since_ns"])
    else:
        raise ValueError
    if not all(each.live_path in progress.histories for each in progress.places):
        raise ValueError
    pending = [Pending(**each | {"lines": Range(**each["lines"])}) for each in fields["pending"]]
    fields.update(progress=progress, pending=pending)
    return State(**fields)


def _as_stored(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {_STORED_NAMES.get(name, name): value for name, value in fields}


def _encode(data: bytes) -> dict[str, str]:
    return {"bytes": data.decode("latin-1")}


def _decode(fields: dict[str, Any]) -> Any:
    return fields["bytes"].encode("latin-1") if fields.keys() == {"bytes"} else fields


def _upgraded(name: str, saved: dict[str, Any]) -> LogCheckpoint:
    """Reads the checkpoint in a state file of the first format, which had one name and no links."""
    target, progress = os.path.realpath(name), LogCheckpoint(since_ns=saved["since_ns"])
    for fields in saved["places"]:
        head, tail, _ = fields["head"], fields.pop("tail"), fields.pop("opening")
        place = Place(target, mark=digest(head + tail), **fields)
        if target != name:  # the link may have led to another day's file
            days = sorted(series(target), key=lambda each: each.inode != place.inode)
            own = (unpacked_path(each.path) for each in days if _is_of(place, each))
            place.live_path = next(own, target)
        progress.places.append(place)
    live_paths = {each.live_path for each in progress.places}
    if not live_paths and not FollowedNames([name]).patterns:  # a pattern was only ever waited for
        live_paths = {target}
    for live_path in live_paths:
        own_places = [each for each in progress.places if each.live_path == live_path]
        history = History(name, saved["since_ns"], list(saved["finished"]))
        if live_path != name:
            _pass_over_unseen_rotated(live_path, history, own_places)
        progress.histories[live_path] = history
    return progress


def _pass_over_unseen_rotated(live_path: str, history: History, places: list[Place]) -> None:
    """Marks as finished the rotated files beside a link's target whose lines may have counted.

    The first format never looked there. Only the files that came after the latest one that was open
    are sure to be unread.
    """
    rotated = neighbours(live_path, [os.path.dirname(live_path)])
    seen_ns = max([history.since_ns, *(each.changed_ns for each in places)])
    current = [each for each in places if not each.is_rotated]
    ages = [_age(each) for each in rotated if any(_is_of(place, each) for place in current)]
    is_unmoved = any(
        place.inode == each.inode
        and (_is_of(place, each) if place.head else place.changed_ns == each.changed_ns)
        for place in current
        for each in entries([live_path])
    )
    for each in rotated:
        # Compression may have given an old file a new time.
        is_older = each.changed_ns <= seen_ns or is_unmoved or (ages and _age(each) > max(ages))
        if is_older and not any(_is_of(place, each) for place in places):
            with suppress(*UNREADABLE):
                history.remember(each.first_bytes())


def _is_of(place: Place, entry: Entry) -> bool:
    if not place.head:
        return entry.inode == place.inode and not entry.is_packed
    with suppress(*UNREADABLE):
        is_recent = entry.changed_ns // 10**9 >= place.changed_ns // 10**9
        return is_recent and is_start_of(place.head, entry.first_bytes())
    return False


def _age(rotated: Entry) -> int:
    """Orders by name: log.2 is older than log.1, and an earlier date is older than a later one."""
    stamp = re.search(r"[\dT._:-]*$", unpacked_path(rotated.path))
    digits = re.sub(r"\D", "", stamp[0] if stamp else "")
    return int(digits or 0) * (1 if len(digits) < 6 else -1)
