"""Moved to app.ledger.named."""

from app.ledger.named import within_limit as within_limit
