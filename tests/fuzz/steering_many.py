"""The hooks of `steering`, and more for streams and routes that name sketches outside the path."""

import schemathesis

from tests.fuzz.steering import _sketch_for, chance, server

_VIEW = {"field": "a", "spec": {"kind": "count_min", "width": 8, "depth": 2}}
_STREAM = {"views": {"one": _VIEW, "two": _VIEW}}


def _steer_to_a_stream(case, route):
    case.path_parameters["name"] = "stream"
    server.put("/v1/streams/stream", json=_STREAM).raise_for_status()
    if route.endswith("/positions"):
        if not route.startswith("GET") and chance.random() < 0.5:
            server.put("/v1/streams/stream/positions?source=log&place=1").raise_for_status()
            case.query = {"source": "log"} | ({"place": "2"} if route.startswith("PUT") else {})
    elif route.startswith("PUT"):
        case.path_parameters["name"] = f"new-{chance.randrange(1000)}"
        case.body = _STREAM if chance.random() < 0.5 else case.body
    elif "view" in case.path_parameters:
        case.path_parameters["view"] = "two"
    elif chance.random() < 0.5 and route.endswith("/merge"):
        case.body = {"views": {}}
    elif chance.random() < 0.5 and route.endswith("/metrics"):
        case.query = {}


@schemathesis.hook
def before_call(context, case, kwargs):
    route = case.operation.label
    if "/streams/" in route and case.path_parameters and chance.random() < 0.8:
        _steer_to_a_stream(case, route)
    elif "/merged/" in route and chance.random() < 0.8:
        question = route.rpartition("/")[2]
        name = "window" if question == "series" else _sketch_for(question)
        query = dict(case.query or {})
        if chance.random() < 0.6:  # a guessed span or site is seldom there
            query = {field: query[field] for field in query.keys() & {"item", "k", "q"}}
        query.pop("prefix", None)
        case.query = query | {"name": [name]}
    elif route.endswith("/compare") and chance.random() < 0.6:
        case.query = {}  # few sketches have the window or the labels that a guessed one needs
    elif route.endswith("/sets") and chance.random() < 0.5:
        name = _sketch_for("intersection")
        case.query, case.body = {}, {"difference": [{"union": [name, name]}, name]}
    elif route.endswith("/batch") and isinstance(case.body, dict) and chance.random() < 0.8:
        case.body["create"] = {"kind": "count_min", "width": 8, "depth": 2}
        writes = case.body.get("writes")
        for write in writes if isinstance(writes, list) else ():
            if isinstance(write, dict):
                write.pop("create", None)
                write.setdefault("items", ["a"])
