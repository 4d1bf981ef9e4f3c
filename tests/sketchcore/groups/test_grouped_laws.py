"""The laws of test_laws.py, and the format, for sketches with labels."""

import copy
import pickle
import random
import tracemalloc

import pytest

import sketchcore
from sketchcore import kernels
from sketchcore.core.format import Writer, unseal
from tests.support.forging import with_payload
from tests.support.independent_format import CountMin
from tests.support.independent_labels import LabelledCountMin
from tests.support.kinds import every_answer, fit, stream
from tests.support.labelled import LABELLED, filled, labels_for, on_time
from tests.support.paths import ROOT

GOLDEN = ROOT / "tests" / "golden" / "labels"


def over(condition=lambda sketch: True):
    chosen = {name: spec for name, spec in LABELLED.items() if condition(sketchcore.create(spec))}
    return pytest.mark.parametrize("spec", chosen.values(), ids=chosen)


@pytest.mark.parametrize("name", LABELLED)
def test_golden_files_open_and_are_rebuilt_to_the_same_bytes(name):
    stored, built = (GOLDEN / f"{name}.skc").read_bytes(), filled(LABELLED[name], 1, 2)
    assert sketchcore.from_bytes(stored).to_bytes() == built.to_bytes() == stored
    assert built.has_overflowed == ("overflow" in name)
    assert sketchcore.create(built.spec).spec == sketchcore.plan(built.spec).spec == built.spec


@over()
def test_pickles_and_copies_answer_alike_and_share_nothing(spec):
    sketch = filled(spec, 2)
    data, answers = sketch.to_bytes(), list(every_answer(sketch))
    for twin in (on_time(pickle.loads(pickle.dumps(sketch))), copy.copy(sketch)):
        assert list(every_answer(twin)) == answers
        twin.merge(twin)
        assert sketch.to_bytes() == data


@over(lambda sketch: sketch.linear)
def test_a_sketch_less_itself_has_no_groups(spec):
    sketch = filled(spec, 1, 2)
    sketch.merge(sketch, -1)
    assert (sketch.group_count, sketch.size, sketch.total().estimate) == (0, 0, 0)


@over(lambda sketch: sketch.spec["max_groups"] > 4 and "total" in sketch.supports)
def test_large_counts_are_exact_and_overflow_is_refused_whole(spec):
    sketch, keys = filled(spec), fit(spec, ["a", "b"])
    sketch.insert(keys, [2**62, 2**62 - 1], **labels_for(sketch, keys))
    before = sketch.to_bytes()
    for change in (
        lambda: sketch.insert(keys, **labels_for(sketch, ["c", "d"])),
        lambda: sketch.merge(sketch),
    ):
        with pytest.raises(sketchcore.CountOverflowError):
            change()
    assert sketch.to_bytes() == sketchcore.from_bytes(before).to_bytes() == before
    assert sketch.kind == "morris" or sketch.total().estimate == 2**63 - 1


@over(lambda sketch: sketch.spec["max_groups"] == 4 or sketch.kind in ("hyperloglog", "kmv"))
def test_native_equals_numpy(spec, native, monkeypatch):
    outcomes = []
    for module in (native, kernels.twin):
        monkeypatch.setattr(kernels, "active", module)
        sketch = filled(spec, 1, 2)
        sketch.merge(sketchcore.from_bytes(filled(spec, 4).to_bytes()))
        if sketch.linear:
            sketch.merge(filled(spec, 2), -1)
        by = sketch.by("page")
        outcomes.append(
            (sketch.to_bytes(), by.total() if "total" in sketch.supports else by.distinct())
        )
    assert outcomes[0] == outcomes[1]


@over()
def test_a_forged_payload_is_refused_or_has_that_one_encoding(spec):
    sketch, chance = filled(spec, 1), random.Random(0)
    for _ in range(10):
        payload = bytearray(sketch.payload())
        payload[chance.randrange(min(len(payload), chance.choice([80, 2**32])))] ^= (
            1 << chance.randrange(8)
        )
        try:
            forged = with_payload(sketch, bytes(payload))
        except sketchcore.FormatError:
            continue
        assert unseal(forged.to_bytes()).payload == payload


def test_a_short_file_that_claims_many_groups_is_refused_before_allocating():
    out, count = Writer(), 50_000_000
    for number in (count, count, 0, count - 1):  # so many values, all of length 0
        out.varint(number)
    sketch = sketchcore.Grouped(sketchcore.KMV(), ["page"], max_groups=count)
    tracemalloc.start()
    try:
        with pytest.raises(sketchcore.FormatError, match="more groups"):
            with_payload(sketch, out.payload())
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("max_groups", [4, 100])
@pytest.mark.parametrize("labels", [["page"], ["page", "a-long-name"]])
def test_an_independent_reader_finds_each_groups_rows(labels, max_groups):
    spec = {"kind": "count_min", "width": 16, "depth": 2, "labels": labels}
    sketch = filled(spec | {"max_groups": max_groups}, 1)
    read, (keys, weights) = LabelledCountMin(sketch.to_bytes()), stream(1, 150)
    columns, expected = labels_for(sketch, keys)["labels"].values(), {}
    for key, weight, page, *others in zip(keys, weights, *columns, strict=True):
        group = (page, *(b"%d" % each for each in others))
        group = group if group in read.groups else None
        expected.setdefault(group, CountMin(16, 2, 9001)).add(key, weight)
    found = read.groups | ({None: read.overflow} if max_groups == 4 else {})
    assert {k: vars(v) for k, v in found.items()} == {k: vars(v) for k, v in expected.items()}
    assert (read.labels, read.max_groups, read.partial) == (labels, max_groups, set())
    assert read.spilled == (read.overflow.total if read.overflow else 0, 0)
