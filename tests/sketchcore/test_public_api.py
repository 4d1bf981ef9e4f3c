import subprocess
import sys

import sketchcore
from tests.support.paths import ROOT

ERROR_CODES = {
    "CountOverflowError": "overflow",
    "FormatError": "invalid_sketch",
    "IncompatibleError": "incompatible",
    "InputError": "invalid_input",
    "SketchError": "sketch_error",
    "SpecError": "invalid_spec",
    "TooLargeError": "too_large",
    "UnsupportedError": "unsupported",
}
CLASSES = [
    "AMS",
    "BJKST",
    "Bloom",
    "CountMin",
    "CountSketch",
    "DDSketch",
    "Estimate",
    "Estimates",
    "FlajoletMartin",
    "HeavyHitters",
    "HyperLogLog",
    "KMV",
    "Majority",
    "MisraGries",
    "Morris",
    "NetDistinct",
    "PolynomialHash",
    "SecondPass",
    "Sketch",
    "SpaceSaving",
    "SparseRecovery",
    "TDigest",
]
CLASSES += ["Plan", "Ranked", "Recovered", "Recovery", "Top"]
CLASSES += ["Novelty", "Point", "Presence", "Quantile", "Quantiles", "Span", "Windowed"]
CLASSES += ["Condition", "Rank", "Ranks"]
CLASSES += ["Changes", "SetEstimate", "TopChanges"]
CLASSES += ["Group", "Grouped", "GroupedWindow", "Groups", "Selection", "SpanSelection"]
OTHERS = ["KINDS", "__version__", "create", "fingerprint", "from_bytes", "kernel_name", "plan"]
OTHERS += ["merge_all", "Erasure", "Reshape", "erased", "reshaped", "sets"]


def test_the_public_names_are_pinned():
    assert sorted(sketchcore.__all__) == sorted([*ERROR_CODES, *CLASSES, *OTHERS])
    assert set(sketchcore.__all__) <= set(dir(sketchcore))


def test_errors_share_one_base_and_keep_their_codes():
    for name, code in ERROR_CODES.items():
        error = getattr(sketchcore, name)
        assert issubclass(error, sketchcore.SketchError)
        assert error.code == code


def test_kinds_keep_their_names_and_codes():
    assert {name: kind.code for name, kind in sketchcore.KINDS.items()} == {
        "count_min": 1,
        "count_sketch": 2,
        "ams": 3,
        "space_saving": 4,
        "misra_gries": 5,
        "majority": 6,
        "heavy_hitters": 7,
        "sparse_recovery": 8,
        "flajolet_martin": 9,
        "kmv": 10,
        "bjkst": 11,
        "morris": 12,
        "hyperloglog": 13,
        "ddsketch": 14,
        "bloom": 15,
        "net_distinct": 16,
        "tdigest": 17,
    }


def test_importing_the_library_loads_no_server():
    loaded = subprocess.check_output(
        [sys.executable, "-c", "import sys, sketchcore; print(*sys.modules)"],
        cwd=ROOT,
        text=True,
        timeout=60,
    ).split()
    assert "sketchcore" in loaded
    assert not {"app", "fastapi", "starlette", "uvicorn", "httpx"} & set(loaded)
