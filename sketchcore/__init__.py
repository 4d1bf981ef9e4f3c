"""Sketches that answer with error bounds, merge, and share one portable binary format."""

from sketchcore.across.changes import Changes
from sketchcore.across.sets import sets
from sketchcore.conditions import Condition
from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Novelty,
    Presence,
    Quantile,
    Quantiles,
    Rank,
    Ranked,
    Ranks,
    Recovered,
    Recovery,
    SetEstimate,
    Span,
    Top,
    TopChanges,
)
from sketchcore.core.base import Sketch
from sketchcore.core.hashing import PolynomialHash, fingerprint
from sketchcore.core.merging import merge_all
from sketchcore.errors import (
    CountOverflowError,
    FormatError,
    IncompatibleError,
    InputError,
    SketchError,
    SpecError,
    TooLargeError,
    UnsupportedError,
)
from sketchcore.factory import Plan, create, from_bytes, plan
from sketchcore.groups.answers import Group, Groups
from sketchcore.groups.grouped import Grouped
from sketchcore.groups.selection import Selection
from sketchcore.groups.window import GroupedWindow
from sketchcore.kernels import kernel_name
from sketchcore.kinds import KINDS
from sketchcore.kinds.distinct.bjkst import BJKST
from sketchcore.kinds.distinct.flajolet_martin import FlajoletMartin
from sketchcore.kinds.distinct.hyperloglog import HyperLogLog
from sketchcore.kinds.distinct.kmv import KMV
from sketchcore.kinds.distinct.net_distinct import NetDistinct
from sketchcore.kinds.frequency.count_min import CountMin
from sketchcore.kinds.frequency.count_sketch import CountSketch
from sketchcore.kinds.heavy.heavy_hitters import HeavyHitters
from sketchcore.kinds.heavy.sparse_recovery import SparseRecovery
from sketchcore.kinds.heavy.summary import Majority, MisraGries, SecondPass, SpaceSaving
from sketchcore.kinds.membership.bloom import Bloom
from sketchcore.kinds.moments.ams import AMS
from sketchcore.kinds.moments.morris import Morris
from sketchcore.kinds.quantiles.ddsketch import DDSketch
from sketchcore.kinds.quantiles.tdigest import TDigest
from sketchcore.revisions import Erasure, Reshape, erased, reshaped
from sketchcore.version import __version__
from sketchcore.windows.selection import Point, SpanSelection
from sketchcore.windows.windowed import Windowed

__all__ = [
    "AMS",
    "BJKST",
    "KINDS",
    "KMV",
    "Bloom",
    "Changes",
    "Condition",
    "CountMin",
    "CountOverflowError",
    "CountSketch",
    "DDSketch",
    "Erasure",
    "Estimate",
    "Estimates",
    "FlajoletMartin",
    "FormatError",
    "Group",
    "Grouped",
    "GroupedWindow",
    "Groups",
    "HeavyHitters",
    "HyperLogLog",
    "IncompatibleError",
    "InputError",
    "Majority",
    "MisraGries",
    "Morris",
    "NetDistinct",
    "Novelty",
    "Plan",
    "Point",
    "PolynomialHash",
    "Presence",
    "Quantile",
    "Quantiles",
    "Rank",
    "Ranked",
    "Ranks",
    "Recovered",
    "Recovery",
    "Reshape",
    "SecondPass",
    "Selection",
    "SetEstimate",
    "Sketch",
    "SketchError",
    "SpaceSaving",
    "Span",
    "SpanSelection",
    "SparseRecovery",
    "SpecError",
    "TDigest",
    "TooLargeError",
    "Top",
    "TopChanges",
    "UnsupportedError",
    "Windowed",
    "__version__",
    "create",
    "erased",
    "fingerprint",
    "from_bytes",
    "kernel_name",
    "merge_all",
    "plan",
    "reshaped",
    "sets",
]
