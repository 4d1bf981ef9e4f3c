"""The server's own hot loops, which read Redis commands, JSON, CSV and log lines.

As in `sketchcore.kernels`, there is a C extension and a twin that gives the same results, callers
use `kernels.active.<function>`, and SKETCHCORE_KERNEL=numpy chooses the twin.
"""

from typing import TYPE_CHECKING

from app.kernels import twin
from sketchcore.kernels import load

if TYPE_CHECKING:
    active = twin
else:
    active = load("app.kernels._native", twin)
