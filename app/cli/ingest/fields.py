"""Which of a file's columns a stream needs, and which of them the file turns out to have."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from app.readers.cells.conditions import Condition
from app.readers.names import listed
from app.readers.options import FileError, ReadOptions
from sketchcore.streams.definition import StreamSpec

_TIME_FIELD = "sketchd_time"  # holds the rows' times, for a stream that names no such field


@dataclass(frozen=True)
class FieldSources:
    """A stream, and what the options say about where its fields come from."""

    stream: StreamSpec
    columns: Mapping[str, str] = field(default_factory=dict)  # where not the field's own name
    constants: Mapping[str, bytes] = field(default_factory=dict)
    where: tuple[Condition, ...] = ()
    time_columns: tuple[str, ...] = ()
    at: float | None = None
    time_field: str | None = None  # what the server reads in place of the definition's `time`

    def with_times(self, columns: tuple[str, ...], at: float | None = None) -> "FieldSources":
        """With each row's time in these columns, or with one time for all."""
        timed = replace(self, time_columns=columns, at=at)
        return timed if self.stream.time else timed._with_time_field(_TIME_FIELD)

    def as_of_now(self) -> "FieldSources":
        return self._with_time_field("") if self.stream.time else self

    def _with_time_field(self, name: str) -> "FieldSources":
        stream = self.stream.model_copy(update={"time": name or None})
        return replace(self, stream=stream, time_field=name)

    @property
    def has_window(self) -> bool:
        return any("window" in view.spec for view in self.stream.views.values())

    def column_of(self, name: str) -> str:
        return self.columns.get(name, name)

    def of_events(self, options: ReadOptions) -> ReadOptions:
        """The options with which the file's rows mean what posted events would."""

        def columns(names: list[str]) -> tuple[str, ...]:
            return tuple(self.column_of(name) for name in names if name not in self.constants)

        # A row that --where can judge is no stranger, even if no view counts it.
        read = (*columns(self.stream.view_fields), *(each.column for each in self.where))
        return replace(options, view_fields=read, key_fields=columns(self.stream.key_fields))

    @property
    def wanted(self) -> list[str]:
        names = [name for name in self.stream.view_fields if name not in self.constants]
        if self.stream.time and not self.time_columns and self.at is None:
            names.append(self.stream.time)
        return list(dict.fromkeys([*map(self.column_of, names), *self._required]))

    @property
    def optional(self) -> list[str]:
        return [column for column in self.wanted if column not in self._required]

    @property
    def _required(self) -> list[str]:
        return [*(each.column for each in self.where), *self.time_columns]


class SeenFields:
    """The fields that a file's rows have had so far. Any one row may lack any."""

    def __init__(self) -> None:
        self.rows = 0
        self._seen: set[str] = set()
        self._told: set[str] = set()

    def add(self, rows: int, names: Iterable[str]) -> None:
        self.rows += rows
        self._seen.update(names)

    def require_some(self, fields: FieldSources) -> None:
        keys = dict.fromkeys(view.field for view in fields.stream.views.values())
        if self.rows and self._seen.isdisjoint(keys):
            raise FileError(
                f"it has none of the fields that the stream counts, {listed(keys)}; "
                "--field NAME=COLUMN reads one from a column of another name"
            )

    def missing(self, fields: FieldSources, until: str) -> Iterator[str]:
        """A note for each view that lacks a field, and has had no such note."""
        for name, view in fields.stream.views.items():
            missing = [each for each in view.fields if each not in self._seen]
            if not (missing and self.rows) or name in self._told:
                continue
            self._told.add(name)
            needed = [each for each in missing if each in (view.field, view.weight)]
            needed += [each for each in missing if "" not in view.conditions().get(each, [""])]
            columns = listed(map(fields.column_of, dict.fromkeys(needed or missing)))
            outcome = "counts nothing" if needed else "takes that as empty"
            yield f"no row{until} has {columns}, so the view {name!r} {outcome}"
