"""The shortcuts for a large batch of labelled rows change no byte, even at a limit."""

import numpy as np
import pytest

import sketchcore
from sketchcore.groups import store, table
from sketchcore.groups.labels import Combinations, Labelled
from tests.support.kinds import stream
from tests.support.labelled import LABELLED, filled, on_time


def counted(spec, limit, combines):
    sketch, chance = on_time(sketchcore.create(spec)), np.random.default_rng(0)
    sketch.limited_to(limit)
    for seed in range(3):
        keys, weights = stream(seed, 150, like=spec)
        labels = {name: chance.zipf(1.6, len(keys)) % 9 for name in sketch.labels}
        # Rows of weight 0 are left out, and must not bring their groups in.
        weights = [None, weights, np.arange(len(keys)) % 3][seed]
        batch = sketch.labelled(keys, weights, labels)
        if combines:
            batch = Labelled(batch.rows, batch.labels, Combinations.of(batch))
        sketch.insert(batch)
    return sketch


@pytest.mark.parametrize("limit", [600, 4000, 2**30])
@pytest.mark.parametrize("name", [name for name in LABELLED if "morris" not in name])
def test_combinations_and_sorting_by_group_give_the_same_bytes(name, limit, monkeypatch):
    expected = counted(LABELLED[name], limit, combines=False)
    monkeypatch.setattr(store, "_MANY_ROWS", 2)
    found = counted(LABELLED[name], limit, combines=True)
    assert found.to_bytes() == expected.to_bytes()
    assert (found.size, found.group_count) == (expected.size, expected.group_count)
    assert found.has_overflowed or limit > 600


@pytest.mark.parametrize("name", [n for n, spec in LABELLED.items() if "window" not in spec])
def test_a_large_table_is_summed_in_pieces_to_the_same_bytes(name, monkeypatch):
    sketch = filled(LABELLED[name], 1, 2)
    expected = sketch.table.everything().to_bytes()
    monkeypatch.setattr(table, "_PIECE_BYTES", max(sketch.table.store.size // 20, 1))
    assert sketch.table.everything().to_bytes() == expected
