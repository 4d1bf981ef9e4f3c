"""What one server sends to another behind a pushed sketch: a line of JSON, and perhaps a delta."""

from pydantic import BaseModel, Field, ValidationError

from app.sites.messages import Manifest
from sketchcore import InputError


class Attachment(BaseModel):
    # For a region, which must be able to tell what it has relayed from what it has not.
    since: int | None = Field(None, description="The version of the epoch that `delta` follows.")
    delta: bytes = Field(b"", exclude=True, description="A sketch, if the sender could make it.")
    recreates: bool | None = Field(None, description="As in the sender's push state.")
    # With a relay.
    manifest: Manifest | None = None
    follows: int | None = Field(
        None, description="The version of the last relay, if this one adds to it."
    )

    def to_bytes(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode() + b"\n" + self.delta


def detach(body: bytes, length: int | None) -> tuple[bytes, Attachment | None]:
    """The sketch's bytes, and the attachment in the last `length` bytes."""
    if not length:
        return body, None
    line, _, delta = body[-length:].partition(b"\n")
    try:
        attachment = Attachment.model_validate_json(line)
    except ValidationError:
        raise InputError("attached is for pushes between servers; leave it out") from None
    return body[:-length], attachment.model_copy(update={"delta": delta})
