"""The shapes that the laws run over, and a way to put every question to any sketch."""

import json
import zlib
from pathlib import Path

import numpy as np

import sketchcore
from sketchcore import Estimate
from sketchcore.core.base import MEASURES
from sketchcore.core.keys import encode_key

SHAPES = {
    label: spec
    for path in sorted((Path(__file__).parent / "shapes").glob("*.json"))
    for label, spec in json.loads(path.read_text()).items()
}
ODD_KEYS = [b"", b"\0", b"a\nb", b"\xff\xfe", "naïve".encode(), b"x" * 24]


def takes_numbers(like):
    """`like` is a sketch or a spec."""
    return "quantiles" in (sketchcore.plan(like) if isinstance(like, dict) else like).supports


def _number_for(key):
    code = zlib.crc32(encode_key(key))
    text = f"{code % 4001 - 1000}.{code % 97}e{code % 7 - 3}" if code % 19 else "0"
    return text.encode() if isinstance(key, bytes) else text


def fit(like, keys):
    """A key or a list of keys as they are, or each as a number's text if `like` takes those."""
    if not takes_numbers(like):
        return keys
    return [_number_for(key) for key in keys] if isinstance(keys, list) else _number_for(keys)


def stream(seed, length=600, like=None):
    """Skewed keys with weights. It uses no generator of NumPy's, whose streams may change."""
    draws = (np.arange(length, dtype=np.uint64) + 1000 * seed + 1) * np.uint64(0x9E3779B97F4A7C15)
    ranks = 400 // (1 + (draws >> 40) % 400) + (draws >> 20) % 97 * (draws >> 63)
    keys = [b"key-%d" % rank for rank in ranks.tolist()]
    keys += ODD_KEYS
    return keys if like is None else fit(like, keys), [1 + index % 5 for index in range(len(keys))]


def every_answer(sketch):
    """Each answer that has bounds, with the question that gave it."""
    keys = [b"key-1", b"key-2", b"absent", *ODD_KEYS]
    for question in sketch.shape.questions():
        if question == "query":
            for estimator in sketch.estimators or [None]:
                yield from (("query", row) for row in sketch.query(keys, estimator=estimator))
        elif question == "top":
            for top in (sketch.top(), sketch.top(1000), sketch.top(phi=0.05)):
                assert len({row.item for row in top}) == len(top)
                yield from (("top", row) for row in top)
        elif question == "quantiles":
            found = sketch.quantiles([0, 0.01, 0.25, 0.5, 0.99, 1])
            for row in found:
                if row.estimate is not None:
                    yield question, Estimate(*row[1:], found.confidence, found.warning)
        elif question == "rank":
            found = sketch.rank([-1, 0, 300.5])
            for row in found:
                if row.estimate is not None:
                    yield question, Estimate(*row[1:], found.confidence, found.warning)
        elif question == "mean":
            if (found := sketch.mean()).estimate is not None:
                yield question, found
        elif question == "contains":
            found = sketch.contains(keys)
            yield from ((question, Estimate(int(each), 0, int(each), 1.0)) for each in found)
            yield question, Estimate(found.false_positive_rate, 0, 1, 1.0)
        elif question in MEASURES:
            yield question, sketch.compare(sketch, question)
        elif question not in ("recover", "series"):
            yield question, getattr(sketch, question)()
