"""Measures JSON before it is parsed, since parsing takes many times its size and holds the GIL."""

import numpy as np

from app.settings import Settings
from sketchcore import TooLargeError

_CHUNK = 2**20


def check_json(text: bytes, settings: Settings) -> None:
    # A value and its comma take two bytes, so small and flat texts need no scan.
    if len(text) < 2 * settings.max_json_values and not _opens_over(text, settings.max_json_depth):
        return
    depth, values = _measure(text)
    if depth > settings.max_json_depth:
        raise TooLargeError(
            f"the JSON nests deeper than the server's max_json_depth, {settings.max_json_depth}"
        )
    if values > settings.max_json_values:
        raise TooLargeError(
            f"the JSON has more values than the server's max_json_values, "
            f"{settings.max_json_values:,}; send smaller batches, or one key a line"
        )


def _opens_over(text: bytes, limit: int) -> bool:
    if len(text) < 1024:  # where counting all costs less than stopping early
        return text.count(b"[") + text.count(b"{") > limit
    for bracket in b"[{":
        at = -1
        while limit >= 0 and (at := text.find(bracket, at + 1)) >= 0:
            limit -= 1
    return limit < 0


def _measure(text: bytes) -> tuple[int, int]:
    """The deepest nesting, and the number of values inside arrays and objects."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    in_string = depth = deepest = values = 0
    for start in range(0, len(text), _CHUNK):
        codes = np.frombuffer(text, np.uint8, min(_CHUNK, len(text) - start), start)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ bool(in_string)
        in_string = int(quoted[-1])
        bare = codes[~quoted]
        opens = (bare == ord("[")) | (bare == ord("{"))
        closes = (bare == ord("]")) | (bare == ord("}"))
        depths = depth + np.cumsum(opens[opens | closes] * 2 - 1)
        if len(depths):
            depth, deepest = int(depths[-1]), max(deepest, int(depths.max()))
        values += int(np.count_nonzero(opens | (bare == ord(","))))
    return deepest, values
