r"""Commands of the Redis protocol: arrays of bulk strings, as in `*1\r\n$4\r\nPING\r\n`."""

import re
import sys
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from app.kernels.layout import Run
from sketchcore.kernels.arrays import MAX_COUNT

RUN_BYTES = 256 * 1024

# These two match as much of a header as is valid. Group 2 matches only if the header is complete.
_COUNT = re.compile(rb"(?:\*(?:(-?(?:0|[1-9][0-9]{0,17}))(?:\r(\n)?)?|-)?)?")
_LENGTH = re.compile(rb"(?:\$(?:(0|[1-9][0-9]{0,17})(?:\r(\n)?)?)?)?")
_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_NOT_COMMANDS = "the data is not whole commands"


class _ParsedCommand(NamedTuple):
    words: list[bytes]
    end: int


def _read_count(data: bytes | bytearray, at: int, most_words: int) -> tuple[str, int, int]:
    header = _COUNT.match(data, at)
    assert header
    if not header[2]:
        return "unfinished" if header.end() == len(data) else "bad count", at, 0
    if header[1] == b"-0":
        return "bad count", at, 0
    words = max(int(header[1]), 0)
    return ("many", at, 0) if words > most_words else ("whole", header.end(), words)


def _read_word(data: bytes | bytearray, at: int, furthest: int) -> tuple[str, int, bytes]:
    header = _LENGTH.match(data, at)
    assert header
    if not header[2]:
        fault = "bad length" if header[0] else "no dollar"
        return "unfinished" if header.end() == len(data) else fault, at, b""
    end = header.end() + int(header[1]) + 2
    if end > furthest:
        return "long", at, b""
    if end > len(data):
        return "unfinished", at, b""
    if data[end - 2 : end] != b"\r\n":
        return "no end", at, b""
    return "whole", end, bytes(data[header.end() : end - 2])


def _whole_commands(
    data: bytes, at: int, most_words: int, most_bytes: int
) -> Iterator[_ParsedCommand]:
    """Each command's words and where it ends, up to the first that is not whole."""
    while True:
        furthest, words = at + most_bytes, list[bytes]()
        state, at, count = _read_count(data, at, most_words)
        while state == "whole" and len(words) < count:
            state, at, word = _read_word(data, at, furthest)
            words.append(word)
        if state != "whole":
            return
        yield _ParsedCommand(words, at)


def _head(command: _ParsedCommand) -> tuple[bytes, bytes, int]:
    words = command.words
    return b"".join(words[:1]).upper(), b"".join(words[1:2]), len(words)


def scan_commands(
    data: bytes, at: int, most_words: int, most_bytes: int, only_one: bool, /
) -> tuple[list[Run], int]:
    """The runs of whole commands from `at` that are within the limits, and where they end.

    A run has at most RUN_BYTES, unless it is one command. Arrays of no words are skipped.
    """
    commands = []
    for command in _whole_commands(data, at, most_words, most_bytes):
        commands.append(command)
        if only_one and command.words:
            break
    runs = []
    for head, alike in groupby(commands, _head):
        start, count = at, 0
        for _, end in alike:
            if count and end - start > RUN_BYTES:
                runs.append(Run(*head, count, data[start:at]))
                start, count = at, 0
            at, count = end, count + 1
        runs.append(Run(*head, count, data[start:at]))
    return [run for run in runs if run.words], at


def follow_command(
    data: bytes | bytearray, at: int, left: int, most_words: int, most_bytes: int, /
) -> tuple[str, int, int]:
    """How the command at the start of `data` stands, how far it is read, and the words left.

    Give 0 and 0 at first, and then what the last call returned. The state is "whole",
    "unfinished", past a limit ("many", "long"), or a fault: "bad count", "bad length",
    "no dollar" or "no end".
    """
    state, at, left = ("whole", at, left) if at else _read_count(data, 0, most_words)
    while state == "whole" and left:
        state, at, _ = _read_word(data, at, most_bytes)
        left -= state == "whole"
    return state, at, left


def command_words(data: bytes, /) -> list[list[bytes]]:
    """The words of each command. `data` must be whole commands."""
    commands = list(_whole_commands(data, 0, sys.maxsize, sys.maxsize))
    if (commands[-1].end if commands else 0) != len(data):
        raise ValueError(_NOT_COMMANDS)
    return [words for words, _ in commands]


def command_items(data: bytes, weighted: bool, /) -> tuple[bytes, bytes, bytes]:
    """The words after each command's first two, end to end; their spans; and their weights.

    If `weighted`, a number follows each item. The weights are int64, and empty if all are 1.
    """
    commands = command_words(data)
    items = [word for words in commands for word in words[2:]]
    weights = b""
    if weighted:
        if any(len(words) % 2 for words in commands):
            raise ValueError("an item lacks its number")
        items, numbers = items[::2], items[1::2]
        if not all(_INTEGER.fullmatch(each) and abs(int(each)) <= MAX_COUNT for each in numbers):
            raise ValueError("a number is not a 64-bit integer")
        if any(each != b"1" for each in numbers):
            weights = np.array([int(each) for each in numbers], np.int64).tobytes()
    edges = np.cumsum([0, *map(len, items)])
    if edges[-1] >= 2**32:
        raise ValueError("the items exceed 4 GiB")
    spans = np.column_stack([edges[:-1], edges[1:]]).astype(np.uint32)
    return b"".join(items), spans.tobytes(), weights
