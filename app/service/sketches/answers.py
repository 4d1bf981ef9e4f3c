"""The library's answers, and descriptions of sketches and kinds, as the data of a reply."""

from __future__ import annotations

import base64
import json
from dataclasses import asdict
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

from sketchcore import (
    Estimate,
    Estimates,
    Novelty,
    Point,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Top,
    TopChanges,
)
from sketchcore.core.base import AnySketch, supported_by
from sketchcore.core.keys import Batch
from sketchcore.factory import plan, resolve
from sketchcore.groups.answers import LabelValue
from sketchcore.kinds import KINDS

if TYPE_CHECKING:  # the command line uses this module, and should not load the server
    from app.ledger.named import NamedSketch

Answer = dict[str, Any]


def item_field(key: str | bytes) -> Answer:
    """A key as a reply gives it: as text, or in base64 if it is not UTF-8."""
    if isinstance(key, str):
        return {"item": key}
    try:
        return {"item": key.decode()}
    except UnicodeDecodeError:
        return {"item_base64": base64.b64encode(key).decode()}


def label_fields(labels: dict[str, LabelValue]) -> Answer:
    """A group's labels as a reply gives them. Values that are not UTF-8 go in base64."""
    if None in labels.values():
        return {"labels": labels, "overflow": True}
    texts = {name: value for name, value in labels.items() if isinstance(value, str)}
    if len(texts) == len(labels):
        return {"labels": texts}
    others = {n: base64.b64encode(v).decode() for n, v in labels.items() if isinstance(v, bytes)}
    return {"labels": texts, "labels_base64": others}


def _assurance(answer: Estimate | Estimates | Top | Quantiles | Ranks) -> Answer:
    if answer.warning is None:
        return {"confidence": answer.confidence}
    return {"confidence": answer.confidence, "warning": answer.warning}


def of_estimate(answer: Estimate) -> Answer:
    bounds = {"estimate": answer.estimate, "lower": answer.lower, "upper": answer.upper}
    return bounds | _assurance(answer)


def of_query(sketch: AnySketch, batch: Batch, estimator: str | None = None) -> Answer:
    return of_counts(batch, sketch.query(batch, estimator=estimator), sketch.total())


def of_counts(batch: Batch, found: Estimates, total: Estimate) -> Answer:
    columns = (found.estimate.tolist(), found.lower.tolist(), found.upper.tolist())
    results = [
        {**item_field(key), "estimate": estimate, "lower": lower, "upper": upper}
        for key, estimate, lower, upper in zip(batch.key_list(), *columns, strict=True)
    ]
    return {"results": results, **_assurance(found), "total": total.estimate}


def of_top(top: Top) -> Answer:
    results = [
        item_field(item) | {"estimate": value, "lower": lower, "upper": upper, "guaranteed": sure}
        for item, value, lower, upper, sure in top.results
    ]
    found = {"results": results, **_assurance(top), "total": top.total, "complete": top.complete}
    return found | {"unlisted": top.unlisted} if isinstance(top, TopChanges) else found


def of_recovery(recovery: Recovery) -> Answer:
    results = [item_field(item) | {"count": count} for item, count in recovery.results]
    return {"complete": recovery.complete, "results": results}


def of_quantiles(found: Quantiles | Ranks) -> Answer:
    return {"results": [row._asdict() for row in found], **_assurance(found), "total": found.total}


def of_contains(sketch: AnySketch, batch: Batch) -> Answer:
    return of_presence(batch, sketch.contains(batch))


def of_presence(batch: Batch, found: Presence) -> Answer:
    rows = zip(batch.key_list(), found, strict=True)
    results = [item_field(key) | {"present": present} for key, present in rows]
    return {"results": results, "false_positive_rate": found.false_positive_rate}


def of_novelty(batch: Batch, found: Novelty) -> Answer:
    rows = zip(batch.key_list(), found, strict=True)
    results = [item_field(key) | {"new": new} for key, new in rows]
    return {"results": results, "false_positive_rate": found.false_positive_rate}


def _of_bucket(answer: Estimate | Quantiles | Ranks) -> Answer:
    if isinstance(answer, Estimate):
        return of_estimate(answer)
    found = of_quantiles(answer)
    if len(answer) == 1:  # so that it can be drawn as any other series is
        found |= {field: found["results"][0][field] for field in ("estimate", "lower", "upper")}
    return found


def of_series(points: list[Point]) -> Answer:
    results = [{"from": start, "to": end} | _of_bucket(answer) for start, end, answer in points]
    return {"results": results, "from": points[0].start, "to": points[-1].end}


def description(name: str, spec: dict[str, Any], created_at: float) -> Answer:
    size, supports = _size_and_support(json.dumps(spec))
    return {
        "name": name,
        "spec": spec,
        "bytes": size,
        "supports": list(supports),
        "created_at": created_at,
    }


@lru_cache(maxsize=1024)
def _size_and_support(spec: str) -> tuple[int, tuple[str, ...]]:
    shape = resolve(json.loads(spec))
    return shape.memory_bytes(), supported_by(shape, KINDS[shape.kind].linear)


def describe(named: NamedSketch) -> Answer:
    return description(named.name, named.spec, named.created_at)


@cache
def describe_kind(name: str) -> Answer:
    """What a kind answers, and the fields that its spec takes."""
    kind = KINDS[name]
    schema = kind.spec_type.model_json_schema()
    default = plan({"kind": name})
    return {
        "kind": name,
        "summary": " ".join(schema["description"].split()),
        "linear": kind.linear,
        "supports": default.supports,
        "fields": {field: form for field, form in schema["properties"].items() if field != "kind"},
        "default": asdict(default),
    }
