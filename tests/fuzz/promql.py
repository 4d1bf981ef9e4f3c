"""Random and damaged PromQL is refused with an error that names its cause, or else is answered."""

import json

import sketchcore
from app.service.promql.planning import QuietDivisorError
from app.service.promql.queries import Query, answer

OUTCOMES = {"answered", "invalid_input", "unsupported", "too_large"}
QUERIES = 600
NOW = 1_800_000_630
SPECS = {
    "keys": {"kind": "space_saving", "capacity": 4, "labels": ["a", "key"], "max_groups": 3},
    "table": {"kind": "count_min", "width": 8, "track": 2, "labels": ["a"]},
    "signed": {"kind": "count_sketch", "width": 8, "track": 2},
    "users": {"kind": "hyperloglog", "precision": 4, "labels": ["a"], "max_groups": 2},
    "values": {"kind": "ddsketch", "labels": ["a"], "max_groups": 2},
}
# Each <name> is replaced by one of its forms. The first of them is the simplest.
GRAMMAR = {
    "vector": [
        *["<counts>", "<figure>"] * 4,
        "count <by> (<counts> > 0)",
        "<aggregation> <by> (<vector>)",
        "<extreme> <by> (<number>, <vector>)",
        "(<vector> <operator> <matching> <vector>)",
        "(<vector> <operator> <number>)",
        "(<number> <operator> <vector>)",
        "-<vector>",
        "<function>(<vector>)",
        "vector(scalar(<vector>))",
    ],
    "counts": ["sum <by> (increase(<name><selector>))", "rate(<name><selector>)"],
    "figure": [
        f"histogram_{call}sum <by> (rate(values<selector>)))"
        for call in ("quantile(<number>, ", "fraction(<number>, <number>, ", "avg(", "sum(")
    ],
    "name": [*SPECS, "keys", "missing"],
    "selector": ["{<matcher>}[<range>] <shift>"],
    "matcher": [
        *[""] * 6,
        '__bound__="lower"',
        '__bound__="upper"',
        *['<label><match>"<value>", <matcher>'] * 4,
    ],
    "label": ["a", "key", "exported_key", "other", '"a"'],
    "match": ["=", "!=", "=~", "!~"],
    "value": ["", "1", "1|2", "[12].*", r"\\.", r"\xff", "é"],
    "range": ["5m", "1ms", "20s", "90m", "1y"],
    "shift": ["", "", "", "offset 7m", "offset -1m", "@ end()", "@ 0", f"@ {NOW - 1}.9995"],
    "by": ["", "by (a)", "by (key)", "by (a, key)", "without (key)", "without ()"],
    "aggregation": ["sum", "count", "avg", "min", "max", "group"],
    "extreme": ["topk", "bottomk"],
    "function": ["abs", "round", "sort", "sort_desc"],
    "operator": [*"+-*///%^>><", ">=", "==", "!= bool", "and", "or", "unless"],
    "matching": ["", "", "on (a)", "ignoring (key) group_left", "on () group_right (a)"],
    "number": ["1", "0", "0.5", "3", "-1", "1e308", "1e-320", "Inf", "-Inf", "NaN", "time()"],
}
DAMAGE = [*"(){}[]\"'`\\#§@:,-\n\0\udcff", "9" * 30, "1e999", "999999999999y", "(" * 300, "-" * 150]


def _sketches(chance):
    for name, spec in SPECS.items():
        sketch = sketchcore.create(spec | {"window": {"tiers": ["20x1m", "3x1h"]}})
        sketch.clock = lambda: NOW
        for _ in range(30):
            labels = {label: chance.choice(["", "1", "2"]) for label in sketch.labels}
            more = {"labels": labels} if labels else {}
            sketch.insert([chance.randrange(8)], at=NOW - 7000 * chance.random() ** 3, **more)
        yield name, sketch


def _query(chance):
    text, replaced = "<vector>", 0
    while names := [name for name in GRAMMAR if f"<{name}>" in text]:
        forms = GRAMMAR[names[0]] if (replaced := replaced + 1) < 60 else GRAMMAR[names[0]][:1]
        text = text.replace(f"<{names[0]}>", chance.choice(forms), 1)
    while chance.random() < 0.25:
        at = chance.randrange(len(text))
        text = text[:at] + chance.choice(DAMAGE) + text[at + chance.randrange(3) :]
    return text


def fuzz(run):
    chance = run.chance
    sketches = list(_sketches(chance))
    for _ in range(QUERIES):
        is_range = chance.random() < 0.3
        times = range((NOW - 9000 * is_range) * 1000, NOW * 1000 + 1, 750_000)
        query = Query(_query(chance), times, is_range, NOW)
        run.begin(ascii(query))
        try:
            try:
                reply = answer(query, query.plan(), sketches)
            except QuietDivisorError:
                reply = answer(query, query.plan(finds_quiet_divisors=True), sketches)
        except sketchcore.SketchError as error:
            run.outcomes[error.code] += 1
            continue
        run.outcomes["answered"] += 1
        if (data := json.loads(reply)["data"])["resultType"] != "scalar":
            labels = [json.dumps(each["metric"]) for each in data["result"]]
            assert len(set(labels)) == len(labels), "two series have the same labels"
