"""The table of kinds."""

from collections.abc import Mapping

from sketchcore.base import AnySketch
from sketchcore.distinct.bjkst import BJKST
from sketchcore.distinct.flajolet_martin import FlajoletMartin
from sketchcore.distinct.hyperloglog import HyperLogLog
from sketchcore.distinct.kmv import KMV
from sketchcore.distinct.net_distinct import NetDistinct
from sketchcore.frequency.count_min import CountMin
from sketchcore.frequency.count_sketch import CountSketch
from sketchcore.heavy.heavy_hitters import HeavyHitters
from sketchcore.heavy.majority import Majority
from sketchcore.heavy.misra_gries import MisraGries
from sketchcore.heavy.space_saving import SpaceSaving
from sketchcore.heavy.sparse_recovery import SparseRecovery
from sketchcore.membership.bloom import Bloom
from sketchcore.moments.ams import AMS
from sketchcore.moments.morris import Morris
from sketchcore.quantiles.base import NumberSketch
from sketchcore.quantiles.ddsketch import DDSketch
from sketchcore.quantiles.tdigest import TDigest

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
