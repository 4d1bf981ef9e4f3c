"""Options that several commands share, and the parsers of what is typed in them.

Options that go together are the fields of a dataclass. A command takes the dataclass as one
parameter, and `flattened` shows Typer its fields.
"""

import functools
import inspect
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer

from app.cli.failure import BAD_USAGE, CommandError

if TYPE_CHECKING:
    from app.service.sketches.subset import Subset

DEFAULT_DATA_DIR = Path("sketchd-data")


def without_at(name: str | None) -> str | None:
    """`@NAME` always means the server's sketch, even where no file could be meant."""
    return name and name.removeprefix("@")


DataDir = Annotated[Path, typer.Option(envvar="SKETCHD_DATA_DIR", help="The data directory.")]
Token = Annotated[str | None, typer.Option(envvar="SKETCHD_TOKEN", help="A bearer token.")]
Ca = Annotated[
    Path | None,
    typer.Option(envvar="SKETCHD_CA", exists=True, help="Trust the certificates in this PEM file."),
]
Name = Annotated[str, typer.Argument(help="A sketch on the server.", callback=without_at)]
Source = Annotated[
    str, typer.Argument(help="A saved file, or else a name on the server. @NAME is always a name.")
]
Sources = Annotated[
    str,
    typer.Argument(
        help="A saved file, or else a name on the server, or the merge of a,b,c or 'prefix*' "
        "there. @NAME is always a name."
    ),
]
Files = Annotated[
    list[str] | None, typer.Argument(help="Files to read.", show_default="standard input")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, in the server's shapes.")]
Asked = Annotated[list[str] | None, typer.Argument(help="Keys.", show_default="standard input")]
Follow = Annotated[
    bool,
    typer.Option(
        "--follow",
        "-f",
        help="Keep reading growing files, or those that match a quoted pattern.",
        rich_help_panel="Input",
    ),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        help="Only these rows; also != ~ > and <. Repeat it for more.",
        metavar="COLUMN=VALUE",
        rich_help_panel="Keys",
    ),
]
Format = Literal[
    "lines", "csv", "tsv", "fields", "access", "w3c", "logfmt", "jsonl", "json", "parquet", "xlsx"
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first on a terminal.")]


def _server(text: str, variable: str) -> Any:
    return typer.Option(help=text, envvar=variable, rich_help_panel="Server")


def _input(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Input", **more)


def _keys(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Keys", **more)


def _time(text: str, name: str, metavar: str = "TIME") -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Time")


def _groups(text: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Groups", **more)


@dataclass(frozen=True)
class SubsetOptions:
    """The site, span and groups that a question is about."""

    site: Annotated[str | None, typer.Option(help="Only this site's share.")] = None
    last: Annotated[str | None, _time("Only the last 300, 5m, 12h or 30d.", "--last", "LENGTH")] = (
        None
    )
    start: Annotated[str | None, _time("From then: Unix seconds or RFC 3339.", "--from")] = None
    end: Annotated[str | None, _time("Up to then.", "--to")] = None
    where: Annotated[
        list[str] | None,
        _groups(
            "Only these groups of a sketch, or rows of a file; also != ~ > and <. "
            "Repeat it for more.",
            "NAME=VALUE",
        ),
    ] = None
    by: Annotated[
        list[str] | None,
        _groups("An answer for each value of a label or column. Repeat it for more.", "NAME"),
    ] = None
    limit: Annotated[int | None, _groups("How many groups: 100 of a sketch by default.", min=0)] = (
        None
    )
    offset: Annotated[int | None, _groups("Skip so many groups.", min=0)] = None
    order: Annotated[
        Literal["largest", "labels"] | None, _groups("Of the groups.", show_default="largest")
    ] = None

    def __post_init__(self) -> None:
        if self.page and not self.by:
            raise CommandError(f"--{min(self.page)} is for groups, so give --by too", BAD_USAGE)

    @property
    def page(self) -> dict[str, Any]:
        given = {"limit": self.limit, "offset": self.offset, "order": self.order}
        return {field: value for field, value in given.items() if value is not None}

    @property
    def last_seconds(self) -> int | None:
        return None if self.last is None else parse_duration(self.last, "--last")

    @property
    def names_a_span(self) -> bool:
        return (self.last, self.start, self.end) != (None, None, None)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"site": self.site, "last": self.last_seconds, "from": self.start, "to": self.end}


@dataclass(frozen=True)
class BreakdownOptions(SubsetOptions):
    """The subset options of the commands that also count files."""

    every: Annotated[
        str | None, _time("An answer for each 5m, 1h or 1d of a file.", "--every", "LENGTH")
    ] = None

    def __post_init__(self) -> None:
        if self.every is None:
            super().__post_init__()


@dataclass(frozen=True)
class Style:
    """How an answer is printed."""

    as_json: Json = False
    output: Annotated[
        Literal["table", "tsv", "csv", "json"] | None,
        typer.Option(show_default="table on a terminal, else tsv", help="How to print."),
    ] = None

    def __post_init__(self) -> None:
        if self.as_json and self.output not in (None, "json"):
            raise CommandError(f"give --json or --output {self.output}, not both", BAD_USAGE)

    @property
    def form(self) -> str:
        usual = "table" if sys.stdout.isatty() else "tsv"
        return "json" if self.as_json else self.output or usual


@dataclass(frozen=True)
class TimeOptions:
    """Where each row's time is, and how it is written."""

    time_column: Annotated[
        list[str] | None,
        _time("Each row's time. Give it twice for a date and a time.", "--time-column", "COLUMN"),
    ] = None
    time_format: Annotated[
        str | None,
        _time("Such as milliseconds, or '%d/%m/%Y %H:%M'.", "--time-format", "FORMAT"),
    ] = None
    timezone: Annotated[
        str | None,
        _time(
            "For times with none, and for --every: UTC, Europe/Paris or +01:00.",
            "--timezone",
            "ZONE",
        ),
    ] = None
    year: Annotated[
        int | None,
        typer.Option(
            help="Of the first line, where times have none, as in syslog.",
            min=1970,
            max=9998,
            rich_help_panel="Time",
        ),
    ] = None


@dataclass(frozen=True)
class Timing(TimeOptions):
    """When the keys of an ingest happened. A --resume id depends on its repr, so keep its names."""

    at: Annotated[
        str | None, _time("When, for every key: now, Unix seconds or RFC 3339.", "--at")
    ] = None

    @property
    def fixed_time(self) -> str | None:
        return fixed_time(self.at)


def fixed_time(at: str | None) -> str | None:
    """None for `--at now`, which is whenever each request arrives, by the server's clock."""
    return None if at and at.lower() == "now" else at


@dataclass(frozen=True)
class ServerOptions:
    url: Annotated[str, _server("The server.", "SKETCHD_URL")] = "http://127.0.0.1:8000"
    token: Annotated[str | None, _server("A bearer token.", "SKETCHD_TOKEN")] = None
    ca: Annotated[Path | None, _server("Trust this PEM file.", "SKETCHD_CA")] = None


@dataclass(frozen=True)
class Input:
    """How to read a file, and what to take from it. `reading.py` turns it into the reader's."""

    column: Annotated[
        list[str] | None,
        _keys("A name, or a number from 1. Repeat it for a key of several.", "--column", "-c"),
    ] = None
    weight_column: Annotated[str | None, _keys("The column of whole-number weights.")] = None
    trim: Annotated[bool, _keys("Drop blanks around keys.", "--trim")] = False
    lower: Annotated[bool, _keys("Put keys in lower case.", "--lower")] = False
    mask: Annotated[
        str | None, _keys("Keep so many bits of an IP address: 24, or 24,48.", metavar="BITS")
    ] = None
    keep_empty: Annotated[bool, _keys("Count an empty cell as a key.", "--keep-empty")] = False
    max_key_bytes: Annotated[
        int | None, _keys("Allow longer keys than 65536.", min=1, max=2**22, metavar="BYTES")
    ] = None
    format: Annotated[
        Format | None,
        _input(f"{', '.join(get_args(Format))}. Found by default.", metavar="NAME"),
    ] = None
    unwrap: Annotated[
        Literal["stdout", "stderr", "none"] | None,
        _input(
            "Of a container's log: the lines of one output, or none to keep the wrapper.",
            show_default="both",
        ),
    ] = None
    regex: Annotated[str | None, _input("A pattern whose named captures are the columns.")] = None
    sheet: Annotated[str | None, _input("Of a workbook: a name, or a number from 1.")] = None
    encoding: Annotated[str | None, _input("Such as windows-1252; binary for raw bytes.")] = None
    delimiter: Annotated[str | None, _input("One character, or tab. Found by default.")] = None
    decimal: Annotated[
        Literal[".", ","] | None, _input("The decimal mark, where a number could have either.")
    ] = None
    percent: Annotated[
        Literal["number", "fraction"] | None, _input("Whether 12% is 12 or 0.12.")
    ] = None
    accounting: Annotated[bool, _input("Read (12) as -12.", "--accounting")] = False
    totals: Annotated[
        Literal["skip", "count"] | None, _input("For rows such as Total and Subtotal.")
    ] = None
    header: Annotated[bool, _input("The first row names the columns.", "--header")] = False
    no_header: Annotated[bool, _input("The first row is data.", "--no-header")] = False
    quotes: Annotated[bool, _input("Quotes may enclose what looks like rows.", "--quotes")] = False
    no_quotes: Annotated[bool, _input("Quotes are ordinary characters.", "--no-quotes")] = False
    skip_bad_rows: Annotated[bool, _input("Leave them out and go on.", "--skip-bad-rows")] = False


@dataclass(frozen=True, kw_only=True)
class CountOptions:
    """All the options of a question that can count files."""

    spec: Annotated[
        str | None, typer.Option(help="The sketch to count in, as '[KIND] FIELD=VALUE ...'.")
    ] = None
    save: Annotated[str | None, typer.Option(help="Write the sketch to this file.")] = None
    follow: Follow = False
    style: Style
    input_: Input
    subset: BreakdownOptions
    times: TimeOptions
    connection: ServerOptions

    @property
    def is_for_files(self) -> bool:
        """Whether an option is given that makes sense only when files are read."""
        flags = (self.spec, self.save, self.follow, self.subset.every)
        return any(flags) or self.input_ != Input() or self.times != TimeOptions()


def flattened(command: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a command, so that each dataclass that it takes appears as that class's fields."""
    parameters: list[inspect.Parameter] = []
    makers: dict[str, Callable[..., Any]] = {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            makers[name] = flattened(parameter.annotation)
            parameters += inspect.signature(makers[name]).parameters.values()
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command, updated=())
    def run(**values: Any) -> Any:
        for name, make in makers.items():
            values[name] = make(**{field: values.pop(field) for field in make.__annotations__})
        return command(**values)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


# Lengths of time and windows, as in 90s, 5m, 24x1h and 30x1d-2h.


_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


def parse_duration(text: str, option: str) -> int:
    found = re.fullmatch("([0-9]{1,12})([dhms]?)", text)
    if not found or not int(found[1]):
        raise CommandError(
            f"{option} is whole seconds above 0, or a length such as 5m, 12h or 30d, not {text!r}",
            BAD_USAGE,
        )
    return int(found[1]) * _UNITS[found[2] or "s"]


def parse_window(text: str) -> dict[str, Any]:
    if "," in text or text.endswith(("w", "mo")):
        return {"tiers": [each.strip() for each in text.split(",")]}  # The library checks them.
    # The unit is required, since only it shows which number is the buckets' length.
    if not (found := re.fullmatch("([0-9]{1,12})x([0-9]+[dhms])([+-][0-9]{1,12}[dhms])?", text)):
        raise CommandError(
            "a window is a number of buckets, x, and their length with its unit, "
            "as in 60x60s, 24x1h or 30x1d, and then any offset, as in 30x1d-2h, or further tiers, "
            f"as in 48x1h,400x1d, not {text!r}",
            BAD_USAGE,
        )
    window = {"bucket_seconds": parse_duration(found[2], "a bucket"), "buckets": int(found[1])}
    if offset := found[3]:
        window["offset_seconds"] = int(offset[:-1]) * _UNITS[offset[-1]]
    return window


def window_text(window: Mapping[str, Any]) -> str:
    if "tiers" in window:
        zone = f" timezone={window['timezone']}" if "timezone" in window else ""
        return ",".join(window["tiers"]) + zone
    text, offset = (
        f"{window['buckets']}x{_duration_text(window['bucket_seconds'])}",
        window.get("offset_seconds"),
    )
    return f"{text}+{_duration_text(offset)}" if offset else text


def _duration_text(seconds: int) -> str:
    unit = next(unit for unit, size in _UNITS.items() if seconds % size == 0)
    return f"{seconds // _UNITS[unit]}{unit}"


# Labels, as in --where, --by and --label.


# Gives the sketch's labels. It may cost a request, so it is called only to settle a doubt.
Known = Callable[[], Sequence[str]]


def split_pair(text: str, option: str, known: Known) -> tuple[str, bytes]:
    """Split at the first = or : that follows a label. A name may hold =, and a value either."""
    before, colon, _ = text.partition(":")
    cuts = [at for at, each in enumerate(before + colon) if each in "=:"]
    if not cuts:
        raise CommandError(f"{option} is LABEL=VALUE, as in page=/a, not {text!r:.80}", BAD_USAGE)
    names = known() if len(cuts) > 1 else ()
    cut = next((at for at in cuts if text[:at] in names), cuts[0])
    return text[:cut], os.fsencode(text[cut + 1 :])


def _conditions_in(where: Sequence[str] | None) -> list[bytes]:
    """They stay as typed, since only the sketch's labels say where a name ends."""
    for text in where or ():
        if not set(text) & set(":=~<>"):
            raise CommandError(
                f"--where is LABEL=VALUE, or the same with !=, ~, !~, >, <, >= or <=, "
                f"and not {text!r:.80}",
                BAD_USAGE,
            )
    return [os.fsencode(text) for text in where or ()]


def subset_of(subset: SubsetOptions) -> "Subset":
    from app.service.sketches.subset import Listed, Subset

    where = tuple(_conditions_in(subset.where))
    by = Listed(tuple(subset.by), **subset.page) if subset.by else None
    return Subset(None, subset.last_seconds, subset.start, subset.end, where, by)


def parameters_of(subset: SubsetOptions) -> dict[str, Any]:
    where = _conditions_in(subset.where)
    return subset.parameters | {"where": where or None, "by": subset.by or None} | subset.page


@dataclass(frozen=True)
class ResetOptions:
    """The groups and the buckets that a reset erases. With none, it empties the whole."""

    where: Annotated[
        list[str] | None, _groups("Only these groups. Repeat it for more.", "LABEL=VALUE")
    ] = None
    start: Annotated[str | None, _time("Only from this bucket's start.", "--from")] = None
    end: Annotated[str | None, _time("Only up to this bucket's start.", "--to")] = None

    def __str__(self) -> str:
        span = [f"{word} {at}" for word, at in (("from", self.start), ("to", self.end)) if at]
        return " ".join([*(self.where or ()), *span])

    def arguments(self) -> dict[str, Any]:
        """As the client takes them."""
        where = _conditions_in(self.where)
        return {"where": where or None, "start": self.start, "end": self.end}


def refuse_by(subset: SubsetOptions, command: str) -> None:
    if subset.by:
        raise CommandError(f"{command} takes no --by; choose groups with --where", BAD_USAGE)


# Specs, as in `count_min epsilon=0.001 --window 24x1h`.

SpecWords = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KIND] [FIELD=VALUE]...",
        help="As in `count_min epsilon=0.001`, or --epsilon 0.001. See `sketchd kinds`. "
        "Any kind takes --window 24x1h (24 buckets of an hour) or tiers such as "
        "48x1h,400x1d,36x1mo, with --timezone Europe/Paris; also --ttl 30d, "
        "--labels page,country and --max-groups 1000.",
    ),
]


ChangeWords = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="FIELD=VALUE...",
        help="Any of --window 48x1h,400x1d (with its --timezone), --labels page,country, "
        "--max-groups 1000 and --ttl 30d. --labels '[]' and --ttl none take those away.",
    ),
]


