"""Works out the format of a body of events."""

import re

from app.errors import EncodingError
from app.http.decoding import charset_of
from app.records.text import choose_encoding
from app.streams.bodies import Body

ARROW_TYPE = "application/vnd.apache.arrow.stream"
_FORMATS = {
    "text/csv": "csv",
    "application/csv": "csv",
    "text/tab-separated-values": "tsv",
    ARROW_TYPE: "arrow",
    "application/vnd.apache.arrow.file": "arrow",
}
_ARROW = (b"\xff\xff\xff\xff", b"ARROW1")
_BY_LINES = re.compile(r"ndjson|jsonl|json-?lines|json-l\b")
_SAMPLE_BYTES = 2**16
# An array, or an object whose first line ends where no whole or cut-off event's would.
_DOCUMENT = re.compile(r"\s*(\[|\{([^\r\n]*[{\[,:])?[ \t]*[\r\n]+\s*[^{\s])")


def body_of(data: bytes, content_type: str, skips: bool) -> Body:
    content_type = content_type.lower()
    media_type, charset = content_type.partition(";")[0].strip(), charset_of(content_type)
    if media_type.startswith("multipart/"):
        raise EncodingError("a form upload is not taken; send the file itself, as --data-binary")
    form = "arrow" if data.startswith(_ARROW) else _FORMATS.get(media_type)
    return Body(data, form or _text_format(data, media_type, charset), charset, skips)


def _text_format(data: bytes, media_type: str, charset: str | None) -> str:
    """Shippers call JSON Lines by many names, and curl calls everything a form."""
    try:
        text = data[:_SAMPLE_BYTES].decode(choose_encoding(data, charset), "replace")
    except (ValueError, LookupError):  # the reader says what is wrong with the charset
        text = data[:_SAMPLE_BYTES].decode("latin-1")
    if _DOCUMENT.match(text) and not (_BY_LINES.search(media_type) and "\n{" in text):
        return "json"
    has_objects = re.search(r"^\s*\{", text, re.MULTILINE)
    return "jsonl" if has_objects or "json" in media_type or not text.strip() else "csv"
