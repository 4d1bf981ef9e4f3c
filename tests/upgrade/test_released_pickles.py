import base64
import json
import lzma
import pickle

import pytest

import sketchcore
from sketchcore import client
from tests.golden import released_pickles
from tests.golden.released_data import GOLDEN
from tests.support.release import release

ANSWER_TYPES = {"Estimate", "Estimates", "Top", "Ranked", "Recovery", "Recovered", "Presence"}
ANSWER_TYPES |= {"Quantiles", "Quantile", "Point", "Span", "Plan"}


@pytest.mark.parametrize("source", ["golden", pytest.param("live", marks=pytest.mark.long)])
def test_the_releases_pickles_load_whole(source, go_back_to):
    if source == "live":
        written = json.loads(release().python(released_pickles.__file__))
    else:
        written = json.loads(lzma.decompress((GOLDEN / "pickles.json.xz").read_bytes()))
    go_back_to(written["written_at"])
    kinds = set()
    for each in written["pickles"]:
        thing = pickle.loads(base64.b64decode(each["pickle"]))
        assert type(thing) is (vars(client) | vars(sketchcore))[each["type"]]
        assert released_pickles.facts(thing, list(each["facts"])) == each["facts"], each["type"]
        if isinstance(thing, sketchcore.Sketch):
            kinds.add(thing.kind)
            thing.insert("1")
        else:
            repr(thing)  # reads the fields that the type has gained too
    assert len(kinds) == 15
    assert {each["type"] for each in written["pickles"]} >= ANSWER_TYPES | {"Windowed"}