def _spec_value(field: str, text: str) -> Any:
    if field == "kind":
        return text.replace("-", "_")
    if field == "ttl_seconds":
        return None if text == "none" else parse_duration(text, "--ttl")
    if field == "window" and not text.startswith("{"):
        return parse_window(text)
    if field == "labels" and not text.startswith("["):
        return [name.strip() for name in text.split(",")]
    for read in (int, float, json.loads):
        with suppress(ValueError):
            return read(text)
    return text


def parse_spec(words: Iterable[str] | None, default_kind: str = "count_min") -> dict[str, Any]:
    return {"kind": default_kind} | parse_fields(words)


def parse_fields(words: Iterable[str] | None) -> dict[str, Any]:
    """This only splits the words into fields. The kind checks them later."""
    spec: dict[str, Any] = {}
    rest = iter(words or ())
    for word in rest:
        field, equals, text = word.removeprefix("--").partition("=")
        if not equals:
            field, text = (field, next(rest, "")) if word.startswith("--") else ("kind", word)
        field = "ttl_seconds" if field == "ttl" else field.replace("-", "_")
        if field in ("label", "labels") and text:
            names, earlier = _spec_value("labels", text), spec.get("labels")
            is_more = isinstance(earlier, list) and isinstance(names, list)
            spec["labels"] = spec["labels"] + names if is_more else names
            continue
        if not text or field in spec:
            problem = "is given twice" if text else "needs a value"
            raise CommandError(f"{field} {problem}; write KIND FIELD=VALUE ...", BAD_USAGE)
        spec[field] = _spec_value(field, text)
    if "offset_seconds" in spec:
        if not isinstance(window := spec.get("window"), dict) or "offset_seconds" in window:
            raise CommandError("offset_seconds needs a --window that has no offset", BAD_USAGE)
        window["offset_seconds"] = spec.pop("offset_seconds")
    if "timezone" in spec:
        if not isinstance(window := spec.get("window"), dict) or "offset_seconds" in window:
            raise CommandError("timezone needs a --window that has no offset", BAD_USAGE)
        tiers = window.get("tiers") or [window_text(window)]
        spec["window"] = {"tiers": tiers, "timezone": str(spec.pop("timezone"))}
    return spec
