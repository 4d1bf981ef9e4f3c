"""Every route of the server, written once for both clients."""

from __future__ import annotations

import builtins
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar, Unpack
from urllib.parse import urlencode

import numpy as np

from sketchcore import kinds
from sketchcore.base import AnySketch, Sketch
from sketchcore.client import results
from sketchcore.client.batches import Lines, key_batches, line_batches, value_batches
from sketchcore.client.binding import Scope, query_route, route
from sketchcore.client.errors import marked
from sketchcore.client.exchange import Body, Call, Steps, batch_key, exchange, write_key
from sketchcore.client.results import Description, Health, Kind, Pushed, Site, Upstream, reader
from sketchcore.client.shrinking import compressed_if_refused, in_halves
from sketchcore.errors import InputError, SpecError
from sketchcore.estimate import Estimate, Estimates
from sketchcore.format import MEDIA_TYPE
from sketchcore.keys import Batch, Key, Keys, encode_key, is_one_key
from sketchcore.kinds import Plan
from sketchcore.quantiles.numbers import Values
from sketchcore.ranking import Recovery, Top, check_top_arguments
from sketchcore.readings import Presence, Quantiles, to_shares
from sketchcore.weights import Weights
from sketchcore.windows.times import Moment, to_duration, to_seconds
from sketchcore.windows.windowed import Point

T = TypeVar("T")
SketchOrBytes: TypeAlias = AnySketch | bytes | bytearray | memoryview

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}")
_PAGE_SIZE = 1000
_QUERY_KEYS = 100_000  # the server's default max_query_keys


