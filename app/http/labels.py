"""Only until the operations on streams have moved to the new names."""

from app.service.parameters import pairs_of as pairs_of
