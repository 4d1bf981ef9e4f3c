"""Specs with extreme values are refused with the spec's own errors, or else work."""

import math

import sketchcore
from tests.fuzz.decoder import use
from tests.fuzz.mutations import EDGES, FLOATS

OUTCOMES = {"created", "invalid", "too large"}
SPECS_PER_KIND = 40
MAX_BYTES = 2**16
NONSENSE = [None, True, "", "1", "\ud800", b"1", [], {}, -1, 10**400, 10**5000, 1, 1.5]


def _values_for(field):
    """The edges of a field's own range, and those of its type."""
    form = field.get("anyOf", [field])[0]
    if "enum" in form:
        return form["enum"]
    if "const" in form:
        return [form["const"]]
    limits = [
        value for name, value in form.items() if name.lower().endswith(("minimum", "maximum"))
    ]
    if form["type"] == "integer":
        return [*EDGES, *[limit + step for limit in limits for step in (-1, 0, 0, 0, 1)] * 2]
    inside = [math.nextafter(limit, 0.5) for limit in limits]
    return [*FLOATS, *limits * 2, *inside * 2]


FIELDS = {
    name: {
        field: _values_for(schema)
        for field, schema in kind.spec_type.model_json_schema()["properties"].items()
        if field != "kind"
    }
    for name, kind in sketchcore.KINDS.items()
}


def _shown(value):
    return hex(value)[:40] if isinstance(value, int) and value > 2**64 else ascii(value)


def fuzz(run):
    chance = run.chance
    for kind, fields in FIELDS.items():
        for _ in range(SPECS_PER_KIND):
            spec = {"kind": kind}
            for field in chance.choices(list(fields), k=chance.randint(1, 3)):
                spec[field] = chance.choice(fields[field] if chance.random() < 0.9 else NONSENSE)
            run.begin(", ".join(f"{field}={_shown(value)}" for field, value in spec.items()))
            try:
                plan = sketchcore.plan(spec)
                assert math.isfinite(plan.epsilon) and plan.bytes > 0, plan
                sketch = sketchcore.create(spec, max_bytes=MAX_BYTES)
            except sketchcore.SpecError:
                run.outcomes["invalid"] += 1
            except sketchcore.TooLargeError:
                run.outcomes["too large"] += 1
            else:
                run.outcomes["created"] += 1
                assert sketchcore.plan(sketch.spec) == plan
                if chance.random() < 0.25:
                    use(sketch, chance)
