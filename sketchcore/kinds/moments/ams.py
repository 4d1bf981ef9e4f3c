"""AMS (Alon, Matias and Szegedy): the square of a sum of randomly signed counts estimates F2.

The classic variant averages `width` such squares. The bucketed one splits the keys among `width`
counters and adds their squares, which has the same variance and touches one counter a row.

The paper's s1 and s2 are `width` and `depth`. The classic variant takes time in proportion to the
table for each different key in a batch.

Format
------

docs/internals/format.md defines the terms used here. The code is 3. The parameters are `variant` (0
for bucketed, 1 for classic), `width`, `depth` and `confidence`. signed_table.py, in the folder
above, specifies the table and its payload.
"""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.hashing import polynomial_coefficients
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Promise
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import SIGNS_PER_CUBIC
from sketchcore.kinds.probability import smallest_shape
from sketchcore.kinds.signed_table import PRODUCT_VARIANCE, SignedSpec, SignedTable

_DEFAULT_EPSILON = {"bucketed": 0.05, "classic": 0.1}


class AMSSpec(SignedSpec):
    """The sum of the squared counts (F2), within a factor of 1 ± epsilon, and sizes of joins."""

    stored: ClassVar = {
        "variant": ("bucketed", "classic"),
        "width": int,
        "depth": int,
        "confidence": float,
    }

    kind: Literal["ams"] = "ams"
    variant: Literal["bucketed", "classic"] = Field(
        "bucketed", description="A key changes one counter a row (bucketed), or all (classic)."
    )

    def shape_for(self, epsilon: float | None, delta: float) -> tuple[int, int]:
        return smallest_shape(PRODUCT_VARIANCE, epsilon or _DEFAULT_EPSILON[self.variant], delta)

    def dimensions(self) -> dict[str, Any]:
        return {"variant": self.variant, **super().dimensions()}

    def classic_cubics(self) -> int:
        assert self.width and self.depth
        return self.depth * -(-self.width // SIGNS_PER_CUBIC) if self.variant == "classic" else 0

    def memory_bytes(self) -> int:
        return super().memory_bytes() + 32 * self.classic_cubics()

    def work_per_key(self) -> int:
        assert self.width and self.depth
        return self.depth * (self.width if self.variant == "classic" else 1)

    def promise(self) -> Promise:
        epsilon = self.error(PRODUCT_VARIANCE)
        text = f"the sum of squared counts is within a factor of 1 ± {epsilon:.3g}"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("total", "f2", "inner_product")


class AMS(SignedTable[AMSSpec]):
    """`AMS(epsilon=0.05, delta=0.01)`, or `AMS(variant="classic", width=600, depth=5)`."""

    kind = "ams"
    code = 3
    spec_type = AMSSpec

    def _prepare(self) -> None:
        super()._prepare()
        if self.shape.variant == "classic":
            self._cubics = polynomial_coefficients(self.seed, self.shape.classic_cubics(), 4)
            self._copies = self.width

    def _count(self, batch: Batch, fingerprints: UInt64s) -> None:
        if self.shape.variant == "bucketed":
            return super()._count(batch, fingerprints)
        # A key costs a pass over the whole table, so each is counted once a batch.
        distinct, which = np.unique(fingerprints, return_inverse=True)

        def scatter(cells: Int64s, weights: Int64s | None) -> None:
            sums = np.zeros(len(distinct), np.int64)
            np.add.at(sums, which, 1 if weights is None else weights)
            kernels.active.signed_add_all(cells, self.width, self._cubics, distinct, sums)

        self._counters.add(batch, scatter)
        self._squares = None
