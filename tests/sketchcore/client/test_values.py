import math

import numpy as np
import pytest

import sketchcore
from sketchcore.client import ClosedError
from tests.support.checks import sketch_of

VALUES = [n / 7 for n in range(-100, 5000)]


def test_values_go_in_batches_and_can_be_deleted(direct, name):
    name = direct.create(f"{name}-ms", kind="ddsketch").name
    direct.batch_size = 2000
    assert direct.insert_values(name, np.array(VALUES), 2) == len(VALUES)
    direct.delete_values(name, VALUES)
    assert direct.export(name) == sketch_of(VALUES, kind="ddsketch")


@pytest.mark.parametrize("window", [None, {"bucket_seconds": 60, "buckets": 5}])
def test_a_buffer_takes_numbers_and_refuses_a_bad_one_at_its_own_call(direct, name, window):
    with direct.buffered(f"{name}-ms", spec={"kind": "ddsketch", "window": window}) as times:
        for value in VALUES:
            times.insert(value)
        for bad in (math.nan, math.inf, "soon", b"1,5", None, True, [1.0, math.nan]):
            with pytest.raises(sketchcore.InputError):
                times.insert(bad)
        times.insert(np.array([2.5, 9.0]))
        times.insert(9, 2)
        times.insert_lines("9")
        if window:
            with pytest.raises(sketchcore.InputError, match="needs at"):
                times.delete(2.5)
        else:
            times.delete(2.5)
    with pytest.raises(ClosedError):
        times.insert(1.5)
    held = direct.export(times.name)
    kept = VALUES + [9] * 4 + [2.5] * bool(window)
    assert (held.over() if window else held) == sketch_of(kept, kind="ddsketch")
