"""Keeps reading files that grow, through rotation and truncation. Start at `log.Log`.

A *name* is a path that the user gave, or one that a pattern matches. It leads, perhaps through
symbolic links, to a *live path*, which is the path that is written to. Rotation moves or copies the
file away from there, and it is then a *rotated file*. Each file has a *place*, which says how far
it has been read, and stays with it through renaming, copying and compression.
"""

from app.readers.following.ranges import followed

__all__ = ["followed"]
