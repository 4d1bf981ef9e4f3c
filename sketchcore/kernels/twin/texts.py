"""Numbering, sorting and gathering texts, for the labels and keys of groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Spans, UInt32s, UInt64s

_WORD = 2**64 - 1
Buffer = bytes | NDArray[Any]


def _fold(a: int, b: int) -> int:
    product = a * b
    return product & _WORD ^ product >> 64


def _hash(text: bytes, salt: int) -> int:
    value = _fold(len(text) ^ salt, 0x9E3779B97F4A7C15)
    for at in range(0, len(text), 8):
        value = _fold(value ^ int.from_bytes(text[at : at + 8], "little"), salt | 1) + value & _WORD
    return _fold(value, 0xD6E8FEB86659FD93)


def _each(data: Buffer, spans: Spans) -> list[bytes]:
    view = memoryview(data.view(np.uint8).data if isinstance(data, np.ndarray) else data)
    return [bytes(view[start:end]) for start, end in spans.tolist()]


def number_texts(
    slots: UInt32s,
    ends: UInt32s,
    stored: NDArray[np.uint8],
    count: int,
    data: Buffer,
    spans: Spans,
    out: UInt32s,
    may_add: bool,
    salt: int,
    /,
) -> tuple[int, int]:
    """Give each text its number, or 2^32-1 if it is new and may not be added.

    Text n is `stored[ends[n]:ends[n + 1]]`, and a slot holds n + 1, under the higher bits of its
    hash. It stops at a new text for which there is no room. Returns how many it numbered, and how
    many are now stored.
    """
    known: dict[bytes, int] = {}
    for position, text in enumerate(_each(data, spans)):
        if text not in known:
            hashed, mask = _hash(text, salt) % 2**32, len(slots) - 1
            at = hashed & mask
            while (held := slots.item(at) & mask) and (
                stored.data[ends[held - 1] : ends[held]] != text
            ):
                at = (at + 1) & mask
            if may_add and not held:
                start = ends.item(count)
                if count == len(ends) - 1 or start + len(text) > len(stored):
                    return position, count
                stored.data[start : start + len(text)] = text
                held = count = count + 1
                slots[at] = hashed & ~mask | held
                ends[count] = start + len(text)
            known[text] = (held - 1) % 2**32
        out[position] = known[text]
    return len(spans), count


def gather_spans(data: Buffer, spans: Spans, width: int, /) -> bytes:
    """The spans of `data`, which count units of `width` bytes, end to end."""
    starts, ends = spans.T.astype(np.int64) * width
    lengths = ends - starts
    places = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
    return bytes(np.frombuffer(data, np.uint8)[places].data)


def text_words(data: Buffer, spans: Spans, skipped: int, out: UInt64s, /) -> None:
    """Words that sort as the texts do, as far as seven bytes after the first `skipped` tell.

    The last byte is how many bytes are left, or 8 if more follow those seven.
    """
    rests = [text[skipped:] for text in _each(data, spans)]
    out[:] = [int.from_bytes(r[:7].ljust(8, b"\0"), "big") | min(len(r), 8) for r in rests]


def decode_texts(data: Buffer, spans: Spans, /) -> list[str | bytes]:
    """Each as text where it is valid UTF-8, and as bytes where it is not."""
    return list(map(_decoded, _each(data, spans)))


def _decoded(text: bytes) -> str | bytes:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text
