"""A reshape gives the sketch that the same rows would have made under the new spec."""

import pytest
from pydantic import TypeAdapter

from sketchcore import Reshape
from sketchcore.revisions import Revision
from tests.sketchcore.windows.test_tiers import EVERY_KIND, kind_of
from tests.support.history import DAY, NOW, MemoryStore, rows_before
from tests.support.revisions import PAGES, assert_same_rows, filled

TWO = {"labels": ["page", "shape"]}
DAYS = {"tiers": ["60x1h", "50x1d"], "timezone": "Europe/Paris"}
MONTHS = DAYS | {"tiers": ["30x1h", "70x1d", "6x1mo"]}


def long(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("labels", "window", "changes"),
    [
        pytest.param(TWO, None, {"labels": ["new", "page"]}, id="labels"),
        pytest.param({}, DAYS, {"window": MONTHS}, id="tiers"),
        pytest.param(TWO, DAYS, {"window": MONTHS} | PAGES, id="both"),
        long(TWO, DAYS, {"labels": ["shape", "page"], "max_groups": 50}, id="order"),
        long(PAGES, DAYS, {"labels": []}, id="no-labels"),
        long(PAGES, DAYS, {"window": None}, id="no-window"),
        long({}, DAYS, {"window": DAYS | {"tiers": ["9x1w"]}}, id="weeks"),
    ],
)
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_a_reshape_keeps_the_rows(spec, labels, window, changes):
    rows, store = rows_before(NOW, 40, spec, seconds=48 * DAY), MemoryStore()
    sketch = filled(spec | labels, rows, window)
    before = sketch.to_bytes()
    reshape = Reshape.checked(sketch, changes)
    reshape = TypeAdapter(Revision).validate_json(reshape.model_dump_json())
    expected = filled(reshape.after, rows, reshape.after.get("window"))
    assert_same_rows(reshape.apply(sketch), expected)
    sketch.close_buckets(store, 0)
    assert_same_rows(reshape.apply(sketch, store), expected)
    assert sketch.to_bytes() == before
