"""Streams of Redis commands, whole and damaged, read by the kernel and its twin in any pieces."""

from itertools import pairwise
from unittest.mock import patch

import numpy as np

from app import kernels
from app.kernels import twin
from app.redis.parser import Parser, commands_of, run_of
from tests.fuzz.mutations import EDGES, overwritten

OUTCOMES = {"read", "unfinished", "broken"}
STREAMS = 1500
LONGEST_HEADER = 22  # one that has not ended declares nothing yet
WORDS = [b"", b"k", b"K", b"1", b"1", b"0", b"-7", b"-0", b"01", b"\r\n", b"%d" % (2**63 - 1)]
OTHERS = [b"\r\n", b"\n", b"*0\r\n", b"*-1\r\n", b"ping\r\n", b"add k \"a\\x41\\n\" 'b\\''\n"]
SCRAPS = [b"", b"POST ", b" HTTP/1.1\n", *(bytes([byte]) for byte in b"*$-0\r\n\"'\\ ")]


def _command(chance):
    words = [chance.choice([b"add", b"ADD", b"ask", b""]), chance.choice(WORDS[:3])]
    words += chance.choices([*WORDS, chance.randbytes(40)], k=chance.choice([0, 1, 2, 2, 6]))
    return run_of(words[: chance.choice([1, 9, 9, 9])]).data


def _stream(chance):
    parts = [chance.choice([_command(chance)] * 24 + OTHERS) for _ in range(chance.randint(1, 5))]
    data = b"".join(part * chance.randint(1, 3) for part in parts)
    for _ in range(chance.choice([0, 0, 1, 1, 3])):
        at = chance.randrange(len(data) + 1)
        scrap = chance.choice([*SCRAPS, b"%d" % chance.choice(EDGES)])
        spliced = data[:at] + scrap + data[at + chance.randrange(2) :]
        data = chance.choice([spliced, spliced, data[:at], overwritten(chance, data)])
    return data


def _read(pieces, limits, one_by_one=False):
    parser, runs, commands = Parser(*limits), [], []
    for piece in pieces:
        while one_by_one and piece:
            found, piece = parser.feed_one(piece)
            assert sum(run.commands for run in found) <= 1
            runs += found
        runs += parser.feed(piece)
        assert parser.held <= parser.most_bytes + LONGEST_HEADER
    for verb, key, size, count, data in runs:
        found = commands_of(data)
        assert len(found) == count and size <= parser.most_words
        assert {run_of(words)[:3] for words in found} == {(verb, key, size)}
        commands += found
    return commands, parser.held, parser.error and str(parser.error)


def _answer(module, name, *arguments):
    try:
        return getattr(module, name)(*arguments)
    except ValueError:
        return "refused"


def _calls(data, limits):
    yield "scan_commands", data, 0, *limits, False
    yield "scan_commands", data, len(data) // 2, *limits, True
    yield "follow_command", data, 0, 0, *limits
    yield "command_words", data
    yield "command_items", data, False
    yield "command_items", data, True


def use_command_kernels(chance):
    for name, *arguments in _calls(run_of([b"add", b"k", chance.randbytes(9), b"5"]).data, (9, 99)):
        getattr(kernels.active, name)(*arguments)


def check(chance, begin=lambda case: None):
    data = _stream(chance)
    limits = chance.choice([1, 4, 99, 99, 2**63 - 1]), chance.choice([8, 40, 999, 999, 2**63 - 1])
    begin(f"limits {limits} on {data!r}")
    # Bytes have a spare one at their end, which would hide an overrun.
    exact = np.frombuffer(data, np.uint8).copy()
    for name, _, *rest in _calls(data, limits):
        given = data if kernels.active is twin else exact
        assert _answer(kernels.active, name, given, *rest) == _answer(twin, name, data, *rest)
    whole = _, held, error = _read([data], limits)
    cuts = sorted(chance.choices(range(len(data) + 1), k=chance.choice([1, 5])))
    pieces = [data[start:end] for start, end in pairwise([0, *cuts, len(data)])]
    assert _read(pieces, limits) == whole
    assert _read(pieces, limits, one_by_one=True) == whole
    assert _read([bytes([byte]) for byte in data], limits) == whole
    with patch.object(kernels, "active", twin):
        assert _read(pieces, limits) == whole
    return "broken" if error else "unfinished" if held else "read"


def fuzz(run):
    for _ in range(STREAMS):
        run.outcomes[check(run.chance, run.begin)] += 1
