import json

import pytest

import sketchcore
from app.service.promql.planning import QuietDivisorError
from app.service.promql.queries import Query, answer


class Source:
    """Sketches on a clock that stands still, and the queries of them."""

    hour = 1_800_000_000  # the start of an hour
    now = hour + 630  # half way through a minute

    def __init__(self):
        self.sketches, self.warnings = {}, []

    def create(self, name, kind="space_saving", tiers=("30x1m", "24x1h"), **spec):
        window = {"window": {"tiers": list(tiers)}} if tiers else {}
        sketch = self.sketches[name] = sketchcore.create({"kind": kind} | window | spec)
        if tiers:
            sketch.clock = lambda: self.now
        return sketch

    def _result(self, query):
        try:
            reply = json.loads(answer(query, query.plan(), self.sketches.items()))
        except QuietDivisorError:
            reply = json.loads(answer(query, query.plan(True), self.sketches.items()))
        self.warnings = reply.get("warnings", [])
        return reply["data"]["result"]

    def ask(self, text, at=now):
        """A number, or each series' value by its labels, which are written as `a=1,b=2`."""
        result = self._result(Query(text, range(at * 1000, at * 1000 + 1), False, self.now))
        if result and not isinstance(result[0], dict):
            return float(result[1])
        return {_written(each["metric"]): float(each["value"][1]) for each in result}

    def graph(self, text, start, end, step):
        times = range(start * 1000, end * 1000 + 1, step * 1000)
        return {
            _written(each["metric"]): {moment: float(value) for moment, value in each["values"]}
            for each in self._result(Query(text, times, True, self.now))
        }


def _written(labels):
    return ",".join(f"{name}={value}" for name, value in labels.items())


@pytest.fixture
def source():
    return Source()
