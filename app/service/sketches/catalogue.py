"""Moved to app.service.sketches.answers."""

from app.service.sketches.answers import describe_kind as describe_kind
