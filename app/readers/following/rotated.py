"""Where rotation leaves the *turns* of a log: its earlier files, compressed or not."""

import glob
import os
import re
from collections.abc import Collection, Container, Iterable
from contextlib import suppress
from typing import IO

from app.readers.following.files import PACKED_ENDINGS, UNREADABLE, Entry, entries

_STAMP = r"[._-]\d[\dT._:-]*"
_DATE = re.compile(r"(\d+(?:[T._:/-]\d+)*)")


def unpacked(path: str) -> str:
    return os.path.splitext(path)[0] if path.endswith(PACKED_ENDINGS) else path


def shape(path: str) -> str:
    """What a name shares with those of the other turns of one rotation."""
    return re.sub(r"\d+", "0", unpacked(path))


def is_turn(path: str, home: str) -> bool:
    """As log.1 or log-20260131.gz, in any folder."""
    name, own = os.path.basename(path), os.path.basename(home)
    return name != own and bool(re.fullmatch(f"{re.escape(own)}({_STAMP})?", unpacked(name)))


def may_be_turn(path: str, home: str) -> bool:
    """Also as app.1.log, though a name such as worker-2.log could be another log."""
    stem, ending = map(re.escape, os.path.splitext(os.path.basename(home)))
    name = os.path.basename(unpacked(path))
    return is_turn(path, home) or bool(re.fullmatch(stem + _STAMP + ending, name))


def home_of(path: str, homes: Container[str]) -> str:
    """The one of `homes` that it is a turn of, or else the path itself."""
    starts = (path[: each.start()] for each in re.finditer("[._-]", path))
    return next((each for each in starts if each in homes and is_turn(path, each)), path)


def neighbours(home: str, folders: Iterable[str], inodes: Collection[int] = ()) -> list[Entry]:
    """The files in these folders with a name like the log's, or with these inodes."""
    stem = os.path.splitext(os.path.basename(home))[0]
    paths: list[str] = []
    for folder in dict.fromkeys(folders):
        with suppress(OSError), os.scandir(folder) as listing:
            like = (
                each for each in listing if each.name.startswith(stem) or each.inode() in inodes
            )
            paths += [each.path for each in like if each.path != home and each.is_file()]
    return entries(paths)


def nearby_turns(home: str) -> list[Entry]:
    """What logrotate's `olddir` may have put in a folder below the log's, or next to it."""
    folder, name = os.path.split(home)
    below, beside = (glob.escape(each) + "/*/" for each in (folder, os.path.dirname(folder)))
    folders = {os.path.realpath(each) for each in glob.glob(below) + glob.glob(beside)} - {folder}
    # Where there is a file with the log's very name, the turns are that file's.
    free = [each for each in folders if not os.path.exists(os.path.join(each, name))]
    return [each for each in neighbours(home, free) if may_be_turn(each.path, home)]


def series(path: str) -> list[Entry]:
    """The files whose paths differ from this one only in their numbers."""
    pattern = re.sub(r"\d+", "[0-9]*", glob.escape(path)) + "*"
    return entries(each for each in glob.glob(pattern) if shape(each) == shape(path))


def between(old: str, new: str) -> list[Entry]:
    """The files that a link may have led to after `old` and before `new`, going by their dates."""
    if shape(old) != shape(new):
        return []

    def dates(path: str) -> list[list[int]]:
        return [list(map(int, re.findall(r"\d+", each))) for each in _DATE.findall(path)]

    low, high = dates(old), dates(new)
    return [
        each
        for each in series(new)
        if low < (own := dates(unpacked(each.path))) < high
        and all(a == b for a, b, c in zip(low, own, high, strict=True) if a == c)
    ]


def is_being_packed(entry: Entry) -> bool:
    """While a file is being compressed, it is there twice. This is the one to leave alone."""
    if not entry.is_packed or not (plain := entries([unpacked(entry.path)])):
        return False
    try:
        return plain[0].first_bytes() == entry.first_bytes()
    except UNREADABLE:
        return True


def path_now(file: IO[bytes]) -> str | None:
    """Where an open file has been moved to, or was when it was deleted. Only Linux tells."""
    with suppress(OSError):
        return os.readlink(f"/proc/self/fd/{file.fileno()}").removesuffix(" (deleted)")
    return None
