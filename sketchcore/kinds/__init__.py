"""The table of kinds. The folders group the estimators by the question that they answer."""

from collections.abc import Mapping

from sketchcore.core.base import AnySketch
from sketchcore.kinds.distinct.bjkst import BJKST
from sketchcore.kinds.distinct.flajolet_martin import FlajoletMartin
from sketchcore.kinds.distinct.hyperloglog import HyperLogLog
from sketchcore.kinds.distinct.kmv import KMV
from sketchcore.kinds.distinct.net_distinct import NetDistinct
from sketchcore.kinds.frequency.count_min import CountMin
from sketchcore.kinds.frequency.count_sketch import CountSketch
from sketchcore.kinds.heavy.heavy_hitters import HeavyHitters
from sketchcore.kinds.heavy.sparse_recovery import SparseRecovery
from sketchcore.kinds.heavy.summary import Majority, MisraGries, SpaceSaving
from sketchcore.kinds.membership.bloom import Bloom
from sketchcore.kinds.moments.ams import AMS
from sketchcore.kinds.moments.morris import Morris
from sketchcore.kinds.quantiles.ddsketch import DDSketch
from sketchcore.kinds.quantiles.numbers import NumberSketch
from sketchcore.kinds.quantiles.tdigest import TDigest

_CLASSES: tuple[type[AnySketch], ...] = (
    CountMin,
    CountSketch,
    AMS,
    SpaceSaving,
    MisraGries,
    Majority,
    HeavyHitters,
    SparseRecovery,
    FlajoletMartin,
    KMV,
    BJKST,
    Morris,
    HyperLogLog,
    DDSketch,
    TDigest,
    Bloom,
    NetDistinct,
)

KINDS: Mapping[str, type[AnySketch]] = {kind.kind: kind for kind in _CLASSES}
BY_CODE = {kind.code: kind for kind in _CLASSES}
# The names of the kinds that take numbers in place of keys.
NUMBER_KINDS = tuple(kind.kind for kind in _CLASSES if issubclass(kind, NumberSketch))
