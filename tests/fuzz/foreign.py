"""Damaged DataSketches bytes are refused with our own errors, or else are wholly usable."""

from pathlib import Path

import sketchcore
from sketchcore import KMV, HyperLogLog
from tests.fuzz.decoder import ask_everything, use
from tests.fuzz.mutations import overwritten

OUTCOMES = {"accepted", "refused"}
FORGERIES_PER_SKETCH = 60
MAX_BYTES = 2**20
SPARK = sorted((Path(__file__).parents[1] / "golden" / "spark").glob("*.bin"))
REFUSALS = (sketchcore.FormatError, sketchcore.IncompatibleError, sketchcore.TooLargeError)


def _sound(chance):
    """Spark's own, and ours for the compact forms, the narrow registers and their exceptions."""
    for path in SPARK:
        yield path.name.startswith("hll"), path.read_bytes()
    for bits in (4, 6, 8):
        sketch = HyperLogLog(precision=chance.choice([4, 8]), hash="datasketches")
        for count in (5, 20, 3000):
            sketch.insert(range(count))
            yield True, sketch.to_hll(bits)
        uneven = sketch.to_hll()[:-3] + bytes([25, 30, 39])
        yield True, HyperLogLog.from_hll(uneven).to_hll(bits)


def _damaged(chance, data):
    at = chance.randrange(8)
    preamble = data[:at] + bytes([chance.randrange(chance.choice([24, 256]))]) + data[at + 1 :]
    resized = (data + bytes(64))[: chance.randrange(len(data) + 64)]
    return chance.choice([preamble, resized, overwritten(chance, data), overwritten(chance, data)])


def fuzz(run):
    chance = run.chance
    for is_hll, sound in _sound(chance):
        read, write = (HyperLogLog.from_hll, "to_hll") if is_hll else (KMV.from_theta, "to_theta")
        for _ in range(FORGERIES_PER_SKETCH):
            data = _damaged(chance, sound)
            size = {"precision" if is_hll else "k": chance.choice([None, None, 4, 8])}
            run.begin(f"{read.__name__} with {size} of {len(data)} bytes: {data[:300].hex()}")
            try:
                sketch = read(data, max_bytes=MAX_BYTES, **size)
            except REFUSALS:
                run.outcomes["refused"] += 1
                continue
            run.outcomes["accepted"] += 1
            written = getattr(sketch, write)()
            assert getattr(read(written), write)() == written
            assert sketchcore.from_bytes(sketch.to_bytes()) == sketch
            ask_everything(sketch)
            use(sketch, chance)
