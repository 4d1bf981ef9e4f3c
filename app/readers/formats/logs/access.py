"""Reads the common and combined log formats, which Apache, nginx and most web servers write.

Lines are taken apart only as far as the wanted columns need. The kernel matches each against the
usual shape. The lines that do not fit go to `_AnyLines`, which splits them at blanks and checks
each part, and last of all tries regular expressions on those that are still left.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from app.readers.cells.arrays import Mask, pc
from app.readers.formats.logs.lines import (
    FirstNote,
    SplitFields,
    Substrings,
    numbered_fields,
    numbered_lines,
    refuse_lines,
    rows_of,
)
from app.readers.formats.logs.logfmt import Pairs, fields_of
from app.readers.names import ask_for_a_column, is_number, listed, places_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows

COLUMNS = (
    *("client", "user", "time", "method", "path", "query", "protocol", "status", "bytes"),
    *("referer", "agent", "request", "vhost", "ident"),
)
_EXTRA = re.compile("extra([1-9][0-9]{0,2})")

_START = r"^[\s\x00]*"
_CLIENT = r'(?P<client>[^\s,"]+(?:, ?[^\s,"]+)*)'  # a proxy's list of addresses is one client
_ADDRESS = r"(?P<client>\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*)"
_USER = r"\s+(?P<ident>[^\s.:]+)\s+(?P<user>-|(?:[^-\s]|-\S).*?)"
_TIME = r"\s+\[(?P<time>\d[^\[\]]{6,40})\](?P<rest>.*)"
_HEADS = (
    _START + _CLIENT + _USER + _TIME,
    _START + _ADDRESS + r"\s+(?P<vhost>[^\s:]*[a-zA-Z_-][^\s:]*(?::\d+)?)" + _USER + _TIME,
    _START + r"(?P<vhost>[^\s,]+)\s+" + _CLIENT + _USER + _TIME,
    _START + _CLIENT + r"\s+(?P<ident>\S+)\s+(?P<user>\S+)" + _TIME,
    # Cut short before the time's end.
    _START
    + r"(?:(?P<vhost>\S+) )??"
    + _ADDRESS
    + r" (?:(?P<ident>-)(?: (?P<user>\S+) (?:\[[^\]]*)?| \S*)?)?$",
    _START + r"(?P<client>[\w.-]+) (?P<ident>-) (?P<user>\S+) \[[^\]]*$",
)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_ANSWER = r'^\s*(?P<request>".*?")\s+(?P<status>\d{3}|-)\s+(?P<bytes>\d+|-)'
_EXTRAS = r"(?P<extras>\s.*)?$"
_TAILS = (
    rf"{_ANSWER}\s+(?P<referer>{_QUOTED})\s+(?P<agent>{_QUOTED}){_EXTRAS}",
    # Old servers did not escape quotes.
    rf'{_ANSWER}\s+(?P<referer>".*?")\s+(?P<agent>"(?:.*[^\\])?")\s*$',
    rf'{_ANSWER}\s+(?P<referer>{_QUOTED})(?:\s+".*)?\s*$',
    _ANSWER + _EXTRAS,
    rf"^\s*(?P<request>{_QUOTED})(?:\s+(?P<status>\d{{3}})\b)?",
    r'^\s*"(?P<cut_request>[A-Z]+ \S+) [^"]*$',
)
_REQUESTS = (
    r"^(?P<method>[A-Z][A-Z_-]*) +(?P<target>\S.*?) +(?P<protocol>[A-Z]+/\d\S*) *$",
    r"^(?P<method>[A-Z]+) +(?P<target>(?:/|https?://).*?) *$",
)
_TIME_BYTES = len("[10/Oct/2000:13:55:36 -0700]")

_HEAD_PARTS = ("vhost", "client", "ident", "user", "time")
_REQUEST_PARTS = ("method", "path", "query", "protocol")
_LATE_PARTS = ("referer", "agent", "extras")


# Nearly every line has this shape, of which only the pieces up to the last wanted one are read.
_USUAL = (
    (b"* * * [*]", ("client", "ident", "user", "time")),
    (b' "* * HTTP/*"', ("method", "path", "protocol")),
    (b" * *", ("status", "bytes")),
    (b' "*" "*"', ("referer", "agent")),
)


def _parts_named(reading: Reading) -> dict[str, str]:
    parts = {}
    for column in reading.wanted:
        if column == OWN_TIME:
            parts[column] = "time"
        elif places := places_of(column, COLUMNS):
            parts[column] = COLUMNS[places[0]]
    return parts


def _check_extras(lines: Substrings, columns: list[str], reading: Reading) -> None:
    """Where the lines end with the usual fields, a misspelt name is known at once."""
    needed = [column for column in columns if column not in reading.optional]
    if needed and not _AnyLines(lines, {"extras"}).extras.counts.any():
        raise FileError(f"there is no column {needed[0]!r}; the columns are {listed(COLUMNS)}")


def _with_plain_quotes(rows: Rows, columns: list[str]) -> Rows:
    """Unescapes quotes. Other escapes stay, since their bytes need not be text."""
    for column in columns:
        rows.columns[column] = pc.replace_substring(rows.columns[column], '\\"', '"')
    return rows


def access_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    if not reading.wanted:
        ask_for_a_column(COLUMNS)
    batches = numbered_lines(blocks, reading)
    if (first := next(batches, None)) is None:
        return
    reading.blank = "-"
    parts = _parts_named(reading)
    others = [name for name in reading.wanted if name not in parts and not is_number(name)]
    _check_extras(first[1], others, reading)
    extras = {name: int(place[1]) - 1 for name in others if (place := _EXTRA.fullmatch(name))}
    keys = [name for name in others if name not in extras]
    pairs = Pairs(reading, keys, [*COLUMNS, "extra1"])
    garbage = FirstNote(reading, "has a request with no method and path; such count as '-'")
    for numbers, lines in chain([first], batches):
        columns = numbered_fields(lines, reading.wanted)
        if not (parts or others):
            yield rows_of(reading, numbers, columns)
            continue
        found, is_garbage = _parts_of(lines, set(parts.values()))
        kept = found["client"].present
        refuse_lines(reading, numbers, lines, ~kept, "is not a line of an access log")
        garbage.tell(numbers, is_garbage)
        columns |= {name: found[part] for name, part in parts.items()}
        if others:
            fields = _AnyLines(lines, {"extras"}).extras
            columns |= {name: fields.at(place).unquoted() for name, place in extras.items()}
            columns |= pairs.columns(numbers, fields)
        rows = rows_of(reading, numbers, columns, kept)
        yield _with_plain_quotes(rows, [*parts, *extras]) if b"\\" in lines.text else rows
    pairs.finish()


def _of_target(target: Substrings, name: str) -> Substrings:
    """Gives the path or the query of a request's target."""
    path = target.split(1, ord("?")).at(0)
    return path if name == "path" else target.after(path, gap=1)


