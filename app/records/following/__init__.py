"""Keeps reading a file that grows, through rotation and truncation. Start at `log.Log`."""

from app.records.following.stream import followed

__all__ = ["followed"]
