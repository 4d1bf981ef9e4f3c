"""Works out the format of a body of events."""

import re

from app.errors import EncodingError
from app.http.decoding import charset_of, not_text
from app.readers.text import TextError, choose_encoding, transcoder, without_mark
from app.service.streams.bodies import EventBody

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
_DOCUMENT = re.compile(r"\s*+(\[|\{([^\r\n]*[{\[,:])?[ \t]*+[\r\n]\s*+[^{\s])")
_RUN_TOGETHER = re.compile(r"\s*+\{(?=[^\r\n]*+\s*+\Z).*\} ?\{")  # Fluent Bit's json_stream
_OBJECT_LINE = re.compile(r"^[ \t]*+\{", re.MULTILINE)
_WHOLE_OBJECT_LINE = re.compile(r"\n\{.*\}\r?\n")


def body_of(data: bytes, content_type: str, skips: bool) -> EventBody:
    content_type = content_type.lower()
    media_type, charset = content_type.partition(";")[0].strip(), charset_of(content_type)
    if media_type.startswith("multipart/"):
        raise EncodingError("a form upload is not taken; send the file itself, as --data-binary")
    is_arrow = data.startswith(_ARROW) and "json" not in media_type
    if form := "arrow" if is_arrow else _FORMATS.get(media_type):
        return EventBody(data, form, charset, skips)
    # Shippers call JSON Lines by many names, and curl calls everything a form.
    text, by_lines = _start_of(data, charset), bool(_BY_LINES.search(media_type))
    if (_DOCUMENT.match(text) and not (by_lines and "\n{" in text)) or _RUN_TOGETHER.match(text):
        is_array = text.lstrip().startswith(("[\n", "[\r", "[{"))
        has_lines = not is_array and bool(_WHOLE_OBJECT_LINE.search(f"\n{text}\n"))
        return EventBody(data, "json", charset, skips, may_be_lines=by_lines or has_lines)
    is_json = "json" in media_type or _OBJECT_LINE.search(text) or not text.strip()
    return EventBody(data, "jsonl" if is_json else "csv", charset, skips)


def _start_of(data: bytes, charset: str | None) -> str:
    try:
        encoding = choose_encoding(data, charset)
        start = transcoder(encoding)(without_mark(data[:_SAMPLE_BYTES], encoding), False)
    except TextError as error:
        raise not_text(error) from None
    return start.decode(errors="replace")
