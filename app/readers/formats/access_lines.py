"""Takes the lines of an access log apart, only as far as is asked.

Each step splits at blanks and checks the shape. Lines of another shape are matched by patterns.
"""

from functools import cached_property

import numpy as np

from app.readers.cells.arrays import Mask
from app.readers.formats.pairs import fields_of
from app.readers.formats.slices import Fields, Slices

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

HEAD = ("vhost", "client", "ident", "user", "time")
REQUEST = ("method", "path", "query", "protocol")
LATE = ("referer", "agent", "extras")


# Nearly every line has this shape, of which only the pieces up to the last wanted one are read.
_USUAL = (
    (b"* * * [*]", ("client", "ident", "user", "time")),
    (b' "* * HTTP/*"', ("method", "path", "protocol")),
    (b" * *", ("status", "bytes")),
    (b' "*" "*"', ("referer", "agent")),
)


def _of_target(target: Slices, name: str) -> Slices:
    path = target.split(1, ord("?")).at(0)
    return path if name == "path" else target.after(path, gap=1)


def _usual_parts(lines: Slices, wanted: set[str]) -> dict[str, Slices]:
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


def parts_of(lines: Slices, wanted: set[str]) -> tuple[dict[str, Slices], Mask]:
    """The wanted parts and the client, and where the request is garbage, if that bears on them."""
    wanted = wanted | {"client"}
    if wanted.isdisjoint(("vhost", "request")):
        parts = _usual_parts(lines, wanted)
    else:
        parts = dict.fromkeys(wanted, Slices.absent(len(lines)))
    garbage = np.zeros(len(lines), np.bool_)
    if (odd := ~parts["client"].present).any():
        others = AccessLines(lines[odd], wanted)
        parts = {name: cells.patched(odd, others.part(name)) for name, cells in parts.items()}
        if not wanted.isdisjoint(REQUEST):
            garbage[odd] = others.is_garbage
    return parts, garbage


class AccessLines:
    """Lines of any shape. `wanted` are the parts that will be asked for."""

    def __init__(self, lines: Slices, wanted: set[str]) -> None:
        self._lines, self._wanted = lines, wanted

    def part(self, name: str) -> Slices:
        if name in HEAD:
            return self._head[name]
        if name in ("path", "query"):
            cells = _of_target(self._request["target"], name)
        elif name in REQUEST:
            cells = self._request[name]
        else:
            cells = self._tail[name].unquoted()
        known = cells.present
        if name in REQUEST:
            known = (self._tail["request"] if name == "protocol" else self._request_text).present
        return cells.filled(known & (cells.lengths == 0), b"-")

    @cached_property
    def extras(self) -> Fields:
        return fields_of(self._tail["extras"])

    @property
    def is_garbage(self) -> Mask:
        """Where the request is whole, but names no method and path."""
        return self._request_text.present & ~self._request["method"].present

    @cached_property
    def _head(self) -> dict[str, Slices]:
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
                parts[name] = Slices.absent(len(lines))
            elif name in HEAD:
                parts[name] = fields.at(HEAD.index(name) - 1)
        if self._wanted.difference(HEAD):
            parts["rest"] = lines.after(zone)
        return lines.mended(parts, ~usual, _HEADS)

    @cached_property
    def _tail(self) -> dict[str, Slices]:
        rest, is_late = self._head["rest"], not self._wanted.isdisjoint(LATE)
        fields = rest.split(6 if is_late else 3, quoted=True)
        request, status, size = fields.at(0), fields.at(1), fields.at(2)
        usual = (
            request.quoted & (status.lengths == 3) & (status.bytes_at(status.starts) <= ord("9"))
        )
        parts = {"request": request, "status": status, "bytes": size}
        parts["cut_request"] = Slices.absent(len(rest))
        if is_late:
            referer, agent, extra = fields.at(3), fields.at(4), fields.at(5)
            stray_quote = extra.present & ~extra.starts_with(b'"') & rest.ends_with(b'"')
            usual &= (referer.quoted & agent.quoted & ~stray_quote) | (size.ends == rest.ends)
            parts |= {"referer": referer, "agent": agent, "extras": rest.after(agent)}
        return rest.mended(parts, ~usual & rest.present, _TAILS)

    @cached_property
    def _request_text(self) -> Slices:
        request, cut = self._tail["request"].unquoted(), self._tail["cut_request"]
        return request.patched(cut.present, cut[cut.present]) if cut.text else request

    @cached_property
    def _request(self) -> dict[str, Slices]:
        request = self._request_text
        fields = request.split(4)
        protocol = fields.at(2)
        usual = (fields.counts == 3) & protocol.starts_with(b"HTTP/")
        parts = {"method": fields.at(0), "target": fields.at(1), "protocol": protocol}
        parts = {name: part.only(usual) for name, part in parts.items()}
        return request.mended(parts, ~usual & (fields.counts > 1), _REQUESTS)
