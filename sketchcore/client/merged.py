"""The questions of several sketches as one, which the server merges for each answer."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, Unpack
from urllib.parse import quote_from_bytes

from sketchcore.client.batches import key_batches
from sketchcore.client.binding import (
    Awaiting,
    Blocking,
    Subset,
    merged_query_route,
    question_route,
    route,
)
from sketchcore.client.exchange import ApiCall, Steps, checked_name, checked_prefix
from sketchcore.client.questions import (
    MAX_URL_CHARACTERS,
    Requester,
    Subject,
    query_string,
    within_limit,
)
from sketchcore.core.answers import Estimate, Estimates, Presence, Quantiles, Ranks, Recovery, Top
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Key, Keys
from sketchcore.errors import InputError
from sketchcore.windows.selection import Point

T = TypeVar("T")

_SHORTER_URL = "give a prefix, fewer names or a shorter key"


class SeveralSketches(Subject):
    def __init__(
        self, client: Requester, names: str | Iterable[str] | None, prefix: str | None
    ) -> None:
        super().__init__(client)
        if (names is None) == (prefix is None):
            raise InputError("give either names or prefix")
        # Neither a name nor a prefix has a character that a URL must escape.
        if prefix is not None:
            self._selection = f"prefix={checked_prefix(prefix)}"
            return
        listed: Any = [names] if isinstance(names, str | bytes) else names
        if not isinstance(listed, Iterable) or isinstance(listed, Mapping):
            raise InputError(f"names is a list of names, not {type(names).__name__}")
        unique = dict.fromkeys(map(checked_name, listed))
        if not unique:
            raise InputError("names is empty; give at least one")
        self._selection = "name=" + "&name=".join(unique)

    def url(self, question: str, parameters: Mapping[str, Any]) -> str:
        query = f"{self._selection}&{query_string(parameters)}".removesuffix("&")
        return within_limit(f"/v1/merged/{question}?{query}", _SHORTER_URL)

    def ask_of_keys(
        self, question: str, parameters: Mapping[str, Any], items: Keys, read: Callable[[Any], T]
    ) -> Steps[list[T]]:
        start, answers = self.url(question, parameters), []
        for batch in key_batches(items, None, self._client.batch_size):
            # The route needs a key. With none, ask about the empty key and drop its result.
            reader = read if len(batch) else lambda reply: read(_without_results(reply))
            for url in _urls_with_keys(start, batch.key_list() or [b""]):
                answers.append((yield from self._client._ask(ApiCall("GET", url), reader)))
        return answers


def _without_results(reply: dict[str, Any]) -> dict[str, Any]:
    groups = {"groups": list(map(_without_results, reply["groups"]))} if "groups" in reply else {}
    return reply | {"results": []} | groups


def _urls_with_keys(start: str, keys: list[bytes]) -> Iterator[str]:
    fields: list[str] = []
    length = len(start)
    for key in keys:
        field = f"&item={quote_from_bytes(key, safe='')}"
        if fields and length + len(field) > MAX_URL_CHARACTERS:
            yield within_limit(start + "".join(fields), _SHORTER_URL)
            fields, length = [], len(start)
        fields.append(field)
        length += len(field)
    yield within_limit(start + "".join(fields), _SHORTER_URL)


class _MergedRoutes:
    def __init__(self, subject: SeveralSketches, run: Callable[[Steps[Any]], Any]) -> None:
        self._subject, self._run = subject, run

    @merged_query_route
    def query(
        self, items: Keys, *, estimator: str | None = None, **subset: Unpack[Subset]
    ) -> Steps[Estimate | Estimates]:
        """How often: an `Estimate` for one key, or `Estimates` for many."""
        return self._subject.query(items, estimator, subset)

    @question_route
    def top(
        self,
        k: int | None = None,
        *,
        phi: float | None = None,
        against: str | None = None,
        **subset: Unpack[Subset],
    ) -> Steps[Top]:
        """The `k` largest keys (10 by default), or those above the share `phi` of the total.

        With `against`, such as "7d", those that changed most since then, as `TopChanges`.
        """
        return self._subject.top(k, phi, subset, against)

    @question_route
    def total(self, *, against: str | None = None, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The sum of all weights, or with `against` its change."""
        return self._subject.estimate("total", subset, against)

    @question_route
    def distinct(self, *, against: str | None = None, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The number of different keys, or with `against` its change."""
        return self._subject.estimate("distinct", subset, against)

    @question_route
    def f2(self, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The sum of the squares of the keys' counts."""
        return self._subject.estimate("f2", subset)

    @question_route
    def recover(self, **subset: Unpack[Subset]) -> Steps[Recovery]:
        """The keys whose net count is not zero, exactly, if they are few enough."""
        return self._subject.recover(subset)

    @question_route
    def quantiles(self, q: float | Iterable[float], **subset: Unpack[Subset]) -> Steps[Quantiles]:
        """The values at one or more shares, from 0 to 1, of the sorted stream."""
        return self._subject.quantiles(q, subset)

    @question_route
    def sum(self, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The sum of the values, each as often as its weight."""
        return self._subject.estimate("sum", subset)

    @question_route
    def mean(self, **subset: Unpack[Subset]) -> Steps[Estimate]:
        """The average of the values. While there are none, its estimate and bounds are None."""
        return self._subject.estimate("mean", subset)

    @question_route
    def rank(self, value: float | Iterable[float], **subset: Unpack[Subset]) -> Steps[Ranks]:
        """The share of the values that are at or under each of one or more numbers."""
        return self._subject.rank(value, subset)

    @question_route
    def contains(self, items: Keys, **subset: Unpack[Subset]) -> Steps[Presence]:
        """Whether each key may have been inserted. For one key, the answer is true or false."""
        return self._subject.contains(items, subset)

    @question_route
    def series(
        self,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        value: float | Iterable[float] | None = None,
        step: str | None = None,
        rolling: str | None = None,
        **subset: Unpack[Subset],
    ) -> Steps[list[Point]]:
        """For each step of a window: a key's count, a `measure`, or the quantiles at `q`."""
        return self._subject.series(item, measure, q, value, step, rolling, subset)

    @route
    def export(self, **subset: Unpack[Subset]) -> Steps[AnySketch]:
        """A local copy of the merge."""
        return self._subject.export(subset)

    @route
    def export_bytes(self, *, format: str | None = None, **subset: Unpack[Subset]) -> Steps[bytes]:
        """The merge in the portable binary format, or in the `format` "theta" or "hll"."""
        return self._subject.export_bytes(format, subset)


class Merged(_MergedRoutes, Blocking):
    """From `Client.merged`. It holds no counts: each question asks the server."""


class AsyncMerged(_MergedRoutes, Awaiting):
    """From `AsyncClient.merged`: the same questions, to be awaited."""
