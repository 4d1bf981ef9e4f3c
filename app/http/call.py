"""Only until the operations on streams have moved to the new names."""

from app.http.request import Request

Call = Request
