"""Each question, written once, whether it is put to one sketch or to the merge of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeVar
from urllib.parse import urlencode

import numpy as np

from sketchcore import factory
from sketchcore.client import results
from sketchcore.client.batches import key_batches
from sketchcore.client.binding import Scope
from sketchcore.client.exchange import Body, Call, Steps
from sketchcore.client.groups import Listing, Reply, joined, split_listing, where_parameter
from sketchcore.client.names import path_of
from sketchcore.client.shrinking import in_halves
from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Top,
    check_top_arguments,
    to_shares,
    to_thresholds,
)
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch, Key, Keys, encode_key, is_one_key
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.answers import Groups
from sketchcore.windows.times import Moment, to_duration, to_seconds
from sketchcore.windows.windowed import Point, series_shares

T = TypeVar("T")

MAX_URL_CHARACTERS = 65_000  # httpx takes 65,536, and the server's own URL is part of that
_QUERY_KEYS = 100_000  # the server's default max_query_keys


def scope_parameters(scope: Scope) -> dict[str, Any]:
    if "by" in scope:
        raise InputError("an export or a comparison takes where, but not by")
    if unknown := scope.keys() - Scope.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    times = {"from": seconds_of(scope.get("start")), "to": seconds_of(scope.get("end"))}
    last = None if scope.get("last") is None else to_duration(scope["last"])
    where = where_parameter(scope.get("where"))
    return {"site": scope.get("site"), "last": last, **times, "where": where}


def seconds_of(moment: Moment | None) -> float | None:
    return None if moment is None else to_seconds(moment, "a time")


def query_string(parameters: Mapping[str, Any]) -> str:
    """Encoded here, since httpx takes only text and a key may be any bytes."""
    return urlencode({k: v for k, v in parameters.items() if v is not None}, doseq=True)


def with_query(path: str, parameters: Mapping[str, Any]) -> str:
    url = f"{path}?{query_string(parameters)}".removesuffix("?")
    if parameters.get("where") and len(url) > MAX_URL_CHARACTERS:
        raise TooLargeError(
            f"this question needs a URL of {len(url):,} characters, and the most is "
            f"{MAX_URL_CHARACTERS:,}; give where fewer values"
        )
    return url


class Asker(Protocol):
    batch_size: int

    def _ask(self, call: Call, read: Callable[[Any], T]) -> Steps[T]: ...


class Subject(ABC):
    """What questions are about."""

    def __init__(self, client: Asker) -> None:
        self._client = client

    @abstractmethod
    def url(self, question: str, parameters: Mapping[str, Any]) -> str: ...

    @abstractmethod
    def ask_of_keys(
        self, question: str, parameters: Mapping[str, Any], items: Keys, read: Callable[[Any], T]
    ) -> Steps[list[T]]:
        """An answer for each part of the keys, in order."""

    def ask(
        self, question: str, parameters: Mapping[str, Any], read: Callable[[Any], T]
    ) -> Steps[T]:
        call = Call("GET", self.url(question, parameters), gives_json=question != "export")
        return self._client._ask(call, read)

    def _answer(
        self, question: str, asked: dict[str, Any], scope: Scope, read: Callable[[Any], T]
    ) -> Steps[Any]:
        """What `read` gives, or with `by`, `Groups` of that."""
        listing, scope = split_listing(scope)
        parameters = scope_parameters(scope) | asked
        if listing is None:
            return (yield from self.ask(question, parameters, read))
        reply = yield from listing.reply(lambda page: self.ask(question, parameters | page, dict))
        return listing.read(reply, read)

    def _groups_of_keys(
        self,
        question: str,
        parameters: dict[str, Any],
        items: Keys,
        listing: Listing,
        read: Callable[[Any], T],
    ) -> Steps[Any]:
        keys = Batch.of(items)  # they may be sent twice

        def ask(page: dict[str, Any]) -> Steps[Reply]:
            return joined((yield from self.ask_of_keys(question, parameters | page, keys, dict)))

        reply = yield from listing.reply(ask)
        groups: Groups[T] = listing.read(reply, read)
        groups.items = list(map(results.item_of, reply["results"]))
        return groups

    def estimate(self, question: str, scope: Scope) -> Steps[Estimate]:
        return self._answer(question, {}, scope, results.read_estimate)

    def query(
        self, items: Keys, estimator: str | None, scope: Scope
    ) -> Steps[Estimate | Estimates]:
        listing, scope = split_listing(scope)
        parameters = scope_parameters(scope) | {"estimator": estimator}
        read = results.read_estimates
        if listing:
            each = (lambda reply: read(reply)[0]) if is_one_key(items) else read
            return (yield from self._groups_of_keys("query", parameters, items, listing, each))  # type: ignore[no-any-return]
        parts = yield from self.ask_of_keys("query", parameters, items, read)
        answers = results.join_estimates(parts)
        return answers[0] if is_one_key(items) else answers

    def top(self, k: int | None, phi: float | None, scope: Scope) -> Steps[Top]:
        check_top_arguments(k, phi)
        return self._answer("top", {"k": k, "phi": phi}, scope, results.read_top)

    def recover(self, scope: Scope) -> Steps[Recovery]:
        return self._answer("recover", {}, scope, results.read_recovery)

    def quantiles(self, q: float | Iterable[float], scope: Scope) -> Steps[Quantiles]:
        return self._answer("quantiles", {"q": to_shares(q)}, scope, results.read_quantiles)

    def rank(self, value: float | Iterable[float], scope: Scope) -> Steps[Ranks]:
        return self._answer("rank", {"value": to_thresholds(value)}, scope, results.read_ranks)

    def contains(self, items: Keys, scope: Scope) -> Steps[Presence]:
        listing, scope = split_listing(scope)
        parameters, read = scope_parameters(scope), results.read_presence
        if listing:
            return (yield from self._groups_of_keys("contains", parameters, items, listing, read))  # type: ignore[no-any-return]
        parts = yield from self.ask_of_keys("contains", parameters, items, read)
        return replace(parts[-1], present=np.concatenate([part.present for part in parts]))

    def series(
        self, item: Key | None, measure: str | None, q: float | Iterable[float] | None, scope: Scope
    ) -> Steps[list[Point]]:
        key = None if item is None else encode_key(item)
        asked = {"measure": measure, "item": key, "q": None if q is None else series_shares(q)}
        return self._answer("series", asked, scope, results.read_series)

    def export_bytes(self, format: str | None, scope: Scope) -> Steps[bytes]:
        return self.ask("export", scope_parameters(scope) | {"format": format}, bytes)

    def export(self, scope: Scope) -> Steps[AnySketch]:
        return factory.from_bytes((yield from self.export_bytes(None, scope)))


class OneSketch(Subject):
    def __init__(self, client: Asker, name: str) -> None:
        super().__init__(client)
        self._name = name

    def url(self, question: str, parameters: Mapping[str, Any]) -> str:
        return with_query(path_of(self._name, question), parameters)

    def ask_of_keys(
        self, question: str, parameters: Mapping[str, Any], items: Keys, read: Callable[[Any], T]
    ) -> Steps[list[T]]:
        url, answers = self.url(question, parameters), []

        def send(body: Body, _start: int) -> Steps[None]:
            answers.append((yield from self._client._ask(Call("POST", url, body=body), read)))

        for batch in key_batches(items, None, min(self._client.batch_size, _QUERY_KEYS)):
            yield from in_halves(batch.with_weights(None), send)
        return answers