def checked_name(name: str) -> str:
    """Checked here as well as on the server, since a slash in it would reach another route."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.140} is not a name: one has up to 128 letters, digits and ._:- "
            "and starts with a letter or digit"
        )
    return name


def _path(name: str, *rest: str) -> str:
    return "/".join(["/v1/sketches", *map(checked_name, (name, *rest))])


def _scope(scope: Scope) -> dict[str, Any]:
    if unknown := scope.keys() - Scope.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    times = {"from": _seconds(scope.get("start")), "to": _seconds(scope.get("end"))}
    last = None if scope.get("last") is None else to_duration(scope["last"])
    return {"site": scope.get("site"), "last": last, **times}


def _seconds(moment: Moment | None) -> float | None:
    return None if moment is None else to_seconds(moment, "a time")


def _spec_body(spec: Mapping[str, Any] | None, fields: dict[str, Any]) -> Body:
    if not isinstance(spec, Mapping | None):
        raise SpecError('a spec is a mapping such as {"kind": "count_min"}, or keyword fields')
    return Body.of_json({**(spec or {}), **fields})


def _sketch_body(sketch: SketchOrBytes) -> Body:
    if not isinstance(sketch, Sketch | bytes | bytearray | memoryview):
        raise InputError(f"expected a sketch or its bytes, not {type(sketch).__name__}")
    return Body(sketch.to_bytes() if isinstance(sketch, Sketch) else bytes(sketch), MEDIA_TYPE)


class Routes:
    url: str
    retries: int
    batch_size: int

    def _ask(self, call: Call, read: Callable[[Any], T]) -> Steps[T]:
        return exchange(call, read, self.retries, self.url)

    def _upload(self, call: Call, read: Callable[[Any], T]) -> Steps[T]:
        return compressed_if_refused(call, partial(self._ask, read=read))

    def _ask_of_keys(
        self, call: Call, items: Keys, read: Callable[[Any], T]
    ) -> Steps[builtins.list[T]]:
        answers = []

        def send(body: Body, _start: int) -> Steps[None]:
            answers.append((yield from self._ask(replace(call, body=body), read)))

        for batch in key_batches(items, None, min(self.batch_size, _QUERY_KEYS)):
            yield from in_halves(batch.with_weights(None), send)
        return answers

    def _change(
        self, method: str, path: str, body: Body | None, key: str | None
    ) -> Steps[Description]:
        return self._upload(Call(method, path, {}, body, write_key(key)), reader(Description))

    def _remove(self, path: str, key: str | None) -> Steps[None]:
        call = Call("DELETE", path, idempotency_key=write_key(key), gives_json=False)
        yield from self._ask(call, bytes)

    def _count(
        self, path: str, batches: Iterator[Batch], at: Moment | None, given_key: str | None
    ) -> Steps[int]:
        key, applied = write_key(given_key), 0

        def send(number: int, body: Body, start: int) -> Steps[None]:
            nonlocal applied
            call = Call("POST", path, {"at": _seconds(at)}, body, batch_key(key, number, start))
            applied += yield from self._ask(call, lambda reply: int(reply["applied"]))

        try:
            for number, batch in enumerate(batches):
                yield from in_halves(batch, partial(send, number), given_key is not None)
        except BaseException as error:
            unknown = getattr(error, "outcome_unknown", False)
            marked(error, applied=applied, outcome_unknown=unknown, idempotency_key=key)
            if applied or unknown:
                rest = "the next batch may have too" if unknown else "no others did"
                error.add_note(f"The first {applied:,} keys went in, and {rest}.")
            raise
        return applied

    def _estimate(self, name: str, question: str, scope: Scope) -> Steps[Estimate]:
        return self._ask(Call("GET", _path(name, question), _scope(scope)), results.read_estimate)

    def _export(self, name: str, scope: Scope, format: str | None = None) -> Steps[bytes]:
        return self._ask(
            Call(
                "GET", _path(name, "export"), _scope(scope) | {"format": format}, gives_json=False
            ),
            bytes,
        )

    @route
    def create(
        self,
        /,
        name: str,
        spec: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Steps[Description]:
        """Create a sketch from a spec or keyword fields, unless it is there with that spec."""
        return self._change("PUT", _path(name), _spec_body(spec, fields), idempotency_key)

    @route
    def import_(
        self, name: str, sketch: SketchOrBytes, *, idempotency_key: str | None = None
    ) -> Steps[Description]:
        """Create a sketch that holds these counts."""
        return self._change("PUT", _path(name), _sketch_body(sketch), idempotency_key)

    @route
    def describe(self, name: str) -> Steps[Description]:
        """The resolved spec, the size, and what the sketch answers."""
        return self._ask(Call("GET", _path(name)), reader(Description))

    @route
    def list(self, prefix: str = "") -> Steps[builtins.list[Description]]:
        """All sketches whose names start with `prefix`, in the order of their names."""
        read_page = results.list_reader("sketches", Description)
        found: builtins.list[Description] = []
        after: str | None = ""
        while after is not None:
            parameters = {"prefix": prefix, "after": after, "limit": _PAGE_SIZE}
            page, after = yield from self._ask(
                Call("GET", "/v1/sketches", parameters),
                lambda reply: (read_page(reply), reply["next"]),
            )
            found += page
        return found

    @route
    def drop(self, name: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Remove the sketch and its sites' shares."""
        return self._remove(_path(name), idempotency_key)

    @route
    def insert(
        self,
        name: str,
        items: Keys,
        weights: Weights | None = None,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count one key, an iterable or array, or a mapping to weights. Returns how many keys."""
        batches = key_batches(items, weights, self.batch_size)
        return self._count(_path(name, "insert"), batches, at, idempotency_key)

    @route
    def insert_lines(
        self,
        name: str,
        text: Lines,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count one key a line, from text, bytes or an open file. Returns how many keys."""
        batches = line_batches(text, self.batch_size)
        return self._count(_path(name, "insert"), batches, at, idempotency_key)

    @route
    def delete(
        self,
        name: str,
        items: Keys,
        weights: Weights | None = None,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert` of the same arguments. Linear kinds only."""
        batches = key_batches(items, weights, self.batch_size)
        return self._count(_path(name, "delete"), batches, at, idempotency_key)

    @route
    def delete_lines(
        self,
        name: str,
        text: Lines,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert_lines` of the same text. Linear kinds only."""
        batches = line_batches(text, self.batch_size)
        return self._count(_path(name, "delete"), batches, at, idempotency_key)

    @route
    def insert_values(
        self,
        name: str,
        values: Values,
        weights: Weights | None = None,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count numbers, in a sketch that answers `quantiles`. Returns how many."""
        batches = value_batches(values, weights, self.batch_size)
        return self._count(_path(name, "insert"), batches, at, idempotency_key)

    @route
    def delete_values(
        self,
        name: str,
        values: Values,
        weights: Weights | None = None,
        *,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert_values` of the same arguments."""
        batches = value_batches(values, weights, self.batch_size)
        return self._count(_path(name, "delete"), batches, at, idempotency_key)

    @query_route
    def query(
        self, name: str, items: Keys, *, estimator: str | None = None, **scope: Unpack[Scope]
    ) -> Steps[Estimate | Estimates]:
        """How often: an `Estimate` for one key, or `Estimates` for many."""
        call = Call("POST", _path(name, "query"), _scope(scope) | {"estimator": estimator})
        parts = yield from self._ask_of_keys(call, items, results.read_estimates)
        answers = results.join_estimates(parts)
        return answers[0] if is_one_key(items) else answers

    @route
    def top(
        self, name: str, k: int | None = None, *, phi: float | None = None, **scope: Unpack[Scope]
    ) -> Steps[Top]:
        """The `k` largest keys (10 by default), or those above the share `phi` of the total."""
        check_top_arguments(k, phi)
        call = Call("GET", _path(name, "top"), _scope(scope) | {"k": k, "phi": phi})
        return self._ask(call, results.read_top)

    @route
    def total(self, name: str, **scope: Unpack[Scope]) -> Steps[Estimate]:
        """The sum of all weights."""
        return self._estimate(name, "total", scope)

    @route
    def distinct(self, name: str, **scope: Unpack[Scope]) -> Steps[Estimate]:
        """The number of different keys."""
        return self._estimate(name, "distinct", scope)

    @route
    def f2(self, name: str, **scope: Unpack[Scope]) -> Steps[Estimate]:
        """The sum of the squares of the keys' counts."""
        return self._estimate(name, "f2", scope)

    @route
    def recover(self, name: str, **scope: Unpack[Scope]) -> Steps[Recovery]:
        """The keys whose net count is not zero, exactly, if they are few enough."""
        return self._ask(Call("GET", _path(name, "recover"), _scope(scope)), results.read_recovery)

    @route
    def quantiles(
        self, name: str, q: float | Iterable[float], **scope: Unpack[Scope]
    ) -> Steps[Quantiles]:
        """The values at one or more shares, from 0 to 1, of the sorted stream."""
        call = Call("GET", _path(name, "quantiles"), _scope(scope) | {"q": to_shares(q)})
        return self._ask(call, results.read_quantiles)

    @route
    def contains(self, name: str, items: Keys, **scope: Unpack[Scope]) -> Steps[Presence]:
        """Whether each key may have been inserted. For one key, the answer is true or false."""
        call = Call("POST", _path(name, "contains"), _scope(scope))
        parts = yield from self._ask_of_keys(call, items, results.read_presence)
        return replace(parts[-1], present=np.concatenate([part.present for part in parts]))

    @route
    def series(
        self,
        name: str,
        item: Key | None = None,
        *,
        measure: str | None = None,
        **scope: Unpack[Scope],
    ) -> Steps[builtins.list[Point]]:
        """For each bucket of a window: a key's count, or the `total` or `distinct` count."""
        given = {k: v for k, v in (_scope(scope) | {"measure": measure}).items() if v is not None}
        # Encoded here, since httpx takes only text and a key may be any bytes.
        query = urlencode(given | ({} if item is None else {"item": encode_key(item)}))
        return self._ask(Call("GET", f"{_path(name, 'series')}?{query}"), results.read_series)

    @route
    def compare(
        self, left: str, right: str, measure: str, **scope: Unpack[Scope]
    ) -> Steps[Estimate]:
        """`inner_product`, `union`, `intersection`, `difference` or `jaccard` of two sketches."""
        body = Body.of_json({"left": left, "right": right, "measure": measure})
        return self._ask(Call("POST", "/v1/compare", _scope(scope), body), results.read_estimate)

    @route
    def merge(
        self,
        name: str,
        source: SketchOrBytes | str | Iterable[str] | Mapping[str, int],
        *,
        idempotency_key: str | None = None,
    ) -> Steps[Description]:
        """Add a sketch or its bytes; or sketches on the server, by name or as {name: weight}."""
        if isinstance(source, str):
            source = [source]
        if isinstance(source, bytes | bytearray | memoryview) or not isinstance(source, Iterable):
            body = _sketch_body(source)
        else:
            pairs = source.items() if isinstance(source, Mapping) else [(n, 1) for n in source]
            body = Body.of_json({"sources": [{"name": n, "weight": w} for n, w in pairs]})
        return self._change("POST", _path(name, "merge"), body, idempotency_key)

    @route
    def reset(self, name: str, *, idempotency_key: str | None = None) -> Steps[Description]:
        """Forget everything counted so far, by the server and by its sites."""
        return self._change("POST", _path(name, "reset"), None, idempotency_key)

    @route
    def export(self, name: str, **scope: Unpack[Scope]) -> Steps[AnySketch]:
        """A local copy of the sketch."""
        return kinds.from_bytes((yield from self._export(name, scope)))

    @route
    def export_bytes(
        self, name: str, *, format: str | None = None, **scope: Unpack[Scope]
    ) -> Steps[bytes]:
        """The sketch in the portable binary format, or with `format="theta"` as DataSketches'."""
        return self._export(name, scope, format)

    @route
    def push(
        self,
        name: str,
        site: str,
        sketch: SketchOrBytes,
        *,
        epoch: str,
        version: int,
        relay: bool = False,
        sketch_id: str | None = None,
        previous: int | None = None,
        replaces: str | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[Pushed]:
        """Replace a site's share with all that it has counted in this epoch."""
        parameters = {
            "epoch": epoch,
            "version": version,
            "relay": relay,
            "sketch_id": sketch_id,
            "previous": previous,
            "replaces": replaces,
        }
        path, key = _path(name, "sites", site), write_key(idempotency_key)
        return self._upload(
            Call("PUT", path, parameters, _sketch_body(sketch), key), reader(Pushed)
        )

    @route
    def sites(self, name: str) -> Steps[builtins.list[Site]]:
        """The sites that have a share in this sketch."""
        return self._ask(Call("GET", _path(name, "sites")), results.list_reader("sites", Site))

    @route
    def retire(self, name: str, site: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Forget what a site has pushed so far."""
        return self._remove(_path(name, "sites", site), idempotency_key)

    @route
    def kinds(self) -> Steps[builtins.list[Kind]]:
        """What each kind answers, and the fields of its spec."""
        return self._ask(Call("GET", "/v1/kinds"), results.list_reader("kinds", Kind))

    @route
    def plan(self, /, spec: Mapping[str, Any] | None = None, **fields: Any) -> Steps[Plan]:
        """The size and error of a spec, creating nothing."""
        return self._ask(Call("POST", "/v1/plan", {}, _spec_body(spec, fields)), reader(Plan))

    @route
    def health(self) -> Steps[Health]:
        """Whether the server is alive, and its version and kernel."""
        return self._ask(Call("GET", "/healthz"), reader(Health))

    @route
    def ready(self) -> Steps[None]:
        """Raise UnavailableError unless the server's storage works."""
        yield from self._ask(Call("GET", "/readyz"), dict)

    @route
    def metrics(self) -> Steps[str]:
        """The server's metrics, in Prometheus's text format."""
        return self._ask(Call("GET", "/metrics", gives_json=False), bytes.decode)

    @route
    def backup(self) -> Steps[bytes]:
        """A copy of all the server's data. `sketchd backup` streams a large one to a file."""
        return self._ask(Call("GET", "/v1/backup", gives_json=False), bytes)

    @route
    def upstream(self) -> Steps[Upstream]:
        """On a site: whether its counts are reaching the host."""
        return self._ask(Call("GET", "/v1/upstream"), reader(Upstream))
