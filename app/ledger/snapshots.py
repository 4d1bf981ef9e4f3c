"""Moved to app.ledger.log."""

from app.ledger.log import decode_snapshot as decode_snapshot
from app.ledger.log import encode_snapshot as encode_snapshot
