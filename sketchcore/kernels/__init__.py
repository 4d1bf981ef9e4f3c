"""The hot loops: a C extension, and a NumPy twin that gives the same bytes.

Estimators call `kernels.active.<function>`. SKETCHCORE_KERNEL=numpy chooses the twin.
"""

import os
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal

from sketchcore.kernels import twin


def load(extension: str, its_twin: ModuleType) -> ModuleType:
    """The C extension of this name, or its twin if that is chosen or the extension is not built."""
    if os.environ.get("SKETCHCORE_KERNEL") == "numpy":
        return its_twin
    try:
        return import_module(extension)
    except ImportError:
        warnings.warn(
            f"The C kernel {extension} is not built, so its NumPy twin runs instead. That gives "
            "the same results but is much slower. Install a C compiler, then reinstall.",
            RuntimeWarning,
            stacklevel=2,
        )
        return its_twin


if TYPE_CHECKING:
    active = twin
else:
    active = load("sketchcore.kernels._native", twin)


def kernel_name() -> Literal["native", "numpy"]:
    """Which kernel runs the hot loops."""
    return "numpy" if active is twin else "native"