def _usual_parts(lines: Substrings, wanted: set[str]) -> dict[str, Substrings]:
    shape, names = b"", list[str]()
    for piece, more in _USUAL:
        shape, names = shape + piece, [*names, *more]
        if {"path" if name == "query" else name for name in wanted}.issubset(names):
            break
    found = dict(zip(names, lines.shaped(shape), strict=True))
    parts = {name: found[name] for name in wanted - {"path", "query"}}
    for name in wanted & {"path", "query"}:
        cells = _of_target(found["path"], name)
        parts[name] = cells.filled(found["path"].present & (cells.lengths == 0), b"-")
    if version := parts.get("protocol"):
        parts["protocol"] = version.between(version.starts - len("HTTP/"), version.ends)
    return parts


def _parts_of(lines: Substrings, wanted: set[str]) -> tuple[dict[str, Substrings], Mask]:
    """Gives the wanted parts and the client, and the lines whose request is garbage."""
    wanted = wanted | {"client"}
    if wanted.isdisjoint(("vhost", "request")):
        parts = _usual_parts(lines, wanted)
    else:
        parts = dict.fromkeys(wanted, Substrings.absent(len(lines)))
    garbage = np.zeros(len(lines), np.bool_)
    if (odd := ~parts["client"].present).any():
        others = _AnyLines(lines[odd], wanted)
        parts = {name: cells.patched(odd, others.part(name)) for name, cells in parts.items()}
        if not wanted.isdisjoint(_REQUEST_PARTS):
            garbage[odd] = others.is_garbage
    return parts, garbage


