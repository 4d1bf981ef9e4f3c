"""The questions, each written once whether it is put to one sketch or to the merge of several."""

import base64
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar
from urllib.parse import urlencode

import numpy as np

from sketchcore import factory
from sketchcore.client import results
from sketchcore.client.batches import MAX_QUERY_KEYS, in_halves, key_batches
from sketchcore.client.binding import Subset
from sketchcore.client.errors import ConflictError
from sketchcore.client.exchange import ApiCall, Body, Steps, checked_name, path_of
from sketchcore.conditions import written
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
from sketchcore.core.base import AnySketch, Moment
from sketchcore.core.keys import Batch, Key, Keys, encode_key, is_one_key
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.answers import Groups, LabelValue
from sketchcore.groups.filters import Where, sorted_out
from sketchcore.groups.labels import pack_values
from sketchcore.groups.ranking import Page
from sketchcore.windows.selection import Point, series_shares
from sketchcore.windows.times import to_duration, to_seconds

# --- `where` and `by` as a URL has them, and the groups of a reply as the library's `Groups` ---

T = TypeVar("T")
Reply = dict[str, Any]

_GROUP_BY_FIELDS = ("by", "order", "limit", "offset")
_ALL_GROUPS = 10**9  # more groups than a sketch can have


def where_parameter(where: Where | None) -> list[bytes] | None:
    """A condition's text is sent as it is, since the sketch's labels say where its name ends."""
    mappings, conditions = sorted_out([where])
    pairs = [text for each in conditions for text in written(each)]
    for name, given in (pair for each in mappings for pair in each.items()):
        data, spans = pack_values(name, given)
        if ":" in name:
            raise InputError(f"there is no label {name!r:.80}; a name has no colon")
        if not len(spans):  # left out of the URL, it would match every group
            raise InputError(f"where has no value for the label {name!r:.80}; give at least one")
        values = dict.fromkeys(Batch(bytes(data), spans).key_list())
        pairs += [name.encode() + b":" + value for value in values]
    return pairs or None


class GroupBy(NamedTuple):
    """The labels to group an answer by, and the page of groups that is wanted."""

    labels: list[str]
    page: Page

    def reply(self, ask: Callable[[dict[str, Any]], Steps[Reply]]) -> Steps[Reply]:
        """Get the whole page in one reply, since a write between two could move a group."""
        asked = {"by": self.labels, **self.page._asdict()}
        if self.page.limit is not None:
            return (yield from ask(asked))
        try:
            return (yield from ask(asked | {"limit": _ALL_GROUPS}))
        except TooLargeError:
            # The server judged by the most groups that there could be, so ask how many there are.
            limit = 0
        while True:
            reply = yield from ask(asked | {"limit": limit})
            if (wanted := reply["group_count"] - self.page.offset) <= limit:
                return reply
            limit = wanted + wanted // 100

    def read(self, reply: Reply, read: Callable[[Any], T]) -> Groups[T]:
        groups = reply["groups"]
        rows = list(map(_labels_of, groups))
        age, span = results.coverage(reply)
        shared = {field: reply[field] for field in results.COVERAGE_FIELDS if field in reply}
        return Groups(
            {name: [row[name] for row in rows] for name in self.labels},
            [read(shared | group) for group in groups],
            reply["group_count"],
            reply.get("warning"),
            stalest_site_seconds=age,
            span=span,
        )


def split_group_by(subset: Mapping[str, Any]) -> tuple[GroupBy | None, Any]:
    """Take `by`, `order`, `limit` and `offset` out of a question's keyword arguments."""
    rest = {field: value for field, value in subset.items() if field not in _GROUP_BY_FIELDS}
    by, order, limit, offset = map(subset.get, _GROUP_BY_FIELDS)
    if by is None:
        if (order, limit, offset) != (None, None, None):
            raise InputError("limit, offset and order choose among groups, so give by too")
        return None, rest
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"by is a label's name, or a list of them, not {by!r:.80}")
    page = Page.checked("largest" if order is None else order, limit, offset or 0)
    return GroupBy(list(dict.fromkeys(names)), page), rest


def _labels_of(group: Reply) -> dict[str, LabelValue]:
    others = group.get("labels_base64", {})
    return {**group["labels"], **{name: base64.b64decode(text) for name, text in others.items()}}


