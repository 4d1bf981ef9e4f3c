"""Answers as JSON. A long list is encoded a piece at a time, by the thread that makes it."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import orjson

from sketchcore.core.memory import Holding, hold

_DECODED_BYTES_A_BYTE = 8  # The objects of results take about this much more than their JSON.


class EncodedList:
    """A list in an answer whose items are JSON already, in a fraction of their objects' memory."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def extend(self, items: list[Any]) -> None:
        """The encoder keeps other threads waiting, so the items should be few."""
        piece = b"," * bool(self.pieces) + _encoded(items)[1:-1]
        hold(len(piece))
        self.pieces.append(piece)

    def __iter__(self) -> Iterator[Any]:
        """The items again. orjson would read an integer past 64 bits as a float."""
        for piece in self.pieces:
            with Holding(hold) as holding:
                holding.add(_DECODED_BYTES_A_BYTE * len(piece))
                yield from json.loads(b"[%b]" % piece.removeprefix(b","))


def encode_json(answer: Any) -> bytes:
    return b"".join(json_pieces(answer))


def json_pieces(answer: Any) -> list[bytes]:
    """The JSON, in one piece unless a field of the answer is an `EncodedList`."""
    try:
        return [orjson.dumps(answer)]
    except TypeError:
        return _by_field(answer) if isinstance(answer, dict) else [_encoded(answer)]


def _by_field(answer: Mapping[str, Any]) -> list[bytes]:
    if not any(isinstance(value, EncodedList) for value in answer.values()):
        return [_encoded(answer)]
    pieces: list[bytes] = []
    for field, value in answer.items():
        pieces.append((b"," if pieces else b"{") + _encoded(field) + b":")
        is_encoded = isinstance(value, EncodedList)
        pieces += [b"[", *value.pieces, b"]"] if is_encoded else [_encoded(value)]
    return [*pieces, b"}"]


def _encoded(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except TypeError:
        # orjson refuses integers past 64 bits, and a lone surrogate that a caller sent.
        return json.dumps(value, separators=(",", ":")).encode()