class _AnyLines:
    """Takes apart lines of any shape. `wanted` are the parts that will be asked for.

    A line is a head, up to its time, and a tail, which starts with the quoted request.
    """

    def __init__(self, lines: Substrings, wanted: set[str]) -> None:
        self._lines, self._wanted = lines, wanted

    def part(self, name: str) -> Substrings:
        if name in _HEAD_PARTS:
            return self._head[name]
        if name in ("path", "query"):
            cells = _of_target(self._request["target"], name)
        elif name in _REQUEST_PARTS:
            cells = self._request[name]
        else:
            cells = self._tail[name].unquoted()
        known = cells.present
        if name in _REQUEST_PARTS:
            known = (self._tail["request"] if name == "protocol" else self._request_text).present
        return cells.filled(known & (cells.lengths == 0), b"-")

    @cached_property
    def extras(self) -> SplitFields:
        return fields_of(self._tail["extras"])

    @property
    def is_garbage(self) -> Mask:
        """Where the request is whole, but names no method and path."""
        return self._request_text.present & ~self._request["method"].present

    @cached_property
    def _head(self) -> dict[str, Substrings]:
        lines = self._lines
        fields = lines.split(5)
        date, zone = fields.at(3), fields.at(4)
        usual = date.starts_with(b"[") & zone.ends_with(b"]")
        usual &= (zone.ends - date.starts == _TIME_BYTES) & (lines.bytes_at(lines.starts) > 0)
        parts = {"client": fields.at(0)}
        for name in self._wanted:
            if name == "time":
                parts[name] = lines.between(date.starts + 1, zone.ends - 1).only(usual)
            elif name == "vhost":
                parts[name] = Substrings.absent(len(lines))
            elif name in _HEAD_PARTS:
                parts[name] = fields.at(_HEAD_PARTS.index(name) - 1)
        if self._wanted.difference(_HEAD_PARTS):
            parts["rest"] = lines.after(zone)
        return lines.with_matches(parts, ~usual, _HEADS)

    @cached_property
    def _tail(self) -> dict[str, Substrings]:
        rest, is_late = self._head["rest"], not self._wanted.isdisjoint(_LATE_PARTS)
        fields = rest.split(6 if is_late else 3, quoted=True)
        request, status, size = fields.at(0), fields.at(1), fields.at(2)
        usual = (
            request.quoted & (status.lengths == 3) & (status.bytes_at(status.starts) <= ord("9"))
        )
        parts = {"request": request, "status": status, "bytes": size}
        parts["cut_request"] = Substrings.absent(len(rest))
        if is_late:
            referer, agent, extra = fields.at(3), fields.at(4), fields.at(5)
            stray_quote = extra.present & ~extra.starts_with(b'"') & rest.ends_with(b'"')
            usual &= (referer.quoted & agent.quoted & ~stray_quote) | (size.ends == rest.ends)
            parts |= {"referer": referer, "agent": agent, "extras": rest.after(agent)}
        return rest.with_matches(parts, ~usual & rest.present, _TAILS)

    @cached_property
    def _request_text(self) -> Substrings:
        request, cut = self._tail["request"].unquoted(), self._tail["cut_request"]
        return request.patched(cut.present, cut[cut.present]) if cut.text else request

    @cached_property
    def _request(self) -> dict[str, Substrings]:
        request = self._request_text
        fields = request.split(4)
        protocol = fields.at(2)
        usual = (fields.counts == 3) & protocol.starts_with(b"HTTP/")
        parts = {"method": fields.at(0), "target": fields.at(1), "protocol": protocol}
        parts = {name: part.only(usual) for name, part in parts.items()}
        return request.with_matches(parts, ~usual & (fields.counts > 1), _REQUESTS)