def joined(replies: Sequence[Reply]) -> Reply:
    """Join the replies about several parts of the keys. The lowest confidence is kept."""
    if len(replies) == 1:
        return replies[0]
    weakest = min(reversed(replies), key=lambda reply: reply.get("confidence") or 0)
    whole = weakest | {"results": [row for reply in replies for row in reply["results"]]}
    if "groups" in whole:
        parts = [{frozenset(_labels_of(g).items()): g for g in each["groups"]} for each in replies]
        if any(part.keys() != parts[0].keys() for part in parts):
            raise ConflictError(
                "these keys took several requests, and the groups changed between them; "
                "ask again, or about fewer keys"
            )
        whole["groups"] = [joined([part[labels] for part in parts]) for labels in parts[-1]]
    return whole


# --- Questions ---

MAX_URL_CHARACTERS = 65_000  # httpx takes 65,536, and the server's own URL is part of that


def subset_parameters(subset: Subset) -> dict[str, Any]:
    if "by" in subset:
        raise InputError("an export or a comparison takes where, but not by")
    if unknown := subset.keys() - Subset.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    times = {"from": seconds_of(subset.get("start")), "to": seconds_of(subset.get("end"))}
    last = None if subset.get("last") is None else to_duration(subset["last"])
    where = where_parameter(subset.get("where"))
    return {"site": subset.get("site"), "last": last, **times, "where": where}


def operand_body(given: object) -> str | dict[str, Any]:
    """An operand as a request has it. `start` and `end` may stand for `from` and `to`."""
    if not isinstance(given, Mapping):
        return checked_name(given)  # type: ignore[arg-type]
    fields: Any = {{"from": "start", "to": "end"}.get(k, k): v for k, v in given.items()}
    if len(fields) < len(given) or fields.keys() - {"name", "where", "last", "start", "end"}:
        raise InputError(f"an operand has name, where, and last or from and to, not {given!r:.80}")
    body: dict[str, Any] = {"name": checked_name(fields.pop("name", None))}
    body |= {k: v for k, v in subset_parameters(fields).items() if v is not None}
    conditions = body.pop("where", ())
    try:
        return body | {"where": [each.decode() for each in conditions]}
    except UnicodeDecodeError:
        return body | {"where_base64": [base64.b64encode(each).decode() for each in conditions]}


def seconds_of(moment: Moment | None) -> float | None:
    return None if moment is None else to_seconds(moment, "a time")


def query_string(parameters: Mapping[str, Any]) -> str:
    """httpx encodes only text, and a key may be any bytes, so the query is encoded here."""
    return urlencode({k: v for k, v in parameters.items() if v is not None}, doseq=True)


def with_query(path: str, parameters: Mapping[str, Any]) -> str:
    url = f"{path}?{query_string(parameters)}".removesuffix("?")
    return within_limit(url, "give where fewer values") if parameters.get("where") else url


def within_limit(url: str, remedy: str) -> str:
    if len(url) > MAX_URL_CHARACTERS:
        raise TooLargeError(
            f"this request needs a URL of {len(url):,} characters, and the most is "
            f"{MAX_URL_CHARACTERS:,}; {remedy}"
        )
    return url


class Requester(Protocol):
    """What a question needs of a client."""

    batch_size: int

    def _ask(self, call: ApiCall, read: Callable[[Any], T]) -> Steps[T]: ...


