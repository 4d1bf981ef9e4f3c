"""The limit on a request's body, and the undoing of its content encoding within that limit."""

import io

from app.errors import EncodingError, MalformedBodyError
from app.readers.archives import DAMAGE, DECOMPRESSORS, packing_of
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.core.format import MAGIC

# A few bytes of bzip2 or xz can ask for far more time or memory than a request is charged for.
_CODINGS = ("gzip", "deflate", "zstd")
_MOST_CODINGS = 2  # a compressed file, which a client or a proxy compressed again
# Our client sends any keys as lines of this type, unless they begin as gzip or zstd does.
_RAW_LINES = "text/plain; charset=binary"
_NEVER_RAW = (b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd")


class BodyLimit:
    """The body limit, raised for sketch bytes so that whatever is held can be imported."""

    def __init__(self, settings: Settings, takes_sketch: bool) -> None:
        self._body = self.most = settings.max_body_bytes
        if takes_sketch:
            # A counter of 8 bytes can take 10 in the format.
            self.most = max(self._body, settings.max_sketch_bytes * 5 // 4 + 4096)

    def check(self, size: int, start: bytes = MAGIC) -> None:
        if size > self._body and (size > self.most or start[:4] != MAGIC[: len(start)]):
            raise TooLargeError(
                f"the body is over the server's max_body_bytes, {self._body:,}; "
                "send it in smaller requests"
            )


def is_packed(body: bytes, declared: str, content_type: str) -> bool:
    """`declared` is the Content-Encoding."""
    return declared not in ("", "identity") or _shown_packing(body, content_type) is not None


def _shown_packing(body: bytes, content_type: str) -> str | None:
    if content_type == _RAW_LINES and not body.startswith(_NEVER_RAW):
        return None
    return packing_of(body)


def decompress(body: bytes, declared: str, content_type: str, limit: BodyLimit) -> bytes:
    """Undo the declared codings, the last first, and then any that the bytes themselves show."""
    codings = declared.lower().replace("x-gzip", "gzip").replace(",", " ").split()
    codings = [each for each in codings if each != "identity"]
    if unknown := [each for each in codings if each not in _CODINGS]:
        raise EncodingError(
            f"Content-Encoding {unknown[-1]!r:.40} is unknown; use gzip, deflate or zstd"
        )
    for _ in range(_MOST_CODINGS + 1):
        coding = codings.pop() if codings else _shown_packing(body, content_type)
        if coding is None:
            return body
        if coding not in _CODINGS:
            raise EncodingError(
                f"the body is packed with {coding}; send what it holds, plain or as gzip or zstd"
            )
        try:
            body = DECOMPRESSORS[coding](io.BytesIO(body)).read(limit.most + 1)
        except (OSError, *DAMAGE) as error:
            raise MalformedBodyError(f"the body is not whole, valid {coding}: {error}") from None
        limit.check(len(body), body[:4])
    raise EncodingError(f"the body is compressed more than {_MOST_CODINGS} times over")
