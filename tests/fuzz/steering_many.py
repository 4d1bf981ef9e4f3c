"""The hooks of `steering`, and one more for routes that name their sketches outside the path."""

import schemathesis

from tests.fuzz.steering import _sketch_for, chance


@schemathesis.hook
def before_call(context, case, kwargs):
    route = case.operation.label
    if "/merged/" in route and chance.random() < 0.8:
        question = route.rpartition("/")[2]
        name = "window" if question == "series" else _sketch_for(question)
        query = dict(case.query or {})
        if chance.random() < 0.6:  # a guessed span or site is seldom there
            query = {field: query[field] for field in query.keys() & {"item", "k", "q"}}
        query.pop("prefix", None)
        case.query = query | {"name": [name]}
    elif route.endswith("/batch") and isinstance(case.body, dict) and chance.random() < 0.8:
        case.body["create"] = {"kind": "count_min", "width": 8, "depth": 2}
        writes = case.body.get("writes")
        for write in writes if isinstance(writes, list) else ():
            if isinstance(write, dict):
                write.pop("create", None)
                write.setdefault("items", ["a"])
