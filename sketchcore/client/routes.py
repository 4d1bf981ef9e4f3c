"""Every route of the server, written once for both clients."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar, Unpack

from sketchcore.client import results
from sketchcore.client.batches import (
    MAX_QUERY_KEYS,
    Lines,
    batch_body,
    compressed_if_refused,
    in_halves,
    key_batches,
    line_batches,
    value_batches,
    with_labels,
)
from sketchcore.client.binding import Subset, query_route, question_route, route
from sketchcore.client.errors import marked
from sketchcore.client.exchange import (
    ApiCall,
    Body,
    Steps,
    batch_key,
    checked_name,
    exchange,
    path_of,
    write_key,
)
from sketchcore.client.questions import (
    OneSketch,
    operand_body,
    seconds_of,
    subset_parameters,
    where_parameter,
    with_query,
)
from sketchcore.client.results import (
    Description,
    Health,
    Kind,
    KnownSite,
    Pushed,
    Site,
    Upstream,
    read_novelty,
    reader,
)
from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Novelty,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    SetEstimate,
    Top,
    unweighted,
)
from sketchcore.core.base import AnySketch, Moment, Sketch
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.core.keys import Batch, Key, Keys
from sketchcore.core.weights import Weights
from sketchcore.errors import InputError, SpecError, UnsupportedError
from sketchcore.factory import Plan
from sketchcore.groups.filters import Where
from sketchcore.groups.labels import Labels
from sketchcore.kinds.quantiles.numbers import Values
from sketchcore.windows.operands import parse_expression
from sketchcore.windows.selection import Point

T = TypeVar("T")
SketchOrBytes: TypeAlias = AnySketch | bytes | bytearray | memoryview

_PAGE_SIZE = 1000


def spec_body(spec: Mapping[str, Any] | None, fields: dict[str, Any]) -> Body:
    if not isinstance(spec, Mapping | None):
        raise SpecError('a spec is a mapping such as {"kind": "count_min"}, or keyword fields')
    return Body.of_json({**(spec or {}), **fields})


def reset_parameters(
    where: Where | None, start: Moment | None, end: Moment | None
) -> dict[str, Any]:
    pairs = where_parameter(where)
    if where is not None and not pairs:
        raise InputError("where names no label; to reset the whole, leave it out")
    given = {"where": pairs, "from": seconds_of(start), "to": seconds_of(end)}
    return {name: value for name, value in given.items() if value is not None}


def sketch_body(sketch: SketchOrBytes) -> Body:
    if not isinstance(sketch, Sketch | bytes | bytearray | memoryview):
        raise InputError(f"expected a sketch or its bytes, not {type(sketch).__name__}")
    return Body(sketch.to_bytes() if isinstance(sketch, Sketch) else bytes(sketch), MEDIA_TYPE)


class Routes:
    url: str
    retries: int
    batch_size: int

    def _ask(self, call: ApiCall, read: Callable[[Any], T]) -> Steps[T]:
        return exchange(call, read, self.retries, self.url)

    def _upload(self, call: ApiCall, read: Callable[[Any], T]) -> Steps[T]:
        return compressed_if_refused(call, partial(self._ask, read=read))

    def _change(
        self, method: str, path: str, body: Body | None, key: str | None
    ) -> Steps[Description]:
        return self._upload(ApiCall(method, path, {}, body, write_key(key)), reader(Description))

    def _remove(self, path: str, key: str | None) -> Steps[None]:
        call = ApiCall("DELETE", path, idempotency_key=write_key(key), gives_json=False)
        yield from self._ask(call, bytes)

    def _pages(
        self, path: str, prefix: str | None, read_page: Callable[[Any], builtins.list[T]]
    ) -> Steps[builtins.list[T]]:
        found: builtins.list[T] = []
        after: str | None = ""
        while after is not None:
            parameters = {"prefix": prefix, "after": after, "limit": _PAGE_SIZE}
            page, after = yield from self._ask(
                ApiCall("GET", path, parameters), lambda reply: (read_page(reply), reply["next"])
            )
            found += page
        return found

    def _count(
        self,
        path: str,
        batches: Iterator[Batch],
        labels: Labels | None,
        at: Moment | None,
        given_key: str | None,
        new: builtins.list[Any] | None = None,
    ) -> Steps[int]:
        """Send the batches of an insert or a delete, and return how many keys were applied.

        If `new` is a list, the server is asked which keys were new, and each reply is added to it.
        """
        key, applied, warnings = write_key(given_key), 0, set[str]()

        def send(number: int, body: Body, start: int) -> Steps[None]:
            nonlocal applied
            asked = {"at": seconds_of(at), "new": None if new is None else "true"}
            call = ApiCall("POST", path, asked, body, batch_key(key, number, start))
            count, reply = yield from self._ask(call, lambda reply: (int(reply["applied"]), reply))
            applied += count
            if new is not None:
                new.append(reply)
            elif "warning" in reply:
                warnings.add(reply["warning"])

        try:
            for number, batch in enumerate(with_labels(batches, labels)):
                yield from in_halves(batch, partial(send, number), given_key is not None)
        except BaseException as error:
            unknown = getattr(error, "outcome_unknown", False)
            marked(error, applied=applied, outcome_unknown=unknown, idempotency_key=key)
            if applied or unknown:
                rest = "the next batch may have too" if unknown else "no others did"
                error.add_note(f"The first {applied:,} keys went in, and {rest}.")
            raise
        for warning in warnings:
            results.pass_on(warning)
        return applied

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
        return self._change("PUT", path_of(name), spec_body(spec, fields), idempotency_key)

    @route
    def import_(
        self, name: str, sketch: SketchOrBytes, *, idempotency_key: str | None = None
    ) -> Steps[Description]:
        """Create a sketch that holds these counts."""
        return self._change("PUT", path_of(name), sketch_body(sketch), idempotency_key)

    @route
    def describe(self, name: str) -> Steps[Description]:
        """The resolved spec, the size, and what the sketch answers."""
        return self._ask(ApiCall("GET", path_of(name)), reader(Description))

    @route
    def list(self, prefix: str = "") -> Steps[builtins.list[Description]]:
        """All sketches whose names start with `prefix`, in the order of their names."""
        return self._pages("/v1/sketches", prefix, results.list_reader("sketches", Description))

    @route
    def drop(self, name: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Remove the sketch and its sites' shares."""
        return self._remove(path_of(name), idempotency_key)

    @route
    def insert(
        self,
        name: str,
        items: Keys,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count one key, an iterable or array, or a mapping to weights. Returns how many keys."""
        batches = key_batches(items, weights, self.batch_size)
        return self._count(path_of(name, "insert"), batches, labels, at, idempotency_key)

    @route
    def insert_new(
        self,
        name: str,
        items: Keys,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[Novelty]:
        """Insert keys in a Bloom filter, and say of each whether it was new."""
        batches = map(unweighted, key_batches(items, None, min(self.batch_size, MAX_QUERY_KEYS)))
        replies: builtins.list[Any] = []
        yield from self._count(
            path_of(name, "insert"), batches, labels, at, idempotency_key, replies
        )
        return read_novelty(replies)

    @route
    def insert_lines(
        self,
        name: str,
        text: Lines,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count one key a line, from text, bytes or an open file. Returns how many keys."""
        batches = line_batches(text, self.batch_size)
        return self._count(path_of(name, "insert"), batches, labels, at, idempotency_key)

    @route
    def delete(
        self,
        name: str,
        items: Keys,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert` of the same arguments. Linear kinds only."""
        batches = key_batches(items, weights, self.batch_size)
        return self._count(path_of(name, "delete"), batches, labels, at, idempotency_key)

    @route
    def delete_lines(
        self,
        name: str,
        text: Lines,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert_lines` of the same text. Linear kinds only."""
        batches = line_batches(text, self.batch_size)
        return self._count(path_of(name, "delete"), batches, labels, at, idempotency_key)

    @route
    def insert_values(
        self,
        name: str,
        values: Values,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Count numbers, in a sketch that answers `quantiles`. Returns how many."""
        batches = value_batches(values, weights, self.batch_size)
        return self._count(path_of(name, "insert"), batches, labels, at, idempotency_key)

    @route
    def delete_values(
        self,
        name: str,
        values: Values,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[int]:
        """Undo the `insert_values` of the same arguments."""
        batches = value_batches(values, weights, self.batch_size)
        return self._count(path_of(name, "delete"), batches, labels, at, idempotency_key)

    @route
    def batch(
        self,
        writes: Iterable[Mapping[str, Any]],
        *,
        create: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[builtins.list[int]]:
        """Write to many names, all or nothing. Returns how many keys each write had.

        A write has a `name`, and `items` or `values`. It may have `weights`, `labels`, `at`,
        `delete`, and `create`: a spec for the name if it is missing, by default the one here.
        """
        call = ApiCall(
            "POST", "/v1/batch", {}, batch_body(writes, create), write_key(idempotency_key)
        )
        return self._ask(call, results.read_batch)

    @query_route
    def query(
        self, name: str, items: Keys, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> Steps[Estimate | Estimates]:
        """How often: an `Estimate` for one key, or `Estimates` for many."""
        return OneSketch(self, name).query(items, estimator, subset)

    @question_route
    def top(
        self,
        name: str,
        k: int | None = None,
        *,
        phi: float | None = None,
        against: str | None = None,
        **subset: Unpack[Subset],
    ) -> Steps[Top]:
        """The `k` largest keys (10 by default), or those above the share `phi` of the total.

        With `against`, such as "7d", those that changed most since then, as `TopChanges`.
        """
        return OneSketch(self, name).top(k, phi, subset, against)

    @question_route
    def total(
        self, name: str, *, against: str | None = None, **subset: Unpack[Subset]
    ) -> Steps[Estimate]:
        """The sum of all weights, or with `against` its change."""
        return OneSketch(self, name).estimate("total", subset, against)

    @question_route
    def distinct(
        self, name: str, *, against: str | None = None, **subset: Unpack[Subset]
    ) -> Steps[Estimate]:
        """The number of different keys, or with `against` its change."""
        return OneSketch(self, name).estimate("distinct", subset, against)

    @question_route
    def f2(self, name: str, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The sum of the squares of the keys' counts."""
        return OneSketch(self, name).estimate("f2", subset)

    @question_route
    def recover(self, name: str, **subset: Unpack[Subset]) -> Steps[Recovery]:
        """The keys whose net count is not zero, exactly, if they are few enough."""
        return OneSketch(self, name).recover(subset)

    @question_route
    def quantiles(
        self, name: str, q: float | Iterable[float], **subset: Unpack[Subset]
    ) -> Steps[Quantiles]:
        """The values at one or more shares, from 0 to 1, of the sorted stream."""
        return OneSketch(self, name).quantiles(q, subset)

    @question_route
    def sum(self, name: str, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The sum of the values, each as often as its weight."""
        return OneSketch(self, name).estimate("sum", subset)

    @question_route
    def mean(self, name: str, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The average of the values. While there are none, its estimate and bounds are None."""
        return OneSketch(self, name).estimate("mean", subset)

    @question_route
    def rank(
        self, name: str, value: float | Iterable[float], **subset: Unpack[Subset]
    ) -> Steps[Ranks]:
        """The share of the values that are at or under each of one or more numbers."""
        return OneSketch(self, name).rank(value, subset)

    @question_route
    def contains(self, name: str, items: Keys, **subset: Unpack[Subset]) -> Steps[Presence]:
        """Whether each key may have been inserted. For one key, the answer is true or false."""
        return OneSketch(self, name).contains(items, subset)

    @question_route
    def series(
        self,
        name: str,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        value: float | Iterable[float] | None = None,
        step: str | None = None,
        rolling: str | None = None,
        **subset: Unpack[Subset],
    ) -> Steps[builtins.list[Point]]:
        """For each step of a window: a key's count, a `measure`, or the quantiles at `q`."""
        return OneSketch(self, name).series(item, measure, q, value, step, rolling, subset)

    @route
    def compare(
        self,
        left: str | Mapping[str, Any],
        right: str | Mapping[str, Any],
        measure: str,
        **subset: Unpack[Subset],
    ) -> Steps[Estimate]:
        """`inner_product`, `union`, `intersection`, `difference` or `jaccard` of two operands.

        An operand is a name, or a mapping such as `{"name": "users", "last": 3600}`.
        """
        sides = {"left": operand_body(left), "right": operand_body(right)}
        body = Body.of_json(sides | {"measure": measure})
        call = ApiCall("POST", with_query("/v1/compare", subset_parameters(subset)), body=body)
        return self._ask(call, results.read_estimate)

    @route
    def sets(self, expression: Mapping[str, Any], **subset: Unpack[Subset]) -> Steps[SetEstimate]:
        """The number of keys in an expression such as `{"difference": [{"union": [a, b]}, c]}`."""
        parsed, operands = parse_expression(expression, operand_body)
        body = Body.of_json(parsed.written(operands))
        call = ApiCall("POST", with_query("/v1/sets", subset_parameters(subset)), body=body)
        return self._ask(call, results.read_sets)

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
            body = sketch_body(source)
        else:
            pairs = source.items() if isinstance(source, Mapping) else [(n, 1) for n in source]
            body = Body.of_json({"sources": [{"name": n, "weight": w} for n, w in pairs]})
        return self._change("POST", path_of(name, "merge"), body, idempotency_key)

    @route
    def reset(
        self,
        name: str,
        *,
        where: Where | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[Description]:
        """Forget all that the server and its sites have counted, or only some groups or buckets."""
        parameters, key = reset_parameters(where, start, end), write_key(idempotency_key)
        # A release that gives no usage would pass over the parameters, and reset the whole.
        if parameters and "usage" not in (
            yield from self._ask(ApiCall("GET", path_of(name)), dict)
        ):
            raise UnsupportedError("this server cannot erase a part of a sketch; upgrade it")
        path = with_query(path_of(name, "reset"), parameters)
        reply = yield from self._ask(ApiCall("POST", path, idempotency_key=key), dict)
        results.pass_on(reply.get("warning"))
        return reader(Description)(reply)

    @route
    def patch(
        self,
        /,
        name: str,
        changes: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Steps[Description]:
        """Change `window`, `labels`, `max_groups` or `ttl_seconds`, and keep the counts."""
        return self._change("PATCH", path_of(name), spec_body(changes, fields), idempotency_key)

    @route
    def export(self, name: str, **subset: Unpack[Subset]) -> Steps[AnySketch]:
        """A local copy of the sketch."""
        return OneSketch(self, name).export(subset)

    @route
    def export_bytes(
        self, name: str, *, format: str | None = None, **subset: Unpack[Subset]
    ) -> Steps[bytes]:
        """The sketch in the portable binary format, or in the `format` "theta" or "hll"."""
        return OneSketch(self, name).export_bytes(format, subset)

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
        path, key = path_of(name, "sites", site), write_key(idempotency_key)
        return self._upload(
            ApiCall("PUT", path, parameters, sketch_body(sketch), key), reader(Pushed)
        )

    @route
    def sites(self, name: str) -> Steps[builtins.list[Site]]:
        """The sites that have a share in this sketch."""
        return self._ask(ApiCall("GET", path_of(name, "sites")), results.list_reader("sites", Site))

    @route
    def retire(self, name: str, site: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Forget what a site has pushed so far."""
        return self._remove(path_of(name, "sites", site), idempotency_key)

    @route
    def all_sites(self) -> Steps[builtins.list[KnownSite]]:
        """The sites of all the sketches that the token may reach, in the order of their names."""
        return self._pages("/v1/sites", None, results.list_reader("sites", KnownSite))

    @route
    def retire_everywhere(self, site: str, *, idempotency_key: str | None = None) -> Steps[int]:
        """Retire a site from all the sketches that the token may reach. Returns from how many."""
        path, key = f"/v1/sites/{checked_name(site)}", write_key(idempotency_key)
        call = ApiCall("DELETE", path, idempotency_key=key)
        return self._ask(call, lambda reply: int(reply["sketches"]))

    @route
    def kinds(self) -> Steps[builtins.list[Kind]]:
        """What each kind answers, and the fields of its spec."""
        return self._ask(ApiCall("GET", "/v1/kinds"), results.list_reader("kinds", Kind))

    @route
    def plan(self, /, spec: Mapping[str, Any] | None = None, **fields: Any) -> Steps[Plan]:
        """The size and error of a spec, creating nothing."""
        return self._ask(ApiCall("POST", "/v1/plan", {}, spec_body(spec, fields)), reader(Plan))

    @route
    def health(self) -> Steps[Health]:
        """Whether the server is alive, and its version and kernel."""
        return self._ask(ApiCall("GET", "/healthz"), reader(Health))

    @route
    def ready(self) -> Steps[None]:
        """Raise UnavailableError unless the server's storage works."""
        yield from self._ask(ApiCall("GET", "/readyz"), dict)

    @route
    def metrics(self) -> Steps[str]:
        """The server's metrics, in Prometheus's text format."""
        return self._ask(ApiCall("GET", "/metrics", gives_json=False), bytes.decode)

    @route
    def backup(self) -> Steps[bytes]:
        """A copy of all the server's data. `sketchd backup` streams a large one to a file."""
        return self._ask(ApiCall("GET", "/v1/backup", gives_json=False), bytes)

    @route
    def upstream(self) -> Steps[Upstream]:
        """On a site: whether its counts are reaching the host."""
        return self._ask(ApiCall("GET", "/v1/upstream"), reader(Upstream))
