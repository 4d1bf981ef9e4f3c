"""The hot loops: a C extension, and a NumPy twin that gives the same bytes.

Estimators call `kernels.active.<function>`. SKETCHCORE_KERNEL=numpy chooses the twin.
"""

import os
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Literal

from sketchcore.kernels import twin


def _load() -> ModuleType:
    if os.environ.get("SKETCHCORE_KERNEL") == "numpy":
        return twin
    try:
        from sketchcore.kernels import _native
    except ImportError:
        warnings.warn(
            "sketchcore's C kernel is not built, so the NumPy kernel runs instead. It gives the "
            "same results but is much slower. Install a C compiler, then reinstall.",
            RuntimeWarning,
            stacklevel=2,
        )
        return twin
    return _native


if TYPE_CHECKING:
    active = twin
else:
    active = _load()


def kernel_name() -> Literal["native", "numpy"]:
    """Which kernel runs the hot loops."""
    return "numpy" if active is twin else "native"
