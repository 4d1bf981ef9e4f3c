"""The rows and columns of an answer.

There is a row for each innermost result. It also has the fields of all that it lies within, such
as its point's span, its group's labels and the answer's confidence, so that nothing is left behind.
"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import islice
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel

from app.service.encoding import encode_json
from sketchcore.core.work import stoppable

_ROWS_AT_ONCE = 1024
_LABELS = {"labels": "", "labels_base64": "_base64"}  # and what their columns' names end with
_SCALARS = frozenset({bool, int, float, str, NoneType})
_REPLY_WARNING = "reply_warning"
# These lead a table, and the other columns follow from the innermost outwards.
_FIRST = ("overflow", "from", "to", "item", "item_base64", "q", "value", "name")


class Label(NamedTuple):
    """The key of a label's column. It cannot be mistaken for one of our fields."""

    name: str
    suffix: str


Row = dict[str | Label, Any]
_label = lru_cache(maxsize=256)(Label)  # Each row needs these, and they are slow to make.


class _Layout:
    """What the model of a reply says about its fields, however deep they lie."""

    def __init__(self, reply: type[BaseModel]) -> None:
        self.types: dict[str, set[type]] = {}
        self.lists: set[str] = set()  # the fields that hold rows
        self.objects: set[str] = set()  # the fields whose own fields are columns
        self.required = self._note(reply)
        self.types[_REPLY_WARNING] = {str}
        self.required_at_top = {
            field.alias or name for name, field in reply.model_fields.items() if field.is_required()
        }

    def _note(self, model: type[BaseModel], prefix: str = "") -> set[str]:
        """Take in a model's columns, and return those that its rows always have."""
        always: set[str] = set()
        own: dict[str, set[type]] = {}
        for name, field in model.model_fields.items():
            name, choices = prefix + (field.alias or name), list(_choices(field.annotation))
            listed = [get_args(each)[0] for each in choices if get_origin(each) is list]
            rows = list(filter(_is_model, listed))
            # Any other list that may be left out is a note on the answer, and goes in one cell.
            if rows and (field.is_required() or name == "groups"):
                self.lists.add(name)
                columns = set.intersection(*map(self._note, rows))
            elif objects := list(filter(_is_model, choices)):
                self.objects.add(name)
                columns = set.intersection(*(self._note(each, f"{name}_") for each in objects))
            else:
                own[name], columns = {c if c in _SCALARS else str for c in choices}, {name}
            always |= columns if field.is_required() else set()
        for name, types in own.items():
            self.types.setdefault(name, set()).update(types)
        return always | ({"item"} & own.keys())


def _choices(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _choices(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        yield from (choice for each in get_args(annotation) for choice in _choices(each))
    elif annotation is not NoneType:
        yield annotation


def _is_model(annotation: Any) -> bool:
    return not get_origin(annotation) and hasattr(annotation, "model_fields")


_layout_of = cache(_Layout)


class Column(NamedTuple):
    name: str
    types: set[type]  # of its values, or what the model allows if it has none
    widest: int  # the greatest magnitude of its integers


class Table:
    """It reads the answer once to find the columns, and again for their cells.

    So a long answer stays encoded, and only a few of its rows are objects at any time.
    """

    def __init__(self, answer: dict[str, Any], reply: type[BaseModel]) -> None:
        self._answer, self._layout = answer, _layout_of(reply)
        found: dict[str | Label, set[type]] = {name: set() for name in self._layout.required}
        widest: dict[str | Label, int] = {}
        for rows in self._batches():
            for key in {key: None for keys in dict.fromkeys(map(tuple, rows)) for key in keys}:
                cells = [row.get(key) for row in rows]
                found.setdefault(key, set()).update(types := set(map(type, cells)) - {NoneType})
                if types == {int}:
                    most = max(map(abs, filter(None, cells)), default=0)
                    widest[key] = max(widest.get(key, 0), most)
        known = dict.fromkeys([*_FIRST, *self._layout.types, *found])
        ours = [key for key in known if key in found and isinstance(key, str)]
        labels = _named([key for key in found if isinstance(key, Label)], known)
        names: dict[Any, str] = labels | {key: key for key in ours}
        self._keys = list(names)
        self.columns = [
            Column(name, found[key] or self._layout.types.get(key, {str}), widest.get(key, 0))
            for key, name in names.items()
        ]

    def cells(self) -> Iterator[list[list[Any]]]:
        """Each column's cells, for a few rows at a time."""
        for rows in self._batches():
            yield [[row.get(key) for row in rows] for key in self._keys]

    def _batches(self) -> Iterator[list[Row]]:
        rows = self._rows()
        return stoppable(iter(lambda: list(islice(rows, _ROWS_AT_ONCE)), []))

    def _rows(self) -> Iterator[Row]:
        answer = self._answer
        if "groups" in answer:  # The answer for all the groups together is no row among theirs.
            answer = {k: v for k, v in answer.items() if k not in self._layout.required_at_top}
        shared, inner = self._split(answer)
        is_empty, warning = True, shared.get("warning")
        for row in [shared] if inner is None else self._rows_within(shared, inner):
            is_empty = False
            if warning and row["warning"] != warning:
                row[_REPLY_WARNING] = warning
            yield row
        # A table with no rows would say that there is nothing, which may not be known.
        if is_empty and (warning or shared.get("complete") is False or shared.get("next")):
            yield shared

    def _rows_within(self, outer: Row, parts: Iterable[dict[str, Any]]) -> Iterator[Row]:
        for part in parts:
            if _SCALARS.issuperset(map(type, part.values())):
                yield outer | part
                continue
            own, inner = self._split(part)
            if inner:
                yield from self._rows_within(outer | own, inner)
            else:  # A group with no results still has its row.
                yield outer | own

    def _split(self, part: dict[str, Any], prefix: str = "") -> tuple[Row, Any]:
        """The cells of one object of the answer, and its list of rows if it has one."""
        own: Row = {}
        inner, lists = None, self._layout.lists
        for field, value in part.items():
            name = prefix + field
            if type(value) in _SCALARS:
                own[name] = value
            elif name in _LABELS:
                for label, text in value.items():
                    own[_label(label, _LABELS[name])] = text
                own.setdefault("overflow", False)
            elif name in self._layout.objects:
                own |= self._split(value, f"{name}_")[0]
            elif name not in lists:
                own[name] = encode_json(value).decode()
            elif inner is None or name == "groups":
                inner = value
        return own, inner


def _named(labels: list[Label], ours: Iterable[object]) -> dict[Label, str]:
    """A label whose name is taken, whatever its case, gets `label_` before it."""
    taken = {name for name in ours if isinstance(name, str)} - _LABELS.keys()
    plain = {each.name for each in labels if not each.suffix}
    names: dict[Label, str] = {}
    for label in sorted(labels, key=lambda each: each.suffix):
        name = label.name + label.suffix
        while name.lower() in taken or name in names.values() or name in plain - {label.name}:
            name = f"label_{name}"
        names[label] = name
    return names
