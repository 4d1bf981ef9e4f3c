"""An erasure leaves the sketch that the other rows would have made."""

import pytest
from pydantic import TypeAdapter

from sketchcore import Erasure
from sketchcore.revisions import Revision
from tests.sketchcore.windows.test_tiers import EVERY_KIND, kind_of
from tests.support.history import NOW, TIERS, MemoryStore, paris, rows_before
from tests.support.revisions import PAGES, assert_same_rows, filled

# The first cuts a month and a day, and the second ends at the present.
SPANS = [(paris(2026, 3, 20), paris(2026, 4, 9, 7)), (paris(2026, 4, 10, 9), None)]


def is_erased(row, where, start, end):
    return (not where or row.page in where["page"]) and (start or 0) <= row.at < (end or NOW)


@pytest.mark.parametrize(
    ("labels", "window", "where", "span"),
    [
        (PAGES, None, {"page": ["/1", "/3"]}, (None, None)),
        (PAGES, TIERS, {"page": ["/1"]}, SPANS[0]),
        ({}, TIERS, None, SPANS[0]),
        pytest.param(PAGES, TIERS, {"page": ["/1", "/3"]}, (None, None), marks=pytest.mark.long),
        pytest.param(PAGES, TIERS, None, SPANS[1], marks=pytest.mark.long),
        pytest.param({}, TIERS, None, (None, paris(2026, 2, 1)), marks=pytest.mark.long),
    ],
    ids=["groups", "groups-in-span", "span", "groups-in-window", "open-end", "open-start"],
)
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_an_erasure_parts_the_rows(spec, labels, window, where, span):
    spec, rows = spec | labels, rows_before(NOW, 40, spec)
    sketch, store = filled(spec, rows, window), MemoryStore()
    before = sketch.to_bytes()
    gone = [row for row in rows if is_erased(row, where, *span)]
    assert 0 < len(gone) < len(rows)
    rest, taken = (
        filled(spec, [r for r in rows if r not in gone], window),
        filled(spec, gone, window),
    )
    erasure = Erasure.checked(sketch, where, *span)
    erasure = TypeAdapter(Revision).validate_json(erasure.model_dump_json())
    assert_same_rows(erasure.apply(sketch), rest)
    sketch.close_buckets(store, 0)
    assert_same_rows(erasure.apply(sketch, store), rest)
    assert_same_rows(erasure.taken_from(sketch, store), taken)
    assert sketch.to_bytes() == before
    assert not erasure.may_remain_in(sketch)
