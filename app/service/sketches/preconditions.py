"""Moved to app.service.sketches.changes."""

from app.service.sketches.changes import require_existence as require_existence
