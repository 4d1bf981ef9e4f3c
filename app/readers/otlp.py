"""Turns an OTLP request of logs or spans into JSON events, with only the fields that are read.

An event has its resource's attributes, then its scope's, then its own, and a later one replaces an
earlier. It also has its signal's own fields, such as `duration_ms`. One walk serves both encodings,
since `JsonMessage` gives parsed JSON the interface of a protobuf message. Protobuf's own JSON
parser would not do: it takes OTLP's hex ids for base64, and converts every field, read or not.

Protobuf is imported at the first request, so a server that gets none does not pay for it.
"""

import base64
import io
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from app.readers.options import FileError, OverLimitError
from sketchcore.core.memory import hold
from sketchcore.core.work import spend
from sketchcore.streams.fields import event_line, name_steps

Message = Any  # a protobuf message, or a `JsonMessage`
Fields = dict[str, Any]

TIME = "time"  # the field that has a record's own time, in Unix seconds
_SCOPE_NAME = "otel.scope.name"
_HIDDEN = "attributes."  # goes before the name of an attribute that an own field would hide
_KINDS = dict(enumerate(["unspecified", "internal", "server", "client", "producer", "consumer"]))
_STATUSES = dict(enumerate(["unset", "ok", "error"]))
_SEVERITIES = dict(enumerate(["trace", "debug", "info", "warn", "error", "fatal"]))
_HELD_AT_ONCE = 2**16

# Two bytes of protobuf can become a message of over a hundred, but every message begins with its
# field's tag. So the bytes that could be such tags bound the memory before any is taken. A tag may
# be padded to more bytes, which sets its top bit. These are the most that a field of each number
# takes, with its place in a list. Number 2 is a record, 11 a span's event, and 13 its link.
_BYTES_A_FIELD = {256: (2, 11, 13), 128: (1, 3, 4, 5, 6, 9, 15)}
_TAGS = {
    size: bytes(padded | number << 3 | 2 for number in numbers for padded in (0, 128))
    for size, numbers in _BYTES_A_FIELD.items()
}
_NO_TAGS = bytes(range(256)).translate(None, b"".join(_TAGS.values()))


def _seconds(nanoseconds: int) -> float:
    """Zero means that the time is unknown. A float would round nanoseconds up past a bucket."""
    return nanoseconds // 1000 / 1e6 if nanoseconds else time.time()


def _duration_ms(span: Message) -> float | None:
    start, end = span.start_time_unix_nano, span.end_time_unix_nano
    return (end - start) / 1e6 if 0 < start <= end else None


