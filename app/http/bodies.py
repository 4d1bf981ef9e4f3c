"""The limit on a request's body, and the undoing of its content encoding within that limit."""

import gzip
import io
import zlib
from collections.abc import Mapping

import zstandard

from app.errors import EncodingError, MalformedBodyError
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.format import MAGIC

_SIGNATURES = {b"\x1f\x8b\x08": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_ANY_SIGNATURE = tuple(_SIGNATURES)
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


def encoding_of(headers: Mapping[str, str], body: bytes) -> str:
    encoding = headers.get("content-encoding", "identity").strip().lower()
    if encoding == "identity" and body.startswith(_ANY_SIGNATURE):
        return _SIGNATURES.get(body[:3]) or _SIGNATURES[body[:4]]
    return encoding


def decompress(body: bytes, encoding: str, limit: BodyLimit) -> bytes:
    try:
        if encoding in ("gzip", "x-gzip"):
            plain = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit.most + 1)
        elif encoding == "zstd":
            plain = _unzstd(body, limit)
        else:
            raise EncodingError(f"Content-Encoding {encoding!r:.40} is unknown; use gzip or zstd")
    except (OSError, EOFError, zlib.error, zstandard.ZstdError) as error:
        raise MalformedBodyError(f"the body is not whole, valid {encoding}: {error}") from None
    limit.check(len(plain), plain[:4])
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
