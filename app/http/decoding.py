"""Only until the operations on streams have moved to the new names."""

from app.http.bodies import charset_of as charset_of
from app.http.bodies import not_text as not_text
from app.http.keys import decode_write
from app.settings import Settings
from sketchcore.core.keys import Batch


def decode_keys(body: bytes, content_type: str, settings: Settings) -> Batch:
    return decode_write(body, content_type, settings).batch
