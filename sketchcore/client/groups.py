"""`where` and `by` as a URL has them, and the groups of a reply as the library's `Groups`."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from sketchcore.client import results
from sketchcore.client.errors import ConflictError
from sketchcore.client.exchange import Steps
from sketchcore.core.keys import Batch
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.answers import Groups, LabelValue
from sketchcore.groups.labels import Labels, pack_values
from sketchcore.groups.ranking import Page

T = TypeVar("T")
Reply = dict[str, Any]

_LISTING_FIELDS = ("by", "order", "limit", "offset")
_ALL = 10**9  # more groups than a sketch can have


def where_parameter(where: Labels | None) -> list[bytes] | None:
    if not isinstance(where, Mapping | None):
        raise InputError('where is a mapping such as {"page": "/a", "country": ["NO", "SE"]}')
    pairs = []
    for name, given in (where or {}).items():
        data, spans = pack_values(name, given)
        if ":" in name:
            raise InputError(f"there is no label {name!r:.80}; a name has no colon")
        if not len(spans):  # left out of the URL, it would match every group
            raise InputError(f"where has no value for the label {name!r:.80}; give at least one")
        values = dict.fromkeys(Batch(bytes(data), spans).key_list())
        pairs += [name.encode() + b":" + value for value in values]
    return pairs or None


class Listing(NamedTuple):
    """Which groups get an answer each."""

    labels: list[str]
    page: Page

    def reply(self, ask: Callable[[dict[str, Any]], Steps[Reply]]) -> Steps[Reply]:
        """All in one reply, since a write between two pages could move a group across them."""
        asked = {"by": self.labels, **self.page._asdict()}
        if self.page.limit is not None:
            return (yield from ask(asked))
        try:
            return (yield from ask(asked | {"limit": _ALL}))
        except TooLargeError:
            limit = 0  # the server went by the most groups that there could be, so count them
        while True:
            reply = yield from ask(asked | {"limit": limit})
            if (wanted := reply["group_count"] - self.page.offset) <= limit:
                return reply
            limit = wanted + wanted // 100

    def read(self, reply: Reply, read: Callable[[Any], T]) -> Groups[T]:
        groups = reply["groups"]
        rows = list(map(labels_of, groups))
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


def split_listing(scope: Mapping[str, Any]) -> tuple[Listing | None, Any]:
    """What `by` asks for, if anything, and the rest of the scope."""
    rest = {field: value for field, value in scope.items() if field not in _LISTING_FIELDS}
    by, order, limit, offset = map(scope.get, _LISTING_FIELDS)
    if by is None:
        if (order, limit, offset) != (None, None, None):
            raise InputError("limit, offset and order choose among groups, so give by too")
        return None, rest
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"by is a label's name, or a list of them, not {by!r:.80}")
    page = Page.checked("largest" if order is None else order, limit, offset or 0)
    return Listing(list(dict.fromkeys(names)), page), rest


def labels_of(group: Reply) -> dict[str, LabelValue]:
    others = group.get("labels_base64", {})
    return {**group["labels"], **{name: base64.b64decode(text) for name, text in others.items()}}


def joined(replies: Sequence[Reply]) -> Reply:
    """The replies about several parts of the keys as one, with the weakest assurance among them."""
    if len(replies) == 1:
        return replies[0]
    weakest = min(reversed(replies), key=lambda reply: reply.get("confidence") or 0)
    whole = weakest | {"results": [row for reply in replies for row in reply["results"]]}
    if "groups" in whole:
        parts = [{frozenset(labels_of(g).items()): g for g in each["groups"]} for each in replies]
        if any(part.keys() != parts[0].keys() for part in parts):
            raise ConflictError(
                "these keys took several requests, and the groups changed between them; "
                "ask again, or about fewer keys"
            )
        whole["groups"] = [joined([part[labels] for part in parts]) for labels in parts[-1]]
    return whole
