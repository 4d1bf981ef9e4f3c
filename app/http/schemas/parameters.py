"""Only until the operations on streams have moved to the new names."""

from app.service.parameters import ListParameters as ListParameters
