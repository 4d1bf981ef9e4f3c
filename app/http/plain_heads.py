"""Recognises the heads that can be read in only one way. It does no I/O.

A connection's requests mostly differ in their first line, length and idempotency key alone. So
those are cut out, and the fields that remain need reading only when they change. This refuses
nothing: whatever it does not recognise is left to the full parser.
"""

import re

MOST_URL_BYTES = 2**16 - 1  # what the parser can take apart
_MOST_FIELD_BYTES = 2**14  # a connection remembers them

_LINE = re.compile(rb"([A-Z]+) (/[!-~]*) HTTP/1\.1")
_LENGTH = re.compile(rb"\r\n(?i:content-length): (\d{1,9})(?=\r\n|\Z)")
_KEY = re.compile(rb"\r\n(?i:idempotency-key): ([!-~]*)(?=\r\n|\Z)")
_FIELDS = re.compile(rb"(?:\r\n[-!#$%&'*+.^_`|~0-9A-Za-z]+:[\t -~\x80-\xff]*)+")
# The last two are still there only if they were repeated, or oddly spaced.
_NOT_PLAIN = frozenset(
    b"expect transfer-encoding upgrade proxy-connection content-length idempotency-key".split()
)

# The first line, the other fields, the idempotency key, and where the body starts and ends.
Head = tuple[bytes, bytes, bytes | None, int, int]


def cut_head(data: bytes) -> Head | None:
    """It holds only if `read_line` and `read_fields` take their parts."""
    line_end = data.find(b"\r")
    end = data.find(b"\r\n\r\n", line_end, line_end + _MOST_FIELD_BYTES)
    if end < 0:
        return None
    fields, key, length = data[line_end:end], None, 0
    if found := _LENGTH.search(fields):
        fields, length = fields[: found.start()] + fields[found.end() :], int(found[1])
    if found := _KEY.search(fields):
        fields, key = fields[: found.start()] + fields[found.end() :], found[1]
    return data[:line_end], fields, key, end + 4, end + 4 + length


def read_line(line: bytes) -> tuple[str, bytes] | None:
    """The method and the URL."""
    found = _LINE.fullmatch(line)
    return (found[1].decode(), found[2]) if found and len(found[2]) <= MOST_URL_BYTES else None


def read_fields(fields: bytes) -> dict[bytes, bytes] | None:
    """By their names in lower case."""
    if not _FIELDS.fullmatch(fields):
        return None
    pairs = [line.partition(b":") for line in fields.split(b"\r\n")[1:]]
    found = {name.lower(): value.strip(b" \t") for name, _, value in pairs}
    stays_open = found.get(b"connection", b"keep-alive").lower() == b"keep-alive"
    is_plain = stays_open and len(found) == len(pairs) and _NOT_PLAIN.isdisjoint(found)
    return found if is_plain else None