def _severity(record: Message) -> str | None:
    """Each word has four numbers. They are the same in every language, and the texts are not."""
    return (
        _SEVERITIES.get((record.severity_number - 1) // 4) or record.severity_text.lower() or None
    )


def _value(value: Message) -> Any:
    """An `AnyValue` as JSON would have it. An empty one is None."""
    match value.WhichOneof("value"):
        case "string_value" | "int_value" | "bool_value" as plain:
            return getattr(value, plain)
        case "double_value":
            return number if math.isfinite(number := value.double_value) else str(number)
        case "array_value":
            return [_value(each) for each in value.array_value.values]
        case "kvlist_value":
            return {each.key: _value(each.value) for each in value.kvlist_value.values}
        case "bytes_value":
            return base64.b64encode(value.bytes_value).decode()
    return None


class Signal(NamedTuple):
    """Logs or spans: what OTLP calls their messages and lists, and how to read their own fields."""

    package: str
    resources: str
    scopes: str
    records: str
    own_fields: Mapping[str, Callable[[Message], Any]]

    def message_class(self, role: str) -> Any:
        """`role` is "Request" or "Response"."""
        name = self.package
        module = import_module(f"opentelemetry.proto.collector.{name}.v1.{name}_service_pb2")
        return getattr(module, f"Export{name.title()}Service{role}")


_IDS: dict[str, Callable[[Message], Any]] = {
    "trace_id": lambda record: record.trace_id.hex() or None,
    "span_id": lambda record: record.span_id.hex() or None,
}
LOGS = Signal(
    "logs",
    "resource_logs",
    "scope_logs",
    "log_records",
    {
        TIME: lambda record: _seconds(record.time_unix_nano or record.observed_time_unix_nano),
        "body": lambda record: _value(record.body),
        "severity": _severity,
        "event_name": lambda record: record.event_name or None,
        **_IDS,
    },
)
SPANS = Signal(
    "trace",
    "resource_spans",
    "scope_spans",
    "spans",
    {
        TIME: lambda span: _seconds(span.start_time_unix_nano),
        "name": lambda span: span.name,
        "kind": lambda span: _KINDS.get(span.kind, "unspecified"),
        "status": lambda span: _STATUSES.get(span.status.code, "unset"),
        "duration_ms": _duration_ms,
        "parent_span_id": lambda span: span.parent_span_id.hex() or None,
        **_IDS,
    },
)


def most_parsed_bytes(data: bytes) -> int:
    """The most memory that parsing these bytes as a request can take."""
    tags = data.translate(None, _NO_TAGS)
    tagged = sum(size * (len(tags) - len(tags.translate(None, t))) for size, t in _TAGS.items())
    return 2 * len(data) + tagged


def from_protobuf(data: bytes, signal: Signal) -> Message:
    from google.protobuf.message import DecodeError

    hold(most_parsed_bytes(data))
    try:
        return signal.message_class("Request").FromString(data)
    except DecodeError as error:
        raise FileError(f"the body is not OTLP's protobuf, or nests too deep: {error}") from None


def from_json(document: Any, signal: Signal) -> Message:
    request = JsonMessage(document, signal.message_class("Request").DESCRIPTOR)
    # OTLP has unknown fields ignored, but a body of nothing else was surely meant for another URL.
    wanted = _fields_of(request.descriptor)[signal.resources].json_name
    if document and wanted not in document:
        raise FileError(f"the body has no {wanted!r}, only {next(iter(document))!r:.60}")
    return request


def events_as_json(request: Message, signal: Signal, fields: Iterable[str], most: int) -> bytes:
    """An array of the request's events. They repeat their resources, so `most` limits its bytes."""
    text, held = io.BytesIO(), 0
    text.write(b"[")
    for number, event in enumerate(_events(request, signal, fields)):
        if number:
            text.write(b",")
        text.write(event_line(event))
        if (size := text.tell()) > most:
            raise OverLimitError(f"the fields that the stream reads come to over {most:,} bytes")
        if size > held:
            hold(more := size + _HELD_AT_ONCE - held)
            spend(more)
            held += more
    text.write(b"]")
    return text.getvalue()


def _events(request: Message, signal: Signal, fields: Iterable[str]) -> Iterator[Fields]:
    # The field `a.b` may be an attribute of that name, or lie inside the attribute `a`.
    names = {name for field in fields for name, _ in name_steps(f".{field}")}
    own = [(name, read) for name, read in signal.own_fields.items() if name in names]
    wanted = {name: name for name in names - signal.own_fields.keys()}
    wanted |= {name: _HIDDEN + name for name in signal.own_fields if _HIDDEN + name in names}
    add_attributes = _add_json_attributes if isinstance(request, JsonMessage) else _add_attributes
    for resource in getattr(request, signal.resources):
        of_resource = add_attributes({}, resource.resource, wanted)
        for scope in getattr(resource, signal.scopes):
            if not (records := getattr(scope, signal.records)):
                continue
            inherited = add_attributes(dict(of_resource), scope.scope, wanted)
            if _SCOPE_NAME in names and scope.scope.name:
                inherited[_SCOPE_NAME] = scope.scope.name
            for record in records:
                event = add_attributes(inherited.copy(), record, wanted)
                for name, read in own:
                    if (value := read(record)) is not None:
                        event[name] = value
                yield event


def _add_attributes(event: Fields, holder: Message, wanted: Mapping[str, str]) -> Fields:
    """`wanted` gives the field for each attribute that is read."""
    for attribute in holder.attributes:
        if (key := attribute.key) in wanted:
            value = attribute.value  # Most are text or integers, which need no call.
            event[wanted[key]] = value.string_value or value.int_value or _value(value)
    return event


def _add_json_attributes(event: Fields, holder: "JsonMessage", wanted: Mapping[str, str]) -> Fields:
    """As `_add_attributes`, without wrapping the many attributes that are not read."""
    any_value = _any_value()
    try:
        for attribute in holder.given.get("attributes") or ():
            if (key := attribute.get("key")) in wanted:
                event[wanted[key]] = _value(JsonMessage(attribute.get("value") or {}, any_value))
    except (AttributeError, TypeError):
        raise FileError('in the body, "attributes" is not a list of keys and values') from None
    return event


@cache
def _any_value() -> Any:
    return import_module("opentelemetry.proto.common.v1.common_pb2").AnyValue.DESCRIPTOR


class JsonMessage:
    """An object of OTLP's JSON, read as its protobuf message is. A field is checked when read."""

    __slots__ = ("descriptor", "given")

    def __init__(self, given: Any, descriptor: Any) -> None:
        if type(given) is not dict:
            raise FileError(f"in the body, each {descriptor.name} must be a JSON object")
        self.given: dict[str, Any] = given
        self.descriptor = descriptor

    def __getattr__(self, name: str) -> Any:
        json_name, convert, default = _fields_of(self.descriptor)[name]
        if (value := self.given.get(json_name)) is None:
            return default
        try:
            return convert(value)
        except (ValueError, TypeError, ArithmeticError):
            field = f"{self.descriptor.name}.{json_name}"
            raise FileError(f"in the body, {field} cannot be {value!r:.60}") from None

    def WhichOneof(self, _: str) -> str | None:
        """Only an `AnyValue` is asked, and all its fields are choices."""
        for name, field in _fields_of(self.descriptor).items():
            if self.given.get(field.json_name) is not None:
                return name
        return None


class _JsonField(NamedTuple):
    json_name: str
    convert: Callable[[Any], Any]
    default: Any


@cache
def _fields_of(descriptor: Any) -> dict[str, _JsonField]:
    return {field.name: _json_field(field) for field in descriptor.fields}


def _json_field(field: Any) -> _JsonField:
    name, inner = field.json_name, field.message_type
    if inner and field.default_value == []:
        return _JsonField(name, lambda all: [JsonMessage(e, inner) for e in _only(list, all)], ())
    if inner:
        return _JsonField(name, lambda given: JsonMessage(given, inner), JsonMessage({}, inner))
    converters: dict[int, Callable[[Any], Any]] = {
        field.TYPE_STRING: lambda given: _only(str, given),
        field.TYPE_BOOL: lambda given: _only(bool, given),
        field.TYPE_DOUBLE: float,
        field.TYPE_BYTES: bytes.fromhex if name.endswith("Id") else _from_base64,
        field.TYPE_ENUM: lambda given: _enum_number(given, field.enum_type),
    }
    return _JsonField(name, converters.get(field.type, _integer), field.default_value)


def _only(kind: type, given: Any) -> Any:
    if type(given) is not kind:
        raise TypeError
    return given


def _integer(given: Any) -> int:
    """One of 64 bits is usually in a string, and may have an exponent."""
    if type(given) is str and len(given) < 20 and given.isdigit():
        return int(given)
    number = Decimal(str(given))
    if not -(2**63) <= number < 2**64 or number != int(number):
        raise ValueError
    return int(number)


def _enum_number(given: Any, enum: Any) -> int:
    """OTLP asks for the number, but a sender that uses protobuf's own JSON writes the name."""
    if type(given) is str and given.isascii() and given in enum.values_by_name:
        return int(enum.values_by_name[given].number)
    return _integer(given)


def _from_base64(given: Any) -> bytes:
    """Protobuf's JSON allows both alphabets, with or without padding."""
    text = _only(str, given).rstrip("=")
    return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
