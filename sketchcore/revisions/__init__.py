"""Changes to what a sketch has already counted: an erasure, or a new window or labels.

A revision is checked once, against one sketch and its clock, and is then a value that can be stored
and sent. Applying it reads no clock and refuses nothing, so a replay or a site can repeat it.

    erasure   `Erasure`, which takes out some groups, some whole buckets, or both
    reshape   `Reshape`, which keeps the counts under another window, labels or `max_groups`
    buckets   what both do with a window's buckets
"""

from typing import Annotated, TypeAlias

from pydantic import Field

from sketchcore.revisions.erasure import Erasure, erased
from sketchcore.revisions.reshape import Reshape, reshaped

Revision: TypeAlias = Annotated[Erasure | Reshape, Field(discriminator="type")]

__all__ = ["Erasure", "Reshape", "Revision", "erased", "reshaped"]
