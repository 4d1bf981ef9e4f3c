"""Sends again, in smaller form, what a proxy or the server has refused as too large."""

import gzip
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from sketchcore.client.batches import encode, part_of
from sketchcore.client.errors import marked
from sketchcore.client.exchange import Body, Call, Steps
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.core.keys import Batch
from sketchcore.errors import SketchError, TooLargeError

T = TypeVar("T")

# Halving would not help with the server's other limits, and would leave a batch half applied.
_LIMITS_ON_A_REQUEST = re.compile(r"\bmax_(body_bytes|keys|query_keys|json_values|work)\b")
# Ignored in lines and in JSON. With it, no part passes for a repeat of a call with just its keys.
MARK_OF_A_PART = b"\n\n"


def _is_from_a_proxy(error: SketchError) -> bool:
    return error.status == 413 and "code" not in vars(error)


def _is_too_large(error: SketchError) -> bool:
    is_ours = error.status == 413 and bool(_LIMITS_ON_A_REQUEST.search(str(error)))
    return is_ours or _is_from_a_proxy(error)


def in_halves(
    batch: Batch, send: Callable[[Body, int], Steps[None]], may_be_repeat: bool = False
) -> Steps[None]:
    def body_of(start: int, stop: int) -> Body:
        if stop - start == len(batch):
            return encode(batch)
        body = encode(part_of(batch, start, stop))
        return replace(body, content=body.content + MARK_OF_A_PART)

    return in_parts(len(batch), body_of, send, may_be_repeat)


def in_parts(
    size: int,
    body_of: Callable[[int, int], Body],
    send: Callable[[Body, int], Steps[None]],
    may_be_repeat: bool,
) -> Steps[None]:
    """Send a batch in order, halving as need be. `send` is told where each part starts.

    A write's Idempotency-Key must depend on that start alone. A part and its first half then share
    one, so the server takes only one of them, even if the limit has changed between two calls.
    A repeat that finds its key taken halves too, to find the parts of the first call.
    """
    parts = [(0, size)]
    was_too_large = in_doubt = False  # of the longer parts with this start
    while parts:
        start, stop = parts.pop()
        body = body_of(start, stop)
        try:
            yield from send(body, start)
        except SketchError as error:
            is_taken = vars(error).get("code") == "idempotency_key_reused"
            was_too_large |= _is_too_large(error)
            in_doubt |= getattr(error, "outcome_unknown", False)
            if stop - start > 1 and (_is_too_large(error) or (is_taken and may_be_repeat)):
                middle = (start + stop) // 2
                parts += [(middle, stop), (start, middle)]
                continue
            if is_taken and was_too_large:
                in_doubt = True
                error.add_note("An earlier try may have sent it whole, which is now too large.")
            if in_doubt:
                marked(error, outcome_unknown=True)
            raise
        was_too_large = in_doubt = False


def compressed_if_refused(
    call: Call, send: Callable[[Call], Steps[T]], media_type: str = MEDIA_TYPE
) -> Steps[T]:
    """A sketch has no halves, but a table of small counts compresses well.

    The server knows a repeat by its decoded body, so the Idempotency-Key stays.
    """
    try:
        return (yield from send(call))
    except TooLargeError as refusal:
        if not (_is_from_a_proxy(refusal) and call.body and call.body.media_type == media_type):
            raise
        in_doubt = getattr(refusal, "outcome_unknown", False)
        body = Body(gzip.compress(call.body.content, 6), media_type, "gzip")
    try:
        return (yield from send(replace(call, body=body)))
    except BaseException as error:
        if in_doubt:
            marked(error, outcome_unknown=True)
        raise
