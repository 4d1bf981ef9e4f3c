"""Users' text as Prometheus labels. No two are alike, since a repeated series spoils a scrape.

Dashboards and alerts depend on these spellings, so they never change.
"""

import base64
import hashlib
import re

from app.service.sketches.answers import Answer

_MOST_VALUE_BYTES = 256
# What a name cannot hold, and an underscore that would read as the start of its escape.
_UNFIT_IN_NAME = re.compile(r"[^A-Za-z0-9_]|_(?=x[0-9a-f]+[^A-Za-z0-9])")
# Control characters but tabs and line ends, and the stand-ins of bytes that are not UTF-8.
_UNFIT_IN_VALUE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\udc80-\udcff]")
_DIGEST_AT_END = re.compile(r"~[0-9a-f]{32}\Z")


def label_name(name: str) -> str:
    """The prefix keeps it apart from our own labels, and from those that Prometheus adds."""
    return "label_" + _UNFIT_IN_NAME.sub(lambda found: f"_x{ord(found[0]):x}_", name)


def label_value(value: bytes) -> str:
    """The text itself if it is fit, or else its readable start and a digest of the whole."""
    text = value[:_MOST_VALUE_BYTES].decode(errors="surrogateescape")
    is_whole = len(value) <= _MOST_VALUE_BYTES
    if is_whole and not _UNFIT_IN_VALUE.search(text) and not _DIGEST_AT_END.search(text):
        return text
    readable = _UNFIT_IN_VALUE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)
    start = readable.encode()[: _MOST_VALUE_BYTES - 33].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(value).hexdigest()[:32]}"


def of_group(group: Answer) -> dict[str, str]:
    if group.get("overflow"):
        return {"overflow": "true"}  # no user's label has this name, since theirs have a prefix
    values = {name: text.encode() for name, text in group["labels"].items()}
    values |= {name: base64.b64decode(v) for name, v in group.get("labels_base64", {}).items()}
    return {label_name(name): label_value(value) for name, value in values.items()}


def of_key(row: Answer) -> dict[str, str]:
    key = row["item"].encode() if "item" in row else base64.b64decode(row["item_base64"])
    return {"key": label_value(key)}
