"""Keeps reading files that grow, through rotation and truncation. Start at `log.Log`.

A *name* is a path that the user gave, or one that a pattern matches. It leads, perhaps through
symbolic links, to a *home*: the path that is written to. Rotation moves a home's files away, as its
*turns*. Each file has a *place*, which goes with it through renaming, copying and compression.
"""

from app.readers.following.stream import followed

__all__ = ["followed"]
