"""The file in which a follower keeps its place, and the lines that it is sending."""

import fcntl
import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from app.records.following.files import Place, Range
from app.records.following.log import Progress
from app.records.options import FileError

_MARK = "sketchd-follow-1"
_MOST_BYTES = 2**27


@dataclass
class Pending:
    """Lines that have been taken from the log. They are kept whole, since it may be truncated."""

    lines: Range
    key: str = field(default_factory=lambda: f"follow-{secrets.token_hex(12)}")
    sent_at: float | None = None  # the first try that may have reached the server


@dataclass
class State:
    log: str
    destination: str
    url: str
    progress: Progress | None = None
    pending: list[Pending] = field(default_factory=list)
    caught_up_at: float = 0.0  # every line that is still to be sent was written after this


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
    if fields.pop("format") != _MARK:
        raise ValueError
    progress = fields["progress"]
    progress["places"] = [Place(**each) for each in progress["places"]]
    pending = [Pending(**each | {"lines": Range(**each["lines"])}) for each in fields["pending"]]
    # An earlier release kept only when the log had last been written.
    caught_up_at = float(fields.get("caught_up_at", progress["since_ns"] / 10**9))
    log, destination, url = fields["log"], fields["destination"], fields["url"]
    return State(log, destination, url, Progress(**progress), pending, caught_up_at)


def _encode(data: bytes) -> dict[str, str]:
    return {"bytes": data.decode("latin-1")}


def _decode(fields: dict[str, Any]) -> Any:
    return fields["bytes"].encode("latin-1") if fields.keys() == {"bytes"} else fields
