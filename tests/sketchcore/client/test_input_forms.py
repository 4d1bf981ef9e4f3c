"""The library, the client and a buffer make the same bytes of every form of input."""

import random
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sketchcore
from sketchcore import InputError
from sketchcore.client import Client
from sketchcore.core.keys import Batch
from tests.support.columns import forms_of

KEYS = {"kind": "count_min", "width": 64, "depth": 2}
VALUES = {"kind": "ddsketch", "min_value": 1e-3, "max_value": 1e6}
DRAWS = {
    "text": lambda rng: "".join(rng.choices('ab é😀\n\r\0{"', k=rng.choice([0, 1, 3, 20]))),
    "bytes": lambda rng: rng.randbytes(rng.choice([0, 1, 3, 20])),
    "integer": lambda rng: rng.randint(-30_000, 30_000),
    "uuid": lambda rng: uuid.UUID(int=rng.getrandbits(128)),
    "float": lambda rng: rng.uniform(-1000, 1000),
    "decimal": lambda rng: Decimal(rng.randint(-(10**6), 10**6)).scaleb(-3),
    "numeral": lambda rng: f"{rng.uniform(-1000, 1000):.2e}",
}
CASES = [("key", each) for each in ("text", "bytes", "integer", "uuid")]
CASES += [("value", each) for each in ("integer", "float", "decimal", "numeral")]


def drawn(draw, rng):
    few = [DRAWS[draw](rng) for _ in range(6)]
    return rng.choices(few, k=rng.randint(8, 24))


class Sinks:
    """One sketch in the library, one behind the client and one behind a buffer."""

    def __init__(self, client, what):
        self.client, self.spec = client, VALUES if what == "value" else KEYS
        self.local = sketchcore.create(self.spec)
        self.names = [client.create(uuid.uuid4().hex, self.spec).name for _ in range(2)]
        self.buffer = client.buffered(self.names[1])
        send = client.insert_values if what == "value" else client.insert
        self.inserts = [
            self.local.insert,
            lambda *given: send(self.names[0], *given),
            self.buffer.insert,
        ]

    def held(self):
        self.buffer.flush()
        return [self.local.to_bytes(), *map(self.client.export_bytes, self.names)]


@pytest.fixture
def sinks_for(server):
    made = []
    with Client(server.url, batch_size=16) as client:
        yield lambda what: made.append(Sinks(client, what)) or made[-1]
        for sinks in made:
            sinks.buffer.close()


def count_one_by_one(sketch, cells, weights):
    """By a way that reads no column."""
    for cell, weight in zip(cells, weights, strict=True):
        sketch.insert(cell if isinstance(cell, bytes) else str(cell), weight)


@pytest.mark.parametrize(("what", "draw"), CASES)
def test_every_form_gives_the_same_bytes(sinks_for, what, draw):
    rng, sinks = random.Random(f"{what} {draw}"), sinks_for(what)
    expected = sketchcore.create(sinks.spec)
    cells = drawn(draw, rng)
    weights = [rng.randint(-5, 1000) for _ in cells]
    weight_forms = list(forms_of(weights).values())
    for form, items in forms_of(cells).items():
        given = rng.choice(weight_forms) if rng.random() < 0.5 else None
        for insert in sinks.inserts:
            insert(items, given)
        count_one_by_one(expected, cells, [1] * len(cells) if given is None else weights)
        assert sinks.local == expected, form
    mapping = dict(zip(cells, weights, strict=True))
    for insert in sinks.inserts:
        insert(mapping)
        insert(iter(cells), pa.array(weights))
        insert(cells[0], np.array(7))
    count_one_by_one(expected, [*mapping, *cells, cells[0]], [*mapping.values(), *weights, 7])
    assert sinks.held() == [expected.to_bytes()] * 3


@pytest.mark.parametrize("draw", ["text", "bytes", "integer", "uuid"])
@pytest.mark.parametrize("seed", range(4))
def test_the_keys_of_every_form_lie_end_to_end(draw, seed):
    cells = drawn(draw, random.Random(seed))
    keys = [cell if draw == "bytes" else str(cell).encode() for cell in cells]
    for form, items in forms_of(cells).items():
        batch = Batch.of(items)
        assert (batch.key_list(), batch.data) == (keys, b"".join(keys)), form
        assert type(batch.data) is bytes


