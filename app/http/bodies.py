"""The limit on a request's body, and the undoing of its content encoding within that limit."""

import gzip
import io
import zlib

import zstandard

from app.errors import EncodingError, MalformedBodyError
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.format import MAGIC

_SIGNATURES = {b"\x1f\x8b\x08": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_ANY_SIGNATURE = tuple(_SIGNATURES)
_MOST_CODINGS = 2  # a compressed file, which a client or a proxy compressed again
_ZSTD_STEP = 256  # a byte can become 32 KiB, so this passes the limit by 8 MiB at the most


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


def is_packed(body: bytes, declared: str) -> bool:
    """`declared` is the Content-Encoding."""
    return declared not in ("", "identity") or body.startswith(_ANY_SIGNATURE)


def decompress(body: bytes, declared: str, limit: BodyLimit) -> bytes:
    """Undo the declared codings, the last first, and then any that the bytes themselves show."""
    codings = [each for each in declared.lower().replace(",", " ").split() if each != "identity"]
    for _ in range(_MOST_CODINGS + 1):
        coding = codings.pop() if codings else _SIGNATURES.get(body[:3], _SIGNATURES.get(body[:4]))
        if coding is None:
            return body
        body = _undo(coding, body, limit)
    raise EncodingError(f"the body is compressed more than {_MOST_CODINGS} times over")


def _undo(coding: str, body: bytes, limit: BodyLimit) -> bytes:
    try:
        if coding in ("gzip", "x-gzip"):
            plain = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit.most + 1)
        elif coding == "deflate":
            plain = _inflate(body, limit)
        elif coding == "zstd":
            plain = _unzstd(body, limit)
        else:
            raise EncodingError(
                f"Content-Encoding {coding!r:.40} is unknown; use gzip, deflate or zstd"
            )
    except (OSError, EOFError, zlib.error, zstandard.ZstdError) as error:
        raise MalformedBodyError(f"the body is not whole, valid {coding}: {error}") from None
    limit.check(len(plain), plain[:4])
    return plain


def _inflate(body: bytes, limit: BodyLimit) -> bytes:
    """HTTP's deflate is the zlib format of RFC 1950."""
    stream = zlib.decompressobj()
    plain = stream.decompress(body, limit.most + 1)
    if len(plain) <= limit.most and (stream.unused_data or not stream.eof):
        raise EOFError("it has bytes after its end" if stream.eof else "it is cut short")
    return plain


def _unzstd(body: bytes, limit: BodyLimit) -> bytes:
    # zstandard's readers take a frame that is cut short for a whole one, so frames are followed
    # here, a small step at a time.
    decompressor = zstandard.ZstdDecompressor(max_window_size=2**27)
    plain = bytearray()
    at = 0
    while at < len(body):
        frame = decompressor.decompressobj()
        while not frame.eof:
            if at >= len(body):
                raise EOFError("it ends within a frame")
            step = body[at : at + _ZSTD_STEP]
            plain += frame.decompress(step)
            at += len(step) - len(frame.unused_data)
            limit.check(len(plain))
    return bytes(plain)
