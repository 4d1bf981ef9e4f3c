import dask
import dask.bag
import dask.dataframe as dd
import pytest

import sketchcore
from sketchcore.dask import build

SPEC = {"kind": "count_min", "labels": ["route", "day"]}
TABLE = {"plane": list("abcab"), "route": list("xxyyx"), "day": [1, 2, 1, 1, 1], "n": [2] * 5}


@pytest.mark.parametrize("weight", [None, "n"])
def test_labels_come_from_the_columns_of_their_names(weight):
    expected = sketchcore.create(SPEC)
    expected.insert(TABLE["plane"], TABLE.get(weight), labels={n: TABLE[n] for n in SPEC["labels"]})
    records = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]
    with dask.config.set(scheduler="sync"):
        for source in (dd.from_dict(TABLE, 3), dask.bag.from_sequence(records, npartitions=2)):
            assert build(SPEC, source, column="plane", weight_column=weight) == expected


def test_a_source_without_the_labels_is_refused():
    table = dd.from_dict(TABLE, 1)
    with pytest.raises(sketchcore.InputError, match="route, day"):
        build(SPEC, table["plane"])
    with pytest.raises(sketchcore.InputError, match="'day' is not one column"):
        build(SPEC, table[["plane", "route"]], column="plane")


@pytest.mark.parametrize("more", [{}, {"labels": ["app"]}])
def test_a_growing_filter_keeps_its_rate_over_many_partitions(more):
    rows = dask.bag.from_sequence([{"id": n, "app": "a"} for n in range(20_000)], npartitions=40)
    with dask.config.set(scheduler="synchronous"):
        seen = build({"kind": "bloom", "capacity": 20, "grow": True} | more, rows, column="id")
    assert all(seen.contains(range(20_000))) and seen.full_bytes < 20_000 * 8
    assert seen.contains(range(-20_000, 0)).present.mean() < 0.01