@pytest.mark.parametrize(("what", "draw"), [*CASES, ("weight", "integer")])
def test_the_first_null_of_every_form_is_named_and_nothing_is_counted(sinks_for, what, draw):
    rng, sinks = random.Random(f"{what} {draw}"), sinks_for(what)
    cells = drawn(draw, rng)
    position = rng.randrange(1, len(cells) - 1)
    cells[position] = cells[-1] = None
    for column in forms_of(cells).values():
        given = (["a"] * len(cells), column) if what == "weight" else (column,)
        for insert in sinks.inserts:
            with pytest.raises(InputError, match=f"the {what} at position {position} is null"):
                insert(*given)
    assert sinks.held() == [sketchcore.create(sinks.spec).to_bytes()] * 3


def test_a_mapping_of_values_keeps_its_weights(direct):
    name = direct.create(uuid.uuid4().hex, kind="ddsketch").name
    direct.insert_values(name, {10: 1000, 500: 5, 900: 1})
    assert direct.total(name).estimate == 1006
    direct.delete_values(name, {10: 1000})
    assert direct.total(name).estimate == 6


@pytest.mark.parametrize("what", ["key", "value"])
def test_what_is_neither_key_nor_value_is_refused_alike(sinks_for, what):
    sinks, span = sinks_for(what), pd.Series(pd.to_timedelta([1, 2], "s"))
    moments = pd.Series(pd.to_datetime([1, 2], utc=True))
    wrong = [span, span[0], list(span), np.timedelta64(1, "s"), [np.timedelta64(1, "ns")]]
    wrong += [pa.array(span), pl.Series(span), moments, pa.array(moments), pd.NaT, pd.NA]
    wrong += [pa.array([True]), pl.Series([True]), pd.array([True]), pa.array([[1]]), pa.nulls(2)]
    wrong += [pl.Series([[1]]), pa.array([{"a": 1}]), pd.MultiIndex.from_tuples([(1, 2)])]
    wrong += [make({"a": [1], "b": [2]}) for make in (pd.DataFrame, pl.DataFrame, pa.table)]
    wrong += [Decimal("sNaN"), Decimal("1e999999"), pa.array([np.nan]), pl.Series([np.inf])]
    wrong += [pa.array(pd.period_range("2020", periods=2, freq="D"))]
    if what == "key":
        wrong += [Decimal("1.5"), pa.array([1.0]), pl.Series([1.0])]
    for items in wrong:
        messages = set()
        for insert in sinks.inserts:
            with pytest.raises(InputError) as refused:
                insert(items)
            messages.add(str(refused.value))
        assert len(messages) == 1
    assert sinks.held() == [sketchcore.create(sinks.spec).to_bytes()] * 3


def test_the_widest_integers_keep_every_digit():
    ends = [2**64 - 1, 2**53 + 1]
    columns = [pa.array(ends, pa.uint64()), pd.array(ends, "UInt64"), pd.Categorical(ends)]
    columns += [pl.Series(ends, dtype=pl.UInt64), pa.array(ends, pa.decimal128(38, 0))]
    for column in columns:
        assert Batch.of(column).key_list() == [b"%d" % end for end in ends]


def test_an_empty_column_of_any_type_counts_nothing():
    columns = [pa.array([]), pa.chunked_array([], pa.string()), pl.Series([]), pd.Series([])]
    for column in [*columns, pd.Categorical([]), pd.array([], "string[pyarrow]")]:
        assert len(Batch.of(column, column)) == len(sketchcore.DDSketch.pack(column)) == 0


@pytest.mark.parametrize(
    ("program", "absent"),
    [
        ("columns = [['a'], [1]]", "pyarrow pandas polars"),
        (
            "import polars; columns = [polars.Series(['a']), polars.Series([1])]",
            "pyarrow pandas",
        ),
        (
            "import pyarrow as pa, pyarrow.csv; table = pa.csv.read_csv(pa.py_buffer(b'k,n\\na,1'))"
            "; columns = [table['k'].dictionary_encode(), table['n']]",
            "pandas polars",
        ),
    ],
)
def test_no_dataframe_library_is_imported_for_another_ones_input(program, absent):
    script = f"""
import sys, sketchcore, sketchcore.client
{program}
sketchcore.CountMin().insert(*columns)
assert not sys.modules.keys() & {set(absent.split())}
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
