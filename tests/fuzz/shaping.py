"""Any definition is refused, or else shapes columns exactly as it does single events."""

import json

from app.service.streams.bodies import EventBody, FewEvents, read_columns
from app.service.streams.definitions import resolved
from app.settings import Settings
from sketchcore import SketchError, create
from sketchcore.streams.events import EventRules
from sketchcore.streams.fields import from_json

OUTCOMES = {"counted", "refused"}
CASES = 100
SETTINGS = Settings()
ATOMS = [r"\d+", "a*", "a|", ".", "é", r"\b", r"\B", "^", "$", "/", "[^(]", r"\(", "(?:a|1)", "x?"]
ATOMS += ["(?i)A", r"\C", r"\Q.", "(a*)", r"(\d)?", "(?P<n>[a.])", "a*b|a", "(?m)^", ""]
REPLACEMENTS = ["", "-", "é", r"<\0>", r"\\", "x" * 200, r"\0\0", "7"]
NUMBERS = [0, -0.0, 7, 200, 200.0, 0.057, -1.5, 1e-7, 0.1 + 0.2, 1e21, 2**53 + 1, 123456.789]
TEXTS = ["", " ", "-", "007", " 5 ", "+5", "5.", "1e-999", "1e00003", "1e999", "nan", "0x10", "2e2"]
TEXTS += ["/a/1/22", "aé(a", "日本1", "a\nb", "a" * 600, "a" * 70_000, "2026-01-02T00:00:00Z"]
TEXTS += [
    "10.1.2.3",
    "10.1.2.3:80",
    "10.1.2.300",
    " 10.1.2.3",
    "[2001:db8::1]:80",
    "::ffff:1.2.3.4",
]
FACTORS = [1000, 0.001, 1e-9, 8, -2.5, 1 / 3, 1e25, 1]
TESTS = ["=200", "=", "=007", "!=7", "!=", ">=7", "<0.057", ">9007199254740992", "<2026-06-01"]
COUNT = {"kind": "count_min", "width": 64, "depth": 2}


def _pattern(chance):
    return "".join(chance.choices(ATOMS, k=chance.randint(1, 2)))


def _operation(chance):
    pairs = [[_pattern(chance), chance.choice(REPLACEMENTS)] for _ in range(chance.randint(1, 2))]
    operations = [{"replace": pairs}, {"extract": _pattern(chance)}]
    operations += [{"mask": chance.choice([0, 24, "20,33"])}, {"times": chance.choice(FACTORS)}]
    return chance.choice(operations)


def _where(chance, fields):
    tests = [*TESTS, *(sign + _pattern(chance) for sign in ("~", "!~") * 3)]
    return [
        chance.choice(fields) + chance.choice(tests) for _ in range(chance.choice([0, 0, 1, 2]))
    ]


def _value(chance, has_lists):
    if has_lists and chance.random() < 0.2:
        return [_value(chance, False) for _ in range(chance.randint(0, 2))]
    number = round(chance.uniform(-9, 9) * 10 ** chance.randint(-3, 9), chance.randint(0, 9))
    return chance.choice([*TEXTS, *NUMBERS, *[number] * 8, None, True])


def case(chance):
    fields, derive = ["a", "b"], {}
    for name in chance.sample(["x", "y", "a"], chance.randint(1, 3)):
        derive[name] = {"from": chance.choice(fields), **_operation(chance)}
        fields.append(name)
    views = {name: {"field": name, "spec": COUNT} for name in derive}
    labelled = COUNT | {"labels": [chance.choice(fields)]}
    views["events"] = {"where": _where(chance, fields), "spec": labelled}
    if chance.random() < 0.3:
        views["numbers"] = {"field": chance.choice(fields), "spec": {"kind": "ddsketch"}}
    has_lists = chance.random() < 0.3
    events = [
        {name: _value(chance, has_lists) for name in "ab" if chance.random() < 0.9}
        for _ in range(40)
    ]
    return {"derive": derive, "where": _where(chance, fields), "views": views}, events


def _counted(stream, rows):
    views = {}
    for name, (batch, numbers, _) in rows.views.items():
        if not len(numbers):
            continue
        sketch = create(stream.views[name].spec)
        sketch.insert_into(None, batch)
        views[name] = numbers.tolist(), sketch.to_bytes()
    return rows.good, rows.filtered, rows.bad_rows.skipped.total(), views


def compare(definition, events):
    try:
        stream = resolved("web", definition, SETTINGS)
    except SketchError:
        return "refused"
    rules, lines = EventRules(stream, 8192), [json.dumps(each).encode() for each in events]
    body = EventBody(b"\n".join(lines), "jsonl", skips=True)
    single = FewEvents(body, [(from_json(line), line) for line in lines], rules).rows(SETTINGS)
    columns = read_columns(body, rules, SETTINGS)
    assert _counted(stream, columns) == _counted(stream, single), definition
    return "counted"


def fuzz(run):
    for _ in range(CASES):
        definition, events = case(run.chance)
        run.begin(json.dumps(definition))
        run.outcomes[compare(definition, events)] += 1
