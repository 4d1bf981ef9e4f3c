import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import MappingProxyType

import httpx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sketchcore import InputError, SpecError, TooLargeError
from sketchcore.client import NotFoundError
from tests.support.checks import sketch_of

COUNT_MIN = {"kind": "count_min"}
# Each makes its items and weights afresh, since some can be read only once.
KEYS = {
    "one": lambda: ("ab", None),
    "one integer, weighted": lambda: (7, 3),
    "none": lambda: ([], None),
    "text": lambda: (["", "a\nb", "naïve", "😀", "007"], None),
    "wide integers": lambda: ((-1, 2**64, -(2**80), "x"), [1, 2, 3, 2**60 + 1]),
    "bytes": lambda: ([b"\xff", "a"], np.array([2, 3])),
    "one of bytes": lambda: (b"ab", None),
    "uuid": lambda: ([uuid.UUID(int=5)], np.int8(2)),
    "mapping": lambda: ({"a": 2, b"\xfe": -1}, None),
    "generators": lambda: (map(str, range(3)), iter([1, 2, 3])),
    "numpy": lambda: (np.arange(4), None),
    "pandas": lambda: (pd.Series(["a", "b"]), pd.Series([4, 5])),
    "arrow": lambda: (pa.array(["a", "b"]), pa.array([4, 5])),
}
VALUES = {
    "one": lambda: (1.5, None),
    "mixed": lambda: ([1, 0.1, "2e3", Decimal("0.25")], 2),
    "float32": lambda: (np.array([0.1, 7], np.float32), [1, 9]),
    "mapping": lambda: ({0.5: 3}, None),
    "pandas": lambda: (pd.Series([1.0, -2.0]), None),
}


@pytest.mark.parametrize(
    ("field", "forms", "kind"), [("items", KEYS, "count_min"), ("values", VALUES, "ddsketch")]
)
def test_every_form_counts_as_in_the_library(direct, name, field, forms, kind):
    writes = [
        dict(zip((field, "weights"), make(), strict=True), name=f"{name}:{number}")
        for number, make in enumerate(forms.values())
    ]
    assert len(direct.batch(iter(writes), create={"kind": kind})) == len(forms)
    for write, (label, make) in zip(writes, forms.items(), strict=True):
        assert direct.export(write["name"]) == sketch_of(*make(), kind=kind), label


def test_times_deletes_and_a_writes_own_spec(direct, name):
    window = {"bucket_seconds": 3600, "buckets": np.int64(24)}
    then = datetime.now(UTC) - timedelta(hours=5)
    spec = MappingProxyType(COUNT_MIN | {"window": window})
    moments = (then, then.isoformat(), then.timestamp(), None)
    writes = [{"name": f"{name}:w", "items": "a", "at": at, "create": spec} for at in moments]
    writes.append(MappingProxyType({"name": name, "items": ["a", "b"], "delete": True}))
    assert direct.batch(writes, create={"kind": "kmv"}) == [1, 1, 1, 1, 2]
    assert direct.total(f"{name}:w").estimate == 4
    assert direct.total(f"{name}:w", last=3600).estimate == 1
    assert direct.total(name).estimate == -2
    assert writes[0]["at"] is then


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"items": ["a", 1.5]}, InputError, "position 1"),
        ({"items": [True]}, InputError, "position 0"),
        ({"items": ["\ud800"]}, InputError, "surrogate"),
        ({"items": ["a"], "weights": [1, 2]}, InputError, "1 keys but 2 weights"),
        ({"items": {"a": 1}, "weights": 2}, InputError, "own weights"),
        ({"items": b"\xff", "items_base64": ["YQ=="]}, InputError, "one of"),
        ({"items": "a", "values": 1}, InputError, "one of"),
        ({"values": [float("nan")]}, InputError, "finite"),
        ({"items": "a", "at": datetime(2026, 1, 1)}, InputError, "time zone"),
        ({"items": "a", "wieghts": [2]}, InputError, "wieghts"),
        ({"items": "a", "delete": "no"}, InputError, "true or false"),
        ({"items": "a", "create": "kmv"}, SpecError, "a mapping"),
        ({"items": "a", "name": "not-there"}, NotFoundError, "not-there"),
        ({}, InputError, "items"),
    ],
)
def test_a_bad_write_is_named_and_nothing_counts(direct, name, fields, error, words):
    with pytest.raises(error, match=rf"writes\[1\].*{words}") as refusal:
        direct.batch([{"name": name, "items": "a"}, {"name": name} | fields])
    assert not refusal.value.outcome_unknown
    assert direct.total(name).estimate == 0


@pytest.mark.parametrize("writes", [{"name": "a", "items": "b"}, "a", None, [("a", "b")]])
def test_what_is_no_list_of_writes_is_not_sent(client, network, writes):
    with pytest.raises(InputError, match="a mapping such as"):
        client.batch(writes)
    assert network.requests == []


def test_a_batch_is_never_split(client, network, name):
    client.batch_size = 2
    writes = [{"name": name, "items": list("abcde")}] * 5
    network.faults = [httpx.Response(413, text="too large")]
    with pytest.raises(TooLargeError):
        client.batch(writes)
    assert client.batch(writes) == [5] * 5
    assert len(network.requests) == 2
    assert client.total(name).estimate == 25


def test_retries_and_repeats_count_once(client, network, name):
    writes = [{"name": name, "items": "a"}, {"name": f"{name}:new", "items": "a"}]
    network.faults = ["lose reply", "down"]
    client.batch(writes, create=COUNT_MIN)
    for _ in range(2):
        assert client.batch(writes, idempotency_key=name) == [1, 1]
    assert [client.total(write["name"]).estimate for write in writes] == [2, 2]