class Subject(ABC):
    """What a question is put to: one sketch, or the merge of several."""

    def __init__(self, client: Requester) -> None:
        self._client = client

    @abstractmethod
    def url(self, question: str, parameters: Mapping[str, Any]) -> str: ...

    @abstractmethod
    def ask_of_keys(
        self, question: str, parameters: Mapping[str, Any], items: Keys, read: Callable[[Any], T]
    ) -> Steps[list[T]]:
        """Ask about keys in as many requests as it takes. Returns their answers in order."""

    def ask(
        self, question: str, parameters: Mapping[str, Any], read: Callable[[Any], T]
    ) -> Steps[T]:
        call = ApiCall("GET", self.url(question, parameters), gives_json=question != "export")
        return self._client._ask(call, read)

    def _answer(
        self, question: str, asked: dict[str, Any], subset: Subset, read: Callable[[Any], T]
    ) -> Steps[Any]:
        """Ask a question and `read` its answer, or with `by`, one answer for each group."""
        group_by, subset = split_group_by(subset)
        parameters = subset_parameters(subset) | asked
        if group_by is None:
            return (yield from self.ask(question, parameters, read))
        reply = yield from group_by.reply(lambda page: self.ask(question, parameters | page, dict))
        return group_by.read(reply, read)

    def _groups_of_keys(
        self,
        question: str,
        parameters: dict[str, Any],
        items: Keys,
        group_by: GroupBy,
        read: Callable[[Any], T],
    ) -> Steps[Any]:
        keys = Batch.of(items)  # an iterator could not be sent twice

        def ask(page: dict[str, Any]) -> Steps[Reply]:
            return joined((yield from self.ask_of_keys(question, parameters | page, keys, dict)))

        reply = yield from group_by.reply(ask)
        groups: Groups[T] = group_by.read(reply, read)
        groups.items = list(map(results.item_of, reply["results"]))
        return groups

    def estimate(
        self, question: str, subset: Subset, against: str | None = None
    ) -> Steps[Estimate]:
        return self._answer(question, {"against": against}, subset, results.read_estimate)

    def query(
        self, items: Keys, estimator: str | None, subset: Subset
    ) -> Steps[Estimate | Estimates]:
        group_by, subset = split_group_by(subset)
        parameters = subset_parameters(subset) | {"estimator": estimator}
        read = results.read_estimates
        if group_by:
            each = (lambda reply: read(reply)[0]) if is_one_key(items) else read
            return (yield from self._groups_of_keys("query", parameters, items, group_by, each))  # type: ignore[no-any-return]
        parts = yield from self.ask_of_keys("query", parameters, items, read)
        answers = results.join_estimates(parts)
        return answers[0] if is_one_key(items) else answers

    def top(
        self, k: int | None, phi: float | None, subset: Subset, against: str | None
    ) -> Steps[Top]:
        check_top_arguments(k, phi)
        return self._answer(
            "top", {"k": k, "phi": phi, "against": against}, subset, results.read_top
        )

    def recover(self, subset: Subset) -> Steps[Recovery]:
        return self._answer("recover", {}, subset, results.read_recovery)

    def quantiles(self, q: float | Iterable[float], subset: Subset) -> Steps[Quantiles]:
        return self._answer("quantiles", {"q": to_shares(q)}, subset, results.read_quantiles)

    def rank(self, value: float | Iterable[float], subset: Subset) -> Steps[Ranks]:
        return self._answer("rank", {"value": to_thresholds(value)}, subset, results.read_ranks)

    def contains(self, items: Keys, subset: Subset) -> Steps[Presence]:
        group_by, subset = split_group_by(subset)
        parameters, read = subset_parameters(subset), results.read_presence
        if group_by:
            return (yield from self._groups_of_keys("contains", parameters, items, group_by, read))  # type: ignore[no-any-return]
        parts = yield from self.ask_of_keys("contains", parameters, items, read)
        return replace(parts[-1], present=np.concatenate([part.present for part in parts]))

    def series(
        self,
        item: Key | None,
        measure: str | None,
        q: float | Iterable[float] | None,
        value: float | Iterable[float] | None,
        step: str | None,
        rolling: str | None,
        subset: Subset,
    ) -> Steps[list[Point]]:
        key = None if item is None else encode_key(item)
        asked: dict[str, Any] = {
            "measure": measure,
            "item": key,
            "q": None if q is None else series_shares(q),
        }
        asked |= {"value": None if value is None else to_thresholds(value)}
        asked |= {"step": step, "rolling": rolling}
        return self._answer("series", asked, subset, results.read_series)

    def export_bytes(self, format: str | None, subset: Subset) -> Steps[bytes]:
        return self.ask("export", subset_parameters(subset) | {"format": format}, bytes)

    def export(self, subset: Subset) -> Steps[AnySketch]:
        return factory.from_bytes((yield from self.export_bytes(None, subset)))


class OneSketch(Subject):
    def __init__(self, client: Requester, name: str) -> None:
        super().__init__(client)
        self._name = name

    def url(self, question: str, parameters: Mapping[str, Any]) -> str:
        return with_query(path_of(self._name, question), parameters)

    def ask_of_keys(
        self, question: str, parameters: Mapping[str, Any], items: Keys, read: Callable[[Any], T]
    ) -> Steps[list[T]]:
        url, answers = self.url(question, parameters), []

        def send(body: Body, _start: int) -> Steps[None]:
            answers.append((yield from self._client._ask(ApiCall("POST", url, body=body), read)))

        for batch in key_batches(items, None, min(self._client.batch_size, MAX_QUERY_KEYS)):
            yield from in_halves(batch.with_weights(None), send)
        return answers
