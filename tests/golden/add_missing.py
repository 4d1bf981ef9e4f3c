"""Writes golden files for new shapes: `python -m tests.golden.add_missing`. It replaces none."""

from pathlib import Path

import sketchcore
from tests.support import labelled
from tests.support.kinds import SHAPES, stream

for label, spec in SHAPES.items():
    path = Path(__file__).parent / "kinds" / f"{label}.skc"
    if not path.exists():
        sketch = sketchcore.create(spec)
        path.with_suffix(".empty.skc").write_bytes(sketch.to_bytes())
        sketch.insert(*stream(1, like=spec))
        sketch.insert(*stream(2, like=spec))
        path.write_bytes(sketch.to_bytes())

for label, spec in labelled.LABELLED.items():
    path = Path(__file__).parent / "labels" / f"{label}.skc"
    if not path.exists():
        path.write_bytes(labelled.filled(spec, 1, 2).to_bytes())
