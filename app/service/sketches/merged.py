"""Moved to app.service.sketches.questions."""

from app.service.sketches.questions import Merged as Merged
