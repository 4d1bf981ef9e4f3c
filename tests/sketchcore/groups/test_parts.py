"""The parts of a closed bucket. tests/sketchcore/windows/test_closed_buckets.py asks them."""

import numpy as np
import pytest

import sketchcore
from sketchcore.errors import FormatError
from sketchcore.groups.grouped import Grouped
from sketchcore.groups.parts import read_part, wanted_by, write_part
from sketchcore.groups.table import Table

# Each is small enough that the largest groups have sketches, and the others lists.
SPECS = [
    {"kind": "hyperloglog", "precision": 8},
    {"kind": "hyperloglog", "precision": 15},  # its sketch of the largest group still lists coupons
    {"kind": "kmv", "k": 32},
    {"kind": "count_min", "width": 32, "depth": 2},
    {"kind": "ddsketch", "min_value": 1, "max_value": 4096, "epsilon": 0.05},
    {"kind": "space_saving", "epsilon": 0.1},
]


def filled(spec, rows=4000):
    sketch = sketchcore.create(spec | {"labels": ["page", "country"]})
    chance = np.random.default_rng(1)
    labels = {"page": chance.zipf(2.5, rows) % 9, "country": chance.zipf(3, rows) % 3}
    sketch.insert(np.arange(rows) - rows // 2, labels=labels)
    return sketch


def part_of(sketch):
    return write_part(sketch.table, sketch.table.store.filled())


def read(data, like, where):
    table = Table(like.shape.coding, len(like.labels), like.shape.max_groups)
    read_part(data, table, wanted_by(where))
    return Grouped.of_table(like.shape, table)


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_a_part_gives_back_all_its_groups_or_only_the_wanted(spec):
    sketch = filled(spec)
    assert 0 < len(sketch.table.store.sketches) < sketch.group_count
    whole = read(part_of(sketch), sketch, {})
    assert (whole.to_bytes(), whole.size) == (sketch.to_bytes(), sketch.size)
    for where in (
        {"page": ["1", "5", "none"]},
        {"country": "2"},
        {"page": "2", "country": ["1", "0"]},
        {"page": "none"},
    ):
        wanted = sketch.where(where)
        some = read(part_of(sketch), sketch, wanted.filter)
        assert some.group_count == len(sketch.table.matching(wanted.filter))
        assert some.where().to_bytes() == wanted.to_bytes()


def test_registers_of_every_height_come_back():
    sketch = filled(SPECS[0])
    for each in sketch.table.store.sketches.values():
        each.add_coupons(np.array([rank << 26 | rank for rank in range(1, 40)], np.uint64))
    assert read(part_of(sketch), sketch, {}).to_bytes() == sketch.to_bytes()


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_a_part_of_the_wrong_length_is_refused(spec):
    data = part_of(sketch := filled(spec, 300))
    for wrong in (data + b"\0", *(data[:end] for end in range(0, len(data), 17))):
        with pytest.raises(FormatError):
            read(wrong, sketch, {})
