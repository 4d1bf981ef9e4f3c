"""Sketches that answer with error bounds, merge, and share one portable binary format."""

from sketchcore.base import Sketch
from sketchcore.distinct.bjkst import BJKST
from sketchcore.distinct.flajolet_martin import FlajoletMartin
from sketchcore.distinct.hyperloglog import HyperLogLog
from sketchcore.distinct.kmv import KMV
from sketchcore.distinct.net_distinct import NetDistinct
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
from sketchcore.estimate import Estimate, Estimates, Span
from sketchcore.frequency.count_min import CountMin
from sketchcore.frequency.count_sketch import CountSketch
from sketchcore.groups.answers import Group, Groups
from sketchcore.groups.grouped import Grouped
from sketchcore.groups.selection import Selection
from sketchcore.groups.window import GroupedWindow
from sketchcore.hashing import PolynomialHash, fingerprint
from sketchcore.heavy.heavy_hitters import HeavyHitters
from sketchcore.heavy.majority import Majority
from sketchcore.heavy.misra_gries import MisraGries
from sketchcore.heavy.second_pass import SecondPass
from sketchcore.heavy.space_saving import SpaceSaving
from sketchcore.heavy.sparse_recovery import SparseRecovery
from sketchcore.kernels import kernel_name
from sketchcore.kinds import KINDS, Plan, create, from_bytes, plan
from sketchcore.membership.bloom import Bloom
from sketchcore.merging import merge_all
from sketchcore.moments.ams import AMS
from sketchcore.moments.morris import Morris
from sketchcore.quantiles.ddsketch import DDSketch
from sketchcore.quantiles.tdigest import TDigest
from sketchcore.ranking import Ranked, Recovered, Recovery, Top
from sketchcore.readings import Novelty, Presence, Quantile, Quantiles, Rank, Ranks
from sketchcore.version import __version__
from sketchcore.windows.windowed import Point, Windowed

__all__ = [
    "AMS",
    "BJKST",
    "KINDS",
    "KMV",
    "Bloom",
    "CountMin",
    "CountOverflowError",
    "CountSketch",
    "DDSketch",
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
    "SecondPass",
    "Selection",
    "Sketch",
    "SketchError",
    "SpaceSaving",
    "Span",
    "SparseRecovery",
    "SpecError",
    "TDigest",
    "TooLargeError",
    "Top",
    "UnsupportedError",
    "Windowed",
    "__version__",
    "create",
    "fingerprint",
    "from_bytes",
    "kernel_name",
    "merge_all",
    "plan",
]
