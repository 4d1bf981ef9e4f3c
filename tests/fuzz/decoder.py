"""Forged sketches are refused with the decoder's own errors, or else are wholly usable."""

import itertools
import math
from pathlib import Path

import sketchcore
from tests.fuzz.mutations import forged, overwritten
from tests.support.kinds import every_answer, stream
from tests.support.labelled import labels_for, on_time

OUTCOMES = {"accepted", "refused"}
FORGERIES_PER_FILE = 8
GOLDEN = {
    f"{folder}/{path.name}": path.read_bytes()
    for folder in ("kinds", "labels")
    for path in sorted((Path(__file__).parents[1] / "golden" / folder).glob("*.skc"))
}
_SOUND = [sketchcore.from_bytes(data) for data in GOLDEN.values()]
assert {sketch.kind for sketch in _SOUND} == set(sketchcore.KINDS)
MAX_BYTES = 2 * max(sketch.full_bytes for sketch in _SOUND)


def ask_everything(sketch):
    for question, answer in every_answer(sketch):
        assert answer.lower <= answer.estimate <= answer.upper, (question, answer)
        assert math.isfinite(answer.lower) and math.isfinite(answer.upper), (question, answer)
    if "recover" in sketch.supports:
        sketch.recover()
    if "labels" in sketch.spec:
        by = sketch.by(sketch.labels[0], limit=3)
        for question in {"total", "distinct", "f2"} & set(sketch.supports):
            for _, answer in getattr(by, question)():
                assert answer.lower <= answer.estimate <= answer.upper, (question, answer)
        if "quantiles" in sketch.supports:
            by.quantiles([0, 0.5]).to_dict()
            for groups in (by.sum(), by.mean(), by.rank([0, 5])):
                groups.to_dict()


def use(sketch, chance):
    """Change a sketch in every way. Whatever comes of it must be readable again."""
    keys, weights = stream(chance.randrange(100), 20, sketch)
    keys = [key[: sketch.spec.get("max_key_bytes")] for key in keys]
    changes = [
        lambda: sketch.insert(keys, weights, **labels_for(sketch, keys)),
        lambda: sketch.merge(sketch),
    ]
    if sketch.linear:
        when = {}
        if "window" in sketch.spec:  # its clock stands still, so that this time stays inside it
            sketch.clock = itertools.repeat(sketch.clock()).__next__
            when["at"] = sketch.span().end - sketch.bucket_seconds
        changes.append(lambda: sketch.delete(keys[:5], **labels_for(sketch, keys[:5]), **when))
    for change in chance.sample(changes, len(changes)):
        before = sketch.to_bytes()
        try:
            change()
        except sketchcore.CountOverflowError:
            assert sketch.to_bytes() == before, "a refused change was half applied"
    after = sketch.to_bytes()
    restored = on_time(sketchcore.from_bytes(after))
    assert restored.to_bytes() == after
    ask_everything(restored)


def fuzz(run):
    for name, golden in GOLDEN.items():
        for _ in range(FORGERIES_PER_FILE):
            # A few keep the old checksum, to try the envelope itself.
            damage = forged if run.chance.random() < 0.9 else overwritten
            if (data := damage(run.chance, golden)) == golden:
                continue
            run.begin(f"{name} forged into {len(data)} bytes: {data[:300].hex()}")
            try:
                sketch = on_time(sketchcore.from_bytes(data, max_bytes=MAX_BYTES))
            except (sketchcore.FormatError, sketchcore.TooLargeError):
                run.outcomes["refused"] += 1
                continue
            run.outcomes["accepted"] += 1
            assert sketch.to_bytes() == data, "a second encoding of one state was accepted"
            ask_everything(sketch)
            use(sketch, run.chance)
